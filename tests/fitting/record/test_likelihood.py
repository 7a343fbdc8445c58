"""Maximum likelihood, against closed forms and against likelihoods written out and searched with SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import opcap
from opcap.distributions.families import SEVERITIES
from opcap.fitting.models.spec import DistributionSpec
from opcap.fitting.record.history import History
from tests.support import capital, codes, draw_losses, exponential_var, fit, fitted, frame, history, one_cell, parameter

TRUE = {
    "lognormal": {"mu": 9, "sigma": 1.5},
    "gpd": {"xi": 0.5, "beta": 9000},
    "pareto": {"alpha": 1.4, "minimum": 2000},
    "weibull": {"shape": 0.6, "scale": 9000},
    "gamma": {"shape": 1.5, "scale": 9000},
    "exponential": {"scale": 9000},
    "loglogistic": {"shape": 1.6, "scale": 9000},
    "burr": {"a": 2, "b": 9000, "q": 0.7},
    "gb2": {"a": 2, "b": 9000, "p": 1.3, "q": 0.8},
    "g_and_h": {"a": 9000, "b": 5000, "g": 1, "h": 0.15},
    "champernowne": {"alpha": 2, "median": 9000, "c": 5000},
}


def own_history(law, count=1500, threshold=2000.0, seed=0):
    amounts = law.sample(np.random.default_rng(seed), count)
    amounts = amounts[amounts >= threshold]
    return History.of_years(amounts, 2016 + np.arange(len(amounts)) % 10, 2016, 2025, threshold)


def searched(log_likelihood, start):
    """The maximum, and standard errors from a Hessian by central differences in the parameters themselves."""
    start = np.array(start, dtype=float)
    best = (
        start
        * optimize.minimize(
            lambda r: -log_likelihood(*(r * start)),
            np.ones(len(start)),
            method="Nelder-Mead",
            options={"xatol": 1e-9, "fatol": 1e-11, "maxfev": 5000},
        ).x
    )
    steps = np.diag(2e-4 * best)
    hessian = [
        [
            sum(s * t * log_likelihood(*(best + s * a + t * b)) for s in (1, -1) for t in (1, -1))
            / (4 * a.sum() * b.sum())
            for a in steps
        ]
        for b in steps
    ]
    return best, np.sqrt(np.diag(np.linalg.inv(-np.array(hessian))))


@pytest.mark.parametrize("family", TRUE)
def test_every_family_is_recovered_under_truncation_in_any_currency_unit(family):
    law = SEVERITIES[family](**TRUE[family])
    own = own_history(law)
    found = fit(own, family)
    assert not found.notices
    for name, error in found.errors.items():
        assert abs(found.values[name] - (TRUE[family] | {"rate": 150})[name]) < 3.3 * error
    scaled = fit(History.of_years(own.amounts * 1e6, own.spans.year[own.span], 2016, 2025, 2e9), family)
    assert scaled.compound.severity.isf(1e-4) == pytest.approx(1e6 * found.compound.severity.isf(1e-4), rel=1e-4)
    assert scaled.errors["rate"] == pytest.approx(found.errors["rate"], rel=5e-3)


def test_moving_thresholds_part_years_and_exposure_in_one_negative_binomial_likelihood():
    rng = np.random.default_rng(5)
    lengths, exposure = np.array([184 / 366, 1, 1, 1, 1, 1]), np.array([0.5, 0.6, 0.7, 0.8, 0.9, 1])
    limits, years = np.array([2e4, 2e4, 2e4, 1e4, 1e4, 1e4]), np.arange(2020, 2026)
    year = np.repeat(years, rng.poisson(rng.gamma(6 * lengths, 300 / 6 * exposure)))
    amounts = rng.lognormal(9.5, 1.2, len(year))
    seen = amounts >= limits[year - 2020]
    amounts, year = amounts[seen], year[seen]

    def log_likelihood(rate, size, mu, sigma):
        law = stats.lognorm(sigma, scale=np.exp(mu))
        mean = rate * lengths * exposure * law.sf(limits)
        counts = stats.nbinom.logpmf(np.bincount(year - 2020), size * lengths, size * lengths / (size * lengths + mean))
        return counts.sum() + np.sum(law.logpdf(amounts) - law.logsf(limits[year - 2020]))

    config = one_cell({2020: 2e4, 2023: 1e4}, ("2020-07-01", 2025), frequency="negative_binomial", severity="lognormal")
    config["losses"]["exposure"] = dict(zip(years.tolist(), exposure, strict=True))
    result = fitted(config, pd.DataFrame({"date": [f"{y}-09-15" for y in year], "amount": amounts}))
    found = [parameter(result, name) for name in ("rate", "size", "mu", "sigma")]
    values, errors = searched(log_likelihood, [300, 6, 9.5, 1.2])
    assert [own["value"] for own in found] == pytest.approx(values, rel=1e-4)
    assert [own["se"] for own in found] == pytest.approx(errors, rel=2e-3)


def test_a_threshold_that_changes_in_mid_year():
    losses = pd.DataFrame(
        {"date": ["2021-02-01", "2021-03-01", "2021-09-01", "2021-10-01", "2021-11-01"], "amount": [7.0, 12, 2, 3, 9]}
    )
    config = one_cell({2021: 5, "2021-07-01": 1}, (2021, 2021), severity="exponential")

    def log_likelihood(rate, scale):  # of a Poisson process of losses, seen above a step
        seen = 181 / 365 * np.exp(-5 / scale) + 184 / 365 * np.exp(-1 / scale)
        return 5 * np.log(rate / scale) - losses.amount.sum() / scale - rate * seen

    result = fitted(config, losses)
    assert [parameter(result, name)["value"] for name in ("rate", "scale")] == pytest.approx(
        searched(log_likelihood, [8, 5])[0], rel=1e-5
    )


def test_thresholds_by_row():
    rng = np.random.default_rng(6)
    limits = rng.choice([1.0, 4.0], 300)
    losses = pd.DataFrame({"year": 2020, "amount": limits + rng.exponential(3, 300), "floor": limits})
    config = one_cell(period=(2020, 2020), severity="exponential")
    config["losses"] = {"period": [2020, 2020], "columns": {"threshold": "floor"}}
    result, scale = fitted(config, losses), (losses.amount - limits).mean()
    assert parameter(result, "scale")["value"] == pytest.approx(scale, rel=1e-5)
    assert parameter(result, "rate")["value"] == pytest.approx(np.exp(limits / scale).sum(), rel=1e-4)


@pytest.mark.parametrize("truncation", ["ground_up", "above_threshold", "shifted", "naive"])
def test_the_four_treatments_of_a_threshold_on_an_exponential(truncation):
    losses = frame(7, 20, threshold=2.0, law=stats.expon(scale=3))
    excess, seen = losses.amount.mean() - 2, len(losses) / 10
    result = capital(one_cell(2.0, severity="exponential", truncation=truncation), losses=losses)
    means = {"ground_up": seen * np.exp(2 / excess) * excess}
    assert result["total"]["mean"] == pytest.approx(means.get(truncation, seen * (excess + 2)), rel=1e-6)
    if truncation == "naive":
        assert result["capital"] == pytest.approx(exponential_var(seen, excess + 2), rel=1e-4)
    assert ("truncation_bias" in codes(result)) == (truncation in ("shifted", "naive"))


def test_a_splice_fits_its_tail_to_the_excesses_and_its_body_to_the_rest():
    own = history(8, 200, threshold=3000, law=stats.genpareto(0.5, scale=9000))
    xi, _, beta = stats.genpareto.fit(
        own.amounts[own.amounts > 4e4] - 4e4, floc=0, optimizer=lambda *a, **k: optimize.fmin(*a, **k, xtol=1e-9)
    )
    for body in ("empirical", "weibull"):
        found = fit(own, DistributionSpec("splice", parts=(DistributionSpec(body), DistributionSpec("gpd")), at=4e4))
        assert (found.values["tail.xi"], found.values["tail.beta"]) == pytest.approx((xi, beta), rel=1e-3)
        assert found.compound.count * found.values["tail_probability"] == pytest.approx(
            np.sum(own.amounts > 4e4) / 10, rel=1e-5
        )


def test_a_mixture_finds_its_components():
    rng = np.random.default_rng(9)
    amounts = np.append(rng.lognormal(8, 0.6, 900), rng.lognormal(12, 1, 100))
    found = fit(
        History.of_years(amounts, np.arange(1000) % 10, 0, 9),
        DistributionSpec("mixture", parts=(DistributionSpec("lognormal"),) * 2),
    )
    for name, true in {"components.1.mu": 8, "components.2.mu": 12, "components.2.sigma": 1, "weights.2": 0.1}.items():
        assert abs(found.reported[1][name] - true) < 3 * found.errors[name]


def test_a_fixed_parameter_stays_and_the_rest_adapt():
    own = history(10)
    found = fit(own, DistributionSpec("lognormal", {"mu": 8.0}))
    assert found.values["sigma"] == pytest.approx(np.sqrt(np.mean((np.log(own.amounts) - 8) ** 2)))
    assert set(found.errors) == {"sigma", "rate"}


def counted(counts, family, **parameters):
    frequency = {"family": family, "counts": counts, **parameters}
    return fitted({"cells": {"a": {"frequency": frequency, "severity": {"family": "constant", "amount": 1}}}})


def test_counts_alone():
    assert parameter(counted([3, 5, 4, 4], "binomial", trials=10), "probability")["value"] == pytest.approx(0.4)
    modified = counted([0, 0, 0, 5, 7, 3, 0, 6], "poisson", zero="fit")
    rate = parameter(modified, "rate")["value"]
    assert (parameter(modified, "zero")["value"], rate / -np.expm1(-rate)) == pytest.approx((0.5, 5.25), rel=1e-5)
    counts = [6, 8, 7, 5, 7, 8, 6, 7]
    best = max(range(8, 60), key=lambda n: stats.binom.logpmf(counts, n, np.mean(counts) / n).sum())
    assert parameter(counted(counts, "binomial"), "trials") == {"value": best, "se": None, "fixed": False}


@pytest.mark.parametrize(
    ("counts", "family", "code"),
    [
        ([9, 10, 11, 10], "negative_binomial", "underdispersed"),
        ([1, 20, 4, 15], "binomial", "overdispersed"),
        ([0, 0, 0], "poisson", "no_losses"),
    ],
)
def test_counts_that_a_family_cannot_have_become_poisson(counts, family, code):
    result = counted(counts, family)
    assert (result["cells"]["a"]["frequency"]["family"], code in codes(result)) == ("poisson", True)
    assert parameter(result, "rate")["value"] == pytest.approx(np.mean(counts))


@pytest.mark.parametrize("seed", range(12))
def test_a_truncated_lognormal_becomes_pareto_exactly_when_it_has_no_maximum(seed):
    own = history(seed, 4, threshold=1.0, law=stats.pareto(1.2))
    logs, found = np.log(own.amounts), fit(own)
    no_maximum = logs.std() >= logs.mean()  # the criterion of Del Castillo and Puig
    assert ("no_finite_mle" in {notice.code for notice in found.notices}) == no_maximum
    if no_maximum:
        assert found.values["alpha"] == pytest.approx(1 / logs.mean(), rel=1e-6)


@pytest.mark.parametrize(
    ("law", "threshold", "severity", "code"),
    [
        (stats.lognorm(2, scale=1), 20, "lognormal", "mostly_unseen"),
        (stats.beta(1, 3), 0, "gpd", "negative_shape"),
        (stats.uniform(), 0, "gpd", "on_boundary"),
        (stats.expon(), 0, "empirical", "no_tail"),
        (stats.expon(), 0, "pareto", "minimum_assumed"),
    ],
)
def test_nothing_degenerate_passes_in_silence(law, threshold, severity, code):
    result = fitted(
        one_cell(threshold, severity=severity), frame(3, 100 / law.sf(threshold), threshold=threshold, law=law)
    )
    assert code in codes(result)
    if code == "on_boundary":
        assert any(
            own["se"] is None and not own["fixed"] for own in result["cells"]["a"]["severity"]["parameters"].values()
        )


def test_a_trend_is_warned_of_unless_exposure_explains_it():
    sizes = {2016 + i: 1.2**i for i in range(10)}
    years = np.repeat(list(sizes), np.random.default_rng(0).poisson(30 * np.array(list(sizes.values()))))
    losses = pd.DataFrame({"year": years, "amount": draw_losses(0, 100)[0][: len(years)]})
    assert "trend" in codes(fitted(one_cell(severity="lognormal"), losses))
    assert "trend" not in codes(fitted(one_cell(severity="lognormal", exposure=sizes), losses))


@pytest.mark.parametrize(
    ("severity", "words"),
    [
        ("gb2", "Too thin.*Pool it.*fix a parameter.*prior"),
        ("auto", "Too thin.*Pool it"),
        ({"family": "pareto", "minimum": 25}, "impossible"),
        ({"family": "splice", "at": 1000}, "splice point"),
        ("constant", "impossible"),
    ],
)
def test_what_cannot_be_fitted_is_named_with_the_ways_out(severity, words):
    with pytest.raises(opcap.CalculationError, match=f"Cell 'a'.*{words}"):
        fitted(one_cell(severity=severity), pd.DataFrame({"year": 2020, "amount": [10.0, 20, 70]}))


def test_fisher_intervals_cover_under_truncation():
    fits = [fit(history(seed, 100, threshold=8000)) for seed in range(200)]
    for name, true in (("mu", 9), ("sigma", 1.5)):
        assert 0.91 <= np.mean([abs(own.values[name] - true) <= 1.96 * own.errors[name] for own in fits]) <= 0.985


def test_the_other_estimators_match_what_they_are_to_match():
    own = history(11, 40, threshold=2000)
    tail = lambda found: stats.lognorm(found.values["sigma"], scale=np.exp(found.values["mu"]))  # noqa: E731
    law = tail(fit(own, estimator="moments"))
    sigma, z = law.args[0], stats.norm.isf(law.sf(2000))
    moments = [law.moment(k) * stats.norm.sf(z - k * sigma) / law.sf(2000) for k in (1, 2)]
    assert moments == pytest.approx([np.mean(own.amounts), np.mean(own.amounts**2)], rel=1e-3)
    law = tail(fit(own, estimator="quantiles", quantiles=(0.3, 0.8)))
    assert law.isf(law.sf(2000) * np.array([0.7, 0.2])) == pytest.approx(np.quantile(own.amounts, [0.3, 0.8]), rel=1e-5)

    def closeness(mu, sigma):
        law = stats.lognorm(sigma, scale=np.exp(mu))
        u = np.sort(1 - law.sf(own.amounts) / law.sf(2000))
        return np.mean((2 * np.arange(len(u)) + 1) * np.log(u * (1 - u[::-1])))

    nearest = fit(own, estimator="anderson_darling")
    assert (nearest.values["mu"], nearest.values["sigma"]) == pytest.approx(searched(closeness, [9, 1.5])[0], rel=1e-4)
    assert 0.8 < nearest.errors["sigma"] / fit(own).errors["sigma"] < 2


@pytest.mark.parametrize("seed", range(4))
def test_a_burr_that_runs_off_to_its_weibull_limit_has_no_errors(seed):
    result = fitted(one_cell(0, severity="burr"), frame(seed, 100, threshold=0, law=stats.uniform()))
    assert "singular_information" in codes(result)
    assert result["cells"]["a"]["severity"]["parameters"]["q"]["se"] is None


def test_a_seen_share_too_small_for_floating_point_still_gives_a_fit():
    losses = frame(0, 30, threshold=1e6, law=stats.expon(1e6, 500))
    result = fitted(one_cell(1e6, severity="exponential"), losses)
    cell = result["cells"]["a"]
    assert "mostly_unseen" in codes(result)
    assert cell["severity"]["parameters"]["scale"]["value"] == pytest.approx(losses["amount"].mean() - 1e6, rel=1e-5)
    assert cell["frequency"]["parameters"]["rate"]["value"] == pytest.approx(len(losses) / cell["years"])


def test_a_year_with_no_loss_keeps_its_own_threshold_beside_a_threshold_column():
    losses = frame(0, 20, threshold=lambda year: np.where(year < 2021, 6e4, 2e3)).query("year not in (2017, 2020)")
    rows = losses.assign(threshold=np.where(losses.year < 2021, 6e4, 2e3))
    severity = {"family": "lognormal", "mu": 9, "sigma": 1.5}
    high, low = stats.norm.sf(np.log([6e4, 2e3]), 9, 1.5)
    config = one_cell({2016: 6e4, 2021: 2e3}, severity=severity)
    assert "column_not_used" in codes(fitted(config, rows))
    config["losses"]["columns"] = {"threshold": "threshold"}
    told = fitted(config, rows)
    assert parameter(told, "rate")["value"] == pytest.approx(len(losses) / (5 * high + 5 * low))
    assert "threshold_assumed" not in codes(told)
    # From the column alone, 2017 is like both its neighbours, and 2020 lies somewhere between its two.
    config["losses"]["threshold"] = 0
    guessed = fitted(config, rows)
    assert 4 * high + 6 * low > len(losses) / parameter(guessed, "rate")["value"] > 5 * high + 5 * low
    assert "threshold_assumed" in codes(guessed)
