"""The check of a capital run against the history, and warnings that have been reviewed."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import opcap
from opcap.aggregate.compound import Compound
from opcap.distributions.families import Exponential
from opcap.distributions.frequency import Poisson
from opcap.fitting.diagnostics.experience import chance_of_reaching
from tests.support import capital, cell, codes, frame, one_cell

LOSSES = frame(1, 20)
CHECKS = {"below_experience", "mean_mismatch", "poor_fit"}


def message(result, code):
    return " ".join(warning["message"] for warning in result["warnings"] if warning["code"] == code)


def with_rows(year, amounts, losses=LOSSES):
    return pd.concat([losses, pd.DataFrame({"year": year, "amount": amounts})], ignore_index=True)


@pytest.mark.parametrize(("rate", "amount"), [(0.2, 3), (5, 20), (3000, 3200), (3000, 2800)])
def test_the_chance_of_a_total_against_the_gamma_series(rate, amount):
    counts = np.arange(1, 5000)
    exact = stats.poisson(rate).pmf(counts) @ special.gammaincc(counts, amount)
    halves = (Compound(Poisson(rate / 2), Exponential(1.0)),) * 2
    assert chance_of_reaching(halves, amount) == pytest.approx(exact, rel=0.15)


def test_the_worst_year_stands_beside_the_capital():
    experience = capital(one_cell(severity="lognormal"), losses=LOSSES)["total"]["experience"]
    totals = LOSSES.groupby("year").amount.sum()
    assert experience["worst_year"] == {"year": totals.idxmax(), "amount": pytest.approx(totals.max())}
    assert experience["average_year"] == pytest.approx(totals.mean())


def test_a_loss_that_the_model_rules_out_is_the_first_warning():
    result = capital(one_cell(severity="lognormal"), losses=with_rows(2019, [5e8, 7.0, 7.0]))
    assert result["warnings"][0]["code"] == "below_experience"
    assert "500,000,000 was recorded in 2019" in result["warnings"][0]["message"]


def test_a_year_of_many_ordinary_losses_and_its_cure():
    losses = with_rows(2020, np.linspace(5e3, 4e4, 120))
    result = capital(one_cell(severity="lognormal"), losses=losses)
    assert "losses of 2020" in message(result, "below_experience")
    assert "frequency: auto" in message(result, "poor_fit")
    assert "frequency: auto" not in message(capital(one_cell(frequency="auto"), losses=losses), "poor_fit")


@pytest.mark.parametrize("mu", [7.5, 10.5])
def test_given_parameters_far_from_the_recorded_average(mu):
    assert "mean_mismatch" in codes(capital(one_cell(**cell(20, mu=mu, sigma=1.5)), losses=LOSSES))


def test_a_heavy_tails_years_may_all_lie_under_its_mean():
    losses = frame(2, 20, law=stats.lognorm(4, scale=1e3))
    result = capital(one_cell(**cell(20, mu=np.log(1e3), sigma=4)), losses=losses)
    assert result["total"]["experience"]["average_year"] < result["total"]["mean"] / 2
    assert not codes(result) & CHECKS


def test_years_are_compared_like_for_like():
    """A business that shrank to a fifth, a threshold that fell, and controls that halve every loss."""
    rng, exposure = np.random.default_rng(3), {year: 5.0 if year < 2021 else 1.0 for year in range(2016, 2026)}
    years = np.repeat(list(exposure), rng.poisson(200 * np.array(list(exposure.values()))))
    losses = pd.DataFrame({"year": years, "amount": rng.lognormal(9, 0.8, len(years))})
    losses = losses[losses.amount >= np.where(losses.year < 2019, 1e4, 5e3)]
    config = one_cell({2016: 1e4, 2019: 5e3}, severity="lognormal", multiplier=0.5)
    config["cells"]["b"] = cell(1, mu=1, sigma=1)
    assert "below_experience" in codes(capital(config, losses=losses))
    config["losses"]["exposure"] = exposure
    assert not codes(capital(config, losses=losses)) & CHECKS


def test_a_tail_that_the_family_misses_under_auto_is_not_told_to_try_auto():
    losses = with_rows(2016 + np.arange(150) % 10, np.geomspace(3e5, 5e5, 150), frame(1, 200))
    said = message(
        capital(one_cell(severity={"family": "auto", "candidates": ["lognormal"]}), losses=losses), "poor_fit"
    )
    assert "misses the tail" in said
    assert "severity: ensemble" in said


def test_the_banks_year_is_checked_against_its_dependence():
    """Each cell's 2020 is high but possible. All eight together are not, if the cells are independent."""
    rows = [
        (name, year) for name in "abcdefgh" for year in range(2016, 2026) for _ in range(140 if year == 2020 else 100)
    ]
    losses = pd.DataFrame(rows, columns=["unit", "year"])
    losses["amount"] = np.tile(stats.expon.ppf((np.arange(20) + 0.5) / 20), len(losses) // 20) + losses.index / 1e7
    cells = {name: {"match": {"unit": name}, "severity": "exponential"} for name in "abcdefgh"}
    config = {"losses": {"period": [2016, 2025], "threshold": 0}, "cells": cells}
    assert "below_experience" not in codes(capital(config, losses=losses))
    independent = capital(config | {"dependence": {"model": "independent"}}, losses=losses)
    assert (independent["warnings"][0]["code"], independent["warnings"][0]["cell"]) == ("below_experience", None)


def test_the_share_of_the_mean_that_is_unseen():
    result = capital(
        one_cell(3e4, **cell(200, mu=9, sigma=1)), losses=frame(1, 200, 10, 3e4, stats.lognorm(1, scale=np.exp(9)))
    )
    share = result["cells"]["a"]["experience"]["unseen_share_of_mean"]
    assert share == pytest.approx(stats.norm.cdf(np.log(3e4) - 9 - 1))
    assert "of the mean" in message(result, "mostly_unseen")


def test_accepted_warnings_move_and_only_for_the_cell_that_is_named():
    config, losses = one_cell(severity="lognormal"), with_rows(2019, [5e8])
    for accept, moves in (("below_experience", True), ([{"code": "below_experience", "cell": "b"}], False)):
        result = capital(config | {"accept": accept}, losses=losses)
        assert ("below_experience" in codes(result)) != moves
        assert [own["code"] for own in result["accepted_warnings"]] == ["below_experience"] * moves
    with pytest.raises(opcap.ConfigError, match="Did you mean 'poor_fit'"):
        capital(config | {"accept": ["poorfit"]}, losses=losses)
