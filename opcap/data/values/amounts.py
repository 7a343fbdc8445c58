"""Reads a column of amounts, deciding once for the whole column which mark is the decimal one."""

import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from opcap.data.formats.sheet import Column, Formatted, as_column, as_text, distinct, first_example
from opcap.data.values.currencies import is_currency
from opcap.data.values.remarks import scale_of
from opcap.execution import limits
from opcap.messages.errors import DataError
from opcap.numeric.arrays import Flags, Floats

_MARK = r"[^\d\s.,()+\-']+\.?"
_DECORATED = re.compile(
    rf"(?P<before>[-+(]?) ?(?P<lead>{_MARK})? ?(?P<between>[-+(]?) ?"
    rf"(?P<figures>[\d.,](?:[\d.,' ]*[\d.,])?(?:[eE][-+]?\d+)?(?:(?<=[.,])--?)?|-)"
    rf" ?(?P<after>[-)]?) ?(?P<trail>{_MARK})? ?(?P<last>[-)]?)",
    re.ASCII,
)
_SCALED = re.compile(r"(.{0,60}\d) ?([A-Za-z]+)\b\.?(\D{0,20})")
_SIGNS_WITH_A_POINT = ("$", "£", "US$")  # beside these a comma before three digits groups them, as in $10,000
_CENTS = re.compile(r"[0-9]+\.[0-9]{1,2}")
_LOOKALIKES = str.maketrans("’‘`´ʼ−–—", "'''''---", "\u200b\u200e\u200f\ufeff")


def _grammar(decimal: str, grouping: str) -> re.Pattern[str]:
    """Return the pattern of a number with these decimal and grouping marks.

    Groups have three digits, or in the Indian way two before the last three, under one kind of mark.
    """
    grouped = rf"[1-9]\d{{0,2}}([{grouping}' ])(?:\d{{3}}\1)*\d{{3}}|[1-9]\d?[{grouping}](?:\d\d[{grouping}])+\d{{3}}"
    return re.compile(rf"(?:(?:\d+|{grouped})(?:[{decimal}](?:\d*|--?))?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}


@dataclass(frozen=True, eq=False)
class Amounts:
    values: Floats  # NaN where blank or unreadable
    blank: Flags
    currency: Column | None = None  # the sign or code written beside each amount, if any has one
    decimal: str | None = None  # None where no value needed one
    scales: Floats | None = None  # that stand beside the values, as in 5m, if any do; NaN beside the others


def read_amounts(column: Column, place: Callable[[int], str], decimal: str | None, hint: str | None = None) -> Amounts:
    """Read a column as amounts, under one decimal mark. Raise a DataError if the values conflict or leave it open.

    `decimal` is the mark that the config gives. `hint` is what another column of the file showed, and settles only a
    tie.
    """
    if column.dtype.kind in "iuf":
        values = column.astype(np.float64)
        return Amounts(_in_range(values), np.isnan(values))
    if (plain := _plain(column, decimal)) is not None:
        return plain
    codes, originals = distinct(column)
    readings = [_readings(value) for value in originals]
    point = np.array([reading[0] for reading in readings], dtype=np.float64)
    comma = np.array([reading[1] for reading in readings], dtype=np.float64)
    example = partial(first_example, column, codes, place)
    marks = [reading[2] for reading in readings]
    if not hint and any(marks) and any(mark in _SIGNS_WITH_A_POINT for mark in np.array(marks)[point > comma]):
        hint = "." if not (point < comma).any() else None
    decimal = decimal or _decide(point, comma, hint, example)
    blank = np.array([not as_text(value) for value in originals], dtype=bool)
    values = _in_range(comma if decimal == "," else point)
    currency, scales = as_column(marks)[codes] if any(marks) else None, np.array([reading[3] for reading in readings])
    return Amounts(values[codes], blank[codes], currency, decimal, None if np.isnan(scales).all() else scales[codes])


def as_number(value: Any) -> float | None:
    """Read one value under either decimal mark, to tell what a column holds. Return None if it is no number."""
    return next((number for number in _readings(value)[:2] if not math.isnan(number)), None)


def _in_range(values: Floats) -> Floats:
    return np.where(np.abs(values) <= limits.AMOUNT, values, np.nan)


def _plain(column: Column, decimal: str | None) -> Amounts | None:
    """Read the column at one go if it has only digits, and perhaps points that some value shows to be decimal.

    The result is None for any other column.
    """
    try:
        text = "\n".join(column.tolist()).encode("ascii")
        if text.translate(None, b"0123456789.-\n"):
            return None
        if b"." in text:
            decimal = decimal or ("." if re.search(rb"\.(?!\d{3}(?:\n|$))|\d{4}\.", text) else None)
            if decimal != ".":
                return None
        return Amounts(_in_range(column.astype(np.float64)), np.zeros(len(column), bool), decimal=decimal)
    except (TypeError, ValueError):
        return None


def _decide(point: Floats, comma: Floats, hint: str | None, example: Callable[[Flags], str]) -> str | None:
    by_point, by_comma = ~np.isnan(point), ~np.isnan(comma)
    only_point, only_comma = by_point & ~by_comma, by_comma & ~by_point
    if only_point.any() and only_comma.any():
        raise DataError(
            f"The amounts mix two conventions.\n  {example(only_point)} has a decimal point\n"
            f"  {example(only_comma)} has a decimal comma\n"
            'Correct the file, or set `decimal: "."` or `decimal: ","` to make the others unreadable rows.'
        )
    if only_point.any() or only_comma.any():
        return "." if only_point.any() else ","
    differ = by_point & by_comma & (point != comma)
    if differ.any() and hint is None:
        first = int(differ.argmax())
        raise DataError(
            f"{example(differ)} may be {point[first]:.12g} or {comma[first]:.12g}, and no amount in the column "
            'settles it. Say which mark is the decimal one: `decimal: "."` or `decimal: ","`.'
        )
    return hint if differ.any() else None


def currency_of(value: Any) -> str:
    return _readings(value)[2]


def _readings(value: Any) -> tuple[float, float, str, float]:
    """Return the value under a decimal point and under a decimal comma, its currency and its scale. NaN is none."""
    unreadable = math.nan, math.nan, "", math.nan
    if isinstance(value, Formatted):
        return unreadable if value.is_percent else (value.value, value.value, value.currency, value.scale or math.nan)
    if not isinstance(value, str):
        if isinstance(value, bool) or not isinstance(value, int | float | Decimal | np.integer | np.floating):
            return unreadable
        number = float(str(value))  # by way of text, a huge integer is infinite instead of an exception
        return number, number, "", math.nan
    text = value.strip()
    if _CENTS.fullmatch(text):
        return float(text), math.nan, "", math.nan
    if not text.isascii():
        if any(unicodedata.category(letter) == "No" for letter in text):
            return unreadable  # a footnote such as ¹ would be normalised into a digit
        text = unicodedata.normalize("NFKC", text.translate(_LOOKALIKES))
    if text.startswith(("'", '="')):  # two ways to make a spreadsheet keep text as text
        text = text[1:].strip('"')
    scale = math.nan
    if (scaled := _SCALED.fullmatch(text)) and (word := scale_of(scaled[2])):
        text, scale = scaled[1] + scaled[3], word
    parts = _DECORATED.fullmatch(" ".join(text.split())) if len(text) < 100 else None
    if parts is None or (parts["lead"] and parts["trail"]):
        return unreadable
    signs = parts["before"] + parts["between"] + parts["after"] + parts["last"]
    mark, figures = parts["lead"] or parts["trail"] or "", parts["figures"]
    if signs not in ("", "+", "-", "()") or (mark and not is_currency(mark)):
        return unreadable
    if figures == "-":  # zero, in accounting formats
        return 0.0, 0.0, mark, math.nan
    sign = -1.0 if signs in ("-", "()") else 1.0
    return sign * _number(figures, "."), sign * _number(figures, ","), mark, scale


def _number(figures: str, decimal: str) -> float:
    if _GRAMMARS[decimal].fullmatch(figures) is None:
        return math.nan
    try:
        return float(figures.rstrip("-").translate(_TO_PYTHON[decimal]))
    except ValueError:
        return math.nan
