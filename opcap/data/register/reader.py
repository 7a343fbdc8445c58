"""Reads a register into rows, reporting every fault at once, each by its line and column."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from opcap.config.register import RegisterFile
from opcap.config.scenario_row import ScenarioRow
from opcap.config.table_file import NO_COLUMN
from opcap.data.formats.sheet import Sheet, as_text, error_in, is_blank, shown
from opcap.data.formats.sources import read_files
from opcap.data.register import asides
from opcap.data.register.figures import place_of, read_figures
from opcap.data.register.headers import (
    AMOUNTS,
    FREQUENCY_FORMS,
    SEVERITY_FORMS,
    in_words,
    register_score,
    roles_of,
    with_header,
)
from opcap.data.register.meanings import Meanings
from opcap.data.values.units import Units
from opcap.execution import limits
from opcap.messages.errors import DataError
from opcap.messages.notices import Notice
from opcap.messages.phrases import listing

EXAMPLE = "Example: "  # how the names of a new register's rows begin
_LABELS = ("name", "business_line", "event_type", "entity", "joins")
_MOST_SHOWN = 20
_MOST_ASIDES = 100  # named rows that may turn out to be totals or notes


@dataclass(frozen=True, eq=False)
class Register:
    rows: dict[str, ScenarioRow]
    files: list[dict[str, Any]]  # how each was read
    digests: dict[str, str]
    notices: tuple[Notice, ...]
    currencies: tuple[str, ...]  # that its amounts are marked with
    scale: float | None  # what its titles or headers say that an amount of 1 is worth

    @property
    def summary(self) -> dict[str, Any]:
        return {"files": self.files, "rows": len(self.rows)}


def read_register(settings: RegisterFile, folder: Path, currency: str | None) -> Register:
    sheets, digests = read_files(settings, folder, partial(register_score, settings=settings))
    if len(sheets) > len(digests):
        titles = listing((shown(sheet.how.get("sheet")) for sheet in sheets), 6)
        raise DataError(f"The register has a sheet for each year: {titles}. Choose this year's with `register.sheet`.")
    parts = [_SheetReader(with_header(sheet), settings, currency) for sheet in sheets]
    rows: dict[str, ScenarioRow] = {}
    entities: dict[str, str] = {}  # each in its first spelling
    faults = [fault for part in parts for fault in part.faults]
    for row in (row for part in parts for row in part.rows):
        if row.entity:
            row = replace(row, entity=entities.setdefault(row.entity.casefold(), row.entity))
        if (first := rows.setdefault(row.name, row)) is not row:
            faults.append(f"{row.place}: {shown(row.name)} is also the name at {first.place}. Rename one.")
    _refuse(faults)
    if not 0 < len(rows) <= limits.CELLS:
        raise DataError(f"{sheets[0].name} has {len(rows):,} scenarios. Give it from 1 to {limits.CELLS:,}, one a row.")
    notices = [notice for part in parts for notice in part.notices]
    if examples := [name for name in rows if name.startswith(EXAMPLE)]:
        message = f"The register still has the rows {listing(map(shown, examples), 3)}, which count. Delete them."
        notices.append(Notice("example_rows", message))
    currencies = tuple(dict.fromkeys(code for part in parts for code in part.figures.currencies))
    scale = parts[0].units.whole[0] if parts[0].units.whole else None
    return Register(rows, [part.account for part in parts], digests, tuple(notices), currencies, scale)


class _SheetReader:
    """One sheet's scenarios, with the faults of its rows and all that must be said of it."""

    def __init__(self, sheet: Sheet, settings: RegisterFile, currency: str | None) -> None:
        self._sheet, self._roles = sheet, roles_of(sheet, settings)
        if (count := int(np.sum(~is_blank(sheet.columns[self._roles["name"]])))) > limits.CELLS + _MOST_ASIDES:
            raise DataError(f"{sheet.name} has {count:,} scenarios. Give it from 1 to {limits.CELLS:,}, one a row.")
        notes, self._meanings = asides.foot_notes(sheet), Meanings.of(sheet, self._roles, settings)
        for note in notes.values():
            self._meanings.check_against(sheet, note)
        money = [index for role, index in self._roles.items() if role in AMOUNTS]
        self.units = Units.of(sheet, money, settings.unit, notes.values())
        self.figures = read_figures(sheet, self._roles, self._meanings.said, self.units, settings, currency)
        self._laws = asides.law_columns(sheet, self._roles, settings)
        self.rows, self.faults, self._totals = list[ScenarioRow](), list[str](), list[str]()
        for index in range(len(sheet)):
            if index not in notes:
                self._read_row(index)
        unused = sheet.unused(
            [*self._roles.values(), *self._laws, *([self.units.column.index] if self.units.column else [])]
        )
        self.notices = [*self._meanings.notices, *self.units.notices("register.unit"), *self._cautions()]
        if NO_COLUMN not in settings.columns.named().values():
            self.notices += asides.unused_figures(sheet, unused)
        columns = {role: sheet.headers[index] for role, index in self._roles.items()}
        self.account = {
            "file": sheet.name,
            **sheet.account(unused, notes.values()),
            "decimal": self.figures.decimal,
            "columns": columns,
        }

    def _read_row(self, index: int) -> None:
        sheet, roles, figures = self._sheet, self._roles, self.figures
        labels = {
            role: " ".join(as_text(sheet.columns[roles[role]][index]).split()) for role in _LABELS if role in roles
        }
        stated, place = figures.values[index], sheet.place(index)
        if not (labels["name"] or stated or index in figures.faults):
            return
        if asides.is_total(sheet, index, labels["name"], stated, self.rows):
            self._totals.append(place)
            return
        found = [f"{place_of(sheet, index, roles[role])}: {why}." for role in labels if (why := error_in(labels[role]))]
        if len(sheet.ragged.get(index, ())) > len(sheet.headers):
            found.append(
                f"{place} has more fields than the header. Put quotes around a value that holds the delimiter."
            )
        found = (
            found or figures.faults.get(index) or [f"{place}: {why}." for why in _form_faults(labels["name"], stated)]
        )
        if not found:
            name = labels.pop("name")
            others = {role: text or None for role, text in labels.items()}
            row = ScenarioRow(name, place, stated, **others, levels=self._meanings.levels)
            found = [f"{place_of(sheet, index, roles.get(role, roles['name']))}: {why}." for role, why in row.faults()]
            found += asides.law_faults(sheet, index, self._laws, stated)
            self.rows += [] if found else [row]
        self.faults += found

    def _cautions(self) -> Iterator[Notice]:
        sheet = self._sheet
        if self._totals:
            yield Notice("rows_left_out", f"{listing(self._totals, 3)} holds a total, and is no scenario.")
        if not sheet.how.get("header_line", 1):
            message = (
                f"{sheet.name} has no header, so its columns are taken as {', '.join(sheet.headers)}, with the rate "
                "in events a year and 90% of the events between low and high. Add a header to confirm that."
            )
            yield Notice("layout_assumed", message)
        if sheet.how.get("encoding_guessed"):
            message = (
                f"{sheet.name} is not UTF-8, and is read as {sheet.how['encoding']}. If that is wrong, set `encoding`."
            )
            yield Notice("encoding_guessed", message)


def _form_faults(name: str, stated: Mapping[str, float]) -> Iterator[str]:
    if not name:
        yield "the scenario has no name. Give it one, or delete the row"
    for what, forms in (("how often", FREQUENCY_FORMS), ("how much", SEVERITY_FORMS)):
        begun: Sequence[Sequence[str]] = [form for form in forms if any(role in stated for role in form)]
        if not begun:
            yield f"it does not say {what}. Fill in {in_words(forms)}"
        elif len(begun) > 1:
            given = ", ".join(f"`{role}`" for form in begun for role in form if role in stated)
            yield f"it says {what} in more than one way: {given}. Keep one"
        elif missing := [role for role in begun[0] if role not in stated]:
            yield f"{in_words(begun)} go together. Fill in {in_words([missing])}"


def _refuse(faults: list[str]) -> None:
    if len(faults) > 1:
        more = [f"... and {len(faults) - _MOST_SHOWN} more."] if len(faults) > _MOST_SHOWN else []
        raise DataError("\n  ".join([f"The register has {len(faults)} faults:", *faults[:_MOST_SHOWN], *more]))
    if faults:
        raise DataError(faults[0])
