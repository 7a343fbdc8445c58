"""Amounts, dates and labels, one spelling at a time."""

from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pytest

from opcap.config.basel_names import BUSINESS_LINES, EVENT_TYPES, canonical
from opcap.data.formats.sheet import as_column
from opcap.data.values.amounts import read_amounts
from opcap.data.values.dates import read_dates
from opcap.messages.errors import DataError


def figures(*values, decimal=None):
    return read_amounts(as_column(list(values)), str, decimal).values.tolist()


def days(*values, date_format=None):
    read = read_dates(as_column(list(values)), str, date_format)
    return [date.fromordinal(day).isoformat() if day else None for day in read.days.tolist()]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1,234.56", 1234.56),
        ("1.234,56 €", 1234.56),
        ("EUR 1\u202f234,5", 1234.5),
        ("CHF 1’234.50", 1234.5),
        ("Fr. 1'234.–", 1234),
        ("1.234,-", 1234),
        ("$1,234,567", 1234567),
        ("1.234.567", 1234567),
        ("12,34,567.50", 1234567.5),
        ("0.250", 0.25),
        ("1234,567", 1234.567),
        ("1.5E+06", 1.5e6),
        ("($1,200.00)", -1200),
        ("-€5", -5),
        ("€-5", -5),
        ("12,50-", -12.5),
        ("−7", -7),
        ("€ -", 0),
        ('="12.5"', 12.5),
        (Decimal("1.250"), 1.25),
    ],
)
def test_amount(text, value):
    assert figures(text) == [value]


@pytest.mark.parametrize(
    "text",
    [
        *["1.5mx", "5 MIO k", "k10", "12%", "nan", "inf", "1e400", "1_000", "1,23,4", "1.23,456", "12 34", "1,234 567"],
        *["(5", "--5", "5-6", "<100", "€5$", "100¹", "2021-01-01", "1.2.2021", "", True, None, date(2021, 1, 1)],
    ],
)
def test_not_an_amount(text):
    assert np.isnan(figures(text)).all()


def test_a_scale_after_an_amount_is_applied(amounts):
    written = ["1.5m", "5 MIO", "10k", "£100MM", "£1.2B", "7"]
    text = "date,amount\n" + "".join(f"2021-01-05,{own}\n" for own in written)
    assert amounts(text, currency="GBP") == [1.5e6, 5e6, 1e4, 1e8, 1.2e9, 7]


def test_the_whole_column_decides_the_decimal_mark():
    assert figures("1.250", "3.5") == [1.25, 3.5]
    assert figures("1.250", "3,5") == [1250, 3.5]
    assert figures("1.250", "1.000.000") == [1250, 1e6]
    assert figures("1.250", "500", decimal=",") == [1250, 500]
    assert figures("1.250", "500", decimal=".") == [1.25, 500]


@pytest.mark.parametrize("column", [("1.250", "500"), ("1,250",), ("1.5", "2,5"), ("1.250", 3.5)])
def test_a_doubt_about_the_decimal_mark_names_its_key(column):
    with pytest.raises(DataError, match="decimal: "):
        figures(*column)


@pytest.mark.parametrize(
    "text",
    [
        *[
            "2021-03-14",
            "2021/3/14",
            "20210314",
            "14.03.2021",
            "14/3/21",
            "3/14/2021 2:05 PM",
            "14-Mar-21",
            "14MAR2021",
        ],
        *["March 14th, 2021", "Sunday, 14 March 2021", "14. März 2021", "14 de marzo de 2021", "44269", "44269,75"],
        *["2021-03-14T23:59:59-08:00", "2021-03-14 00:00:01.5 +0100", "2021-03-14T00:00Z", "2021-03-14 10:00:00 UTC"],
        *[44269.99, datetime(2021, 3, 14, 23), date(2021, 3, 14)],
    ],
)
def test_date(text):
    assert days(text) == ["2021-03-14"]


@pytest.mark.parametrize("text", ["2021-02-30", "31/31/2021", "9999-12-31", "2021-13", "Mat 2021", "Q1 2021", "7", ""])
def test_not_a_date(text):
    assert days(text) == [None]


def test_the_whole_column_decides_day_or_month():
    assert days("03/04/2021", "13/04/2021") == ["2021-04-03", "2021-04-13"]
    assert days("03/04/2021", "04/13/2021") == ["2021-03-04", "2021-04-13"]
    assert days("03/03/2021") == ["2021-03-03"]
    assert days("03/04/2021 10:00", "2021-01-02", date_format="%m/%d/%Y") == ["2021-03-04", "2021-01-02"]


@pytest.mark.parametrize(
    "column",
    [
        ("03/04/2021", "2021-01-31"),
        ("13/04/2021", "04/13/2021"),
        ("21-03-14", "21-05-02", "22-01-28"),
        (date(2021, 1, 2), date(2021, 3, 4), date(2021, 5, 6), "25/01/2021"),
    ],
)
def test_a_doubt_about_dates_names_its_key(column):
    with pytest.raises(DataError, match="date_format"):
        days(*column)


def test_a_stray_number_among_dates_is_not_a_date():
    assert days("2021-01-01", "2021-01-02", "2021-01-03", "44269", "1987")[3:] == [None, None]


@pytest.mark.parametrize(
    ("role", "text", "name"),
    [
        ("business_line", " TRADING & Sales", "trading_and_sales"),
        ("business_line", "RetailBanking", "retail_banking"),
        ("business_line", "BL8", "retail_brokerage"),
        ("business_line", "3", "3"),
        ("business_line", "Private  Banking", "private_banking"),
        ("event_type", "CPBP", "clients_products_and_business_practices"),
        ("event_type", "ET4", "clients_products_and_business_practices"),
        ("event_type", "EL02 - External Fraud", "external_fraud"),
        ("event_type", "ET1 External Fraud", "et1_external_fraud"),
        ("region", "IF", "if"),
    ],
)
def test_label(role, text, name):
    assert canonical(role, text) == name


def test_basel_names_are_canonical():
    assert [canonical("business_line", name) for name in BUSINESS_LINES] == list(BUSINESS_LINES)
    assert [canonical("event_type", name) for name in EVENT_TYPES] == list(EVENT_TYPES)
