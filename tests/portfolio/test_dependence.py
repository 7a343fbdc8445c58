"""One suite that every dependence model passes, with and without insurance."""

import numpy as np
import pytest
from scipy import stats

import opcap
from tests.portfolio.brute import simulate
from tests.portfolio.models import CELLS, GAUSSIAN, INDEPENDENT_LIMITS, MODELS, POLICIES, SHOCKS, T
from tests.support import capital, cell, codes, exponential_var

LEVEL, YEARS = 0.98, 60_000


def config(dependence, **more):
    return {
        "cells": CELLS,
        "dependence": dependence,
        "capital": {"level": LEVEL, "simulation": {"tolerance": 0.015}},
    } | more


def agrees(figures, sample):
    """Within the two simulations' errors, taken to 99.9%."""
    spread = 3.3 * np.sqrt(LEVEL * (1 - LEVEL) / len(sample))
    low, high = np.quantile(sample, [LEVEL - spread, LEVEL + spread])
    return low - 1.7 * figures["var_error"] <= figures["var"] <= high + 1.7 * figures["var_error"]


def has_mean(value, sample, error=0.0):
    return abs(value - sample.mean()) <= 3.5 * sample.std() / np.sqrt(len(sample)) + 1.7 * error


@pytest.mark.parametrize("name", MODELS)
def test_every_figure_matches_simulating_every_event(name):
    insured = config(MODELS[name], insurance={"policies": POLICIES})
    result, sample = capital(insured), simulate(insured, YEARS)
    gross, net, paid = sample.gross, sample.net, sample.paid
    total = gross.sum(axis=0)
    assert agrees(result["total"], total)
    assert agrees(result["total"]["net"], net.sum(axis=0))
    assert result["total"]["es"] == pytest.approx(total[total > np.quantile(total, LEVEL)].mean(), rel=0.08)
    assert has_mean(result["total"]["mean"], total)
    for own, own_gross, own_net in zip(result["cells"].values(), gross, net, strict=True):
        assert agrees(own, own_gross)
        assert agrees(own["net"], own_net)
    for policy, own in result["insurance"]["policies"].items():
        assert has_mean(own["mean_recovery"], paid[policy], own["mean_recovery_error"])
    assert result["dependence"]["rank_correlation"]["a"]["b"] == pytest.approx(
        stats.spearmanr(*gross[:2])[0], abs=0.015
    )

    worst_first = np.argsort(-total)
    matching = np.searchsorted(-np.cumsum(total[worst_first]) / np.arange(1, YEARS + 1), -np.quantile(total, LEVEL))
    euler = gross[:, worst_first[:matching]].mean(axis=1)
    shares = np.array([own["contribution"] for own in result["cells"].values()]) / result["total"]["var"]
    assert shares == pytest.approx(euler / euler.sum(), abs=0.035)
    assert sum(own["allocation"] for own in result["cells"].values()) == pytest.approx(result["capital"], rel=1e-14)


@pytest.mark.parametrize("name", INDEPENDENT_LIMITS)
def test_the_independent_limit_is_the_fft_answer(name):
    exact, own = (
        capital({"cells": CELLS, "dependence": terms})["total"]
        for terms in ({"model": "independent"}, INDEPENDENT_LIMITS[name])
    )
    assert (exact["method"], own["method"]) == ("fft", "mc")
    assert abs(own["var"] - exact["var"]) <= 1.7 * own["var_error"] <= 0.017 * own["var"]
    assert own["es"] == pytest.approx(exact["es"], rel=0.02)


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("independent", "factor", "profiles")])
def test_margins_are_kept(name):
    """With the other cells' losses shrunk to nothing, the simulated total is one cell's own annual loss."""
    cells = {"a": cell(2, mu=-30, sigma=1), "b": cell(4, "exponential", scale=1), "c": cell(0.7, mu=-30, sigma=1)}
    total = capital({"cells": cells, "dependence": MODELS[name]})["total"]
    assert abs(total["var"] - exponential_var(4)) <= 1.7 * total["var_error"]


@pytest.mark.parametrize("name", [name for name in INDEPENDENT_LIMITS if name != "gumbel"])
@pytest.mark.usefixtures("rough_ranks")
def test_the_interval_covers_the_truth_about_95_times_in_100(name):
    cells = {"a": cell(2, mu=1, sigma=1.5), "b": cell(1, mu=1, sigma=2)}
    truth = capital({"cells": cells, "dependence": {"model": "independent"}})["capital"]
    base = {
        "cells": cells,
        "dependence": INDEPENDENT_LIMITS[name],
        "capital": {"simulation": {"years": 4000, "single_losses": 4}},
    }
    runs = [capital(base | {"seed": seed})["total"] for seed in range(30)]
    assert sum(abs(own["var"] - truth) <= own["var_error"] for own in runs) >= 25
    assert np.std([own["var"] for own in runs]) == pytest.approx(
        np.mean([own["var_error"] for own in runs]) / 1.96, rel=0.4
    )


def test_the_sum_of_small_losses_is_approximated_well_inside_the_error():
    cells = {key: cell(300, "exponential", scale=1) for key in "ab"}
    terms = {"simulation": {"tolerance": 5e-4, "single_losses": 1}}
    total = capital({"cells": cells, "dependence": INDEPENDENT_LIMITS["counts"], "capital": terms})["total"]
    assert total["var"] == pytest.approx(exponential_var(600), rel=1e-3)


def test_importance_sampling_saves_years_and_changes_nothing_else():
    tilted, plain = (
        capital(
            {
                "cells": CELLS,
                "dependence": MODELS["annual t"],
                "capital": {"simulation": {"importance_sampling": on, "tolerance": 0.02}},
            }
        )["total"]
        for on in (True, False)
    )
    assert 30 * tilted["simulated_years"] < plain["simulated_years"]
    assert abs(tilted["var"] - plain["var"]) <= 1.7 * np.hypot(tilted["var_error"], plain["var_error"])


def test_correlation_one_is_the_sum():
    total = capital(config({"model": "annual_loss", "copula": T | {"correlation": 1}}))["total"]
    assert abs(total["diversification"]) <= 1.7 * total["var_error"]


def test_groups_are_diversified_inside_and_added_across():
    cells = {key: cell(rate, "exponential", scale=1) for key, rate in zip("abcd", (1, 2, 3, 4), strict=True)}
    result = capital({"cells": cells, "dependence": {"model": "independent", "groups": [["a", "c"], ["b"]]}})
    assert result["capital"] == pytest.approx(2 * exponential_var(4) + exponential_var(2), rel=1e-4)
    # Cells that differ only in their rates share their group's capital by rate.
    assert result["cells"]["c"]["allocation"] == pytest.approx(0.75 * exponential_var(4), rel=1e-4)


@pytest.mark.parametrize("dependence", [{"model": "independent"}, INDEPENDENT_LIMITS["annual_loss"]])
def test_infinite_means_make_diversification_negative_and_say_so(dependence):
    result = capital(
        {"cells": {"a": cell(5, "gpd", xi=1.3, beta=1), "b": cell(15, "gpd", xi=1.3, beta=1)}, "dependence": dependence}
    )
    assert result["total"]["diversification"] < 0
    assert result["total"]["es"] is None
    assert {"infinite_mean", "negative_diversification", "allocation_at_var"} <= codes(result)
    assert result["cells"]["a"]["allocation"] / result["capital"] == pytest.approx(0.25, abs=0.04)


def test_only_gaussian_dependence_is_warned_of():
    assert "gaussian_dependence" in codes(capital(config({"model": "counts", "copula": GAUSSIAN})))
    assert "gaussian_dependence" not in codes(capital(config({"model": "counts", "copula": T})))


@pytest.mark.parametrize(
    ("dependence", "words"),
    [
        ({"model": "levy", "theta": 1}, "negative_binomial"),
        ({"model": "arrival_times", "copula": T}, "Poisson"),
        ({"model": "common_shock", "shocks": SHOCKS}, "Poisson"),
        ({"model": "common_shock", "shocks": {"s": {"rate": 9, "hits": {"b": 1}}}}, "only 4 in all"),
        ({"model": "factor", "factors": {key: {"severity": {"b": 0.8}} for key in "xy"}}, "128%"),
        ({"model": "profiles", "profiles": {"b.xi": {"mean": 1, "cv": 1}}}, "no such parameter"),
        ({"model": "profiles", "profiles": {"b.sigma": {"family": "normal", "mean": 1, "sd": 1}}}, "above 0"),
        ({"copula": T}, "Set `model`"),
    ],
)
def test_a_model_with_no_meaning_says_why(dependence, words):
    cells = CELLS | {"a": CELLS["a"] | {"frequency": {"family": "negative_binomial", "rate": 2, "size": 1}}}
    with pytest.raises(opcap.ConfigError, match=words):
        capital({"cells": cells, "dependence": dependence})
