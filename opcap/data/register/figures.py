"""A register's figures as workshops write them: `250.000 €`, `5m`, `5%`, `1 in 20`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from opcap.config.register import RegisterFile
from opcap.data.amounts import read_amounts
from opcap.data.currencies import conversion, currency_in, resolve
from opcap.data.register.headers import AMOUNTS, FIGURES
from opcap.data.sheet import Sheet, as_column, as_text, error_in, shown
from opcap.errors import DataError

_SCALES = {"k": 1e3, "thousand": 1e3, "m": 1e6, "mn": 1e6, "mio": 1e6, "million": 1e6, "bn": 1e9, "billion": 1e9}
_SCALED = re.compile(rf"(.*\d) ?({'|'.join(_SCALES)})\b\.?(.*)", re.IGNORECASE)
_ONE_IN = re.compile(r"(?:(?:1|one|once)[ -]?(?:in|every|:)[ -]?)?(.*?)(?:[ -]?(year|yr|event)s?)?", re.IGNORECASE)
_COUNTED_IN = {"once_in": "years", "severe_one_in": "events"}
_NOTHING = ("", "-", "–", "—", "n/a")


@dataclass(eq=False)
class Figures:
    """By row: what each states, by role, and what cannot be read."""

    values: list[dict[str, float]]
    faults: dict[int, list[str]] = field(default_factory=dict)
    decimal: str | None = None
    currencies: tuple[str, ...] = ()  # that the amounts are marked with


@dataclass(frozen=True)
class _Entry:
    row: int
    role: str
    place: str
    written: Any
    number: Any  # without the words around it
    factor: float | None = None  # that those words stand for


def read_figures(sheet: Sheet, roles: Mapping[str, int], settings: RegisterFile, currency: str | None) -> Figures:
    """One decimal mark holds for the whole table, so `0,5` in one column settles `250.000` in another."""
    figures, entries = Figures([{} for _ in range(len(sheet))]), []
    for row in range(len(sheet)):
        for role in (role for role in FIGURES if role in roles):
            written, place = sheet.columns[roles[role]][row], place_of(sheet, row, roles[role])
            if as_text(written).casefold() not in _NOTHING:
                try:
                    entries.append(_Entry(row, role, place, written, *_without_words(role, written, settings)))
                except ValueError as error:
                    figures.faults.setdefault(row, []).append(f"{place}: {error}.")
    if not entries:
        return figures
    read = read_amounts(as_column([entry.number for entry in entries]), lambda at: entries[at].place, settings.decimal)
    marks = [""] * len(entries) if read.currency is None else list(read.currency)
    codes = {
        entry.place: resolve(mark, currency, settings.rates)
        for entry, beside in zip(entries, marks, strict=True)
        if entry.role in AMOUNTS and (mark := beside or currency_in(sheet.headers[roles[entry.role]]))
    }
    rates = conversion({code: place for place, code in reversed(codes.items())}, currency, settings.rates)
    percent = _percent_factor(sheet, roles, entries, read.values.tolist())
    for entry, value, mark in zip(entries, read.values.tolist(), marks, strict=True):
        if np.isnan(value) or (mark and entry.role not in AMOUNTS):
            why = error_in(entry.written) or f"{shown(entry.written)} is not a number. Write one, or leave it blank"
            figures.faults.setdefault(entry.row, []).append(f"{entry.place}: {why}.")
        elif entry.role in AMOUNTS:
            rate = rates[codes[entry.place]] if entry.place in codes else 1.0
            figures.values[entry.row][entry.role] = value * (entry.factor or settings.unit or 1.0) * rate
        else:
            usual_factor = percent if entry.role == "probability" else 1.0
            figures.values[entry.row][entry.role] = value * (entry.factor or usual_factor)
    figures.decimal, figures.currencies = read.decimal, tuple(rates)
    return figures


def place_of(sheet: Sheet, row: int, column: int) -> str:
    return f"{sheet.place(row)}, column {shown(sheet.headers[column])}"


def _without_words(role: str, written: Any, settings: RegisterFile) -> tuple[Any, float | None]:
    """The number, and the factor that its words stand for."""
    if not isinstance(written, str):
        return written, None
    text = " ".join(written.split())
    if text.endswith("%"):
        if role != "probability":
            raise ValueError(f"{shown(text)} is a percentage, which only `probability` takes")
        return text.removesuffix("%"), 0.01
    if role in _COUNTED_IN and (found := _ONE_IN.fullmatch(text)):
        word, wanted = (found[2] or "").lower(), _COUNTED_IN[role]
        if word and (word == "event") != (wanted == "events"):
            raise ValueError(
                f"{shown(text)} does not count {wanted}. `once_in` is the years between events, and `severe_one_in` "
                "the events among which one is severe"
            )
        return found[1], None
    if role in AMOUNTS and (found := _SCALED.fullmatch(text)):
        if settings.unit:
            raise ValueError(f"{shown(text)} has a scale of its own, and the config a `unit`. Keep one of them")
        return found[1] + found[3], _SCALES[found[2].lower()]
    return text, None


def _percent_factor(sheet: Sheet, roles: Mapping[str, int], entries: list[_Entry], values: list[float]) -> float:
    """For probabilities with no sign of their own, under a header that has one."""
    bare = [(entry, value) for entry, value in zip(entries, values, strict=True) if entry.role == "probability"]
    bare = [(entry, value) for entry, value in bare if entry.factor is None and value > 0]
    if not bare or not re.search(r"%|percent", sheet.headers[roles["probability"]], re.IGNORECASE):
        return 1.0
    if any(value > 1 for _, value in bare):
        return 0.01
    entry, value = bare[0]
    raise DataError(
        f"{entry.place}: {value:g} may be {value:g}% or {100 * value:g}%. If it is the second, take the % out of the "
        "header; if the first, write it with its sign."
    )
