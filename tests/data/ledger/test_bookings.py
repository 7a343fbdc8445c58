"""Each amount and each recovery has its own day, which decides its price, its rate and whether `as_of` sees it."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opcap.config.loss_file import LossFile
from opcap.data.cells import CellRule, load_cells
from opcap.messages.errors import ConfigError, DataError
from tests.support import fitted

PARTS = "Event ID,Date,Amount\nA,2021-06-01,100\nA,2024-06-01,5000\nB,2022-06-01,70\n"
DATED = {"columns": {"date": "Found"}}


def test_as_of_leaves_out_later_bookings_and_counts_them(load):
    data = load(PARTS, as_of="2023-12-31")
    assert data.histories["all"].amounts.tolist() == [100, 70]
    assert (data.summary["left_out"], data.summary["left_out_amounts"]) == ({"after_as_of": 1}, {"after_as_of": 5000})
    assert not data.notices


def test_later_money_stays_in_without_as_of_and_is_named(amounts, warned):
    assert amounts(PARTS) == [5100, 70]
    assert "worth 5,000, the largest at losses.csv, line 3" in warned(PARTS)["booked_after_period"]


def test_an_as_of_inside_the_period_ends_it(load):
    assert load(PARTS, as_of="2022-06-30").summary["period"] == ["2021-01-01", "2022-06-30"]
    with pytest.raises(ValueError, match="before the period starts"):
        load(PARTS, as_of=2020)


def test_an_event_from_before_the_period_is_one_loss_of_its_bookings_inside(load):
    data = load("Event ID,Date,Amount\nA,2019-06-01,100\nA,2023-02-01,7\nA,2022-06-01,5000\nB,2020-01-01,9\n")
    (loss,) = data.largest(5)["all"]
    assert (loss.date, loss.amount, data.summary["left_out"]) == ("2022-06-01", 5007, {"outside_period": 2})


def test_each_booking_and_its_threshold_are_indexed_from_the_bookings_own_year(load):
    history = load(PARTS.replace("2024", "2023"), inflation={"rate": 0.1}, threshold=50).histories["all"]
    indexed = 100 * 1.1**3 + 5000 * 1.1
    assert history.amounts == pytest.approx([indexed, 70 * 1.1**2])
    assert history.thresholds == pytest.approx([50 * indexed / 5100, 50 * 1.1**2])


def test_a_recovery_has_the_rate_and_the_fate_of_its_own_day(load):
    text = "Date,Amount,Currency,Recovery,Recovery Date\n2021-06-01,100,USD,40,2023-03-01\n2021-07-01,10,USD,1,\n"
    keys = {"currency": "EUR", "rates": {"USD": {2021: 2, 2023: 3}}}
    assert load(text, **keys).histories["all"].amounts.tolist() == [200 - 120, 18]
    early = load(text, as_of=2022, **keys)
    assert early.histories["all"].amounts.tolist() == [200, 18]
    assert (early.summary["used"], early.summary["left_out_amounts"]) == (2, {"after_as_of": -120})
    with pytest.raises(DataError, match=r"line 2 was booked in USD in 2023, and `rates\.USD` has no rate"):
        load(text, currency="EUR", rates={"USD": {2021: 2}})


def test_a_row_may_hold_only_a_recovery(amounts):
    assert amounts("Event ID,Date,Amount,Recovery\nA,2021-06-01,100,\nA,2022-06-01,,30\n") == [70]


RESTATED = (
    "Event ID,Date,Valuation Date,Amount\nA,2021-03-01,2022-12-31,150\nA,2021-03-01,2021-12-31,100\n"
    "A,2021-03-01,2023-12-31,120\nB,2022-05-01,2022-12-31,5\nB,2022-05-01,2022-12-31,6\nB,2022-05-01,2023-12-31,20\n"
)


def test_a_valuation_restates_the_total(amounts):
    assert amounts(RESTATED) == [120, 20]
    assert amounts(RESTATED, as_of=2022) == [150, 11]


def test_valuations_with_no_event_id_are_warned_of(warned):
    assert "name its column in `columns.event_id`" in warned(RESTATED.replace("Event ID", "Case"))["column_not_used"]


def test_the_day_of_an_extract_is_no_booking(amounts):
    text = "Event ID,Date,As At,Amount\nA,2021-03-01,2023-12-31,100\nB,2015-03-01,2023-12-31,7\n"
    assert amounts(text, inflation={"rate": 0.1}) == pytest.approx([133.1])


def test_a_booking_years_before_its_event_is_named(warned):
    text = "Found,Accounting Date,Amount\n2022-03-01,2022-04-01,5\n2023-03-01,2013-04-01,7\n"
    assert "losses.csv, line 3 has 2013-04-01 and 2023-03-01" in warned(text, **DATED)["dates_suspected"]


def test_an_unreadable_booking_date_stops_the_run_only_if_the_config_names_its_column(load, warned):
    text = "Found,Accounting Date,Amount\n" + "2022-03-01,2022-04-01,5\n" * 30 + "2023-03-01,soon,7\n"
    assert "line 32, column 'Accounting Date': 'soon' is not a date" in warned(text, **DATED)["column_not_used"]
    with pytest.raises(DataError, match="line 32"):
        load(text, columns={"date": "Found", "booked": "Accounting Date"})


def test_a_blank_date_takes_that_of_the_booking(load):
    data = load("Found,Accounting Date,Amount\n2021-03-01,,5\n,2022-04-01,7\n", **DATED)
    assert data.histories["all"].counts.tolist() == [1, 1, 0]
    assert [notice.code for notice in data.notices] == ["date_assumed"]


def test_subtotals_and_blank_amounts_are_accounted_for(load):
    text = (
        "Date,Amount\n2021-01-05,5\n2021-02-01,7\n2021 total,12\n2022-01-01,\n2022-03-01,4\nSubtotal,4\n2023-11-01,9\n"
    )
    assert load(text, blank_amounts="skip").summary["left_out"] == {"totals_row": 2, "no_amount": 1}
    with pytest.raises(DataError, match="line 5"):
        load(text)
    with pytest.raises(DataError, match="line 4"):
        load(text.replace("total,12", "total,13"), blank_amounts="skip")


@pytest.mark.parametrize(("written", "form"), [("202101", None), ("2021-01", "%Y-%m"), ("202101", "%Y%m")])
def test_a_month_is_in_the_period_if_any_of_it_is(amounts, written, form):
    assert amounts(f"Date,Amount\n{written},5\n", date_format=form, period=["2021-01-20", 2023]) == [5]


def test_a_gap_is_not_observed_and_a_loss_in_it_is_named(load):
    text = "Date,Amount\n2021-03-01,5\n2022-02-01,7\n2022,3\n2023-12-01,9\n"
    data = load(text, gaps=[["2022-01-01", "2022-09-30"], ["2022-09-01", "2022-10-19"]])
    assert data.histories["all"].lengths == pytest.approx([1, 0.2, 1])
    assert data.histories["all"].amounts.tolist() == [5, 3, 9]
    assert "dated in one of the `gaps`. The first is losses.csv, line 3" in data.notices[-1].message
    with pytest.raises(ConfigError, match="cover the whole period"):
        load(text, gaps=[[2020, 2022], [2023, 2023]])


def test_a_split_cell_has_its_own_threshold_exposure_and_gaps():
    losses = pd.DataFrame(
        {"year": [2021, 2022, 2023] * 4, "amount": [5, 5, 5, 50, 50, 50] * 2, "unit": [*"a" * 6, *"b" * 6]}
    )
    own = {"threshold": 0, "exposure": {2021: 1, 2022: 1, 2023: 1, 2024: 3}, "gaps": [[2022, 2022]]}
    config = {
        "losses": {"period": [2021, 2023], "threshold": 10, "min_losses": 1},
        "split_by": ["unit"],
        "defaults": {"frequency": "poisson", "severity": "exponential", "truncation": "above_threshold"},
        "cells": {"a": own},
    }
    result = fitted(config, losses)
    rates = {name: cell["frequency"]["parameters"]["rate"]["value"] for name, cell in result["cells"].items()}
    assert rates == pytest.approx({"a": 3 * 4 / 2, "b": 1})
    assert result["data"]["left_out"] == {"in_gap": 2, "below_threshold": 3}


@pytest.mark.parametrize(
    ("last", "coming", "size"),
    [
        ("2023-12-31", ["2024-01-01", "2024-12-31"], 2),
        ("2023-01-01", ["2023-01-02", "2024-01-01"], 1 + 1 / 365),
        ("2023-02-28", ["2023-03-01", "2024-02-29"], 1 + 60 / 366),
    ],
)
def test_the_coming_year_is_twelve_months_with_their_exposure(load, last, coming, size):
    data = load(PARTS, period=[2021, last], exposure={2021: 1, 2022: 1, 2023: 1, 2024: 2})
    assert data.selection.period.coming_year.as_texts() == coming
    assert data.histories["all"].spans.exposure == pytest.approx(1 / size)


@pytest.mark.parametrize(
    ("levels", "is_suspected"),
    [([2.5, 8.4, 5.4], True), ([1.08, 1.05, 1.02], True), ([100, 99, 98.5], False), ([1, 1.7, 2.9], False)],
)
def test_yearly_rates_are_not_taken_for_an_index(warned, levels, is_suspected):
    index = dict(zip((2021, 2022, 2023), levels, strict=True))
    assert ("index_suspected" in warned(PARTS, inflation={"index": index})) == is_suspected


START = date(2019, 1, 1)
BOOKINGS = st.lists(
    st.tuples(st.integers(0, 11), st.integers(0, 1100), st.integers(-20, 400), st.sampled_from(["EUR", "USD"])),
    max_size=40,
)


def ledger_of(bookings):
    """Twelve events over 2019 to 2023, each with these bookings, and one loss that is always there."""
    rows = [(f"E{event}", 140 * event, 140 * event + delay, amount, mark) for event, delay, amount, mark in bookings]
    frame = pd.DataFrame([("Z", 740, 740, 99, "EUR"), *rows], columns=["Event ID", "Found", "Booked", "Amount", "CCY"])
    return frame.assign(**{name: [START + timedelta(day) for day in frame[name]] for name in ("Found", "Booked")})


def record_of(frame, as_of):
    rates = {"USD": {year: 1 + (year - 2019) / 8 for year in range(2019, 2028)}}
    keys = LossFile(
        period=[2021, 2023],
        threshold=20,
        as_of=as_of,
        rates=rates,
        inflation={"rate": 0.05},
        development="chain_ladder",
        **DATED,
    )
    history = load_cells(keys, [CellRule("all", "rest")], (), folder=None, currency="EUR", frame=frame).histories["all"]
    spans = history.spans
    return np.concatenate(
        [np.sort(history.amounts), np.sort(history.thresholds), spans.effective_exposure, spans.threshold]
    )


@settings(max_examples=60, deadline=None, derandomize=True)
@given(BOOKINGS, st.dates(date(2021, 2, 1), date(2025, 1, 1)))
def test_as_of_on_a_later_file_gives_the_file_that_was_cut_on_that_day(bookings, day):
    ledger = ledger_of(bookings)
    assert record_of(ledger, day) == pytest.approx(record_of(ledger[ledger.Booked <= day], day), rel=1e-9)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(BOOKINGS.filter(bool), st.integers(-50, 500))
def test_splitting_a_booking_in_two_on_one_day_changes_nothing(bookings, part):
    event, delay, amount, mark = bookings[0]
    split = [(event, delay, part, mark), *bookings[1:], (event, delay, amount - part, mark)]
    assert record_of(ledger_of(split), 2024) == pytest.approx(record_of(ledger_of(bookings), 2024), rel=1e-9)


EXTRACTS = "Event ID,Date,Valuation Date,Amount,Censored\n", "A,2021-03-01,{0},{1},{2}\nOLD,2015-03-01,{0},900,no\n"


def test_a_stack_of_extracts_keeps_old_money_in_its_own_year(load, tmp_path):
    header, rows = EXTRACTS
    (tmp_path / "later.csv").write_text(header + rows.format("2023-12-31", 130, "no"))
    data = load(header + rows.format("2022-12-31", 100, "yes"), file=["losses.csv", "later.csv"])
    history = data.histories["all"]
    assert (history.amounts.tolist(), history.inexact) == ([130], None)
    assert [year.net for year in data.books.loss_table(0)] == [100, 0, 30]
    assert "event_spans_files" not in {notice.code for notice in data.notices}


def test_rows_with_no_id_restate_nothing(amounts):
    assert amounts("Event ID,Date,As At,Amount\n-,2021-03-01,2022-12-31,5\n-,2015-03-01,2023-12-31,7\n") == [5]


def test_a_valuation_in_another_currency_is_refused(load):
    text = "Event ID,Date,As At,Amount,CCY\nA,2021-03-01,2021-12-31,160,JPY\nA,2021-03-01,2022-12-31,1,EUR\n"
    with pytest.raises(DataError, match=r"line 3 restates losses\.csv, line 2 in another currency"):
        load(text, currency="EUR", rates={"JPY": 0.006})


def test_a_reversal_leaves_no_loss_out_of_prices_or_rates(load):
    rows = "A,2021-03-01,1e8,USD\nA,2023-03-01,-1e8,USD\nB,2021-03-01,1e8,USD\nB,2023-03-01,-99999000,USD\n"
    keys = {"currency": "EUR", "rates": {"USD": {2021: 0.95, 2023: 0.9}}, "inflation": {"rate": 0.1}}
    data = load("Event ID,Date,Amount,CCY\n" + rows, **keys)
    assert data.histories["all"].amounts == pytest.approx([1000 * 0.95 * 1.1**3])
    assert "events_reversed" in {notice.code for notice in data.notices}


def test_recovery_dates_may_be_serial_numbers(amounts):
    assert amounts("Date,Amount,Recovery,Recovery Date\n44300,100,40,45000\n", as_of=2022) == [100]


@settings(max_examples=100, deadline=None, derandomize=True)
@given(BOOKINGS, st.dates(date(2021, 2, 1), date(2025, 1, 1)), st.booleans())
def test_random_ledgers_against_a_loop_over_their_rows(bookings, as_of, has_gap):
    ledger = ledger_of([(event, delay, abs(amount), mark) for event, delay, amount, mark in bookings])
    rates = {year: 1 + (year - 2019) / 8 for year in range(2019, 2028)}
    first, last, gap = date(2021, 1, 1), min(as_of, date(2023, 12, 31)), (date(2022, 3, 1), date(2022, 10, 31))
    expected, by_year = [], dict.fromkeys(range(2021, last.year + ((last.month, last.day) == (12, 31))), 0.0)
    for _, rows in ledger[ledger.Booked.between(first, as_of)].groupby("Event ID"):
        euros = [
            (row.Booked, row.Amount * (rates[row.Booked.year] if row.CCY == "USD" else 1)) for row in rows.itertuples()
        ]
        day = rows.Found.min() if rows.Found.min() >= first else rows.Booked.min()
        if day <= last and sum(amount for _, amount in euros) >= 20 and not (has_gap and gap[0] <= day <= gap[1]):
            expected.append(sum(amount * 1.05 ** (last.year + 1 - booked.year) for booked, amount in euros))
        if sum(amount for booked, amount in euros if booked.year in by_year) >= 100:
            for booked, amount in (own for own in euros if own[0].year in by_year):
                by_year[booked.year] += amount
    keys = {"threshold": 20, "rates": {"USD": rates}, "inflation": {"rate": 0.05}, "gaps": [gap] * has_gap}
    file = LossFile(period=[2021, 2023], as_of=as_of, **keys, **DATED)
    data = load_cells(file, [CellRule("all", "rest")], (), folder=None, currency="EUR", frame=ledger)
    assert sorted(data.histories["all"].amounts) == pytest.approx(sorted(expected))
    assert has_gap or {own.year: own.net for own in data.books.loss_table(100)} == pytest.approx(by_year)


def test_a_blank_date_takes_another_of_the_event_and_none_of_the_record(load):
    text = "Found,Paid Date,Amount\n2021-03-01,2021-05-01,5\n,2023-04-01,7\n"
    assert load(text, **DATED).histories["all"].counts.tolist() == [1, 0, 1]
    with pytest.raises(DataError, match="line 3"):
        load(text.replace("Paid Date", "Last Updated"), **DATED)


def test_the_last_subtotal_is_not_taken_for_a_wrong_total(warned):
    text = "Date,Amount\n2021-01-05,5\n2021-02-01,7\nTotal 2021,12\n2023-03-01,4\n2023-11-01,9\nTotal 2023,13\n"
    assert "total_differs" not in warned(text)
    assert "It says 99" in warned(text + "Total,99\n")["total_differs"]
