"""Rounded, censored and tied amounts."""

import numpy as np
import pytest
from scipy import optimize, stats

import opcap
from tests.support import capital, codes, fitted, frame, one_cell, parameter

THRESHOLD = 1e4
LOSSES = frame(1, 50, threshold=THRESHOLD)
CAP = 150_000


def config(severity="lognormal", threshold=THRESHOLD, **declared):
    whole = one_cell(threshold, severity=severity)
    whole["losses"] |= declared
    return whole


def lognormal_by_intervals(low, high, thresholds):
    def cost(point):
        law = stats.lognorm(point[1], scale=np.exp(point[0]))
        return -np.sum(np.log(np.where(low == high, law.pdf(low), law.sf(low) - law.sf(high))) - law.logsf(thresholds))

    return optimize.minimize(cost, [9, 1.5], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10}).x


def estimates(result):
    return [parameter(result, name)["value"] for name in ("mu", "sigma")]


def test_rounding_and_a_cap_act_in_the_money_of_their_day():
    written = LOSSES.amount.round(-4).clip(upper=CAP).to_numpy()
    declared = config(rounded_to=1e4, censored_at=CAP, inflation={"rate": 0.05})
    result, price = fitted(declared, LOSSES.assign(amount=written)), 1.05 ** (2026 - LOSSES.year.to_numpy())
    low, high = np.maximum(written - 5e3, THRESHOLD), np.where(written == CAP, np.inf, written + 5e3)
    # The counts say a little about the severity too, now that the threshold moves.
    assert estimates(result) == pytest.approx(
        lognormal_by_intervals(low * price, high * price, THRESHOLD * price), rel=0.03
    )
    assert not codes(result) & {"tied_amounts", "capped_amounts"}


def test_open_cases_are_lower_bounds_and_an_event_is_open_if_any_row_is():
    is_open = np.arange(len(LOSSES)) % 7 == 0
    rows = LOSSES.assign(event_id=1 + np.arange(len(LOSSES)), amount=LOSSES.amount / 2)
    both = rows.assign(Open="no").merge(rows.assign(Open=np.where(is_open, "Yes", "")), how="outer")
    result, x = fitted(config(columns={"censored": "Open"}), both), LOSSES.amount.to_numpy()
    assert estimates(result) == pytest.approx(
        lognormal_by_intervals(x, np.where(is_open, np.inf, x), THRESHOLD), rel=1e-4
    )


def test_a_flag_that_is_neither_yes_nor_no_is_named():
    with pytest.raises(opcap.DataError, match=r"row 1, column 'Open': 'perhaps' is neither yes nor no"):
        fitted(config(columns={"censored": "Open"}), LOSSES.assign(Open="perhaps"))


def test_an_amount_rounded_to_under_the_threshold_is_kept():
    losses = frame(1, 50, threshold=12_000)
    result = fitted(config(threshold=12_000, rounded_to=1e4), losses.assign(amount=losses.amount.round(-4)))
    assert result["cells"]["a"]["n"] == len(losses)


def test_the_tests_of_fit_pass_a_true_model_once_rounding_and_censoring_are_declared():
    losses = LOSSES.assign(amount=LOSSES.amount.round(-4).clip(upper=CAP))
    tested = {"fitting": {"bootstrap": 99}}
    assert "poor_fit" in codes(fitted(config() | tested, losses))
    assert "poor_fit" not in codes(fitted(config(rounded_to=1e4, censored_at=CAP) | tested, losses))


@pytest.mark.parametrize(
    ("amounts", "code", "words"),
    [
        (LOSSES.amount.round(-4), "tied_amounts", "`rounded_to: 10000`"),
        ((LOSSES.amount / 5e3).round() * 5e3, "tied_amounts", "`rounded_to: 5000`"),
        (LOSSES.amount.mask(np.arange(len(LOSSES)) % 10 == 0, 12_345), "tied_amounts", "exactly 12,345"),
        (LOSSES.amount.clip(upper=CAP), "capped_amounts", "`censored_at: 150000`"),
    ],
)
def test_undeclared_ties_are_named_with_their_value(amounts, code, words):
    warnings = fitted(config(), LOSSES.assign(amount=amounts))["warnings"]
    (said,) = (own for own in warnings if own["code"] in ("tied_amounts", "capped_amounts"))
    assert (said["code"], said["cell"]) == (code, "a")
    assert words in said["message"]


def test_fine_rounding_is_not_worth_a_warning():
    assert not codes(fitted(config(), LOSSES.assign(amount=LOSSES.amount.round(-2)))) & {"tied_amounts"}


@pytest.mark.parametrize("seed", range(3))
def test_no_family_wins_by_a_spike_on_a_pile(seed):
    losses = frame(seed, 60, threshold=THRESHOLD)
    piled = losses.assign(amount=losses.amount.mask(np.arange(len(losses)) % 6 == 0, THRESHOLD + 1))
    ratio = capital(config("auto"), losses=piled)["capital"] / capital(config(), losses=losses)["capital"]
    assert 0.2 < ratio < 10


def test_a_likelihood_with_no_maximum_is_refused_with_its_cause():
    piled = LOSSES.assign(amount=LOSSES.amount.mask(np.arange(len(LOSSES)) % 3 == 0, THRESHOLD))
    with pytest.raises(opcap.CalculationError, match=r"no maximum.*losses of exactly 10,000"):
        fitted(config({"family": "gpd", "location": THRESHOLD}), piled)
    with pytest.raises(opcap.CalculationError, match=r"no maximum.*censored"):
        fitted(config(censored_at=THRESHOLD), LOSSES)


def test_a_mixture_gives_a_flat_fee_a_narrow_component_and_no_spike():
    losses = frame(2, 12)
    losses["amount"] = losses.amount.mask(np.arange(len(losses)) % 3 == 0, 2500.0)
    result = fitted(config({"family": "mixture", "components": ["lognormal", "lognormal"]}, 0), losses)
    narrow, wide = sorted(parameter(result, f"components.{index}.sigma")["value"] for index in (1, 2))
    assert 0.03 < narrow < 0.2
    assert wide == pytest.approx(np.log(losses.amount[losses.amount != 2500]).std(), rel=0.1)
    assert "tied_amounts" in codes(result)


@pytest.mark.parametrize("terms", [{"severity": "empirical"}, {"severity": "lognormal", "estimator": "quantiles"}])
def test_what_takes_amounts_as_exact_refuses_censored_ones(terms):
    with pytest.raises(opcap.CalculationError, match="takes amounts as exact"):
        fitted(config(censored_at=CAP) | {"cells": {"a": {"match": "rest", **terms}}}, LOSSES)
