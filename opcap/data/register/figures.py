"""A register's figures as workshops write them: `250.000 €`, `5m`, `5%`, `1 in 20`, `2 a month`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from opcap.config.register import RegisterFile
from opcap.data.formats.sheet import Formatted, Sheet, as_column, as_text, error_in, shown
from opcap.data.register.headers import AMOUNTS, FIGURES
from opcap.data.values.amounts import Amounts, read_amounts
from opcap.data.values.currencies import conversion, meanings, resolve
from opcap.data.values.remarks import Qualifiers, read_words
from opcap.data.values.units import Units
from opcap.messages.errors import DataError
from opcap.numeric.arrays import Floats

# A number, with any "1 in" before it and any words after.
_IN_WORDS = re.compile(r"((?:1|one|once)[ -]?(?:in|every|:|/)[ -]?)?(\d(?:[\d.,' ]*\d)?)[ -]?(%|[^\d\s.,].*)?", re.I)
_COUNT_WORDS = frozenset(("times", "time", "x", "events", "event"))
_NOTHING = ("", "-", "–", "—", "n/a")


@dataclass(eq=False)
class StatedFigures:
    """The figures that each row states, by role, and the faults of those that cannot be read."""

    values: list[dict[str, float]]
    faults: dict[int, list[str]] = field(default_factory=dict)
    decimal: str | None = None
    currencies: tuple[str, ...] = ()  # that the amounts are marked with

    def add_fault(self, row: int, place: str, why: str) -> None:
        self.faults.setdefault(row, []).append(f"{place}: {why}.")


@dataclass(frozen=True)
class _Entry:
    row: int
    role: str
    place: str
    written: Any
    number: Any  # without the words around it, unless it is an amount
    said: Qualifiers  # by those words


def read_figures(
    sheet: Sheet,
    roles: Mapping[str, int],
    headers: Mapping[str, Qualifiers],
    units: Units,
    settings: RegisterFile,
    currency: str | None,
) -> StatedFigures:
    """Read each row's figures, with frequencies for one year and amounts in the config's currency.

    One decimal mark holds for the whole table, so `0,5` in one column settles `250.000` in another.
    """
    figures, entries = StatedFigures([{} for _ in range(len(sheet))]), []
    for row in range(len(sheet)):
        for role in (role for role in FIGURES if role in roles):
            written, place = sheet.columns[roles[role]][row], place_of(sheet, row, roles[role])
            if as_text(written).casefold() not in _NOTHING:
                try:
                    entries.append(_Entry(row, role, place, written, *_without_words(role, written, headers[role])))
                except ValueError as error:
                    figures.add_fault(row, place, str(error))
    if not entries:
        return figures
    read = read_amounts(as_column([entry.number for entry in entries]), lambda at: entries[at].place, settings.decimal)
    marks = [""] * len(entries) if read.currency is None else list(read.currency)
    codes = {
        entry.place: resolve(mark, currency, settings.rates)
        for entry, beside in zip(entries, marks, strict=True)
        if entry.role in AMOUNTS
        and (mark := _currency(sheet, roles, entry, beside or headers[entry.role].currency, units))
    }
    rates = conversion({code: place for place, code in reversed(codes.items())}, currency, settings.rates)
    scaled = _scaled(sheet, roles, entries, read, units).tolist()
    in_percent = {
        role
        for role in ("rate", "probability")
        if role in roles and _is_in_percent(role, headers[role], entries, scaled)
    }
    for at, (entry, value, mark) in enumerate(zip(entries, scaled, marks, strict=True)):
        has_scale = read.scales is not None and not np.isnan(read.scales[at])
        if np.isnan(value) or ((mark or has_scale) and entry.role not in AMOUNTS):
            why = error_in(entry.written) or f"{shown(entry.written)} is not a number. Write one, or leave it blank"
            figures.add_fault(entry.row, entry.place, why)
        elif entry.role in AMOUNTS:
            figures.values[entry.row][entry.role] = value * (rates[codes[entry.place]] if entry.place in codes else 1)
        else:
            header = replace(headers[entry.role], is_percent=entry.role in in_percent)
            figures.values[entry.row][entry.role] = _for_a_year(entry.role, value, entry.said, header)
    for stated in figures.values:
        _count_severe_in_events(stated, headers)
    figures.decimal, figures.currencies = read.decimal, tuple(rates)
    return figures


def place_of(sheet: Sheet, row: int, column: int) -> str:
    return f"{sheet.place(row)}, column {shown(sheet.headers[column])}"


def _without_words(role: str, written: Any, header: Qualifiers) -> tuple[Any, Qualifiers]:
    """Return the number, and what the words around it say."""
    text = " ".join(str(written).split()) if isinstance(written, str | Formatted) else ""
    if text.endswith("%"):
        if role != "probability" and not header.is_percent:
            raise ValueError(f"{shown(text)} is a percentage, which only `probability` takes")
        number = 100 * written.value if isinstance(written, Formatted) else text.removesuffix("%")
        return number, Qualifiers(is_percent=True)
    found = _IN_WORDS.fullmatch(text) if isinstance(written, str) and role not in AMOUNTS else None
    if not found or not (found[1] or found[3]) or re.fullmatch(r"[eE][-+]?\d+", found[3] or ""):
        return written, Qualifiers()
    said = replace(read_words(found[3] or ""), is_one_in=bool(found[1]))
    counts_events, wanted = (
        bool(said.words) and not said.years,
        "events" if role == "severe_one_in" and not header.years else "years",
    )
    if not _COUNT_WORDS.issuperset(said.words) or said != Qualifiers(
        said.words, years=said.years, is_one_in=said.is_one_in
    ):
        return written, Qualifiers()
    if (
        (role in ("once_in", "severe_one_in") or said.is_one_in)
        and (counts_events or said.years)
        and counts_events != (wanted == "events")
    ):
        raise ValueError(
            f"{shown(text)} does not count {wanted}. `once_in` is the years between events, and `severe_one_in` the "
            "events among which one is severe"
        )
    if role == "probability" and said.years not in (None, 1.0):
        raise ValueError(f"{shown(text)} is no chance for a year. Write one, such as 5% or 1 in 20")
    return found[2], said


def _for_a_year(role: str, value: float, cell: Qualifiers, header: Qualifiers) -> float:
    """Return a rate or a probability for one year, or a time in years. A cell's own words go before its header's."""
    years = cell.years or header.years or 1.0
    if role in ("once_in", "severe_one_in"):
        return value * years
    if cell.is_one_in or (header.is_one_in and not cell.is_percent and not cell.years):
        value = 1 / value if value else np.inf
    elif cell.is_percent or (header.is_percent and not cell.years):
        value /= 100
    if role == "rate":
        return value / years
    return 1 - (1 - value) ** (1 / years) if years != 1 and value <= 1 else value


def _count_severe_in_events(stated: dict[str, float], headers: Mapping[str, Qualifiers]) -> None:
    """Restate the rarity of a severe loss as one in so many events, in place.

    A severe loss that comes once in T years, among r events a year, is one event in r T.
    """
    rarity = headers.get("severe_one_in") or headers.get("severe")
    if not rarity or "severe" not in stated:
        return
    if "severe_one_in" not in headers and (rarity.level or rarity.one_in):
        stated["severe_one_in"] = 1 / (1 - rarity.level) if rarity.level else (rarity.one_in or 0) * (rarity.years or 1)
    if rarity.years and rarity.is_one_in | ("severe_one_in" in headers) and "severe_one_in" in stated:
        yearly = stated.get("rate") or stated.get("probability") or 1 / (stated.get("once_in") or 1)
        stated["severe_one_in"] *= yearly


def _scaled(sheet: Sheet, roles: Mapping[str, int], entries: list[_Entry], read: Amounts, units: Units) -> Floats:
    """Return the entries' numbers, with every amount in whole units of its currency."""
    values, rows = read.values.copy(), np.array([entry.row for entry in entries])
    for role in (role for role in AMOUNTS if role in roles):
        own = np.flatnonzero([entry.role == role for entry in entries])
        numbers, scales = np.full((2, len(sheet)), np.nan)
        numbers[rows[own]], scales[rows[own]] = values[own], np.nan if read.scales is None else read.scales[own]
        column = Amounts(numbers, np.isnan(numbers), scales=scales)
        factors = units.factors(column, roles[role], partial(place_of, sheet, column=roles[role]))
        values[own] = (numbers * factors * (units.unit or 1.0))[rows[own]]
    return values


def _currency(sheet: Sheet, roles: Mapping[str, int], entry: _Entry, own: str, units: Units) -> str:
    """Return an amount's currency, from its own sign or header, or its row, or a title. The first two must agree."""
    of_row = units.column.currencies[entry.row] if units.column else ""
    if "currency" in roles and not (units.column and units.column.index == roles["currency"]):
        of_row = as_text(sheet.columns[roles["currency"]][entry.row]) or of_row
    if own and of_row and not set(meanings(own)) & set(meanings(of_row)):
        raise DataError(f"{entry.place} is in {own}, but the row says {of_row} elsewhere. Correct the file.")
    return str(of_row or own or units.currency)


def _is_in_percent(role: str, header: Qualifiers, entries: list[_Entry], values: list[float]) -> bool:
    """Return whether the numbers with no sign of their own are percentages, as their header may say."""
    bare = [(entry, value) for entry, value in zip(entries, values, strict=True) if entry.role == role]
    bare = [(entry, value) for entry, value in bare if entry.said == Qualifiers() and value > 0]
    if not bare or not header.is_percent or any(value > 1 for _, value in bare):
        return header.is_percent
    entry, value = bare[0]
    raise DataError(
        f"{entry.place}: {value:g} may be {value:g}% or {100 * value:g}%. If it is the second, take the % out of the "
        "header; if the first, write it with its sign."
    )
