"""Reads a register into rows, reporting every fault at once, each by its line and column."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from opcap import limits
from opcap.config.register import RegisterFile
from opcap.config.scenario_row import ScenarioRow
from opcap.data.amounts import as_number
from opcap.data.headers import bare_name, scale_in
from opcap.data.register.figures import Figures, place_of, read_figures
from opcap.data.register.headers import AMOUNTS, FREQUENCY_FORMS, SEVERITY_FORMS, in_words, register_score, roles_of
from opcap.data.sheet import Sheet, as_text, error_in, shown
from opcap.data.sources import read_files
from opcap.errors import DataError
from opcap.notices import Notice
from opcap.phrases import listing

EXAMPLE = "Example: "  # how the names of a new register's rows begin
_LABELS = ("name", "business_line", "event_type", "entity")
# Headers of numbers that say nothing of a loss.
_NUMBERINGS = ("id", "no", "nr", "number", "ref", "reference", "rank", "year", "")
_MOST_SHOWN = 20


@dataclass(frozen=True, eq=False)
class Register:
    rows: dict[str, ScenarioRow]
    files: list[dict[str, Any]]  # how each was read
    digests: dict[str, str]
    notices: tuple[Notice, ...]
    currencies: tuple[str, ...]  # that its amounts are marked with

    @property
    def summary(self) -> dict[str, Any]:
        return {"files": self.files, "rows": len(self.rows)}


def read_register(settings: RegisterFile, folder: Path, currency: str | None) -> Register:
    sheets, digests = read_files(settings, folder, partial(register_score, settings=settings))
    rows: dict[str, ScenarioRow] = {}
    files, faults, notices, currencies = [], list[str](), list[Notice](), list[str]()
    for sheet in sheets:
        roles = roles_of(sheet, settings)
        if len(rows) + len(sheet) > 10 * limits.CELLS:  # blank rows and all
            raise DataError(f"{sheet.name} has {len(sheet):,} rows, and opcap takes {limits.CELLS:,} cells.")
        figures = read_figures(sheet, roles, settings, currency)
        for index in range(len(sheet)):
            row = _row(sheet, roles, index, figures, faults)
            if row and (first := rows.setdefault(row.name, row)) is not row:
                faults.append(f"{row.place}: {shown(row.name)} is also the name at {first.place}. Rename one.")
        columns = {role: sheet.headers[index] for role, index in roles.items()}
        files.append({"file": sheet.name, **sheet.how, "decimal": figures.decimal, "columns": columns})
        notices += _cautions(sheet, roles, settings)
        currencies += figures.currencies
    _refuse(faults)
    if not 0 < len(rows) <= limits.CELLS:
        raise DataError(f"{sheets[0].name} has {len(rows):,} scenarios. Give it from 1 to {limits.CELLS:,}, one a row.")
    if examples := [name for name in rows if name.startswith(EXAMPLE)]:
        message = f"The register still has the rows {listing(map(shown, examples), 3)}, which count. Delete them."
        notices.append(Notice("example_rows", message))
    return Register(rows, files, digests, tuple(notices), tuple(dict.fromkeys(currencies)))


def _row(sheet: Sheet, roles: Mapping[str, int], index: int, figures: Figures, faults: list[str]) -> ScenarioRow | None:
    """None for a blank row, and for one whose faults have been added."""
    labels = {role: " ".join(as_text(sheet.columns[roles[role]][index]).split()) for role in _LABELS if role in roles}
    stated, place = figures.values[index], sheet.place(index)
    if not (labels["name"] or stated or index in figures.faults):
        return None
    found = [f"{place_of(sheet, index, roles[role])}: {why}." for role in labels if (why := error_in(labels[role]))]
    if len(sheet.ragged.get(index, ())) > len(sheet.headers):
        found.append(f"{place} has more fields than the header. Put quotes around a value that holds the delimiter.")
    found = found or figures.faults.get(index) or [f"{place}: {why}." for why in _form_faults(labels["name"], stated)]
    if not found:
        name = labels.pop("name")
        row = ScenarioRow(name, place, stated, **{role: text or None for role, text in labels.items()})
        found = [f"{place_of(sheet, index, roles[role])}: {why}." for role, why in row.faults()]
    faults += found
    return None if found else row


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


def scale_in_headers(columns: Mapping[str, str]) -> set[float | None]:
    """What the headers of the amounts say that 1 is worth."""
    return {scale_in(header) for role, header in columns.items() if role in AMOUNTS}


def _cautions(sheet: Sheet, roles: Mapping[str, int], settings: RegisterFile) -> Iterator[Notice]:
    columns = {role: sheet.headers[index] for role, index in roles.items()}
    if scales := scale_in_headers(columns) - {None, settings.unit}:
        message = (
            f"A header of {sheet.name} says that its amounts are in units of {max(filter(None, scales)):,.0f}, and "
            f"they are taken in units of {settings.unit or 1:,.10g}. Set `register.unit`, which holds for them all."
        )
        yield Notice("amounts_in_units", message)
    if sheet.how.get("encoding_guessed"):
        message = (
            f"{sheet.name} is not UTF-8, and is read as {sheet.how['encoding']}. If that is wrong, set `encoding`."
        )
        yield Notice("encoding_guessed", message)
    turned_off = "none" in settings.columns.named().values()
    for index, (header, column) in enumerate(zip(sheet.headers, sheet.columns, strict=True)):
        filled = [text for value in column if (text := as_text(value).removesuffix("%"))]
        is_numeric = bool(filled) and all(as_number(text) is not None for text in filled)
        if is_numeric and index not in roles.values() and bare_name(header) not in _NUMBERINGS and not turned_off:
            message = (
                f"The column {shown(header)} of {sheet.name} holds figures, and is not used. If it should be, name it "
                "under `register.columns`."
            )
            yield Notice("column_not_used", message)
