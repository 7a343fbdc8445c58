"""Goodness of fit, and the automatic choice of families."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import opcap
from opcap.fitting.diagnostics.goodness import assess
from opcap.fitting.estimation import distances
from opcap.fitting.models.spec import DistributionSpec
from opcap.numeric.streams import Streams
from tests.support import capital, codes, fit, fitted, frame, history, one_cell, parameter


def test_the_distances_are_the_textbook_ones():
    u = np.sort(np.random.default_rng(0).random(50))
    logs = np.log1p(-u)
    assert distances.kolmogorov_smirnov(logs) == pytest.approx(stats.kstest(u, "uniform").statistic)
    grid = (np.arange(2_000_000) + 0.5) / 2_000_000
    gaps = 50 * (np.searchsorted(u, grid) / 50 - grid) ** 2
    assert distances.anderson_darling(logs) == pytest.approx(np.mean(gaps / (grid * (1 - grid))), rel=1e-3)
    assert distances.anderson_darling_upper(logs) == pytest.approx(np.mean(gaps / (1 - grid) ** 2), rel=1e-3)


def test_ties_at_the_threshold_leave_every_test_finite():
    losses = frame(1, threshold=5000)
    losses.loc[:9, "amount"] = 5000
    result = opcap.fit(one_cell(5000, severity="lognormal") | {"fitting": {"bootstrap": 19}}, losses=losses).to_dict()
    assert [np.isfinite(own["statistic"]) for own in result["cells"]["a"]["severity"]["tests"].values()] == [True] * 3


def test_a_true_model_is_rejected_as_often_as_the_level_says():
    runs = [assess(fit(history(seed, 15, threshold=3000)), 19, Streams(seed)) for seed in range(60)]
    for name in ("kolmogorov_smirnov", "anderson_darling", "anderson_darling_upper", "chi_square"):
        p_values = np.array([(own.severity | own.frequency)[name].p_value for own in runs])
        assert np.sum(p_values <= 0.05) <= 8
        assert p_values.mean() == pytest.approx(0.525, abs=0.12)


def test_wrong_models_are_rejected_and_bootstrap_errors_match_fishers():
    losses = frame(2, threshold=3000)
    losses.loc[losses.index % 3 == 0, "year"] = 2020
    wrong, right = (
        opcap.fit(one_cell(3000, severity=severity, frequency=frequency), losses=losses).to_dict()
        for severity, frequency in (("exponential", "poisson"), ("lognormal", "negative_binomial"))
    )
    assert [own["code"] for own in wrong["warnings"]].count("poor_fit") == 2
    assert right["cells"]["a"]["frequency"]["tests"]["likelihood_ratio"]["p_value"] <= 0.02
    assert parameter(right, "sigma")["bootstrap_se"] == pytest.approx(parameter(right, "sigma")["se"], rel=0.2)


@pytest.mark.parametrize(("xi", "rejected"), [(0.0, False), (0.4, True)])
def test_the_likelihood_ratio_of_nested_severities(xi, rejected):
    own = history(3, 20, law=stats.genpareto(xi))
    test = assess(fit(own, "gpd"), 80, Streams(1)).severity["likelihood_ratio"]
    larger = stats.genpareto.logpdf(own.amounts, *stats.genpareto.fit(own.amounts, floc=0)).sum()
    assert test.statistic == pytest.approx(
        2 * (larger - stats.expon.logpdf(own.amounts, 0, own.amounts.mean()).sum()), abs=1e-3
    )
    assert (test.against, test.p_value < 0.05) == ("exponential", rejected)


@pytest.mark.parametrize(
    ("law", "families"),
    [
        (stats.lognorm(2, scale=2e4), {"lognormal"}),
        (stats.genpareto(0.6, scale=3e4), {"gpd"}),
        (stats.pareto(1.7, scale=1e4), {"pareto"}),
        (stats.gamma(6, scale=1e4), {"gamma"}),
    ],
)
def test_auto_finds_the_family_and_keeps_the_table(law, families):
    runs = [fitted(one_cell(1e4), frame(seed, 150, threshold=1e4, law=law))["cells"]["a"] for seed in range(3)]
    assert sum(own["severity"]["family"] in families for own in runs) >= 2
    own = runs[0]
    assert own["severity"]["family"] in own["reason"]
    assert sum(candidate["chosen"] for candidate in own["candidates"]) == 1
    assert sum(candidate["capital"] is not None for candidate in own["candidates"]) >= 10


@pytest.mark.parametrize("seed", range(12))
def test_auto_on_twenty_dispersed_losses_is_heavy_and_small(seed):
    found = fit(history(seed, 3, threshold=1e4, law=stats.lognorm(2, scale=3e4)), "auto")
    assert found.likelihood.spec.severity.family in ("lognormal", "gpd", "loglogistic", "pareto", "weibull")
    if found.compound.mean == np.inf:  # only where no tamer candidate comes near
        chosen, *others = found.candidates
        assert all(own.bic > chosen.bic + 2 for own in others if own.bic and not own.note)


def test_auto_puts_no_ceiling_on_losses_even_where_one_fits_best():
    found = fit(history(0, 8, law=stats.beta(1, 1.5)), "auto")
    assert min(found.candidates, key=lambda own: own.bic or np.inf).family == "gpd"
    assert found.compound.severity.isf(0.0) == np.inf


@pytest.mark.parametrize(
    ("counts", "family"), [([9, 14, 10, 6, 12], "poisson"), ([2, 30, 9, 4, 22], "negative_binomial")]
)
def test_auto_frequency(counts, family):
    cells = {"a": {"frequency": {"family": "auto", "counts": counts}, "severity": {"family": "constant", "amount": 1}}}
    assert fitted({"cells": cells})["cells"]["a"]["frequency"]["family"] == family


def test_the_splice_point_is_chosen_where_the_tail_begins():
    rng = np.random.default_rng(5)
    amounts = np.append(rng.uniform(1, 100, 1800), 100 + stats.genpareto(0.5, scale=200).rvs(200, random_state=rng))
    result = fitted(
        one_cell(severity={"family": "splice", "body": "empirical"}),
        pd.DataFrame({"year": 2016 + np.arange(2000) % 10, "amount": amounts}),
    )
    assert 98 < parameter(result, "at")["value"] < 300
    assert parameter(result, "tail.xi")["value"] == pytest.approx(0.5, abs=0.3)
    row = result["cells"]["a"]["tail_table"][0]
    above = amounts[amounts > row["at"]]
    assert (row["mean_excess"], row["hill"]) == pytest.approx(
        (np.mean(above) - row["at"], np.mean(np.log(above / row["at"])))
    )


def test_candidates_can_be_listed():
    found = fit(history(6), DistributionSpec("auto", parts=(DistributionSpec("weibull"), DistributionSpec("gpd"))))
    assert {own.family for own in found.candidates} == {"weibull", "gpd"}


def test_under_split_by_even_a_pool_of_one_loss_does_not_stop_the_run():
    losses = frame(7, 10).assign(unit="large")
    losses.loc[0, "unit"] = "tiny"
    result = capital({"losses": {"period": [2016, 2025]}, "split_by": "unit"}, losses=losses)
    assert {"thin_cells_pooled", "severity_borrowed"} <= codes(result)
    assert 0 < result["cells"]["pooled"]["var"] < result["cells"]["large"]["var"]


@pytest.mark.parametrize("rate", [15, {"prior": {"mean": 15, "cv": 0.1}}])
def test_a_stated_ground_up_rate_rules_out_a_severity_that_starts_at_the_threshold(rate):
    losses = frame(0, 3, threshold=1e4, law=stats.pareto(2, scale=1e4))
    assert fitted(one_cell(1e4), losses)["cells"]["a"]["severity"]["family"] == "pareto"
    result = fitted(one_cell(1e4, frequency={"family": "poisson", "rate": rate}), losses)
    assert result["cells"]["a"]["seen_share"] < 0.5


def test_a_given_rate_that_the_counts_contradict_is_warned_of():
    losses = frame(0, 3, threshold=1e4, law=stats.pareto(2, scale=1e4))
    wrong, right = (
        codes(fitted(one_cell(1e4, severity="pareto", frequency={"family": "poisson", "rate": rate}), losses))
        for rate in (15, 3)
    )
    assert wrong - right == {"counts_conflict"}


def test_a_vague_belief_in_the_rate_leaves_the_choice_to_the_losses():
    losses = frame(3, 200, threshold=1e4, law=stats.lognorm(2, scale=np.exp(8)))
    frequency = {"family": "poisson", "rate": {"prior": {"family": "lognormal", "mu": np.log(90), "sigma": 2}}}
    terms = {"family": "auto", "candidates": ["lognormal", "loglogistic", "gpd"]}
    alone, believed = (
        {
            own["family"]: own["score"]
            for own in fitted(one_cell(1e4, severity=terms, **more), losses)["cells"]["a"]["candidates"]
        }
        for more in ({}, {"frequency": frequency})
    )
    assert believed == pytest.approx(alone, abs=1)
