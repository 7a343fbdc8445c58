"""Registers as workshops write them."""

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opcap.config.register import RegisterFile
from opcap.data.register.reader import read_register
from opcap.messages.errors import DataError


def read(folder, text, currency=None, **keys):
    (folder / "r.csv").write_text(text, encoding="utf-8")
    return read_register(RegisterFile(file="r.csv", **keys), folder, currency)


STYLES = {
    "plain": (",", lambda x: f"{x:.2f}"),
    "english": (",", lambda x: f'"£{x:,.2f}"'),
    "german": (
        ";",
        lambda x: f"{x:,.2f} €".replace(",", " ").replace(".", ",").replace(" ", ".", f"{x:,.2f}".count(",")),
    ),
    "tabs": ("\t", lambda x: f"{x:,.2f}"),
}
ROW = st.tuples(st.integers(1, 5000), st.integers(100, 10**10), st.integers(2, 1000))


@given(st.lists(ROW, min_size=1, max_size=6), st.sampled_from(sorted(STYLES)), st.booleans())
def test_figures_survive_any_way_of_writing_them(tmp_path_factory, rows, style, has_title):
    delimiter, money = STYLES[style]
    stated = [{"rate": rate / 100, "low": low / 100, "high": low * ratio / 100} for rate, low, ratio in rows]
    lines = ["Risk register 2026", ""] if has_title else []
    lines.append(delimiter.join(["Scenario", "Events a year", "Low", "High"]))
    for index, row in enumerate(stated):
        rate = f"{row['rate']:.2f}".replace(".", "," if style == "german" else ".")
        lines.append(delimiter.join([f"s{index}", rate, money(row["low"]), money(row["high"])]))
    found = read(tmp_path_factory.mktemp("r"), "\n".join(lines) + "\n")
    assert [row.stated for row in found.rows.values()] == [pytest.approx(row) for row in stated]


def test_words_beside_figures(tmp_path):
    head = "name,once_in,probability,typical,severe,severe_one_in\n"
    rows = read(tmp_path, head + "a,1 in 5 years,,250k,5m,1 in 20\nb,,5%,1 million,2bn,100\n").rows
    assert rows["a"].stated == {"once_in": 5, "typical": 250e3, "severe": 5e6, "severe_one_in": 20}
    assert rows["b"].stated == {"probability": 0.05, "typical": 1e6, "severe": 2e9, "severe_one_in": 100}


def test_a_workbook_reads_like_its_text(tmp_path):
    text = "name,rate,minimum,mode,maximum,entity\na,0.5,1,2,9,uk\n"
    expected = read(tmp_path, text, unit=1e6).rows["a"]
    pd.read_csv(tmp_path / "r.csv").to_excel(tmp_path / "r.xlsx", index=False, startrow=2)
    found = read_register(RegisterFile(file="r.xlsx", unit=1e6), tmp_path, None).rows["a"]
    assert found.stated == expected.stated == {"rate": 0.5, "minimum": 1e6, "mode": 2e6, "maximum": 9e6}
    assert found.entity == "uk"


@pytest.mark.parametrize(
    ("row", "said"),
    [
        ("b,1,,many,9,,,", "line 3, column 'low': 'many' is not a number"),
        ("b,1,,9,1,,,", "line 3, column 'high': 1 must be above the low"),
        ("b,1,2%,1,9,,,", "line 3: it says how often in more than one way"),
        ("b,,,1,9,,,", "line 3: it does not say how often"),
        ("b,1,,1,,,,", "Fill in `high`"),
        ("b,,5,1,9,,,", "column 'probability': 5 is over 1"),
        ("b,1,,,,1,9,20 years", "does not count events"),
        ("a,1,,1,9,,,", "'a' is also the name at"),
        (",1,,1,9,,,", "has no name"),
    ],
)
def test_a_fault_is_named_by_its_place(tmp_path, row, said):
    with pytest.raises(DataError, match=said):
        read(tmp_path, f"name,rate,probability,low,high,typical,severe,severe_one_in\na,1,,1,9,,,\n{row}\n")


def test_faults_come_together(tmp_path):
    with pytest.raises(DataError, match="has 2 faults"):
        read(tmp_path, "name,rate,low,high\na,x,1,9\nb,1,9,1\n")


def test_figures_that_are_not_used_are_named(tmp_path):
    (notice,) = read(tmp_path, "id,name,rate,low,high,Worst case\n1,a,1,1,9,50\n").notices
    assert notice.code == "column_not_used"
    assert "Worst case" in notice.message
