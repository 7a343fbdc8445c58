"""Formats, layouts and headers."""

import gzip
import hashlib
import json
import sys
from datetime import date

import pandas as pd
import pytest

from opcap.execution import limits
from opcap.messages.errors import DataError

CLEAN = "date,amount\n2021-01-13,1500.5\n2022-06-05,2500\n2023-12-31,99.25\n"
AMOUNTS = [1500.5, 2500, 99.25]
TIMES = [2021 + 12.5 / 365, 2022 + 155.5 / 365, 2023 + 364.5 / 365]
FRAME = pd.DataFrame({"Event Date": [date(2021, 1, 13), date(2022, 6, 5), date(2023, 12, 31)], "Gross Loss": AMOUNTS})


def assert_clean(data):
    assert data.histories["all"].amounts.tolist() == AMOUNTS
    assert data.histories["all"].times.tolist() == pytest.approx(TIMES, abs=1e-9)
    assert data.notices == ()


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        "sep=^\r" + CLEAN.replace(",", "^").replace("\n", "\r"),
        "Register; all losses\nDate:,2024-01-01\n\n" + CLEAN,
        "".join(f",{line},,\n,,,,\n" for line in CLEAN.splitlines()),
        CLEAN.replace("date,amount", ' LOSS_DATE ,"Loss\nAmount (EUR)"'),
    ],
)
def test_text_layouts(load, content):
    assert_clean(load(content))


@pytest.mark.parametrize(("name", "engine"), [("a.xlsx", "openpyxl"), ("a.ods", "odf")])
def test_workbooks(load, tmp_path, name, engine):
    with pd.ExcelWriter(tmp_path / name, engine=engine) as writer:
        pd.DataFrame({"About": ["nothing"]}).to_excel(writer, sheet_name="Cover")
        FRAME.to_excel(writer, sheet_name="Losses", index=False, startrow=2, startcol=1)
    assert_clean(load(file=name))
    assert_clean(load(file=name, sheet=2))
    with pytest.raises(DataError, match="Did you mean 'Losses'"):
        load(file=name, sheet="Loses")


def test_xls(load, tmp_path):
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    sheet = book.add_sheet("Losses")
    for row, (day, amount) in enumerate([FRAME.columns, *FRAME.itertuples(index=False)]):
        sheet.write(row, 0, day, xlwt.easyxf(num_format_str="DD/MM/YYYY"))
        sheet.write(row, 1, amount)
    book.save(str(tmp_path / "a.xls"))
    assert_clean(load(file="a.xls"))


def test_two_likely_sheets_and_the_row_of_a_fault(load, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as writer:
        FRAME.to_excel(writer, sheet_name="Old", index=False)
        FRAME.assign(**{"Gross Loss": [1, "?", 3]}).to_excel(writer, sheet_name="New", index=False, startrow=3)
    with pytest.raises(DataError, match=r"'Old', 'New'.*sheet:"):
        load(file="a.xlsx")
    with pytest.raises(DataError, match=r"a\.xlsx, row 6, column 'Gross Loss': '\?'"):
        load(file="a.xlsx", sheet="new")


def test_an_error_cell_is_not_a_blank(load, tmp_path):
    FRAME.assign(Recovery=[None, "#N/A", 1]).to_excel(tmp_path / "a.xlsx", index=False, startcol=25)
    with pytest.raises(DataError, match="row 3, column 'Recovery': '#N/A'"):
        load(file="a.xlsx")


def test_parquet(load, tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    FRAME.to_parquet(tmp_path / "a.parquet")
    assert_clean(load(file="a.parquet"))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(DataError, match="pip install pyarrow"):
        load(file="a.parquet")


def test_frames(load):
    local = pd.to_datetime(FRAME["Event Date"]).dt.tz_localize("+09:00")
    for frame in (FRAME, FRAME.assign(**{"Event Date": local}), FRAME.set_index("Event Date"), FRAME.convert_dtypes()):
        assert_clean(load(frame=frame))
    assert load(frame=FRAME).digests == load(frame=FRAME.copy()).digests != load(frame=FRAME[:2]).digests
    with pytest.raises(DataError, match=r"(?s)row 1, column 'Event Date'.*row 3, column 'Gross Loss'"):
        load(frame=FRAME.assign(**{"Event Date": local.shift(), "Gross Loss": [1, 2, None]}))


def test_each_file_of_a_list_has_its_own_conventions(load, tmp_path):
    first = b"date,amount\n2021-01-13,1500.5\n"
    (tmp_path / "a.csv").write_bytes(first)
    (tmp_path / "b.csv").write_bytes(b"Betrag;Datum\n2.500;05.06.2022\n99,25;31.12.2023\n")
    data = load(file=["a.csv", str(tmp_path / "b.csv")])
    assert_clean(data)
    assert data.digests["a.csv"] == hashlib.sha256(first).hexdigest()
    assert tmp_path.name not in json.dumps(data.summary, allow_nan=False)
    with pytest.raises(DataError, match="count twice"):
        load(file=["a.csv", "./a.csv"])


@pytest.mark.parametrize(
    ("foot", "left_out"),
    [
        ("Total,4099.75\n", {"totals_row": 1}),
        (",4099.75\n", {"totals_row": 1}),
        ("Summe:,4099.75\n\nExported by Risk\n", {"totals_row": 1, "not_a_loss": 1}),
        ("date,amount\n", {"not_a_loss": 1}),
    ],
)
def test_rows_at_the_foot_are_reported(load, foot, left_out):
    data = load(CLEAN + foot)
    assert_clean(data)
    assert data.summary["left_out"] == left_out


@pytest.mark.parametrize(
    ("content", "code"),
    [
        (CLEAN + "Total,9000\n", "total_differs"),
        ("date,amount,Original Currency\n2021-01-01,1,USD\n", "column_not_used"),
        (CLEAN.replace("amount", "Amount (EUR thousands)"), "amounts_in_units"),
        ('date,amount,note\n2021-01-01,1,"a\n2022-01-01,2,b\n2023-01-01,3,c"\n', "rows_inside_quotes"),
    ],
)
def test_signs_of_trouble(warned, content, code):
    assert code in warned(content)


def test_a_guessed_code_page_is_reported_where_it_shows(load):
    text = "date,amount,city\n2021-01-13,5,Санкт-Петербург и Ленинградская область\n"
    guessed = load(text.encode("cp1251"), split_by=["city"], min_losses=1)
    assert [notice.code for notice in guessed.notices] == ["encoding_guessed"]
    stated = load(text.encode("cp1251"), split_by=["city"], min_losses=1, encoding="cp1251")
    assert (list(stated.histories), stated.notices) == (["санкт-петербург_и_ленинградская_область"], ())


@pytest.mark.parametrize(
    ("content", "says"),
    [
        (None, "losses.csv does not exist"),
        ("", "is empty"),
        ("date,amount\n", "no losses"),
        (b"PK\x03\x04broken", "workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "gzip"),
        (b"\x89PNG\x00\x00\x01" * 9, "damaged"),
        ("when?,how much,how big\n2021-01-01,5,7\n", r"(?s)'how much'.*columns: \{amount"),
        (
            "date,Gross Loss,Net Loss\n2021-01-01,5,4\n",
            r"'Gross Loss' \(such as '5'\), 'Net Loss'.*--set .losses.columns.amount=",
        ),
        ("Event Date,Discovery Date,loss\n2021-01-01,2021-01-02,4\n", "'Event Date'.*, 'Discovery Date'"),
        ("date,Net Loss,Recovery\n2021-01-01,5,4\n", "taken off it again"),
        (CLEAN + "2023-01-01,1,250.00\n", "line 5.*3 field"),
        ("date,amount,\n2023-01-01,1,250\n", "rest of the amount"),
        ("date,amount,event type\n2023-01-01,1,IF\n2023-01-02,12", "line 3.*2 field"),
        (CLEAN + ",17\n", "line 5, column 'date': the value is missing"),
        ('date,amount,note\n2021-01-01,1,"a\n2021-01-02,2,b\n', "line 2.*quote"),
        ('date,amount,note\n2021-01-01,1,"a\nb"\n\n2021-01-02,x,b\n', "line 5, column 'amount': 'x'"),
        ("2021-01-01,7\n" + CLEAN, "above the header"),
    ],
)
def test_refusals(load, content, says):
    with pytest.raises(DataError, match=says):
        load(content)


def test_the_first_several_faults_come_at_once(load):
    with pytest.raises(DataError, match=r"(?s)^25 rows.*line 5,.*line 14,.*and 15 more.*bad_rows"):
        load(CLEAN + "2021-01-01,?\n" * 25)


def test_the_row_limit(load, monkeypatch):
    monkeypatch.setattr(limits, "ROWS", 2)
    with pytest.raises(DataError, match="over 2 rows"):
        load(CLEAN)


def test_names_that_only_resemble_a_role(amounts):
    assert amounts("Year,Loss,Loss2012,Recovery Date\n2021,5,50,\n") == [5]
    assert amounts("Date,Building,Total\n2021-01-01,5,50\n") == [50]
    assert amounts("Date,Building,Total\n2021-01-01,5,50\n", columns={"amount": "building"}) == [5]
