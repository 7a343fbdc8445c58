import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import opcap
from opcap.config.beliefs import PriorSettings
from opcap.fitting.bayes.diagnostics import effective_size, r_hat
from opcap.fitting.bayes.moves import MOVES
from opcap.fitting.bayes.priors import PRIORS, BetaPrior, GammaPrior, NormalPrior
from tests.support import capital, codes, fitted, frame, one_cell, parameter

COUNTS = [0, 0, 0, 0, 1, 0, 1, 1, 1, 0, 2, 1, 1, 2, 0]  # the paper's figure 3
PAPER = {"mean": 0.5, "between": [0.25, 0.75], "probability": 2 / 3}
GAMMA = {"family": "gamma", "shape": 3, "scale": 0.2}
FEW = frame(1, 1.2)


def counted(**belief):
    frequency = {"family": "poisson", "counts": COUNTS, "rate": belief}
    return {"cells": {"a": {"frequency": frequency, "severity": {"family": "exponential", "scale": 1}}}}


def lognormal(threshold=0.0, **parameters):
    return one_cell(threshold, severity={"family": "lognormal", **parameters})


@pytest.mark.parametrize(
    ("terms", "oracle"),
    [
        ({"family": "gamma", "mean": 6, "cv": 0.5}, stats.gamma(4, scale=1.5)),
        ({"family": "normal", "mean": 3, "sd": 2}, stats.norm(3, 2)),
        ({"family": "lognormal", "mu": 1, "sigma": 0.5}, stats.lognorm(0.5, scale=np.e)),
        ({"family": "beta", "mean": 0.4, "sd": 0.2}, stats.beta(2, 3)),
        ({"family": "uniform", "low": 1, "high": 4}, stats.uniform(1, 3)),
        ({"edges": [0, 1, 3], "probabilities": [0.25, 0.75]}, stats.rv_histogram(([1, 3], [0, 1, 3]), density=False)),
    ],
)
def test_priors_are_the_laws_they_name(terms, oracle):
    prior, levels = PriorSettings(**terms).to_prior(GammaPrior), np.array([0.9, 0.4, 0.02])
    x = prior.isf(levels)
    assert x == pytest.approx(oracle.isf(levels))
    assert (prior.logpdf(x), prior.cdf(x)) == (pytest.approx(oracle.logpdf(x)), pytest.approx(1 - levels))
    assert prior.moments == pytest.approx((oracle.mean(), oracle.std()))


def test_the_inverse_chi_square_is_a_law_of_the_standard_deviation():
    prior, variance = PRIORS["inverse_chi_square"](df=6, scale=2), stats.invgamma(3, scale=12)
    assert (prior.isf(0.1), prior.logpdf(1.5)) == pytest.approx(
        (np.sqrt(variance.isf(0.1)), np.log(3 * variance.pdf(2.25)))
    )
    assert prior.moments[0] == pytest.approx(variance.expect(np.sqrt))


def test_the_papers_expert_gives_the_papers_prior():
    prior = PriorSettings(**PAPER).to_prior(GammaPrior)
    assert (prior.shape, prior.scale) == pytest.approx((3.407, 0.147), abs=5e-4)


@pytest.mark.parametrize(
    ("family", "quantiles"),
    [(GammaPrior, {0.1: 2e5, 0.9: 9e6}), (NormalPrior, {0.25: -1, 0.99: 4}), (BetaPrior, {0.5: 0.1, 0.95: 0.4})],
)
def test_two_quantiles_are_met(family, quantiles):
    prior = PriorSettings(quantiles=quantiles).to_prior(family)
    assert prior.cdf(np.array(list(quantiles.values()))) == pytest.approx(list(quantiles), abs=1e-6)


def test_poisson_gamma_and_its_credibility():
    rate = parameter(fitted(counted(prior=GAMMA)), "rate")
    posterior = stats.gamma(13, scale=1 / 20)
    assert (rate["value"], rate["se"], rate["mode"], rate["credibility"]) == pytest.approx(
        (0.65, posterior.std(), 0.6, 0.75)
    )
    assert rate["interval"] == pytest.approx(posterior.interval(0.95))


def test_three_sources_give_the_generalised_inverse_gaussian():
    rate = parameter(fitted(counted(prior=GAMMA, experts={"opinions": [0.7, 1.1], "cv": 0.5})), "rate")
    posterior = stats.geninvgauss(13 - 8, 2 * np.sqrt(20 * 7.2), scale=np.sqrt(7.2 / 20))
    assert (rate["value"], rate["se"], *rate["interval"]) == pytest.approx(
        (posterior.mean(), posterior.std(), *posterior.interval(0.95)), rel=1e-5
    )
    assert sum(rate["weights"].values()) == pytest.approx(1)


CLOSED = {
    "poisson-gamma": (counted(prior=GAMMA), None),
    "three sources": (counted(prior=GAMMA, experts={"opinions": 0.7, "cv": 0.5}), None),
    "normal": (lognormal(mu={"prior": {"mean": 8, "sd": 1}, "experts": {"opinions": [10], "sd": 2}}, sigma=1.5), FEW),
    "normal-inverse-chi-square": (
        lognormal(
            mu={"prior": {"mean": 8, "observations": 3}},
            sigma={"prior": {"family": "inverse_chi_square", "df": 5, "scale": 2}},
        ),
        FEW,
    ),
    "pareto-gamma": (one_cell(100, severity={"family": "pareto", "alpha": {"prior": GAMMA}}), FEW),
}


@pytest.mark.parametrize("sampler", MOVES)
@pytest.mark.parametrize("name", CLOSED)
def test_the_chains_agree_with_every_closed_form(name, sampler):
    config, losses = CLOSED[name]
    exact, sampled = fitted(config, losses), fitted(config | {"fitting": {"sampler": sampler, "bootstrap": 0}}, losses)
    overview = sampled["cells"]["a"]["posterior"]
    assert (exact["cells"]["a"]["method"], sampled["cells"]["a"]["method"]) == ("conjugate", f"mcmc ({sampler})")
    assert overview["r_hat"] <= 1.01
    assert overview["dic"] == pytest.approx(exact["cells"]["a"]["posterior"]["dic"], abs=0.5)
    for part in ("frequency", "severity"):
        for key, own in exact["cells"]["a"][part]["parameters"].items():
            if "mode" in own:
                assert parameter(sampled, key)["value"] == pytest.approx(
                    own["value"], abs=4 * own["se"] / np.sqrt(overview["ess"])
                )
                assert parameter(sampled, key)["se"] == pytest.approx(own["se"], rel=0.06)


@pytest.mark.parametrize(("sampler", "unit"), [("auto", 1), ("gibbs", 1), ("auto", 1e4)])
def test_under_truncation_the_joint_posterior_matches_quadrature(sampler, unit):
    """In the last unit the threshold is 1, where the seen share depends on mu / sigma alone."""
    losses, shift = frame(2, 8, threshold=1e4), np.log(unit)
    config = lognormal(
        1e4 / unit,
        mu={"prior": {"mean": 9 - shift, "sd": 1}},
        sigma={"prior": {"family": "uniform", "low": 0.5, "high": 2}},
    )
    config["cells"]["a"]["frequency"] = {"family": "poisson", "rate": {"prior": {"shape": 2, "scale": 5}}}
    config["fitting"] = {"sampler": sampler, "bootstrap": 0}
    result, n = fitted(config, losses.assign(amount=losses.amount / unit)), len(losses)
    mu, sigma = np.meshgrid(np.linspace(4, 13, 300), np.linspace(0.5, 2, 301)[:-1] + 0.0025)
    exposure = 0.2 + 10 * stats.norm.sf(np.log(1e4), mu, sigma)  # the rate integrates out
    logs = stats.norm.logpdf(np.log(losses.amount.to_numpy())[:, None, None], mu, sigma).sum(axis=0)
    weights = special.softmax(logs + stats.norm.logpdf(mu, 9, 1) - (n + 2) * np.log(exposure))
    for name, values in (("mu", mu - shift), ("sigma", sigma), ("rate", (n + 2) / exposure)):
        own = parameter(result, name)
        assert own["value"] == pytest.approx(np.sum(weights * values), abs=0.07 * own["se"])


def test_simulation_based_calibration_gives_uniform_ranks():
    rng, ranks = np.random.default_rng(3), []
    config = lognormal(1.0, mu={"prior": {"mean": 0.5, "sd": 0.5}}, sigma={"prior": {"mean": 1, "cv": 0.25}})
    config["cells"]["a"]["frequency"] = {"family": "poisson", "rate": {"prior": {"mean": 3, "cv": 0.3}}}
    for seed in range(30):
        true = {"mu": rng.normal(0.5, 0.5), "sigma": rng.gamma(16, 1 / 16), "rate": rng.gamma(1 / 0.09, 0.27)}
        result = fitted(
            config, frame(seed, true["rate"], threshold=1.0, law=stats.lognorm(true["sigma"], scale=np.exp(true["mu"])))
        )
        ranks.append(
            [
                stats.norm.cdf(value, parameter(result, name)["value"], parameter(result, name)["se"])
                for name, value in true.items()
            ]
        )
    assert min(stats.kstest(column, "uniform").pvalue for column in np.transpose(ranks)) > 0.01


def test_diagnostics_on_chains_of_known_quality():
    noise = np.random.default_rng(4).standard_normal((4000, 8, 1))
    sticky = np.zeros_like(noise)
    for step in range(1, 4000):
        sticky[step] = 0.8 * sticky[step - 1] + noise[step]
    assert effective_size(sticky) == pytest.approx(32_000 * 0.2 / 1.8, rel=0.15)
    assert r_hat(sticky) < 1.01 < 1.1 < r_hat(noise + np.arange(8)[:, None] / 3)
    assert r_hat(noise * np.arange(1, 9)[:, None]) > 1.05  # chains that differ only in their spread
    cauchy = np.tan(np.pi * (special.ndtr(noise) - 0.5))
    assert r_hat(cauchy) < 1.01 < 1.05 < r_hat(cauchy + np.arange(8)[:, None] / 2)  # no variance to compare


def test_bounds_truncate_the_posterior_and_a_floor_widens_it():
    posterior = stats.gamma(13, scale=1 / 20)
    bounded = parameter(fitted(counted(prior=GAMMA, bounds=[0.7, None])), "rate")
    assert bounded["value"] == pytest.approx(posterior.expect(lb=0.7, conditional=True), rel=0.01)
    result = fitted(counted(prior=GAMMA, min_cv=0.4))
    assert (parameter(result, "rate")["value"], parameter(result, "rate")["se"]) == pytest.approx(
        (0.65, 0.26), rel=0.02
    )
    assert "spread_floor" in codes(result)


def test_laplace_is_near_the_exact_posterior_with_much_data():
    config, losses = lognormal(mu={"prior": {"mean": 8, "sd": 1}}, sigma=1.5), frame(5)
    exact, quick = (
        parameter(fitted(config | {"fitting": {"sampler": own, "bootstrap": 0}}, losses), "mu")
        for own in ("auto", "laplace")
    )
    assert (quick["value"], quick["se"]) == pytest.approx((exact["value"], exact["se"]), rel=0.01)


def workshop(*statements, **terms):
    return {"cells": {"a": {"scenarios": list(statements), **terms}}}


def test_scenarios_calibrate_a_cell():
    statements = "5 million once in 10 years", {"amount": 4e7, "once_in": 100}
    alone = fitted(workshop(*statements))
    assert (parameter(alone, "rate")["value"], parameter(alone, "alpha")["value"]) == pytest.approx(
        (0.1, np.log(10) / np.log(8)), rel=1e-5
    )
    given = fitted(workshop(*statements, frequency={"family": "poisson", "rate": 2}))
    law = stats.lognorm(parameter(given, "sigma")["value"], scale=np.exp(parameter(given, "mu")["value"]))
    assert 2 * law.sf([5e6, 4e7]) == pytest.approx([0.1, 0.01], rel=1e-5)


def test_inconsistent_statements_are_named():
    with pytest.raises(opcap.ConfigError, match=r"'1,000,000 once in 20 years' and '5,000,000 once in 10 years'"):
        fitted(workshop("1m once in 20 years", "5m once in 10 years"))
    with pytest.raises(opcap.ConfigError, match="cannot settle mu, sigma, rate"):
        fitted(workshop("1m once in 2 years", "5m once in 10 years", severity="lognormal"))
    bent = fitted(workshop("1m once in 5 years", "2m once in 100 years", "100m once in 120 years"))
    assert any("2,000,000 once in 100 years" in own["message"] for own in bent["warnings"])


def test_a_scenario_pulls_a_cell_with_data_towards_itself():
    def years_between(**terms):
        result = fitted(one_cell(severity="lognormal", **terms), frame(6, 3))
        law = stats.lognorm(parameter(result, "sigma")["value"], scale=np.exp(parameter(result, "mu")["value"]))
        return 1 / (parameter(result, "rate")["value"] * law.sf(2e6))

    assert 50 < years_between(scenarios=["2 million once in 50 years"]) < years_between() / 2


@pytest.fixture
def consortium(tmp_path):
    """Twenty banks of two sizes, whose rates and mu differ."""
    rng = np.random.default_rng(7)
    sizes = np.tile([1.0, 2.0], 10)
    rates, mus = rng.gamma(6, 0.5, 20) * sizes, rng.normal(9, 0.5, 20)
    banks = pd.concat(
        frame(i, rates[i], law=stats.lognorm(1.5, scale=np.exp(mus[i]))).assign(bank=f"b{i}", size=sizes[i])
        for i in range(20)
    )
    banks.to_csv(tmp_path / "external.csv", index=False)
    terms = {"file": str(tmp_path / "external.csv"), "period": [2016, 2025], "threshold": 0, "own_size": 1}
    return banks, {"external": terms | {"columns": {"bank": "bank", "size": "size"}}}


def test_empirical_bayes_maximises_the_marginal_likelihood(consortium):
    banks, external = consortium
    config = lognormal(mu={"prior": "external"}, sigma=1.5) | external
    config["cells"]["a"]["frequency"] = {"family": "poisson", "rate": {"prior": "external"}}
    result, groups = fitted(config, FEW), banks.assign(log=np.log(banks.amount)).groupby("bank")
    counts, exposures = groups.size().to_numpy(), 10 * groups["size"].first().to_numpy()
    mean, sd = np.meshgrid(np.linspace(2, 4, 401), np.linspace(0.3, 2.5, 441))
    best = (
        stats.nbinom.logpmf(counts, (mean / sd)[..., None] ** 2, 1 / (1 + exposures * (sd**2 / mean)[..., None]))
        .sum(axis=2)
        .argmax()
    )
    prior = parameter(result, "rate")["prior"]
    assert prior["mean"] == pytest.approx(mean.flat[best], rel=0.005)
    assert sd.flat[best] < prior["sd"] < 1.06 * sd.flat[best]  # with the error of the peers' own centre
    mean, sd = np.meshgrid(np.linspace(8.5, 9.5, 201), np.linspace(0.05, 1, 191))
    best = (
        stats.norm.logpdf(groups.log.mean().to_numpy(), mean[..., None], np.sqrt(sd[..., None] ** 2 + 2.25 / counts))
        .sum(axis=2)
        .argmax()
    )
    prior = parameter(result, "mu")["prior"]
    assert (prior["mean"], prior["sd"]) == (
        pytest.approx(mean.flat[best], abs=0.01),
        pytest.approx(1.04 * sd.flat[best], rel=0.04),
    )


def test_the_banks_own_cells_can_be_the_pool_and_alike_ones_fall_back_on_moments():
    same = frame(8, 5)
    losses = pd.concat([*(same.assign(unit=unit) for unit in "xyz"), FEW.assign(unit="a")])
    cells = {unit: {"match": {"unit": unit}, "severity": "lognormal"} for unit in "xyza"}
    cells["a"]["frequency"] = {"family": "poisson", "rate": {"prior": {"cells": ["x", "y", "z"]}}}
    result = fitted({"losses": {"period": [2016, 2025], "threshold": 0}, "cells": cells}, losses)
    assert parameter(result, "rate")["prior"]["mean"] == pytest.approx(len(same) / 10)
    assert "prior_by_moments" in codes(result)


def test_the_ad_hoc_combinations(consortium):
    banks, external = consortium
    own_rate, their_rate = len(FEW) / 10, len(banks) / 300
    logs = [np.log(own.amount) for own in (FEW, banks)]
    means = [np.exp(own.mean() + own.var(ddof=0) / 2) for own in logs]

    def combined(**terms):
        return one_cell(severity="lognormal", combine=terms) | external

    pooled = fitted(combined(severity="pooled"), FEW)
    assert (parameter(pooled, "mu")["value"], parameter(pooled, "rate")["value"]) == pytest.approx(
        (pd.concat(logs).mean(), own_rate)
    )
    weights = {"internal": 0.7, "external": 0.3}
    result = capital(combined(rate=weights, severity=weights), losses=FEW)
    assert result["total"]["mean"] == pytest.approx(
        (0.7 * own_rate + 0.3 * their_rate) * (0.7 * means[0] + 0.3 * means[1]), rel=1e-6
    )
    precisions = np.array([10 / own_rate, 300 / their_rate])
    rate = parameter(fitted(combined(rate="minimum_variance"), FEW), "rate")
    assert (rate["value"], rate["se"]) == pytest.approx(
        (precisions @ [own_rate, their_rate] / precisions.sum(), precisions.sum() ** -0.5), rel=1e-4
    )


def test_an_unknown_normal_mean_is_the_integral_it_should_be():
    logs = np.log(FEW.amount.to_numpy())
    result = fitted(lognormal(mu={"prior": {"edges": [7, 8, 8.5], "probabilities": [0.8, 0.2]}}, sigma=1.5), FEW)

    def density(mu):
        return np.prod(stats.norm.pdf(logs, mu, 1.5)) * 1e10 * (0.8 if mu < 8 else 0.4)

    mass, first = (integrate.quad(f, 7, 8.5, points=[8])[0] for f in (density, lambda mu: mu * density(mu)))
    assert parameter(result, "mu")["value"] == pytest.approx(first / mass, abs=0.015)


@pytest.mark.parametrize(
    "severity",
    [
        {"family": "burr", "b": {"prior": {"mean": 20_000, "cv": 1}}},
        {"family": "champernowne", "alpha": {"prior": {"mean": 2, "cv": 0.3}}},
        {"family": "pareto", "minimum": {"prior": {"mean": 5000, "cv": 0.3}}},
        {"family": "gpd", "xi": {"prior": {"family": "uniform", "low": -0.5, "high": -0.1}}},
    ],
    ids=lambda own: own["family"],
)
def test_the_plug_in_model_is_typical_of_its_posterior(severity):
    result = capital(one_cell(1e4, severity=severity), losses=frame(1, 15, threshold=1e4))
    low, high = result["total"]["var_interval"]
    assert low < result["capital"] < high
    assert result["capital"] > frame(1, 15, threshold=1e4).groupby("year").amount.sum().max()


def test_a_floor_on_the_spread_keeps_within_the_prior():
    xi = {"prior": {"family": "uniform", "low": 0, "high": 0.9}, "min_cv": 0.5}
    low, high = parameter(fitted(one_cell(severity={"family": "gpd", "xi": xi}), frame(1)), "xi")["interval"]
    assert 0 <= low < 0.3 < 0.8 < high <= 0.9


def test_scenarios_are_not_weighted_against_losses_of_every_size():
    terms = {"scenarios": ["5m once in 10 years", "40m once in 100 years"], "combine": {"rate": "minimum_variance"}}
    with pytest.raises(opcap.CalculationError, match="only above a threshold"):
        fitted(one_cell(severity="lognormal", **terms), FEW)


def peers(tmp_path, losses, threshold, **terms):
    losses.to_csv(tmp_path / "peers.csv", index=False)
    return {"external": {"file": str(tmp_path / "peers.csv"), "period": [2016, 2025], "threshold": threshold} | terms}


def test_the_peers_rate_is_brought_down_to_where_the_cells_pareto_starts(tmp_path):
    law = stats.pareto(1.5, scale=1e4)
    theirs = frame(1, 40, threshold=4e4, law=law)
    config = one_cell({2016: 1e4, 2018: 4e4}, severity={"family": "pareto", "alpha": 1.5})
    config["cells"]["a"]["frequency"] = {"family": "poisson", "rate": {"prior": "external"}}
    config |= peers(tmp_path, pd.concat(theirs.assign(bank=name) for name in "xyz"), 4e4)
    result = fitted(config, frame(2, 40, threshold=lambda year: np.where(year < 2018, 1e4, 4e4), law=law))
    assert parameter(result, "rate")["prior"]["mean"] == pytest.approx(len(theirs) / 10 * 4**1.5, rel=1e-4)


def test_peers_whose_fit_degenerates_give_no_ground_up_rate(tmp_path):
    theirs = frame(1, 10, law=stats.expon()).assign(amount=lambda own: 1e4 * np.exp(own.amount**1.5))
    config = lognormal(1e4) | peers(tmp_path, pd.concat(theirs.assign(bank=name) for name in "xyz"), 1e4)
    config["cells"]["a"]["frequency"] = {"family": "poisson", "rate": {"prior": "external"}}
    with pytest.raises(opcap.CalculationError, match=r"no ground-up rate.*above_threshold"):
        fitted(config, frame(2, 8, threshold=1e4))


def test_the_bootstrap_redraws_pooled_losses_too(tmp_path):
    theirs = frame(3, 10)
    config = one_cell(severity="lognormal", combine={"severity": "pooled"}) | peers(tmp_path, theirs, 0)
    logs, result = np.log([*FEW.amount, *theirs.amount]), fitted(config | {"fitting": {"bootstrap": 150}}, FEW)
    assert parameter(result, "mu")["bootstrap_se"] == pytest.approx(logs.std() / np.sqrt(len(logs)), rel=0.2)


def test_external_losses_are_brought_to_our_years_money_or_said_not_to_be(tmp_path):
    theirs, config = frame(3, 10, 5), one_cell(severity="lognormal", combine={"severity": "pooled"})
    config["losses"]["inflation"] = {"rate": 0.05}
    result = fitted(config | peers(tmp_path, theirs, 0, period=[2016, 2020], inflation={"rate": 0.05}), FEW)
    both = pd.concat([FEW, theirs])
    assert parameter(result, "mu")["value"] == pytest.approx(np.log(both.amount * 1.05 ** (2026 - both.year)).mean())
    assert "prices_differ" not in codes(result)
    assert "prices_differ" in codes(fitted(config | peers(tmp_path, theirs, 0, period=[2016, 2020]), FEW))


def test_weights_that_leave_the_scenarios_out_are_refused(tmp_path):
    config = one_cell(combine={"rate": {"external": 1}}, scenarios=["5 million once in 20 years"])
    with pytest.raises(opcap.ConfigError, match="gives the scenarios no weight"):
        fitted(config | peers(tmp_path, FEW, 0), FEW)


def test_a_floor_and_bounds_hold_for_the_ground_up_rate_itself():
    config, losses = lognormal(1e4), frame(2, 20, threshold=1e4)
    config["cells"]["a"]["frequency"] = {
        "family": "poisson",
        "rate": {"prior": {"mean": 20, "cv": 0.01}, "min_cv": 0.05},
    }
    rate = parameter(fitted(config, losses), "rate")
    assert rate["se"] / rate["value"] == pytest.approx(0.05, rel=0.03)
    config["cells"]["a"]["frequency"]["rate"] = {"prior": {"family": "uniform", "low": 1, "high": 12}}
    quick = fitted(config | {"fitting": {"sampler": "laplace", "bootstrap": 0}}, losses)
    assert parameter(quick, "rate")["interval"][1] <= 12
