"""Files as they are really kept: odd headers, units, grouped rows, and dates that are partial, wrong or missing."""

import gzip
from datetime import date

import numpy as np
import pandas as pd
import pytest

import opcap
from opcap.data.formats import delimited, sources
from opcap.execution import limits
from opcap.messages.errors import DataError
from tests.support import capital, codes, frame, one_cell


@pytest.mark.parametrize(
    "header",
    [
        "Date,Id,Penalty,Employees",
        "Date,Row,Fine,Speed",
        "Date,Case No,ClaimCost2007,Year Built",
        "Date,Number,Total Property Damage ($),Barrels Lost",
    ],
)
def test_the_amount_is_found_by_its_content_and_its_header(load, header):
    data = load(
        f"Enforcement\nDate:,2024-01-01\n{header}\n2021-01-01,1,500,12\n2022-02-01,2,70,15\n2023-12-01,3,9,11\n"
    )
    assert (data.histories["all"].amounts.tolist(), data.notices) == ([500, 70, 9], ())


def test_the_only_numbers_are_taken_and_that_is_said(warned):
    assert "'Zeta'" in warned("Date,Zeta,Name\n2021-01-01,500,a\n2021-02-01,70,b\n")["amount_assumed"]


@pytest.mark.parametrize(
    ("header", "says"),
    [
        (
            "Date,Net Loss (Barrels),All Costs",
            r"quantity.*'All Costs' \(such as '500'\).*'losses.columns.amount=All Costs'",
        ),
        ("Date,Fine,Damages", "'Fine'.*'Damages'"),
        ('"",Gross Loss,', "the date. Its headers are 'Gross Loss'"),
    ],
)
def test_an_open_choice_stops(load, header, says):
    with pytest.raises(DataError, match=says):
        load(f"{header}\n2021-01-01,12,500\n2021-02-01,15,70\n")


def test_a_list_that_is_cut_says_so(load):
    with pytest.raises(DataError, match="'c24' and 5 more"):
        load(",".join(f"c{n}" for n in range(30)) + "\n" + ",".join("x" * 30))


def test_a_full_date_is_preferred_to_its_year(load):
    assert load("Year,OccurDate,Loss\n2021,2021-01-01,5\n").summary["files"][0]["columns"]["date"] == "OccurDate"


@pytest.mark.parametrize(
    ("header", "values", "noticed"),
    [
        ("count", "2 2 5", True),
        ("No. of claims", "1 3 1", True),
        ("count", "1 1 1", False),
        ("returnedFunds", "5 0 0", True),
        ("Refund policy", "a b c", False),
        ("Claim Number", "7 8 9", False),
    ],
)
def test_a_count_or_a_recovery_that_is_not_used(warned, header, values, noticed):
    rows = "".join(f"2021-01-0{n},{n}00,{value}\n" for n, value in enumerate(values.split(), 1))
    assert ("column_not_used" in warned(f"date,amount,{header}\n{rows}")) == noticed


def test_prose_is_not_taken_for_rows_and_rows_in_the_first_column_are(warned):
    prose = '"A laptop was taken.\nOn 2021-02-11, staff, and 1200 clients, were told.\n2021-03-01, later, 5 more"'
    assert not warned(f"date,amount,note\n2022-01-01,5,{prose}\n")
    assert "rows_inside_quotes" in warned('note,date,amount\n"a,2021-01-01,5\nb",2021-01-02,6\n')


def test_the_unit_scales_the_files_figures_and_not_the_configs(load):
    text = (
        "date,Loss (million),recovery,floor\n2021-01-01,2.5,0.5,0.02\n2021-01-02,0.015,0,0.01\n2021-01-03,0.011,0,0\n"
    )
    data = load(text, unit=1e6, threshold=12_000, columns={"threshold": "floor"})
    assert data.histories["all"].amounts == pytest.approx([2e6, 15_000])
    assert data.histories["all"].thresholds == pytest.approx([20_000, 12_000])
    assert "amounts_in_units" not in {notice.code for notice in data.notices}


def test_a_grouped_row_stands_for_its_losses_and_is_still_one_row(load):
    text = "date,amount,n,event_id\n2021-01-01,100,9,a\n2021-01-02,7,0,b\n"
    text += "2022-01-01,5,1,c\n2022-01-02,6,1,c\nTotal,911,,\n"
    data = load(text, columns={"count": "n"})
    assert data.histories["all"].amounts.tolist() == [100] * 9 + [11]
    assert (data.summary["used"], data.summary["left_out"]) == (3, {"totals_row": 1, "zero_count": 1})
    assert not {notice.code for notice in data.notices} & {"tied_amounts", "duplicate_rows", "total_differs"}
    with pytest.raises(DataError, match=r"'2\.5' is not a whole number"):
        load(text.replace(",9,", ",2.5,"), columns={"count": "n"})
    with pytest.raises(DataError, match="over 50,000,000 rows"):
        load(text.replace(",9,", ",9e12,"), columns={"count": "n"})


@pytest.mark.parametrize("severity", ["lognormal", "ensemble"])
def test_undated_losses_give_the_figure_that_their_dates_would(severity):
    losses, config = frame(1, 30, threshold=1e4), one_cell(1e4, severity=severity)
    dated = capital(config, losses=losses)
    config["losses"]["columns"] = {"date": "none"}
    undated = capital(config, losses=losses[["amount"]])
    assert undated["capital"] == pytest.approx(dated["capital"], rel=1e-4)
    assert undated["total"]["experience"] == {
        "worst_year": None,
        "average_year": pytest.approx(losses.amount.sum() / 10),
    }
    assert codes(undated) == codes(dated)


def test_undated_losses_in_one_column_with_a_total_and_what_they_cannot_have(load, amounts):
    undated = {"columns": {"date": "none"}}
    assert amounts("Loss\n1\n2\n3\n", **undated) == [1, 2, 3]
    assert amounts("id,Loss\n1,10\n2,20\nTotal,30\n", **undated) == [10, 20]
    with pytest.raises(DataError, match="no dates"):
        load("Loss\n1\n", threshold={"2021": 0, "2022": 1}, **undated)
    with pytest.raises(opcap.ConfigError, match="need the period"):
        opcap.fit({"losses": undated}, losses=pd.DataFrame({"amount": [1]}))


def test_months_and_years_among_full_dates(load):
    days = ["2021-03-04", "2021-05-06", "2023-01-31", "2021-04", "05/2022", "March 2023", "2022", "2022-00-00"]
    text = "date,amount\n" + "".join(f"{day},{n}\n" for n, day in enumerate(days, 1))
    history = load(text).histories["all"]
    assert history.counts.tolist() == [3, 3, 2]
    assert history.times[3:6] == pytest.approx([2021 + 3.5 / 12, 2022 + 4.5 / 12, 2023 + 2.5 / 12], abs=0.01)
    assert len(load(text, period=["2021-04-20", "2023-03-02"]).histories["all"]) == 7
    with pytest.raises(DataError, match="line 5 is dated only by month"):
        load(text, threshold={"2021": 0, "2021-04-10": 1})


def spread(first, last, count):
    days = np.linspace(date.fromisoformat(first).toordinal(), date.fromisoformat(last).toordinal(), count)
    return "".join(f"{date.fromordinal(int(day))},{n + 1}\n" for n, day in enumerate(days))


def test_stray_dates_and_empty_years_are_named_and_rare_losses_are_not(warned):
    body = spread("2021-01-05", "2023-12-20", 60)
    assert (
        "2 losses dated 1970-01-01"
        in warned(f"date,amount\n1970-01-01,.5\n1970-01-01,.7\n{body}", period=None)["dates_suspected"]
    )
    holed = "date,amount\n" + spread("2021-01-05", "2021-12-20", 40) + spread("2023-01-05", "2023-12-20", 41)
    assert "between 2021-12-20 and 2023-01-05" in warned(holed)["dates_suspected"]
    assert not warned("date,amount\n2021-02-01,1\n2021-03-01,2\n2023-11-01,3\n")


def test_long_ids_with_a_null_stay_apart(load, tmp_path):
    ids = pd.array([2**62 + 1, 2**62 + 2, None, 2**62 + 1], dtype="Int64")
    losses = pd.DataFrame({"date": "2021-01-01", "amount": [1.0, 2, 4, 8], "event_id": ids})
    pa, pq = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    pq.write_table(pa.Table.from_pandas(losses).replace_schema_metadata(), tmp_path / "a.parquet")
    for data in (load(file="a.parquet"), load(frame=losses)):
        assert data.histories["all"].amounts.tolist() == [9, 2, 4]
    with pytest.raises(DataError, match="too long to be exact"):
        load(frame=losses.astype({"event_id": float}))


def test_an_unused_parquet_column_cannot_stop_the_run(load, tmp_path):
    pa, pq = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    end, zoned = 253402300799, pa.timestamp("s", "Asia/Tokyo")
    columns = {
        "date": pa.array([1640962800] * 2, zoned),  # New Year's Day 2022 in Tokyo, and still 2021 in London
        "amount": [5.0, 5.0],
        "valid_to": pa.array([end, None], zoned),
        "far": pa.array([2**31 - 1, 0], pa.date32()),
        "tags": [["a"], []],
        "more": [{"a": 1}, None],
        "nowhere": pa.array([0, 1], pa.timestamp("s", "No/Where")),
    }
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    assert load(file="a.parquet").histories["all"].counts.tolist() == [0, 2, 0]
    valid_to = pd.Series(np.array([end, 0], "datetime64[s]")).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    assert load(frame=pd.DataFrame({"date": "2021-01-01", "amount": [1, 2], "valid_to": valid_to})).summary["used"] == 2


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(("limit", "says"), [("ROWS", "rows"), ("FILE_BYTES", "GB")])
def test_a_file_past_a_limit_is_refused_before_it_is_parsed(load, monkeypatch, packed, limit, says):
    content = b"date,amount\n" + b"2021-01-01,5\n" * 5000
    monkeypatch.setattr(limits, limit, 1000)
    monkeypatch.setattr(sources, "read_delimited", None)
    with pytest.raises(DataError, match=says):
        load(gzip.compress(content) if packed else content)


def test_a_gzip_too_large_to_keep_while_counting_is_still_read(load, monkeypatch):
    monkeypatch.setattr(sources, "_KEPT_WHILE_COUNTING", 10)
    assert load(gzip.compress(b"date,amount\n2021-01-01,5\n")).summary["used_amount"] == 5


@pytest.mark.parametrize("fast_from", [0, 10**9])
def test_both_readers_take_a_huge_field_and_refuse_true(load, monkeypatch, fast_from):
    monkeypatch.setattr(delimited, "FAST_FROM_BYTES", fast_from)
    assert load("date,amount,note\n2021-01-01,5," + "x" * 200_000 + "\n2021-01-02,6,y\n").summary["used_amount"] == 11
    with pytest.raises(DataError, match="'True' is not an amount"):
        load("date,amount\n2021-01-01,True\n2021-01-02,False\n")


def test_an_error_value_is_no_label_where_labels_decide(load):
    text = "date,amount,unit,event_id\n2021-01-01,1,#REF!,#N/A\n2021-01-02,2,a,#N/A\n"
    assert load(text).summary["losses"] == 2
    with pytest.raises(DataError, match="line 2, column 'unit': '#REF!' is a spreadsheet's error"):
        load(text, split_by=["unit"])
    with pytest.raises(DataError, match="column 'event_id': '#VALUE!'"):
        load(text.replace("#N/A", "#VALUE!"))
