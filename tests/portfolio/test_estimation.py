"""Estimates of the dependence, against closed forms and known truths. `make studies` measures their coverage."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import opcap
from opcap.fitting.bayes.priors import GammaPrior
from opcap.fitting.bayes.slice_sampling import slice_step
from opcap.messages.errors import ConfigError
from opcap.portfolio.copulas import COPULAS
from opcap.portfolio.estimation.profiles.law import value_at
from tests.portfolio import histories
from tests.portfolio.histories import fitted
from tests.support import capital, cell, codes, exponential_var

UNIFORM = {"prior": {"family": "uniform", "low": 0, "high": 0.8}}


@pytest.mark.parametrize(
    "kind",
    [
        "correlation",
        "seasonal_correlation",
        "gumbel",
        "degrees_of_freedom",
        "loadings",
        "shocks",
        "levy",
        "levy_by_date",
    ],
)
def test_an_estimate_is_near_the_truth_and_says_how_near(kind):
    config, losses, truth = getattr(histories, kind)(0)
    found = fitted(config, losses)["dependence"]
    for name, true in truth.items():
        assert abs(found[name]["value"] - true) < 3 * found[name]["se"] < 1.5 * true, name


def test_shocks_are_told_from_chance_by_the_dates_alone():
    given = {"model": "common_shock", "shocks": {"s": {"rate": 5, "hits": {"a": 1, "b": 1}}}}
    asked = {"model": "common_shock", "shocks": {"s": {"hits": {"a": 1, "b": 1}}}}
    config, losses = histories.from_brute_force(0, 10, {"a": 80, "b": 80}, given, asked)
    rate = fitted(config, losses)["dependence"]["s.rate"]  # by chance alone they share 17 days a year
    assert abs(rate["value"] - 5) < 3 * rate["se"] < 6


def test_an_event_in_two_cells_is_a_loss_in_each_when_shocks_are_fitted():
    config, losses, _ = histories.shocks(0)
    assert {
        name: own["n"] for name, own in fitted(config, losses)["cells"].items()
    } == losses.unit.value_counts().to_dict()


@pytest.mark.parametrize("kind", ["shocks", "levy"])
def test_a_scenario_without_diversification_adds_the_same_cells(kind):
    config, losses, _ = getattr(histories, kind)(0)
    config |= {"capital": {"simulation": {"years": 4000}}, "stress": {"added": {"set": {"dependence.model": "sum"}}}}
    result = opcap.stress(config, losses=losses, workers=1).to_dict()
    added = sum(own["var"] for own in result["base"]["cells"].values())
    assert result["scenarios"]["added"]["capital"] == pytest.approx(added)


def test_shared_seasons_are_no_dependence():
    config, losses = histories.by_quarter(
        0, {"family": None}, {"family": "t", "df": 4, "correlation": "fit"}, 4, season=(1, 1, 3, 20)
    )
    assert abs(fitted(config, losses)["dependence"]["correlation"]["value"]) < 0.2


def test_two_cells_keep_their_own_tau():
    config, losses = histories.by_quarter(0, {"family": "gumbel", "theta": 2}, {"family": "gumbel", "theta": "fit"}, 2)
    tau = stats.kendalltau(*(losses.amount[losses.unit == name] for name in ("c0", "c1"))).statistic
    assert fitted(config, losses)["dependence"]["theta"]["value"] == pytest.approx(1 / (1 - tau))


def test_what_the_data_cannot_tell_or_the_model_cannot_be_is_said():
    config, losses = histories.by_quarter(
        0, {"family": "gaussian", "correlation": -0.8}, {"family": "gumbel", "theta": "fit"}, 2
    )
    assert "on_boundary" in codes(fitted(config, losses))
    config["dependence"]["copula"] = {"family": "t", "correlation": "fit"}
    result = fitted(config, losses)
    assert "dependence_unknown" in codes(result)
    assert not result["dependence"]["df"]["told"]


@pytest.mark.parametrize(
    ("dependence", "said"),
    [
        ({"model": "levy"}, "theta is left to be fitted"),
        ({"model": "counts", "copula": {"family": "t", "correlation": 0.2}}, "df is left to be fitted"),
        ({"model": "factor", "factors": {"f": {"frequency": ["a"]}}}, "5 or more years"),
        ({"model": "profiles", "profiles": {"a.mu": "normal"}}, "leaves mean, sd open"),
        ({"model": "profiles", "profiles": {"a.mu": {"family": "uniform", "mean": "fit"}}}, "only a gamma, normal"),
    ],
)
def test_an_open_parameter_needs_data(dependence, said):
    with pytest.raises(ConfigError, match=said):
        capital({"cells": dict.fromkeys("ab", cell(2, mu=0, sigma=1)), "dependence": dependence})


def test_a_normal_profile_has_the_one_way_random_effects_estimates():
    config, losses, _ = histories.one_profile(0, years=12)
    years = [np.log(amounts.to_numpy()) for _, amounts in losses.groupby(losses.date.dt.year).amount]

    def deviance(x):
        mean, sd, sigma = x
        return -sum(
            stats.multivariate_normal(np.full(len(y), mean), sd**2 + sigma**2 * np.eye(len(y))).logpdf(y) for y in years
        )

    mean, sd, sigma = optimize.minimize(deviance, [9, 0.7, 1.2], method="Nelder-Mead", tol=1e-6).x
    result = fitted(config, losses)
    found = [result["dependence"][name]["value"] for name in ("a.mu.mean", "a.mu.sd", "a.sigma")]
    assert found == pytest.approx([mean, sd, sigma], rel=1e-3)
    assert result["cells"]["a"]["severity"]["parameters"]["sigma"]["value"] == found[2]
    credibility = sd**2 / (sd**2 + sigma**2 / len(years[0]))
    first = result["cells"]["a"]["profiles"]["mu"]["2000"]
    assert first["value"] == pytest.approx(mean + credibility * (years[0].mean() - mean), abs=0.3 * first["se"])


def test_a_gamma_profile_of_the_rate_is_a_negative_binomial():
    counts = [3, 9, 1, 14, 6, 2, 8, 20, 5, 4]
    terms = {"frequency": {"family": "poisson", "counts": counts}, "severity": {"family": "exponential", "scale": 1}}
    found = fitted({"cells": {"a": terms}, "dependence": {"model": "profiles", "profiles": {"a.rate": "gamma"}}}, None)
    size = optimize.minimize_scalar(lambda r: -stats.nbinom.logpmf(counts, r, r / (r + 7.2)).sum(), bounds=(0.1, 50)).x
    values = [found["dependence"][f"a.rate.{name}"]["value"] for name in ("mean", "shape")]
    assert values == pytest.approx([7.2, size], rel=2e-3)


def test_the_latent_sampler_finds_a_posterior_known_by_quadrature():
    counts, prior = [3, 9, 1, 14, 6], {"family": "gamma", "shape": 3, "scale": 1}
    terms = {"frequency": {"family": "poisson", "counts": counts}, "severity": {"family": "exponential", "scale": 1}}
    dependence = {"model": "profiles", "profiles": {"a.rate": {"shape": 2, "scale": {"prior": prior}}}}
    found = fitted({"cells": {"a": terms}, "dependence": dependence}, None)["dependence"]["a.rate.scale"]
    grid = np.linspace(0.01, 20, 4000)
    masses = stats.gamma.pdf(grid, 3) * stats.nbinom.pmf(np.array(counts)[:, None], 2, 1 / (1 + grid)).prod(axis=0)
    low, median, high = np.interp([0.025, 0.5, 0.975], np.cumsum(masses) / masses.sum(), grid)
    assert found["value"] == pytest.approx(median, rel=0.04)
    assert found["interval"] == pytest.approx([low, high], rel=0.08)


def test_the_copula_between_profiles_has_the_posterior_known_by_quadrature():
    rng = np.random.default_rng(0)
    mus = 9 + np.linalg.cholesky([[1, 0.8], [0.8, 1]]) @ rng.standard_normal((2, 20))
    losses = histories.with_profiles(rng, np.full((2, 20), 10.0), mus, 0.3)
    profiles = {key: {"mean": 9, "sd": 1} for key in ("a.mu", "b.mu")}
    dependence = {"model": "profiles", "profiles": profiles, "copula": {"family": "gaussian", "correlation": "fit"}}
    found = fitted(histories.config_for("ab", 20, dependence), losses)["dependence"]["correlation"]

    # A year's two mean logs are bivariate normal, with the variances 1 + sigma^2 / n and the covariance rho.
    logs = np.log(losses["amount"]).groupby([losses["date"].dt.year, losses["unit"]])
    means, variances = logs.mean().unstack().to_numpy(), 1 + 0.3**2 / logs.size().unstack().to_numpy()
    grid = np.linspace(0.3, 0.99, 1000)
    given_first = 9 + np.outer(grid, (means[:, 0] - 9) / variances[:, 0])
    spread = np.sqrt(variances[:, 1] - np.outer(grid**2, 1 / variances[:, 0]))
    masses = stats.norm.pdf(means[:, 1], given_first, spread).prod(axis=1)
    masses /= np.sqrt(1 - grid**2)  # the prior is flat in Kendall's tau
    low, median, high = np.interp([0.025, 0.5, 0.975], np.cumsum(masses) / masses.sum(), grid)
    assert found["value"] == pytest.approx(median, abs=0.01)
    assert found["interval"] == pytest.approx([low, high], abs=0.02)


def test_a_t_copula_with_no_df_and_no_data_asks_for_one():
    dependence = {"model": "counts", "copula": {"family": "t", "correlation": 0.2}}
    with pytest.raises(ConfigError, match="df"):
        capital({"cells": dict.fromkeys("ab", cell(10, mu=10, sigma=2)), "dependence": dependence})


def test_a_profiled_parameter_needs_no_value_in_its_cell():
    dependence = {"model": "profiles", "profiles": {"a.mu": {"mean": 1, "sd": 0.6}}}
    terms = {
        "frequency": {"family": "binomial", "trials": 1, "probability": 1},
        "severity": {"family": "lognormal", "sigma": 0.8},
    }
    result = capital({"cells": {"a": terms}, "dependence": dependence})
    assert abs(result["capital"] - np.exp(1 + special.ndtri(0.999))) < 2 * result["capital_error"]


@pytest.mark.parametrize(
    ("family", "cdf"),
    [
        ("clayton", lambda u, t: (np.sum(u**-t) - len(u) + 1) ** (-1 / t)),
        ("gumbel", lambda u, t: np.exp(-(np.sum((-np.log(u)) ** t) ** (1 / t)))),
        ("frank", lambda u, t: -np.log1p(np.prod(np.expm1(-t * u)) / np.expm1(-t) ** (len(u) - 1)) / t),
    ],
)
def test_an_archimedean_density_is_the_mixed_derivative_of_its_cdf(family, cdf):
    u, step = np.array([0.3, 0.55, 0.8]), 1e-3
    corners = np.array(np.meshgrid(*[[-1, 1]] * 3)).reshape(3, -1).T
    derivative = sum(np.prod(corner) * cdf(u + step * corner, 2.5) for corner in corners) / (2 * step) ** 3
    assert np.exp(COPULAS[family](2.5).log_density(special.ndtri(u)[None])) == pytest.approx(derivative, rel=1e-3)


def test_the_t_density_against_scipy():
    u, matrix = np.array([0.3, 0.55, 0.98]), np.where(np.eye(3), 1, 0.4)
    t = stats.t.ppf(u, 3)
    expected = stats.multivariate_t(shape=matrix, df=3).logpdf(t) - stats.t.logpdf(t, 3).sum()
    assert COPULAS["t"](matrix, df=3).log_density(special.ndtri(u)[None]) == pytest.approx(expected, abs=2e-3)


def test_a_gamma_profiles_table_of_quantiles():
    shapes, scores = np.array([[0.3], [2.5], [4000.0]]), np.linspace(-5, 5, 23)
    expected = stats.gamma.isf(special.ndtr(-scores), shapes, scale=2)
    assert value_at(GammaPrior(shapes, 2.0), scores) == pytest.approx(expected, rel=1e-4)


def test_slice_steps_leave_their_target_as_it_is():
    rng = np.random.default_rng(0)
    x = rng.gamma(2, size=20_000)
    moves = slice_step(lambda moves, which: stats.gamma.logpdf(x[which] + moves, 2), len(x), 30.0, rng)
    assert np.mean(moves != 0) > 0.99
    assert stats.kstest(x + moves, stats.gamma(2).cdf).pvalue > 0.01


def test_a_believed_correlation_gives_the_range_of_its_quantiles():
    def config(correlation):
        copula = {"family": "gaussian", "correlation": correlation}
        cells = {f"c{index}": cell(6, "exponential", scale=1) for index in range(6)}
        return {"cells": cells, "dependence": {"model": "annual_loss", "copula": copula}, "capital": {"interval": 0.5}}

    ends = [capital(config(correlation))["capital"] for correlation in (0.2, 0.6)]
    assert capital(config(UNIFORM))["capital_interval"] == pytest.approx(ends, rel=0.02)


def test_an_upper_bound_is_the_capital_at_that_quantile_of_the_posterior():
    rate = {"prior": {"family": "gamma", "shape": 4, "scale": 1}}
    terms = {"frequency": {"family": "poisson", "rate": rate}, "severity": {"family": "exponential", "scale": 1}}
    config = {"cells": {"a": terms}, "capital": {"upper_bound": 0.9}, "stress": {"twice": {"severity": 2}}}
    result = capital(config)
    assert (
        abs(result["capital"] - exponential_var(stats.gamma.ppf(0.9, 4)))
        < result["capital_error"]
        < 0.02 * result["capital"]
    )
    assert result["capital_estimate"] == pytest.approx(exponential_var(4), rel=1e-3)
    assert result["cells"]["a"]["allocation"] == result["capital"]
    stressed = opcap.stress(config, workers=1).to_dict()
    assert stressed["scenarios"]["twice"]["capital"] == pytest.approx(2 * result["capital"], rel=1e-3)
