"""Ranges from every kind of fit, against posteriors in closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, stats

import opcap
from opcap.aggregate.approximate_var import VarComponents, approximate_total
from opcap.aggregate.compound import Compound
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.aggregate.request import Request
from opcap.distributions.families.lognormal import Lognormal
from opcap.distributions.frequency import Poisson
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


@pytest.mark.parametrize("sigmas", [(0.8, 1.3), (1.8, 2.6), (0.8, 2.6)], ids=["light", "heavy", "mixed"])
def test_the_quick_formula_for_independent_cells_moves_as_their_fft_does(sigmas):
    """Each row is a bank whose sigmas have all moved, as under a draw of a hierarchy. The first is the estimate."""
    rng, request = np.random.default_rng(1), Request(0.999, tolerance=1e-3)
    rates, mus, centres = np.geomspace(1, 60, 8), rng.uniform(9, 10, 8), rng.uniform(*sigmas, 8)
    moves = np.vstack([np.zeros(8), np.array([[-0.3], [-0.15], [0.15], [0.3]]) + rng.normal(0, 0.1, (4, 8))])
    exact, quick = [], []
    for row in centres * np.exp(moves):
        parts = tuple(
            Compound(Poisson(rate), Lognormal(mu, sigma)) for rate, mu, sigma in zip(rates, mus, row, strict=True)
        )
        exact.append(OnGrid(parts, request).var().value)
        quick.append(approximate_total([VarComponents.of(part, request.tail) for part in parts], 0.0).sum())
    assert np.divide(quick, quick[0]) == pytest.approx(np.divide(exact, exact[0]), rel=0.1)
    assert np.array_equal(np.argsort(quick), np.argsort(exact))


@pytest.mark.parametrize("terms", [{}, {"deductible": 1, "limit": 3}, {"aggregate_limit": 12}])
def test_the_range_under_a_copula_and_insurance_against_brute_force(terms):
    """Two exponential cells have scales with inverse gamma posteriors, and a policy is over the first.

    One sample of years at a scale of 1 serves every pair of scales, since a scale moves no rank.
    """
    rng, years, level, rho = np.random.default_rng(0), 200_000, 0.99, 0.6
    losses = {unit: frame(seed, 2, law=stats.expon()) for unit, seed in (("a", 3), ("b", 4))}
    config = {
        "losses": {"period": [2016, 2025], "threshold": 0},
        "cells": {unit: {"match": {"unit": unit}, "frequency": GIVEN_RATE, "severity": "exponential"} for unit in "ab"},
        "dependence": {"model": "annual_loss", "copula": {"family": "gaussian", "correlation": rho}},
        "insurance": {"cap": 1, "policies": {"p": {"cells": ["a"], **terms}} if terms else {}},
        "capital": {"level": level},
    }
    result = capital(config, losses=pd.concat(own.assign(unit=unit) for unit, own in losses.items()))

    ranks = np.argsort(np.argsort(rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], years), axis=0), axis=0)
    year = np.repeat(np.arange(years), rng.poisson(5, years))
    amounts = rng.exponential(size=len(year))
    first = np.argsort(np.bincount(year, amounts, years))[ranks[:, 0]]
    second = np.sort(rng.gamma(rng.poisson(5, years)))[ranks[:, 1]]
    scores, logs = np.linspace(-4.5, 4.5, 10), []
    a, b = (stats.invgamma(len(own), scale=own.amount.sum()).ppf(stats.norm.cdf(scores)) for own in losses.values())
    for scale in a:
        layers = np.clip(scale * amounts - terms.get("deductible", 0), 0, terms.get("limit", np.inf))
        paid = np.minimum(np.bincount(year, layers, years), terms.get("aggregate_limit", np.inf)) if terms else 0
        net = (np.bincount(year, scale * amounts, years) - paid)[first]
        logs.append([np.log(np.quantile(net + other * second, level)) for other in b])
    draws = interpolate.RectBivariateSpline(scores, scores, logs).ev(*rng.standard_normal((2, years)))
    exact = np.exp(np.quantile(draws, [0.025, 0.975]))

    errors = np.array(result["capital_interval_error"])
    assert np.all(np.abs(result["capital_interval"] - exact) <= np.hypot(errors, 0.01 * exact))  # brute force's own
    assert np.all(errors < 0.05 * exact)


def test_the_ends_after_aggregate_terms_are_the_exact_ones():
    losses, config = frame(3, 2, law=stats.expon()), one_cell(severity="exponential", frequency=GIVEN_RATE)
    scales, config["projection"] = scale_interval(losses), {"years": 1, "levels": [0.999]}

    def net(**terms):
        insurance = {"insurance": {"cap": 1, "policies": {"p": {"cells": ["a"], **terms}}}}
        return opcap.project(config | insurance, losses=losses, workers=1).base.total.cumulative.net

    low, high = net(aggregate_limit=20).levels["0.999"].var_interval
    assert low == 0 > exponential_var(5) * scales[0] - 20
    assert high == pytest.approx(exponential_var(5) * scales[1] - 20, rel=0.03)
    counts = np.arange(1, 60)  # E[min(Z, 4)], where Z is a gamma given the count
    kept = [
        stats.poisson.pmf(counts, 5)
        @ (counts * s * stats.gamma.cdf(4 / s, counts + 1) + 4 * stats.gamma.sf(4 / s, counts))
        for s in scales
    ]
    assert net(aggregate_deductible=4).mean_interval == pytest.approx(kept, rel=0.02)


SHARED = {"policies": {"p": {"cells": ["a", "b"], "deductible": 5e4, "aggregate_limit": 5e5}}, "cap": 1}
KINDS = {
    "a ridge": {"defaults": {"severity": "lognormal"}},
    "auto": {"defaults": {"severity": {"family": "auto", "candidates": ["lognormal", "weibull"]}}},
    "a hierarchy": {"fitting": {"hierarchical": True}, "dependence": {"model": "independent"}},
    "a posterior": {"capital": {"uncertainty": "posterior", "simulation": {"tolerance": 0.05}}},
    "a limit that is shared under sum": {"insurance": SHARED},
    "a copula": {
        "insurance": SHARED,
        "dependence": {"model": "annual_loss", "copula": {"family": "gumbel", "theta": 2}},
    },
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_projection_of_one_year_has_the_figures_and_the_ranges_of_capital(kind, rough_ranks):
    losses = pd.concat(frame(seed, 25, threshold=1e4).assign(unit=unit) for seed, unit in enumerate("ab"))
    config = {"losses": {"period": [2016, 2025], "threshold": 1e4}, "split_by": ["unit"]}
    config |= {"defaults": {"severity": "ensemble"}, "projection": {"years": 1, "levels": [0.999]}} | KINDS[kind]
    ours, projected = capital(config, losses=losses), opcap.project(config, losses=losses, workers=1).base
    gross, net = (side.levels["0.999"] for side in (projected.total.cumulative, projected.total.cumulative.net))
    assert [gross.var, net.var] == pytest.approx([ours["total"]["var"], ours["capital"]], rel=1e-9)
    assert gross.var_interval == pytest.approx(ours["total"]["var_interval"], rel=0.02)
    assert net.var_interval == pytest.approx(ours["capital_interval"], rel=0.02)
    of_cell = projected.cells["a"].cumulative.levels["0.999"].var_interval
    assert of_cell == pytest.approx(ours["cells"]["a"]["var_interval"], rel=0.02)


def test_a_stress_over_two_years_has_the_exact_range():
    losses, config = frame(3, 2, law=stats.expon()), one_cell(severity="exponential", frequency=GIVEN_RATE)
    config |= {"projection": {"years": 2}, "stress": {"worse": {"severity": 2}, "closed": {"frequency": 0}}}
    result = opcap.project(config, losses=losses, workers=1)
    worse, closed = (result.scenarios[name].total.cumulative for name in ("worse", "closed"))
    exact = 2 * exponential_var(10, level=0.9) * scale_interval(losses)
    assert worse.levels["0.9"].var_interval == pytest.approx(exact, rel=0.03)
    assert worse.mean_interval == pytest.approx(20 * scale_interval(losses), rel=0.03)
    assert closed.mean_interval == closed.levels["0.9"].var_interval == (0, 0)


def test_many_skewed_doubts_put_the_estimate_under_its_range_and_that_is_said(tmp_path):
    def result(count):
        rows = [{"name": f"s{i}", "rate": 0.2, "low": 1e5, "high": 2e6} for i in range(count)]
        pd.DataFrame(rows).to_csv(tmp_path / "rows.csv", index=False)
        return capital({"register": {"file": str(tmp_path / "rows.csv"), "within": {"rate": 5, "amount": 5}}})

    many = result(40)
    assert many["capital"] < many["capital_interval"][0]
    assert "estimate_outside_range" in codes(many) - codes(result(2))


def test_a_large_loss_rarer_than_the_level_only_takes_its_chance_off_the_tail():
    """So the bank's range is that of the other cell at a higher level."""
    losses, config = frame(1, 10), one_cell(severity="lognormal")
    alone = capital(config | {"capital": {"level": 1 - (1e-3 - 3e-4)}}, losses=losses)
    config["cells"]["rare"] = cell(3e-4, mu=21, sigma=1)
    both = capital(config | {"dependence": {"model": "independent"}}, losses=losses)
    assert both["capital_interval"] == pytest.approx(alone["capital_interval"], rel=0.05)
    assert [own["interval_share"] for own in both["cells"].values()] == [1, 0]


def doubted(median, sigma):
    return {"prior": {"family": "lognormal", "mu": float(np.log(median)), "sigma": sigma}}


def given(rate, family="lognormal", **parameters):
    return {"frequency": {"family": "poisson", "rate": rate}, "severity": {"family": family, **parameters}}


Z = stats.norm.isf(0.025)


def test_rare_cells_make_the_upper_end_under_a_copula():
    """At the upper end some loss is just likelier than the tail, so the VaR is a low quantile of one loss."""
    rare = {"a": given(doubted(4e-4, 0.35), mu=17, sigma=0.5), "b": given(4e-4, mu=17, sigma=0.5)}
    body = given(10, mu={"prior": {"family": "normal", "mean": 5, "sd": 0.3}}, sigma=1)
    dependence = {"model": "annual_loss", "copula": {"family": "gaussian", "correlation": 0.0}}
    result = capital({"cells": rare | {"c": body}, "dependence": dependence})
    chance = -np.expm1(-4e-4 * (1 + np.exp(0.35 * Z)))
    assert result["capital_interval"][1] == pytest.approx(np.exp(17 + 0.5 * stats.norm.isf(1e-3 / chance)), rel=0.04)


def test_the_range_of_a_small_difference_holds_its_error():
    """With 100,000 losses a year, the VaR is 1% over the mean that is deducted."""
    config = {"cells": {"a": given(1e5, "exponential", scale=doubted(1, 0.1))}}
    result = capital(config | {"capital": {"deduct_expected_loss": True}})
    z = stats.norm.isf(1e-3)
    exact = (z * np.sqrt(2e5) + (z**2 - 1) / 2) * np.exp(0.1 * Z * np.array([-1, 1]))  # by Cornish and Fisher
    assert result["capital_interval"] == pytest.approx(exact, rel=0.05)
    assert np.all(np.abs(result["capital_interval"] - exact) <= result["capital_interval_error"])


def test_a_bound_over_an_estimate_of_nothing_is_refused():
    config = {"cells": {"a": given(doubted(7e-4, 0.5), mu=15, sigma=0.5)}, "capital": {"upper_bound": 0.975}}
    with pytest.raises(opcap.OpcapError, match="from its estimate of 0"):
        capital(config)


def test_cover_that_pays_all_under_most_draws_leaves_a_finite_upper_end():
    def insured(mu):
        cover = {"cap": 1, "policies": {"p": {"cells": ["a"], "limit": 1.5e7}}}
        return capital({"cells": {"a": given(1, mu=mu, sigma=2)}, "insurance": cover})

    result = insured({"prior": {"family": "normal", "mean": 10, "sd": 0.56}})
    assert result["capital_interval"] == pytest.approx([0, insured(10 + 0.56 * Z)["capital"]], rel=0.1)


def test_a_certain_cell_has_a_net_range_from_the_doubt_of_one_that_shares_its_limit():
    def net_mean(rate):
        config = {
            "cells": {"a": given(rate, mu=10, sigma=0.5), "b": given(10, mu=9, sigma=0.5)},
            "dependence": {"model": "independent"},
            "insurance": {"cap": 1, "policies": {"p": {"cells": ["a", "b"], "aggregate_limit": 4e5}}},
            "projection": {"years": 1, "levels": [0.9]},
        }
        return opcap.project(config, workers=1).to_dict()["base"]["cells"]["b"]["cumulative"]["net"]

    at_upper_end = net_mean(10 * np.exp(0.5 * Z))["mean"]
    assert net_mean(doubted(10, 0.5))["mean_interval"][1] == pytest.approx(at_upper_end, rel=0.08)


def test_an_end_at_a_jump_is_an_amount_that_can_occur():
    result = capital({"cells": {"a": given(doubted(0.017, 0.5), "constant", amount=1e6)}})
    end, error = result["capital_interval"][1], result["capital_interval_error"][1]
    assert end / 1e6 == pytest.approx(round(end / 1e6), abs=0.01)
    assert abs(end - 1e6 * stats.poisson.isf(1e-3, 0.017 * np.exp(0.5 * Z))) <= error
