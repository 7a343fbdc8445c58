import math

import pandas as pd
import pytest

import opcap
from tests.support import capital, cell, codes


def basel(losses=None, currency="EUR", **terms):
    return opcap.basel({"currency": currency, "basel": terms}, losses=losses).to_dict()


def test_a_bad_year_leaves_the_bia_average_and_counts_as_zero_in_the_tsa():
    result = basel(gross_income={"Retail Banking": [200, 100, 100], "CF": [100, -300, -60]})
    assert result["bia"] == pytest.approx(0.15 * (300 + 40) / 2)
    assert result["tsa"] == pytest.approx((42 + 0 + 1.2) / 3)
    assert basel(gross_income=[-1, 0, -2])["bia"] is None


@pytest.mark.parametrize(("indicator", "bic"), [(1e9, 0.12e9), (30e9, 4.47e9), (35e9, 5.37e9)])
def test_marginal_coefficients(indicator, bic):
    assert basel(business_indicator=indicator)["standardised"]["bic"] == pytest.approx(bic)
    in_kroner = basel(currency="DKK", business_indicator=7.5 * indicator, eur_rate=7.5)
    assert in_kroner["standardised"]["rwa"] == pytest.approx(12.5 * 7.5 * bic)


@pytest.mark.parametrize(
    ("terms", "ilm"),
    [
        ({"annual_losses": [9e9] + [1.8e7] * 10}, 1),  # the loss component equals the BIC, and the eleventh year is out
        ({"annual_losses": [0] * 5}, math.log(math.e - 1)),
        ({"annual_losses": [3.6e7] * 5}, math.log(math.e - 1 + 2**0.8)),
        ({"annual_losses": [3.6e7] * 4}, 1),
        ({"annual_losses": [3.6e7] * 5, "ilm": 1}, 1),
        ({"annual_losses": [3.6e7] * 5, "business_indicator": 1e9}, 1),
    ],
)
def test_the_loss_multiplier(terms, ilm):
    assert basel(**{"business_indicator": 2e9} | terms)["standardised"]["ilm"] == pytest.approx(ilm)


def test_the_indicator_from_its_components():
    items = {
        "interest_income": [50, 60, 70],
        "interest_expense": [20, 90, 40],
        "interest_earning_assets": [1000] * 3,
        "dividend_income": [1, 2, 3],
        "fee_income": [9, 0, 0],
        "fee_expense": [0, 6, 6],
        "other_operating_income": [5] * 3,
        "other_operating_expense": [1] * 3,
        "trading_book_pnl": [6, -6, 0],
        "banking_book_pnl": [-3, 0, 0],
    }
    assert basel(business_indicator=items)["standardised"]["business_indicator"] == pytest.approx(
        22.5 + 2 + 4 + 5 + 4 + 1
    )


def test_losses_come_from_the_file_net_and_from_twenty_thousand():
    losses = pd.DataFrame(
        {"year": [2020, 2020, 2024], "amount": [19_999.0, 50_000, 20_000], "insurance_recovery": [0, 10_000, 0]}
    )
    result = basel(losses, business_indicator=2e9)["standardised"]
    assert (result["annual_losses"], result["loss_component"]) == ([40_000, 0, 0, 0, 20_000], 180_000)


def test_the_figures_stand_beside_the_models():
    result = capital(
        {"cells": {"a": cell(1, mu=0, sigma=1)}, "basel": {"gross_income": [1, 2, 3], "business_indicator": 100}}
    )
    assert (result["basel"]["bia"], result["basel"]["standardised"]["capital"]) == pytest.approx((0.3, 12))
    assert "basel_note" in codes(result)  # no currency was named


@pytest.mark.parametrize(("threshold", "noted"), [(1e4, False), (5e4, True)])
def test_a_threshold_column_above_basels_is_noted(threshold, noted):
    losses = pd.DataFrame({"booking date": range(2016, 2026), "amount": 1e6, "threshold": threshold})
    config = {
        "currency": "EUR",
        "basel": {"business_indicator": 2e9},
        "losses": {"columns": {"threshold": "threshold"}},
    }
    assert ("basel_note" in codes(opcap.basel(config, losses=losses).to_dict())) == noted


def bookings(rows, date="Accounting Date", period=(2014, 2025)):
    config = {"currency": "EUR", "basel": {"business_indicator": 1e10}, "losses": {"threshold": 0, "period": period}}
    return opcap.basel(config, losses=pd.DataFrame(rows, columns=[date, "amount", "event_id"])).to_dict()


def test_each_booking_counts_in_its_own_year_if_the_events_sum_in_the_window_is_large_enough():
    rows = [("2015-03-01", 5e4, "a"), ("2024-03-01", 2e9, "a"), ("2025-03-01", -5e8, "a")]
    rows += [("2016-01-01", 15e3, "b"), ("2017-01-01", 6e3, "b"), ("2015-01-01", 9e4, "c"), ("2018-01-01", 1e4, "c")]
    result = bookings(rows)
    assert result["standardised"]["annual_losses"] == [15e3, 6e3, 0, 0, 0, 0, 0, 0, 2e9, -5e8]
    assert "basel_note" not in codes(result)
    assert "those of 'Event Date'" in str(bookings(rows, "Event Date")["warnings"])


def test_part_years_do_not_count_towards_the_five():
    days = pd.date_range("2021-09-01", "2025-12-31", freq="5D")
    result = bookings([(day, 1e6 + index, index + 1) for index, day in enumerate(days)], period=None)["standardised"]
    assert (len(result["annual_losses"]), result["ilm"]) == (4, 1)
