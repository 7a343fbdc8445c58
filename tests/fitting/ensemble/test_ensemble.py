"""`severity: ensemble`, against quadrature of its posterior and against the laws that its losses came from."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import opcap
from opcap.fitting.ensemble.members import EnsembleSpec
from tests.fitting.ensemble.stated_ensemble import FixedXi, mean_log_quantile
from tests.portfolio.models import MODELS
from tests.support import capital, cell, codes, fitted, frame, one_cell, parameter

pytestmark = pytest.mark.usefixtures("rough_ranks")

THRESHOLD = 1e4
LOSSES = frame(1, 30, threshold=THRESHOLD)
FEW = frame(4, 6, threshold=THRESHOLD).head(25)  # so few that there is one tail, from the threshold
# At this rate a year has at most one loss, so the VaR is the loss that one in a hundred exceed.
RARE, AT_ONE_IN_100 = {"family": "poisson", "rate": 1e-3}, {"level": 0.99999}


def ensemble(threshold=THRESHOLD, severity=None, **terms):
    return one_cell(threshold, severity={"family": "ensemble", **(severity or {})}, **terms)


def severity_of(config, losses):
    return fitted(config, losses)["cells"]["a"]["severity"]


def quantile(severity, tail):
    table = severity["table"]
    return np.exp(np.interp(stats.norm.isf(tail), table["scores"], np.log(table["quantiles"])))


@pytest.mark.parametrize("name", ["lognormal", "gpd", "weibull"])
def test_a_members_hazard_starts_at_its_local_index_and_is_inverted_and_differentiated(name):
    (member,) = EnsembleSpec({name: 1}).members
    laws, y = member.parameters(*np.random.default_rng(0).standard_normal((2, 50, 1))), np.array([1e-6, 0.3, 2, 5])
    hazard = member.shape.hazard(y, *laws)
    assert hazard[:, :1] / y[0] == pytest.approx(laws[0], rel=1e-3)
    assert member.shape.inverse(hazard, *laws) == pytest.approx(y + 0 * hazard, rel=1e-5)
    slopes = (member.shape.hazard(y + 1e-6, *laws) - hazard) / 1e-6
    assert np.exp(member.shape.log_index(y, hazard, *laws)) == pytest.approx(slopes, rel=1e-4)


@pytest.mark.parametrize(
    "law", [stats.pareto(1.2, scale=THRESHOLD), stats.lognorm(1.5, scale=8000)], ids=["power", "log"]
)
def test_the_central_law_is_within_one_percent_of_an_independent_integral(law):
    amounts = law.isf(law.sf(THRESHOLD) * np.random.default_rng(3).random(100))
    severity = severity_of(ensemble(), pd.DataFrame({"year": 2016 + np.arange(100) % 10, "amount": amounts}))
    assert np.log(quantile(severity, 1e-4)) == pytest.approx(mean_log_quantile(amounts, THRESHOLD, 1e-4), abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_a_cent_on_one_loss_moves_neither_the_figure_nor_its_range(seed):
    amounts = stats.pareto(1.2, scale=THRESHOLD).rvs(150, random_state=seed).round(2)
    losses = pd.DataFrame({"year": 2016 + np.arange(150) % 10, "amount": amounts})
    before, after = (
        capital(ensemble(), losses=losses.assign(amount=amounts + cent * (losses.index == 7))) for cent in (0, 0.01)
    )
    assert [after["capital"], *after["capital_interval"]] == pytest.approx(
        [before["capital"], *before["capital_interval"]], rel=0.01
    )


def test_fine_rounding_changes_a_bent_member_little():
    """Exact amounts and intervals have separate code, and intervals as narrow as these lose little information."""
    losses, config = frame(5, 20, threshold=THRESHOLD), ensemble(severity={"members": "bent_gpd"})
    exact = quantile(severity_of(config, losses), 1e-4)
    config["losses"] |= {"rounded_to": 4000}
    rounded = losses.assign(amount=(losses.amount / 4000).round() * 4000)
    assert quantile(severity_of(config, rounded), 1e-4) == pytest.approx(exact, rel=0.05)


def test_the_weights_and_the_central_law_against_quadrature_with_scipys_laws():
    """With 25 losses there is one tail, from the threshold. The priors are those that the manual gives."""
    x, t = FEW.amount.to_numpy() / THRESHOLD, np.linspace(-5.6, 5.6, 200)[:, None]  # as far as the bounds allow
    index, xi, shape = np.exp(0.6 * t)[..., None], 0.62 * np.exp(0.28 * t), 0.25 * np.exp(0.45 * t)
    prior = stats.t.pdf(t, 5) * stats.t.pdf(t.T, 5)
    laws = {
        "gpd": stats.genpareto(xi, loc=1, scale=1 / index),
        "weibull": stats.weibull_min(shape, scale=(shape / index) ** (1 / shape)),
    }
    with np.errstate(all="ignore"):
        likelihoods = np.nan_to_num([np.exp(np.sum(law.logpdf(x) - law.logsf(1), axis=-1)) for law in laws.values()])
        far = np.nan_to_num(np.log([law.isf(1e-4 * law.sf(1))[..., 0] for law in laws.values()]), posinf=0)
    posterior = prior * likelihoods / np.sum(prior * likelihoods)
    severity = severity_of(ensemble(severity={"members": list(laws)}), FEW)
    assert [member["weight"] for member in severity["members"]] == pytest.approx(posterior.sum(axis=(1, 2)), abs=0.01)
    assert np.log(quantile(severity, 1e-4) / THRESHOLD) == pytest.approx(np.sum(posterior * far), abs=0.04)


def test_the_figure_has_no_unit_and_no_seed():
    figures = [
        capital(ensemble(THRESHOLD * unit) | {"seed": seed}, losses=LOSSES.assign(amount=LOSSES.amount * unit))[
            "capital"
        ]
        / unit
        for unit, seed in ((1, 1), (1e-6, 2), (1e3, 3))
    ]
    assert figures == pytest.approx([figures[0]] * 3, rel=1e-4)


def test_with_many_losses_the_largest_decide_the_tail_and_the_rest_the_body():
    rng = np.random.default_rng(5)
    body = THRESHOLD * np.exp(np.abs(rng.normal(0, 0.5, 19_500)))
    tail = stats.genpareto(0.6, loc=1e5, scale=6e4)
    amounts = np.append(body, tail.rvs(500, random_state=rng))
    severity = severity_of(ensemble(), pd.DataFrame({"year": 2016 + np.arange(20_000) % 10, "amount": amounts}))
    assert quantile(severity, 0.5) == pytest.approx(np.median(amounts), rel=0.01)
    assert np.log(quantile(severity, 1e-5)) == pytest.approx(mean_log_quantile(amounts, THRESHOLD, 1e-5), abs=0.01)


@pytest.mark.parametrize("sigma", [0.4, 1.0, 2.0])
def test_complete_losses_with_no_threshold(sigma):
    losses = frame(2, 40, law=stats.lognorm(sigma, scale=1e4))
    result = capital(ensemble(0), losses=losses)
    low, high = result["capital_interval"]
    assert low < capital({"cells": {"a": cell(40, mu=np.log(1e4), sigma=sigma)}})["capital"] < high
    assert not codes(result)


def test_a_moving_threshold_gives_the_rate_and_the_law_above_the_coming_one():
    law = stats.lognorm(1.5, scale=np.exp(9))
    losses = frame(3, 1500, threshold=lambda year: np.where(year < 2021, 5e4, 1e4))
    result = fitted(ensemble({2016: 5e4, 2021: 1e4}), losses)
    assert parameter(result, "rate")["value"] == pytest.approx(1500 * law.sf(1e4), rel=0.04)
    assert quantile(result["cells"]["a"]["severity"], 0.1) == pytest.approx(law.isf(0.1 * law.sf(1e4)), rel=0.07)


def test_a_threshold_under_every_past_one_is_an_extrapolation_and_said_to_be():
    """The losses under every past threshold follow the Pareto that fits those above it."""
    result = fitted(ensemble({2016: THRESHOLD, 2026: 5e3}), LOSSES)
    index = stats.pareto.fit(LOSSES.amount, floc=0, fscale=THRESHOLD)[0]
    assert "threshold_assumed" in codes(result)
    assert parameter(result, "rate")["value"] == pytest.approx(len(LOSSES) / 10 * 2**index, rel=0.01)


def test_declared_rounding_and_censoring_leave_the_figure_near_that_of_the_exact_losses():
    losses = frame(6, 60, threshold=THRESHOLD)
    exact, cap = capital(ensemble(), losses=losses)["capital"], float(losses.amount.quantile(0.95))

    def ratio(amounts, **declared):
        config = ensemble()
        config["losses"] |= declared
        return capital(config, losses=losses.assign(amount=amounts))["capital"] / exact

    assert ratio(losses.amount.round(-4), rounded_to=1e4) == pytest.approx(1, abs=0.12)
    assert 1.5 * ratio(losses.amount.clip(upper=cap)) < ratio(losses.amount.clip(upper=cap), censored_at=cap) < 2


@pytest.mark.parametrize("cv", [0.1, 0.5, 3])
def test_a_scenario_is_a_gamma_opinion_of_the_rate_over_its_amount(cv):
    scenario = {"amount": 5e5, "once_in": 15, "cv": cv}
    config = ensemble(severity=FixedXi.SEVERITY, frequency={"family": "poisson", "rate": 2.5}, scenarios=[scenario])
    stated = FixedXi(FEW.amount, THRESHOLD, THRESHOLD)
    stated.logs += stats.gamma.logpdf(1 / 15, cv**-2, scale=cv**2 * 2.5 * stated.law.sf(5e5)[:, 0])
    assert quantile(severity_of(config, FEW), 1e-4) == pytest.approx(stated.central(1e-4), rel=0.01)


def test_pooled_external_losses_count_as_the_banks_own_do_for_the_severity(tmp_path):
    others = frame(2, 50, threshold=THRESHOLD)
    others.to_csv(tmp_path / "others.csv", index=False)
    external = {"external": {"file": str(tmp_path / "others.csv"), "period": [2016, 2025], "threshold": THRESHOLD}}
    pooled = fitted(ensemble(combine={"severity": "pooled"}) | external, LOSSES)
    together = severity_of(ensemble(), pd.concat([LOSSES, others]))
    assert pooled["cells"]["a"]["severity"]["table"] == together["table"]
    assert parameter(pooled, "rate")["value"] == pytest.approx(len(LOSSES) / 10)
    weighted = ensemble(combine={"severity": {"internal": 0.5, "external": 0.5}, "rate": "minimum_variance"})
    result = capital(weighted | external, losses=LOSSES)
    assert result["capital_interval"][0] < result["capital"] < result["capital_interval"][1]


def test_the_config_sets_the_members_and_the_tail_prior():
    def figure(xi):
        return capital(ensemble(severity={"members": "gpd", "xi": xi}), losses=LOSSES)["capital"]

    assert figure({"prior": {"mean": 0.5, "sd": 0.002}}) == pytest.approx(figure(0.5), rel=0.01)
    assert figure({"bounds": [0.1, 0.3]}) < figure(0.5) < figure({"prior": {"mean": 0.9, "sd": 0.05}})


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"truncation": "ground_up"}, "at or above the threshold"),
        ({"estimator": "moments"}, "by their likelihood"),
        ({"severity": {"members": ["lognromal"]}}, "Did you mean 'lognormal'"),
        ({"severity": {"members": {"gpd": 0}}}, "at least one member"),
        ({"severity": {"members": ["gpd"], "sigma": 2}}, "none of the members has a sigma"),
        ({"severity": {"xi": {"prior": "external"}}}, "pooled"),
    ],
)
def test_what_an_ensemble_cannot_be_is_a_config_error(terms, words):
    with pytest.raises(opcap.ConfigError, match=words):
        capital(ensemble(**terms), losses=LOSSES)


def test_a_cell_of_scenarios_alone_says_that_it_is_no_ensemble():
    scenarios = {"cells": {"a": {"scenarios": ["5m once in 10 years", "40m once in 100 years"]}}}
    result = capital(scenarios | {"defaults": {"severity": "ensemble"}})
    assert "ensemble_not_used" in codes(result)
    assert result["capital"] == capital(scenarios)["capital"]


def test_the_predictive_var_against_quadrature():
    config = ensemble(severity=FixedXi.SEVERITY, frequency=RARE)
    result = capital(config | {"capital": {"uncertainty": "posterior", **AT_ONE_IN_100}}, losses=FEW)
    stated = FixedXi(FEW.amount, THRESHOLD, THRESHOLD)
    assert stated.weights @ stated.law.sf(result["capital"])[:, 0] == pytest.approx(0.01, rel=0.03)


def test_both_ends_of_the_range_against_quadrature():
    result = capital(ensemble(severity=FixedXi.SEVERITY, frequency=RARE) | {"capital": AT_ONE_IN_100}, losses=FEW)
    stated = FixedXi(FEW.amount, THRESHOLD, THRESHOLD)
    ends = np.exp(np.interp([0.975, 0.025], np.cumsum(stated.weights), stated.log_quantiles(0.01)))
    assert np.all(np.abs(result["capital_interval"] - ends) <= result["capital_interval_error"])
    assert np.all(result["capital_interval_error"] < 0.05 * ends)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "profiles"])
def test_every_dependence_model_takes_an_ensemble_as_it_takes_its_family(name):
    """So many losses, with xi fixed, leave the ensemble nothing but the GPD that they are the quantiles of."""
    amounts = stats.genpareto(0.3, loc=1, scale=2).isf((np.arange(3000) + 0.5) / 3000)
    losses = pd.DataFrame({"year": 2016 + np.arange(3000) % 10, "amount": amounts})
    config = ensemble(1, {"members": "gpd", "xi": 0.3}, frequency={"family": "poisson", "rate": 2})
    config["cells"] |= {"b": cell(4, mu=0, sigma=0.5), "c": cell(3, mu=0, sigma=0.5)}
    config |= {
        "dependence": MODELS[name],
        "insurance": {"policies": {"p": {"cells": ["a"], "deductible": 10, "aggregate_limit": 8}}},
        "capital": {"level": 0.99, "simulation": {"tolerance": 0.02}},
    }
    family = config | {"cells": config["cells"] | {"a": cell(2, "gpd", xi=0.3, beta=2, location=1)}}
    assert capital(config, losses=losses)["capital"] == pytest.approx(
        capital({key: value for key, value in family.items() if key != "losses"})["capital"], rel=0.04
    )


@pytest.mark.parametrize("uncertainty", ["none", "posterior"])
def test_a_tail_stress_raises_the_log_quantile_by_its_posterior_deviation(uncertainty):
    config = ensemble(severity=FixedXi.SEVERITY, frequency=RARE) | {"stress": {"s": {"tail": 1}}}
    config["capital"] = {"uncertainty": uncertainty, **AT_ONE_IN_100}
    change = opcap.stress(config, losses=FEW, workers=1).scenarios["s"].relative_change
    stated = FixedXi(FEW.amount, THRESHOLD, THRESHOLD)
    deviation = np.sqrt(np.cov(stated.log_quantiles(0.01), aweights=stated.weights, bias=True))
    assert 1 + change == pytest.approx(np.exp(deviation), rel=0.01)


def test_validate_shows_what_the_priors_are_worth():
    config = ensemble() | {"fitting": {"bootstrap": 19}, "capital": {"level": 0.99}}
    checks = {own["check"]: own for own in opcap.validate(config, losses=LOSSES, workers=1).to_dict()["checks"]}
    details = checks["prior_sensitivity"]["details"]
    lighter, heavier = (point["var"] for point in details["points"])
    assert lighter < details["var"] < heavier
    members = {
        member["family"]: member["var"]
        for member in severity_of(config | {"fitting": {"bootstrap": 0}}, LOSSES)["members"]
    }
    assert {point["at"]: point["var"] for point in checks["family_stability"]["details"]["points"]} == members
    alone = capital(ensemble(severity={"members": "gpd"}) | {"capital": {"level": 0.99}}, losses=LOSSES)
    assert members["gpd"] == pytest.approx(alone["capital"], rel=2e-3)
    assert checks["methods"]["status"] == checks["backtest"]["status"] == "pass"


@pytest.mark.parametrize("threshold", [0, 100])
def test_the_mean_of_thousands_of_narrow_losses_is_kept(threshold):
    losses = frame(1, 3000, law=stats.lognorm(0.4, scale=2e4))
    result = capital(ensemble(threshold), losses=losses)
    assert result["total"]["mean"] == pytest.approx(losses.amount.sum() / 10, rel=0.002)
    assert not codes(result)


def test_a_shape_bridges_the_gap_under_an_external_threshold_above_every_own_loss(tmp_path):
    law, rng = stats.lognorm(1.2, scale=np.exp(10)), np.random.default_rng(0)
    others = pd.DataFrame({"year": 2016 + np.arange(400) % 10, "amount": law.isf(law.sf(5e6) * rng.random(400))})
    others.to_csv(tmp_path / "others.csv", index=False)
    external = {"external": {"file": str(tmp_path / "others.csv"), "period": [2016, 2025], "threshold": 5e6}}
    own = frame(1, 5, 10, THRESHOLD, law).head(12)
    severity = severity_of(ensemble(severity=FixedXi.SEVERITY, combine={"severity": "pooled"}) | external, own)
    stated = FixedXi([*own.amount, *others.amount], np.repeat([THRESHOLD, 5e6], [12, 400]), THRESHOLD)
    assert quantile(severity, 1e-4) == pytest.approx(stated.central(1e-4), rel=0.01)


def test_inflation_alone_is_no_extrapolation():
    config = ensemble()
    config["losses"]["inflation"] = {"rate": 0.04}
    assert "threshold_assumed" not in codes(fitted(config, LOSSES))
