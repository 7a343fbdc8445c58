"""Ranges from every kind of fit, against posteriors in closed form."""

import numpy as np
import pytest
from scipy import stats

from tests.support import capital, exponential_var, frame, one_cell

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
    assert named["var_interval"][1] < truth < auto["var_interval"][1]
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
