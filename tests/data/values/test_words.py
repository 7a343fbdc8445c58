"""Every word of a file is understood, harmless, named to the user, or refused."""

import tracemalloc
from datetime import date, timedelta

import numpy as np
import openpyxl
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from openpyxl.styles import PatternFill
from scipy.stats import norm

import opcap
from opcap.config.register import RegisterFile
from opcap.data.register.reader import read_register
from opcap.data.values.remarks import read_words
from opcap.messages.errors import DataError
from tests.data.test_register import read
from tests.support import draft_config, frame


def codes(register):
    return [notice.code for notice in register.notices]


def workbook(path, sheets):
    """A cell is a value, or a value with its number format."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row, cells in enumerate(rows, 1):
            for column, cell in enumerate(cells, 1):
                value, number_format = cell if isinstance(cell, tuple) else (cell, "General")
                sheet.cell(row, column, value).number_format = number_format
    book.save(path)
    return path


def drafted(file):
    draft = draft_config(file, file.with_name("opcap.yaml"), {})
    return yaml.safe_load(draft.text)["losses"], " ".join(draft.findings)


@given(st.text(max_size=60) | st.text("1 0,.%/-pinxmkEURyears", max_size=30))
def test_any_text_can_be_read(text):
    said = read_words(text)
    assert set(said.changing) <= set(said.words)


@pytest.mark.parametrize(
    ("headers", "figures", "stated"),
    [
        ("Probability (%),low,high", "5,1,9", {"probability": 0.05}),
        ("Probability,low,high", "1 in 20,1,9", {"probability": 0.05}),
        ("Probability over 2 years,low,high", "0.19,1,9", {"probability": 0.1}),
        ("Once in (months),low,high", "6,1,9", {"once_in": 0.5}),
        ("rate,typical,severe,Severe one in (years)", "4,1,9,25", {"severe_one_in": 100}),
        ("rate,cost_min,cost_likely,cost_max", "4,1,2,9", {"minimum": 1, "mode": 2, "maximum": 9}),
        ("rate,low,high", "4,£100MM,£1.2B", {"low": 1e8, "high": 1.2e9}),
    ],
)
def test_a_remark_is_applied(tmp_path, headers, figures, stated):
    found = read(tmp_path, f"name,{headers}\na,{figures}\n").rows["a"].stated
    assert {role: found[role] for role in stated} == pytest.approx(stated)


@pytest.mark.parametrize(("headers", "level"), [("Low (P10),High (P90)", 0.9), ("25%,75%", 0.75), ("low,high", 0.95)])
def test_other_percentiles_give_the_lognormal_through_them(tmp_path, headers, level):
    (tmp_path / "r.csv").write_text(f"name,rate,{headers}\na,1,100,10000\n")
    cell = opcap.capital({"register": {"file": str(tmp_path / "r.csv")}}).to_dict()["cells"]["a"]
    assert cell["mean"] == pytest.approx(1000 * np.exp((np.log(10) / norm.ppf(level)) ** 2 / 2))


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("name,rate,Low (P10),High\na,1,1,9", "which two percentiles"),
        ("name,rate,Low (per month),High\na,1,1,9", "states a period"),
        ("name,Probability (%),low,high\na,0.5,1,9", r"0\.5% or 50%"),
        ("name,rate,low,high,Distribution\na,1,1,9,uniform", "names the law 'uniform'"),
        ("Frequencies are per month\nname,rate,low,high\na,1,1,9", "Say it in their headers"),
        ("name,rate,low,high,currency\na,1,1,9,JPY", "JPY"),
    ],
)
def test_what_could_change_a_figure_is_refused(tmp_path, text, why):
    with pytest.raises(DataError, match=why):
        read(tmp_path, text + "\n", "EUR")


def test_a_word_that_is_not_understood_is_named_until_the_config_names_the_column(tmp_path):
    text = "name,Rate (stressed),low,high\na,1,1,9\n"
    (notice,) = read(tmp_path, text).notices
    assert notice.code == "words_not_understood" and "'stressed'" in notice.message
    assert codes(read(tmp_path, text, columns={"rate": "Rate (stressed)"})) == []


def test_a_currency_column_totals_and_entities(tmp_path):
    text = (
        "name,entity,rate,low,high,ccy,Insured\n"
        "a,UK,1,200,400,JPY,1m\nTotal outage,uk,2,5,9,EUR,£3m\nTotal,,3,205,409,EUR,\n"
    )
    found = read(tmp_path, text, "EUR", rates={"JPY": 0.005})
    assert [(row.entity, row.stated["high"]) for row in found.rows.values()] == [("UK", 2), ("UK", 9)]
    assert codes(found) == ["rows_left_out", "column_not_used"]


def test_a_register_with_no_header(tmp_path):
    found = read(tmp_path, "R1,Theft,0.5,1000,9000\nR2,Fire,0.1,50,700\n")
    assert found.rows["Theft"].stated == {"rate": 0.5, "low": 1000, "high": 9000}
    assert (list(found.rows), codes(found)) == (["Theft", "Fire"], ["layout_assumed"])


def test_number_formats_are_read_as_they_show(tmp_path):
    def stated(*row):
        workbook(tmp_path / "r.xlsx", {"S": [["name", "Probability (%)", "low", "high"], ["a", *row]]})
        return read_register(RegisterFile(file="r.xlsx"), tmp_path, "GBP").rows["a"].stated

    shown = stated((0.05, "0%"), (0.5, '"£"0.0"m"'), (2e6, '0.0,,"m"'))
    assert shown == pytest.approx({"probability": 0.05, "low": 5e5, "high": 2e6})
    with pytest.raises(DataError, match="not a number"):
        stated(5, True, 9)


def test_a_name_that_looks_like_a_number_stays_as_it_is_spelt(tmp_path):
    (tmp_path / "r.csv").write_text("name,rate,low,high\n1.1,1,10,90\n1.10,1,10,90\n")
    (tmp_path / "c.yaml").write_text("register: {file: r.csv}\ninsurance: {policies: {p: {cells: [1.10], limit: 5}}}\n")
    cells = opcap.capital(tmp_path / "c.yaml").to_dict()["cells"]
    assert {name: bool(cell["net"]) and cell["net"]["var"] < cell["var"] for name, cell in cells.items()} == {
        "1.1": False,
        "1.10": True,
    }


def test_a_register_over_the_limit_is_refused_by_its_count(tmp_path):
    with pytest.raises(DataError, match="has 20,000 scenarios"):
        read(tmp_path, "name,rate,low,high\n" + "".join(f"s{index},x,x,x\n" for index in range(20_000)))


def test_a_header_coloured_to_the_last_column_takes_no_room(tmp_path, amounts):
    book = openpyxl.load_workbook(
        workbook(tmp_path / "l.xlsx", {"S": [["date", "amount"], *[["2021-03-04", 5]] * 999]})
    )
    book.active.cell(1, 16_384).fill = PatternFill("solid", fgColor="FFFF00")
    book.save(tmp_path / "l.xlsx")
    tracemalloc.start()
    found, (_, peak) = amounts(file="l.xlsx"), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(found) == 999 and peak < 8 * 16_384 * 999 / 10


def test_a_sheet_for_each_year(tmp_path, amounts):
    sheets = {f"Losses {year}": [["date", "amount"], [f"{year}-05-01", year]] for year in (2021, 2022, 2023)}
    workbook(tmp_path / "l.xlsx", {"Notes": [["Read me"]], **sheets})
    assert amounts(file="l.xlsx") == [2021, 2022, 2023]


@pytest.mark.parametrize("years", [("FY21", "FY22"), ("2020/21", "2021/22"), ("2020-2021", "2021-2022")])
def test_a_fiscal_year_is_the_year_in_which_it_ends(amounts, years):
    assert amounts(f"Fiscal year,amount\n{years[0]},5\n{years[1]},7\n", period=[2022, 2023]) == [7]


def test_an_amount_rounded_to_zero_is_a_loss(load):
    text = "date,amount\n" + "".join(f"2021-03-04,{amount}\n" for amount in (0, 0, 1000, 3000))
    assert load(text, rounded_to=1000).summary["losses"] == 4
    assert load(text).summary["losses"] == 2


def test_init_keeps_an_early_loss_and_says_what_a_placeholder_holds(tmp_path):
    rows = [f"{date(2018, 1, 3) + timedelta(7 * week)},100\n" for week in range(200)]
    (tmp_path / "l.csv").write_text("date,amount\n2009-06-13,60000\n1900-01-01,20000\n" + "".join(rows))
    keys, said = drafted(tmp_path / "l.csv")
    assert str(keys["period"][0]).startswith("2009") and "20.0% of the money" in said


def test_claims_kept_by_settlement_are_dated_by_it(tmp_path, load):
    rng = np.random.default_rng(0)
    settled = [date(2019, 1, 1) + timedelta(int(day)) for day in rng.integers(0, 1826, 600)]
    rows = [f"{day - timedelta(int(rng.exponential(700)))},{day},{100 + index}\n" for index, day in enumerate(settled)]
    notices = load("Incident Date,Settled,amount\n" + "".join(rows), period=[2000, 2023]).notices
    assert any("collected by 'Settled'" in notice.message for notice in notices)
    keys, _ = drafted(tmp_path / "losses.csv")
    assert (keys["columns"]["date"], keys["period"]) == ("Settled", [2019, 2023])


def test_init_takes_a_total_before_its_parts(tmp_path):
    parts = np.round(np.random.default_rng(0).lognormal(8, 1.5, (30, 2)))
    rows = [f"2021-03-{1 + index % 28:02},{a},{a + b},{b}\n" for index, (a, b) in enumerate(parts)]
    (tmp_path / "l.csv").write_text("Day,Property cost,Overall cost,Legal cost\n" + "".join(rows))
    keys, said = drafted(tmp_path / "l.csv")
    assert keys["columns"]["amount"] == "Overall cost" and "'Legal cost'" in said


def test_a_few_weeks_are_a_short_history_with_no_worst_year():
    losses = frame(0, 40).head(60).assign(date=[date(2021, 3, 1) + timedelta(day % 30) for day in range(60)])
    config = {"losses": {"period": ["2021-03-01", "2021-03-30"]}, "cells": {"all": {"match": "rest"}}}
    result = opcap.capital(config, losses=losses[["date", "amount"]]).to_dict()
    assert "short_history" in [warning["code"] for warning in result["warnings"]]
    assert result["total"]["experience"]["worst_year"] is None


def test_a_result_does_not_change_with_the_callers_frame(tmp_path):
    losses, config = frame(0, 40), {"cells": {"all": {"match": "rest", "severity": "lognormal"}}}
    untouched, result = opcap.fit(config, losses=losses.copy()), opcap.fit(config, losses=losses)
    losses["amount"] *= 1000
    assert result.to_dict()["cells"] == untouched.to_dict()["cells"]


def test_a_few_claims_in_the_order_of_their_payment_are_dated_by_it(tmp_path):
    rows = [f"{2004 + 5 * index % 6}-03-17,2010-{index + 1:02}-15,{500 + index}\n" for index in range(12)]
    (tmp_path / "l.csv").write_text("Filed Date,Payment Date,amount\n" + "".join(rows))
    assert drafted(tmp_path / "l.csv")[0]["period"] == [2010, 2010]


def test_a_header_goes_before_a_title_that_names_another_scale(tmp_path):
    (tmp_path / "l.csv").write_text("Billion-Dollar Disasters\ndate,Cost (Millions of Dollars)\n2021-03-14,2500\n")
    config = yaml.safe_load(draft_config(tmp_path / "l.csv", tmp_path / "opcap.yaml", {}).text)
    assert (config["currency"], float(config["losses"]["unit"])) == ("USD", 1e6)


def test_repeated_names_with_no_header_are_told_apart_by_their_ids(tmp_path):
    assert list(read(tmp_path, "web,Outage,0.5,1,9\ndb,Outage,0.1,5,7\n").rows) == ["Outage (web)", "Outage (db)"]
