"""Losses written in random conventions read back as they were, by the fast reader and by the careful one."""

import calendar
import csv
import io
import tempfile
from datetime import date
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opcap.config.loss_file import LossFile
from opcap.data.cells import CellRule, load_cells
from opcap.data.formats import delimited
from opcap.messages.errors import DataError

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=80)
LOSSES = st.lists(st.tuples(st.dates(date(2016, 1, 1), date(2025, 12, 31)), st.integers(1, 10**12)), max_size=8)
DATE_WRITERS = [
    *(
        lambda day, form=form: day.strftime(form)
        for form in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y 17:30", "%d-%b-%y", "%B %d, %Y", "%Y%m%d")
    ),
    lambda day: f"{day}T23:30:00-05:00",
    lambda day: f"{day.month}/{day.day}/{day.year}",
    lambda day: str((day - date(1900, 1, 1)).days + 2),
]
MARKS = [("", "."), (",", "."), (" ", "."), ("'", "."), ("", ","), (".", ","), ("\xa0", ","), ("’", ",")]


def read(content: bytes, fast: bool, split_by=(), **keys):
    with tempfile.TemporaryDirectory() as folder, patch.object(delimited, "FAST_FROM_BYTES", 1 if fast else 10**9):
        Path(folder, "a.csv").write_bytes(content)
        file = LossFile(file="a.csv", period=[2016, 2025], threshold=0, min_losses=1, **keys)
        return load_cells(
            file, [] if split_by else [CellRule("all", "rest")], split_by, folder=Path(folder), currency=None
        )


def write(rows, delimiter, **dialect):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, **dialect).writerows(rows)
    return text.getvalue()


@SEEDED
@given(
    losses=LOSSES,
    write_date=st.sampled_from(DATE_WRITERS),
    marks=st.sampled_from(MARKS),
    money=st.sampled_from(["{}", "€{}", "{} €", "EUR {}", " {} "]),
    delimiter=st.sampled_from(",;\t|"),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    header=st.sampled_from([("date", "amount"), ("EVENT DATE", "Gross_Loss"), ("Datum", "Loss Amount (EUR)")]),
    titles=st.sampled_from([[], [["Loss register"], []], [["Exported", "2026-01-05"], ["", ""]]]),
    total=st.booleans(),
)
def test_any_convention(losses, write_date, marks, money, delimiter, ending, quoting, encoding, header, titles, total):
    def write_amount(cents):
        return money.format(f"{cents // 100:,}".replace(",", marks[0]) + f"{marks[1]}{cents % 100:02}")

    losses = [*losses, (date(2020, 2, 29), 1)]  # the 29th shows which part is the day
    rows = [*titles, header, *((write_date(day), write_amount(cents)) for day, cents in losses)]
    rows += [("Total", write_amount(sum(cents for _, cents in losses)))] * total
    content = write(rows, delimiter, lineterminator=ending, quoting=quoting).encode(encoding)
    fast, careful = read(content, True), read(content, False)
    assert (fast.summary, fast.notices) == (careful.summary, careful.notices)
    times = [day.year + (day.timetuple().tm_yday - 0.5) / (365 + calendar.isleap(day.year)) for day, _ in losses]
    for data in (fast, careful):
        assert data.histories["all"].amounts.tolist() == [cents / 100 for _, cents in losses]
        assert data.histories["all"].times.tolist() == pytest.approx(times, abs=1e-9)
        assert data.summary["left_out"] == ({"totals_row": 1} if total else {})


@SEEDED
@given(st.lists(st.integers(1, 2_000_000), min_size=1, max_size=4), st.sampled_from(",."), st.booleans())
def test_whole_amounts_are_read_rightly_or_refused(amounts, mark, fast):
    rows = [("date", "amount"), *(("2020-01-01", f"{amount:,}".replace(",", mark)) for amount in amounts)]
    content = write(rows, ";").encode()
    if 1000 <= max(amounts) < 10**6:
        with pytest.raises(DataError, match="decimal"):
            read(content, fast)
    else:
        assert read(content, fast).histories["all"].amounts.tolist() == amounts


@settings(SEEDED, max_examples=150)
@given(
    st.lists(
        st.tuples(
            st.integers(0, 200),
            st.sampled_from([*'",\n .-x07', '""', "\n\n", ",,", "e5", "inf", "0123456789" * 2, "\t", "#", "\ufeff"]),
        ),
        max_size=3,
    )
)
def test_both_readers_agree_on_damaged_files(damage):
    body = '2020-01-01,10.5,007,"a, b"\n2020-01-02,20,7,c\n' + "2021-01-03,1.250,7,c\n2022-01-04,40.25,007,\n" * 3
    for position, text in damage:
        body = body[:position] + text + body[position:]

    def outcome(fast):
        try:
            data = read(f"date,amount,unit,note\n{body}".encode(), fast, ["unit", "note"], bad_rows="skip")
        except DataError as error:
            return str(error)
        amounts = {name: history.amounts.tolist() for name, history in data.histories.items()}
        return data.summary, amounts, [notice.code for notice in data.notices]

    assert outcome(True) == outcome(False)


FIELDS = [
    "5",
    "1.5",
    "1.250",
    "0",
    "1",
    "True",
    "false",
    "TRUE",
    "nan",
    "-inf",
    "1e3",
    "1_0",
    "0x1F",
    " 7",
    "7 ",
    "+3",
    "",
    "NA",
    "1e400",
    ".5",
    "5.",
    "1d2",
    "007",
    '"8"',
    "\u0663",
    "9" * 30,
    "x" * 140_000,
]


@settings(SEEDED, max_examples=200)
@given(
    st.lists(st.tuples(st.sampled_from(FIELDS), st.sampled_from(FIELDS)), min_size=1, max_size=3),
    st.sampled_from(["amount,code", "Zeta,code", "amount,recovery", "Fine,event_id"]),
)
def test_both_readers_agree_on_any_field(rows, header):
    content = f"date,{header}\n" + "".join(f"2021-01-0{n},{a},{b}\n" for n, (a, b) in enumerate(rows, 1))

    def outcome(fast):
        try:
            data = read(content.encode(), fast, ["code"] * ("code" in header), bad_rows="skip")
        except DataError as error:
            return str(error)
        return data.summary, {name: history.amounts.tolist() for name, history in data.histories.items()}, data.notices

    assert outcome(True) == outcome(False)


def test_a_large_clean_file_takes_the_fast_way(load):
    text = "date,amount,event_type\n" + "".join(f'2021-01-13,{n}.5,"Clients, Products"\n' for n in range(3000))
    with patch.object(delimited, "_read_carefully", side_effect=AssertionError):
        assert load(text).summary["used_amount"] == 3000**2 / 2
        with pytest.raises(DataError, match="line 3002, column 'amount': 'n/a'"):
            load(text + "2021-01-13,n/a,IF\n\n")
