"""Capital that counts the uncertainty of the parameters."""

import numpy as np
import pytest
from scipy import stats

from tests.portfolio.models import INDEPENDENT_LIMITS, MODELS
from tests.support import capital, cell, codes, exponential_var, frame, gamma_sum_quantile, one_cell

pytestmark = pytest.mark.usefixtures("rough_ranks")

POSTERIOR = {"capital": {"uncertainty": "posterior"}}


def uncertain(shape):
    """Its predictive count is negative binomial, and those of several such cells add up to another."""
    rate = {"prior": {"shape": shape, "scale": 2}}
    return {"frequency": {"family": "poisson", "rate": rate}, "severity": {"family": "exponential", "scale": 1}}


def predictive_var(shape):
    return gamma_sum_quantile(stats.nbinom(shape, 1 / 3), 1, 0.999)


def test_a_gamma_mixture_of_poissons():
    total = capital({"cells": {"a": uncertain(3)}} | POSTERIOR)["total"]
    assert abs(total["var"] - predictive_var(3)) <= 1.5 * total["var_error"] <= 0.016 * total["var"]
    assert total["var_plugin"] == pytest.approx(exponential_var(6), rel=1e-4)
    assert total["var_interval"] == pytest.approx(
        [exponential_var(rate) for rate in stats.gamma(3, scale=2).interval(0.95)], rel=0.03
    )


def test_the_error_from_the_draws_is_honest():
    runs = [capital({"cells": {"a": uncertain(3)}, "seed": seed} | POSTERIOR)["total"] for seed in range(25)]
    assert sum(abs(own["var"] - predictive_var(3)) <= own["var_error"] for own in runs) >= 21


@pytest.mark.parametrize(
    "dependence",
    [
        {"model": "independent"},
        *(INDEPENDENT_LIMITS[name] for name in ("annual_loss", "counts", "kth_loss", "levy", "arrival_times")),
    ],
    ids=lambda own: own["model"],
)
def test_the_total_is_predictive_under_any_model_and_insurance(dependence):
    insurance = {"policies": {"p": {"cells": ["a", "b"], "share": 0.1}}}
    result = capital(
        {"cells": {"a": uncertain(1), "b": uncertain(2)}, "dependence": dependence, "insurance": insurance} | POSTERIOR
    )
    assert abs(result["total"]["var"] - predictive_var(3)) <= 1.7 * result["total"]["var_error"]
    assert result["capital"] == pytest.approx(0.9 * result["total"]["var"], rel=2e-3)
    assert result["capital_plugin"] == pytest.approx(0.9 * exponential_var(6), rel=0.017)


def test_the_three_kinds_agree_with_much_data_and_an_uncertain_sigma_has_no_mean():
    losses, config = frame(1, 40, threshold=2000), one_cell(2000, severity="lognormal")
    plain = capital(config, losses=losses)["total"]
    for kind in ("asymptotic", "bootstrap", "posterior"):
        result = capital(config | {"capital": {"uncertainty": kind}, "fitting": {"bootstrap": 300}}, losses=losses)
        total = result["total"]
        assert plain["var"] < total["var"] < plain["var_interval"][1]
        assert total["var_interval"] == pytest.approx(plain["var_interval"], rel=0.2)
        assert (total["es"] is None) == ("infinite_mean" in codes(result)) == (kind != "bootstrap")


def test_a_lognormals_predictive_var_against_direct_simulation():
    losses, rng = frame(2, 4), np.random.default_rng(0)
    logs, n, years = np.log(losses.amount), len(losses), 1_500_000
    sigma = np.sqrt(n * logs.var(ddof=0) / rng.chisquare(n - 1, years))
    mu, year = (
        rng.normal(logs.mean(), sigma / np.sqrt(n)),
        np.repeat(np.arange(years), rng.poisson(rng.gamma(n, 0.1, years))),
    )
    direct = np.quantile(np.bincount(year, rng.lognormal(mu[year], sigma[year])), 0.99)
    result = capital(
        one_cell(severity="lognormal") | {"capital": {"uncertainty": "posterior", "level": 0.99}}, losses=losses
    )
    assert result["capital"] == pytest.approx(direct, rel=0.02)


def test_asymptotic_draws_that_leave_a_curved_ridge_are_warned_of():
    config = one_cell(3e4, severity="lognormal") | {
        "capital": {"uncertainty": "asymptotic", "simulation": {"tolerance": 0.2}}
    }
    assert "far_from_normal" in codes(capital(config, losses=frame(1, 150, threshold=3e4)))


@pytest.mark.parametrize("name", ["shock with copula", "factor", "profiles", "annual gumbel"])
def test_uncertainty_only_adds_to_capital_under_the_other_models(name):
    def own(rate):
        severity = {"family": "lognormal", "mu": {"prior": {"mean": 1, "sd": 0.7}}, "sigma": 1}
        return {"frequency": {"family": "poisson", "rate": {"prior": {"mean": rate, "cv": 0.3}}}, "severity": severity}

    terms = {"uncertainty": "posterior", "simulation": {"tolerance": 0.03}}
    result = capital({"cells": {"a": own(2), "b": own(4), "c": own(3)}, "dependence": MODELS[name], "capital": terms})
    assert 1.05 < result["capital"] / result["capital_plugin"] < 3


def test_a_cell_with_beliefs_uses_its_posterior_whatever_is_asked():
    result = capital({"cells": {"a": uncertain(0.25)}, "capital": {"uncertainty": "asymptotic"}})
    assert abs(result["capital"] - predictive_var(0.25)) <= 1.7 * result["capital_error"]
    assert "uncertainty_fallback" in codes(result)


def test_an_uncertain_constant_is_no_lattice():
    own = cell(2, "constant", amount={"prior": {"shape": 9, "scale": 1}})
    total, n = capital({"cells": {"a": own}} | POSTERIOR)["total"], np.arange(1, 30)
    low, high = (
        stats.poisson(2).pmf(n) @ stats.gamma(9).sf((total["var"] + side * total["var_error"]) / n)
        for side in (1.7, -1.7)
    )
    assert low < 0.001 < high


def test_a_small_but_very_uncertain_cell_shows_in_the_totals_interval():
    config = one_cell(severity="lognormal") | {"dependence": {"model": "independent"}}
    config["cells"]["large"] = cell(100, mu=11.3, sigma=2)
    result = capital(config, losses=frame(3, 2, law=stats.lognorm(2, scale=np.exp(10))))
    own = result["cells"]["a"]
    assert (
        own["var"]
        < result["capital"] / 5
        < result["capital"]
        < own["var_interval"][1]
        <= 1.1 * result["total"]["var_interval"][1]
    )


@pytest.mark.parametrize(("scale", "level"), [(0.1, 0.5), (0.0001, 0.999)])
def test_cells_whose_own_var_is_zero_still_add_the_error_of_their_draws(scale, level):
    frequency = {"family": "poisson", "rate": {"prior": {"shape": 5, "scale": scale}}}
    rare = {"frequency": frequency, "severity": {"family": "exponential", "scale": 1}}
    counts = stats.nbinom(4 * 5, 1 / (1 + scale))
    var = gamma_sum_quantile(counts, 1, level)
    config = {
        "cells": dict.fromkeys("abcd", rare),
        "dependence": {"model": "independent"},
        "capital": {"uncertainty": "posterior", "levels": [level], "exceedance": [float(var)]},
    }
    totals = [capital(config | {"seed": seed})["total"] for seed in range(10)]
    at_level = totals if level == 0.999 else [total["levels"][str(level)] for total in totals]
    chances = [total["exceedance"][0] for total in totals]
    assert sum(abs(own["var"] - var) <= own["var_error"] <= 0.05 * var for own in at_level) >= 8
    assert sum(abs(own["probability"] - (1 - level)) <= own["error"] <= 0.05 * (1 - level) for own in chances) >= 8


def test_a_rare_cell_that_makes_the_tail_adds_more_error_than_its_share_of_the_var():
    shape, scale, size, rate, far = 2, 4e-4, 1000, 3, 100
    rare = {
        "frequency": {"family": "poisson", "rate": {"prior": {"shape": shape, "scale": scale}}},
        "severity": {"family": "exponential", "scale": size},
    }
    ordinary = {"frequency": {"family": "poisson", "rate": rate}, "severity": {"family": "exponential", "scale": 1}}
    config = {
        "dependence": {"model": "independent"},
        "capital": {"uncertainty": "posterior", "levels": [0.9999], "exceedance": [far]},
        "seed": 1,
    }
    # Beyond the ordinary cell's reach the tail is the rare cell's, and so must its error be.
    result = capital(config | {"cells": {"rare": rare, "ordinary": ordinary}})
    total, alone = result["total"], result["cells"]["rare"]
    assert total["exceedance"][0]["error"] == pytest.approx(alone["exceedance"][0]["error"], rel=0.1)
    assert total["levels"]["0.9999"]["var_error"] == pytest.approx(alone["levels"]["0.9999"]["var_error"], rel=0.1)

    # At the VaR, P(ordinary > x) + P(rare > x) is about the tail. So an error in the second moves x by that error over
    # the ordinary cell's density.
    counts = np.arange(1, 60)
    density = stats.poisson(rate).pmf(counts) @ stats.gamma.pdf(total["var"], counts)
    assert total["var_error"] == pytest.approx(alone["exceedance"][0]["error"] * np.exp(far / size) / density, rel=0.25)
