import io

import pytest

from opcap.report.amounts import Money, amount, percent
from opcap.report.terminal import VIEWS
from opcap.report.terminal.page import Page
from tests.support import capital, cell


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_eighty_columns_keep_every_digit_and_break_names_between_words(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("TERM", "dumb")
    name = "agency_services/clients_products_and_business_practices"
    own = cell({"prior": {"mean": 5, "cv": 0.2}}, mu=12, sigma=2)
    result = capital({"cells": {name: own, "b": own}, "insurance": {"policies": {"p": {"cells": "b", "limit": 1e6}}}})
    page = Page(Terminal())
    VIEWS["capital"](page, result)
    lines = page.text.splitlines()
    assert max(map(len, lines)) <= 80
    assert f"{result['cells'][name]['var'] / 1e6:,.2f}" in next(line for line in lines if line.startswith("agency_"))
    assert all(word in page.text for word in name.replace("/", "_").split("_"))


@pytest.mark.parametrize(
    ("value", "words"),
    [(5853.06, "EUR 5,853"), (1.23456e7, "EUR 12.35 million"), (2e9, "EUR 2.000 billion"), (None, "n/a")],
)
def test_amounts_in_words(value, words):
    assert amount(value, "EUR") == words


def test_a_table_has_one_unit_and_never_shows_a_loss_as_nothing():
    money = Money.suiting([3.2e7, 40.0], "EUR")
    assert (money.unit, money.number(3.2e7), money.number(40.0), percent(1.4e-5)) == (
        "EUR million",
        "32.00",
        "<0.01",
        "0.0014%",
    )
