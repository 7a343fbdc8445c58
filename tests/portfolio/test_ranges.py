"""Ranges from every kind of fit, against posteriors in closed form."""

import numpy as np
import pytest
from scipy import stats

import opcap
from tests.support import capital, cell, codes, exponential_var, frame, one_cell

GIVEN_RATE = {"family": "poisson", "rate": 5}


def scale_interval(losses):
    """With a flat prior on its log, an exponential's scale has an inverse gamma posterior. So has its pivot's law."""
    return np.array(stats.invgamma(len(losses), scale=losses.amount.sum()).interval(0.95))


@pytest.mark.parametrize("rate", [2, 500])
def test_the_range_of_a_scale_is_the_exact_one(rate):
    losses = frame(3, rate, law=stats.expon())
    result = capital(one_cell(severity="exponential", frequency=GIVEN_RATE), losses=losses)["cells"]["a"]
    exact = exponential_var(5) * scale_interval(losses)
    assert np.log(result["var_interval"] / np.float64(result["var"])) == pytest.approx(
        np.log(exact / result["var"]), rel=0.03
    )
    assert not result["interval_covers_family"]


@pytest.mark.parametrize("uncertainty", ["none", "posterior"])
def test_a_weight_of_zero_and_a_firm_prior_on_the_rate_change_nothing(uncertainty, tmp_path):
    losses = frame(1, 150, threshold=1e4)  # enough for the ridge to end among the draws, so that the ranges are steady
    frame(2, 5).to_csv(tmp_path / "others.csv", index=False)
    common = {
        "external": {"file": str(tmp_path / "others.csv"), "period": [2016, 2025], "threshold": 0},
        "capital": {"uncertainty": uncertainty, "simulation": {"tolerance": 0.05}},
    }

    def total(**terms):
        config = one_cell(1e4, severity="lognormal", truncation="above_threshold", **terms)
        result = capital(config | common, losses=losses)["total"]
        return [result["var"], *result["var_interval"]]

    assert total(combine={"rate": {"internal": 1, "external": 0}}) == pytest.approx(total(), rel=0.05)
    firm = total(frequency={"family": "poisson", "rate": {"prior": {"mean": 5, "cv": 0.001}}})
    assert firm == pytest.approx(total(frequency=GIVEN_RATE), rel=0.05)


def test_another_estimator_has_a_range_on_both_sides():
    """An exponential's moment estimator is its likelihood's, so the ranges must be about the same."""
    losses, rate = frame(3, 20, law=stats.expon()), {"family": "poisson", "rate": 20}
    result = capital(one_cell(severity="exponential", frequency=rate, estimator="moments"), losses=losses)
    assert result["capital_interval"] == pytest.approx(exponential_var(20) * scale_interval(losses), rel=0.06)


def test_under_auto_the_range_holds_a_tail_that_the_chosen_family_does_not():
    losses = frame(8, 40, threshold=1e4, law=stats.genpareto(0.8, scale=2e4))
    law = {"family": "gpd", "xi": 0.8, "beta": 2e4}
    truth = capital({"cells": {"a": {"frequency": {"family": "poisson", "rate": 40}, "severity": law}}})["capital"]
    named, auto = (
        capital(one_cell(1e4, severity=severity), losses=losses)["cells"]["a"]
        for severity in ("weibull", {"family": "auto", "candidates": ["weibull"]})
    )
    assert named["var"] == auto["var"]
    assert auto["var_interval"][0] < named["var_interval"][1] < truth < auto["var_interval"][1]
    assert auto["interval_covers_family"]


def test_a_mixtures_range_holds_that_of_the_family_nested_in_it():
    losses = frame(1, 30, threshold=1e4, law=stats.lognorm(2, scale=np.exp(10)))
    mixture, single = (
        capital(one_cell(1e4, severity=severity), losses=losses)
        for severity in ({"family": "mixture", "components": ["lognormal", "lognormal"]}, "lognormal")
    )
    low, high = mixture["capital_interval"]
    assert low < mixture["capital"] < high
    assert high > 0.7 * single["capital_interval"][1]
    assert low < single["capital_interval"][0] / 0.7


def test_both_ends_of_a_lognormals_range_against_its_exact_posterior():
    """Under flat priors on mu and log sigma, mu + z sigma has a noncentral t posterior. A year has at most one loss."""
    losses, rare = frame(2, 10), {"family": "poisson", "rate": 1e-3}
    result = capital(one_cell(severity="lognormal", frequency=rare) | {"capital": {"level": 0.99999}}, losses=losses)
    logs, root = np.log(losses.amount), np.sqrt(len(losses))
    scores = np.array(stats.nct(len(losses) - 1, root * stats.norm.isf(0.01)).interval(0.95))
    exact = np.exp(logs.mean() + logs.std() * scores / root)
    assert np.all(np.abs(result["capital_interval"] - exact) <= result["capital_interval_error"])
    assert np.all(result["capital_interval_error"] < 0.1 * exact)


def test_the_stated_errors_of_an_upper_bound_and_of_the_ends_hold_the_exact_ones():
    losses, config = frame(3, 2, law=stats.expon()), one_cell(severity="exponential", frequency=GIVEN_RATE)
    exact = exponential_var(5) * stats.invgamma(len(losses), scale=losses.amount.sum()).ppf([0.9, 0.025, 0.975])
    covered = []
    for seed in range(12):
        result = capital(config | {"seed": seed, "capital": {"upper_bound": 0.9}}, losses=losses)
        errors = np.array([result["capital_error"], *result["capital_interval_error"]])
        covered.append(np.abs([result["capital"], *result["capital_interval"]] - exact) <= errors)
        assert np.all(errors < 0.04 * exact)
    assert np.sum(covered, axis=0).min() >= 11


UNSETTLED = {"cells": {"a": {"frequency": GIVEN_RATE, "severity": {"family": "pareto", "minimum": 1e4}}}}
UNSETTLED["cells"]["a"]["severity"]["alpha"] = {"prior": {"mean": 1.5, "cv": 0.8}}  # under 0.2 one time in twenty


def test_an_end_that_nothing_bounds_is_null_and_is_no_capital():
    result = opcap.capital(UNSETTLED, workers=1)
    assert result.capital_interval[1] == np.inf
    assert result.to_dict()["capital_interval"][1] is result.to_dict()["cells"]["a"]["var_interval"][1] is None
    assert "range_unbounded" in codes(result.to_dict())
    assert "or more" in repr(result)
    with pytest.raises(opcap.CalculationError, match=r"upper_bound.*no upper end"):
        capital(UNSETTLED | {"capital": {"upper_bound": 0.99}})
    assert capital(UNSETTLED | {"capital": {"upper_bound": 0.6}})["capital"] < 1e9


def test_a_large_loss_rarer_than_the_level_only_takes_its_chance_off_the_tail():
    """So the bank's range is that of the other cell at a higher level."""
    losses, config = frame(1, 10), one_cell(severity="lognormal")
    alone = capital(config | {"capital": {"level": 1 - (1e-3 - 3e-4)}}, losses=losses)
    config["cells"]["rare"] = cell(3e-4, mu=21, sigma=1)
    both = capital(config | {"dependence": {"model": "independent"}}, losses=losses)
    assert both["capital_interval"] == pytest.approx(alone["capital_interval"], rel=0.05)
    assert [own["interval_share"] for own in both["cells"].values()] == [1, 0]
