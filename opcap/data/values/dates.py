"""Reads a column of dates, deciding once for the whole column whether the day or the month comes first.

A date is the day as written: the time and the offset of a timestamp are not used.
"""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from opcap.config.loss_file import FIRST_YEAR, LAST_YEAR
from opcap.data.formats.sheet import Column, as_column, as_text, distinct, first_example
from opcap.messages.errors import DataError
from opcap.numeric.arrays import Flags, Ints

NO_DAY = 0  # days are counted as `date.toordinal` counts them, from 1
_EXCEL_ZERO = date(1899, 12, 30).toordinal()

_DAYS_TO_1904 = 1462
_YEAR_AND_A_HALF = 548  # days: a bare year stands in the middle of itself
_MONTH_NAMES = (
    "january januar janner janvier janv enero ene gennaio gen januari",
    "february februar fevrier fevr fev febrero febbraio februari",
    "march marz maerz mrz mars marzo maart mrt",
    "april avril avr abril abr aprile",
    "may mai mayo maggio mag mei",
    "june juni juin junio giugno giu",
    "july juli juillet juil julio luglio lug",
    "august aout agosto ago augustus",
    "september sept septembre septiembre settembre set",
    "october oktober okt octobre octubre ottobre ott",
    "november novembre noviembre",
    "december dezember dez decembre diciembre dicembre dic",
)
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES, 1) for name in (names[:3], *names.split())}
_PLAIN_ISO = re.compile(r"(\d{4})-(\d\d)-(?!00)(\d\d)")
_TIME = re.compile(
    r"(?:t|,? (?:at )?)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)?"
    r" ?(?:[a-z]{1,4})? ?(?:[-+]\d\d?(?::?\d\d)?)?$|(?<=\d)(?:z|\+\d\d:\d\d|t\d{6}z?)$"
)
_ISO_STAMP = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:?\d\d)?")
_TWO_PARTS = re.compile(r"\d{4}[-/]\d\d")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_NUMERIC = re.compile(r"(\d{4}|\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d{4}|\d\d?)\.?")


class _Reading(NamedTuple):
    kind: str
    day_first: int = NO_DAY
    month_first: int = NO_DAY
    year_first: int = NO_DAY  # only where the year has two digits


@dataclass(frozen=True, eq=False)
class Dates:
    days: Ints  # NO_DAY where unreadable; the first of July for a bare year, and the 15th for a bare month
    bare_year: Flags
    bare_month: Flags
    convention: str


def read_dates(column: Column, place: Callable[[int], str], date_format: str | None, from_1904: bool = False) -> Dates:
    """Read a column as dates, under one convention. Raise a DataError if the values conflict or leave it open.

    `from_1904` is a workbook's own date system, in which the same day has a lower serial number.
    """
    codes, values = _distinct_days(column)
    readings = _fiscal_years(values) or [_read(value, date_format) for value in values]
    kinds = np.array([reading.kind for reading in readings], dtype=str)
    day_first, month_first, year_first = np.array([r[1:] for r in readings], dtype=np.int64).reshape(-1, 3).T
    example = partial(first_example, column, codes, place)
    readable = (day_first != NO_DAY) | (month_first != NO_DAY) | (year_first != NO_DAY)
    rows = np.bincount(codes, minlength=len(values)) * readable
    if from_1904:
        later = _DAYS_TO_1904 * (kinds == "Excel serials")
        day_first, month_first = day_first + later, month_first + later
    family = _credible(kinds, np.maximum(day_first, month_first), rows)
    days, order = day_first, "day first"
    if (numeric := family & readable & (kinds == "numeric")).any():
        _refuse_year_first(numeric, np.maximum(day_first, month_first), year_first, example)
        if _month_comes_first(numeric, day_first, month_first, example):
            days, order = month_first, "month first"
        _refuse_half_converted(days, numeric, readable & (kinds == "date cells"), example)
    found = sorted({order if kind == "numeric" else kind for kind in kinds[family & readable].tolist()})
    bare_year, bare_month = (_for_rows(family & (kinds == kind), codes) for kind in ("years", "months"))
    return Dates(np.where(family, days, NO_DAY)[codes], bare_year, bare_month, ", ".join(found))


def year_in(title: str) -> str:
    """Return the one year, or fiscal year, that a sheet's title names, or else an empty text."""
    found = re.findall(r"(?<!\d)(?:fy ?\d\d(?:[-_/]\d\d)?|(?:19|20)\d\d(?:[-_/](?:20)?\d\d)?)(?!\d)", title.lower())
    return found[0].replace("_", "-") if len(found) == 1 and _read(found[0].replace("_", "-"), None).day_first else ""


def kind_of_date(value: Any) -> str:
    """Return how a value is written, if it can be a date: `years`, `Excel serials`, or one of the written kinds."""
    reading = _read(value, None)
    return reading.kind if any(reading[1:]) else ""


def _fiscal_years(values: list[Any]) -> list[_Reading] | None:
    """Read the values with those like 2010-11 as fiscal years, or return None if they are not.

    2010-11 is a month, unless it stands among 2011-12 and others that all name two years in a row.
    """
    texts = (value.strip() if isinstance(value, str) else "" for value in values)
    spans = {index: _fiscal_year(text) for index, text in enumerate(texts) if _TWO_PARTS.fullmatch(text)}
    if len(spans) < 2 or not all(spans.values()):
        return None
    return [spans.get(index) or _read(value, None) for index, value in enumerate(values)]


def _fiscal_year(text: str) -> _Reading | None:
    """Read FY23, FY2022/23 or 2022-2023 as the year in which it ends."""
    found = re.fullmatch(r"(fy|fiscal(?: year)?)?[ '-]?(\d{4}|\d\d)(?: ?[-/] ?(\d{4}|\d\d))?", text)
    if not found or not (found[1] or (found[3] and len(found[2]) == 4)):
        return None
    last = _year(found[2]) + bool(found[3])
    return _one("years", _day(last, 7, 1)) if not found[3] or str(last).endswith(found[3]) else None


def _for_rows(flags: Flags, codes: Ints) -> Flags:
    return flags[codes] if flags.any() else np.broadcast_to(False, len(codes))


def _credible(kinds: Column, days: Ints, rows: Ints) -> Flags:
    """Flag the values of the commonest of three families: bare years, serials and written dates.

    A stray number among dates is more likely an amount in the wrong column than a year or a serial. A bare year is
    believed all the same if it lies within a year of the other dates, and a written date among bare years always.
    """
    years, serials = kinds == "years", kinds == "Excel serials"
    written = ~years & ~serials
    family = max((years, serials, written), key=lambda members: rows[members].sum())
    if family is years:
        return np.asarray(years | written)
    known = days[family & (rows > 0)]
    near = (days >= known.min() - _YEAR_AND_A_HALF) & (days <= known.max() + _YEAR_AND_A_HALF) if len(known) else False
    return np.asarray(family | (years & near))


def _distinct_days(column: Column) -> tuple[Ints, list[Any]]:
    if column.dtype.kind == "M":
        return distinct(column.astype("datetime64[D]").astype("datetime64[s]"))
    if len(column) and isinstance(column[0], str) and _ISO_STAMP.fullmatch(column[0]):
        is_stamp = _ISO_STAMP.fullmatch
        column = as_column([text[:10] if isinstance(text, str) and is_stamp(text) else text for text in column])
    return distinct(column)


def _month_comes_first(numeric: Flags, day_first: Ints, month_first: Ints, example: Callable[[Flags], str]) -> bool:
    only_day = numeric & (day_first != NO_DAY) & (month_first == NO_DAY)
    only_month = numeric & (month_first != NO_DAY) & (day_first == NO_DAY)
    cure = '`date_format: "%d/%m/%Y"` or `date_format: "%m/%d/%Y"`'
    if only_day.any() and only_month.any():
        raise DataError(
            f"The dates mix two conventions.\n  {example(only_day)} has the day first\n"
            f"  {example(only_month)} has the month first\n"
            f"Correct the file, or set {cure} to make the others unreadable rows."
        )
    differ = numeric & (day_first != month_first)
    if differ.any() and not only_day.any() and not only_month.any():
        one, other = (date.fromordinal(days[differ.argmax()]) for days in (day_first, month_first))
        raise DataError(f"{example(differ)} may be {one} or {other}, and no date in the column settles it. Set {cure}.")
    return bool(only_month.any())


def _refuse_year_first(numeric: Flags, year_last: Ints, year_first: Ints, example: Callable[[Flags], str]) -> None:
    """Raise a DataError if dates with two-digit years may well have the year first.

    Nearly any 13/01/21 could be 2013-01-21 too. It is in doubt when that puts the losses closer together.
    """
    first, last = year_first[numeric], year_last[numeric]
    if (first != NO_DAY).mean() > 0.9 and (
        (last == NO_DAY).all() or np.ptp(first[first != NO_DAY]) < np.ptp(last[last != NO_DAY])
    ):
        raise DataError(
            f'{example(numeric)} may have its year first or last. Set `date_format`, such as "%y-%m-%d" or "%d/%m/%y".'
        )


def _refuse_half_converted(days: Ints, text: Flags, cells: Flags, example: Callable[[Flags], str]) -> None:
    """Raise a DataError if just the dates after the 12th of a month are text, and the others are date cells.

    A spreadsheet in the wrong locale swaps day and month where it can, and leaves the other dates as text.
    """
    if cells.sum() >= 3:
        day_of_month = np.array([date.fromordinal(max(day, 1)).day for day in days.tolist()])
        if (day_of_month[cells] <= 12).all() and (day_of_month[text] > 12).all():
            raise DataError(
                f"{example(text)} is text, like every date after the 12th, while the others are date cells. The "
                "spreadsheet has probably swapped their days and months. Import the dates again, or, if they are "
                "right, set `date_format`."
            )


def _day(year: int, month: int, day: int) -> int:
    try:
        return date(year, month, day).toordinal() if FIRST_YEAR <= year <= LAST_YEAR else NO_DAY
    except (ValueError, OverflowError):
        return NO_DAY


def _year(text: str) -> int:
    return int(text) if len(text) != 2 else int(text) + (2000 if int(text) < 69 else 1900)


def _one(kind: str, day: int) -> _Reading:
    return _Reading(kind, day, day)


def _read(value: Any, date_format: str | None) -> _Reading:
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[D]").item()
    if isinstance(value, date) and as_text(value):
        return _one("date cells", _day(value.year, value.month, value.day))
    text = as_text(value).removeprefix("'").removeprefix('="').removesuffix('"')
    if len(text) > 80:
        return _Reading("")
    if date_format is None and (iso := _PLAIN_ISO.fullmatch(text)):  # the commonest form, spared the trials below
        return _one("ISO", _day(int(iso[1]), int(iso[2]), int(iso[3])))
    plain = _TIME.sub("", _fold(text))
    if date_format is not None:
        return _as_formatted(text, plain, date_format)
    if re.fullmatch(r"\d{4}(\.0+)?", plain):
        return _one("years", _day(int(plain[:4]), 7, 1))
    if re.fullmatch(r"[1-7]\d{4}([.,]\d+)?", plain):
        return _one("Excel serials", _EXCEL_ZERO + int(plain[:5]))
    if re.fullmatch(r"\d{8}(\d{6})?", plain):
        return _one("ISO", _day(int(plain[:4]), int(plain[4:6]), int(plain[6:8])))
    if re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])", plain):
        return _one("months", _day(int(plain[:4]), int(plain[4:]), 15))
    if (rough := _partial(plain)) and rough.day_first:
        return rough
    if whole_year := _fiscal_year(plain) or rough:
        return whole_year
    plain = _WEEKDAY.sub("", plain)
    if parts := _NUMERIC.fullmatch(plain):
        a, _, b, c = parts.groups()
        if len(a) == 4:
            return _one("ISO", _day(int(a), int(b), int(c)))
        short = _day(_year(a), int(b), int(c)) if len(a) == len(c) == 2 else NO_DAY
        return _Reading("numeric", _day(_year(c), int(b), int(a)), _day(_year(c), int(a), int(b)), short)
    return _one("month names", _with_month_name(plain))


def _partial(text: str) -> _Reading | None:
    """Read a month of a year: 2021-03, 03/2021, March 2021, or 2021-03-00 with zeros for what is not known."""
    if found := re.fullmatch(r"(\d{4})[-/](\d\d?)(?:[-/]00)?", text):
        year, month = int(found[1]), int(found[2])
    elif found := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):
        year, month = int(found[2]), int(found[1])
    elif (found := re.fullmatch(r"([^\W\d]+)[-/., ]+(\d{4})", text)) and found[1] in _MONTHS:
        year, month = int(found[2]), _MONTHS[found[1]]
    else:
        return None
    return _one("months", _day(year, month, 15)) if month else _one("years", _day(year, 7, 1))


def _fold(text: str) -> str:
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", re.sub("[‐‑–−]", "-", text))
        text = "".join(letter for letter in letters if unicodedata.category(letter) not in ("Mn", "Cf"))
    return " ".join(text.lower().split())


def _with_month_name(text: str) -> int:
    parts = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de)\b", " ", text))
    numbers = [part for part in parts if part.isdecimal()]
    months = [_MONTHS[part] for part in parts if part in _MONTHS]
    if len(parts) != 3 or len(numbers) != 2 or len(months) != 1:
        return NO_DAY
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return _day(_year(year), months[0], int(day))


def _as_formatted(text: str, plain: str, date_format: str) -> _Reading:
    """Read a date by the config's `date_format`.

    The format fixes the order of the parts. Which mark stands between them, and a time after them, are free.
    """
    marks = str.maketrans("-.", "//")
    for candidate, pattern in ((text, date_format), (plain.translate(marks), date_format.translate(marks))):
        try:
            moment = datetime.strptime(candidate, pattern)
        except ValueError:
            continue
        if not re.search("%[bBjm]", date_format):
            return _one("years", _day(moment.year, 7, 1))
        if not re.search("%[dj]", date_format):
            return _one("months", _day(moment.year, moment.month, 15))
        return _one(date_format, _day(moment.year, moment.month, moment.day))
    if re.fullmatch(r"\d{4}-\d\d-\d\d", plain) and not date_format.startswith("%Y"):  # another file in the list
        return _one("ISO", _day(int(plain[:4]), int(plain[5:7]), int(plain[8:])))
    if re.fullmatch(r"\d{4}", plain):
        return _one("years", _day(int(plain), 7, 1))
    return _partial(plain) or _Reading("")
