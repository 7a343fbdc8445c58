"""Interprets one sheet: which rows are losses, what they say, and which cannot be read."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from opcap.config.loss_file import LossFile, first_day
from opcap.data.columns.content import Content
from opcap.data.columns.headers import MONEY_DATES, TOTAL, candidates, columns_named
from opcap.data.columns.roles import FIGURES, SAMPLE_ROWS, assign_roles, column_of
from opcap.data.formats.sheet import Column, Sheet, as_column, as_text, distinct, error_in, is_blank, shown
from opcap.data.ledger.money_dates import MoneyDates
from opcap.data.ledger.totals import FOOT_ROWS, not_losses, subtotals
from opcap.data.values.amounts import Amounts, as_number, read_amounts
from opcap.data.values.currencies import meanings
from opcap.data.values.dates import NO_DAY, Dates, kind_of_date, read_dates, year_in
from opcap.data.values.event_ids import EventIds
from opcap.data.values.flags import read_flags, read_status
from opcap.data.values.remarks import read_words
from opcap.data.values.units import Units
from opcap.messages.errors import DataError
from opcap.numeric.arrays import Flags, Floats

FAULTS_SHOWN = 10
_NOT_MONEY = ("size", "count")


@dataclass(frozen=True, eq=False)
class Rows:
    """Every row of a sheet. Each is one of: a loss, unreadable, a total, a subtotal, a note, unpriced, or blank."""

    sheet: Sheet
    roles: dict[str, int]
    dates: Dates
    money_dates: MoneyDates
    ids: EventIds | None
    figures: dict[str, Floats]  # by role; money is still in the row's own currency
    currency: Column | None
    losses: Flags
    unreadable: Flags
    totals: Flags
    subtotals: Flags  # each is the sum of some losses above it. Those at the foot are among the totals too
    notes: Flags
    unpriced: Flags  # with no money in any column, under `blank_amounts: skip`
    faults: list[str]  # the first few, in order of line
    swallowing: int | None  # the first row with a quoted field that seems to hold other rows
    units: Units
    how: dict[str, Any]

    def without(self, role: str) -> "Rows":
        """Return the rows with the column of this role among the unused ones."""
        if role not in self.roles:
            return self
        columns, roles = dict(self.how["columns"]), {name: own for name, own in self.roles.items() if name != role}
        unused = [*self.how.get("unused", ()), columns.pop(role)]
        return replace(self, roles=roles, how=self.how | {"columns": columns, "unused": unused})


class _Faults:
    """A collection of the unreadable values among the rows that ought to be losses."""

    def __init__(self, sheet: Sheet, candidates: Flags) -> None:
        self.sheet, self.candidates = sheet, candidates
        self.rows = np.zeros(len(sheet), bool)
        self.messages: list[tuple[int, str]] = []

    def value(self, where: Flags, column: int, problem: str) -> None:
        def describe(row: int) -> str:
            value = self.sheet.columns[column][row]
            said = error_in(value) or (f"{shown(value)} {problem}" if as_text(value) else "the value is missing")
            return f"{_placer(self.sheet, column)(row)}: {said}"

        self.add(where, describe)

    def add(self, where: Flags, describe: Callable[[int], str]) -> None:
        new = where & self.candidates & ~self.rows
        self.rows |= new
        self.messages += [(row, describe(row)) for row in np.flatnonzero(new)[:FAULTS_SHOWN].tolist()]


def read_rows(sheet: Sheet, settings: LossFile, label_keys: Sequence[str] = ()) -> Rows:
    """Read a sheet's dates, figures and currencies, and sort its rows into losses and the rest.

    `label_keys` are the roles or headers that decide a loss's cell.
    """
    sheet = _dated_by_title(sheet, settings)
    roles = assign_roles(sheet.name, sheet.headers, sheet.sample(SAMPLE_ROWS), settings)
    _check_titles(sheet, roles)
    sheet, continuing = _with_merged_amounts_once(sheet, roles)
    dates = _read_dates(sheet, roles, settings)
    amount = read_amounts(sheet.columns[roles["amount"]], _placer(sheet, roles["amount"]), settings.decimal)
    decimal = amount.decimal or sheet.decimal
    parsed = {"amount": amount} | {
        role: read_amounts(sheet.columns[index], _placer(sheet, index), settings.decimal, decimal)
        for role, index in roles.items()
        if role in FIGURES and role != "amount"
    }
    undated = dates.days == NO_DAY
    blank, totals, notes = not_losses(sheet, roles, undated | settings.is_undated, amount)
    notes |= continuing & ~blank & ~totals
    rest = ~(blank | totals | notes)
    partial_sums = subtotals(sheet, undated & (rest | totals), amount.values, ~undated & ~np.isnan(amount.values))
    unpriced = np.zeros(len(sheet), bool)
    if amount.blank.any():
        recovers = np.any([unpriced, *(own.values > 0 for role, own in parsed.items() if "recovery" in role)], axis=0)
        unpriced = rest & amount.blank & ~recovers & (settings.blank_amounts == "skip")
        only_recovers = amount.blank & recovers & ("event_id" in roles)
        parsed["amount"] = replace(amount, values=np.where(only_recovers, 0.0, amount.values))
    faults = _Faults(sheet, rest & ~partial_sums & ~unpriced)
    ids = EventIds.of(sheet.columns[roles["event_id"]]) if "event_id" in roles else None
    money_dates = MoneyDates.of(sheet, roles, settings, faults.candidates, partial(_placer, sheet))
    roles = {role: index for role, index in roles.items() if role not in money_dates.given_up}
    dates, money_dates = money_dates.filling(dates, sheet, roles, faults.candidates)
    for role, where in money_dates.unreadable.items():
        faults.value(where, roles[role], "is not a date")
    _check_fields(sheet, roles, faults)
    expected = f" like the others ({dates.convention})" if dates.convention else ""
    if settings.date_format:
        expected = f" of the form {settings.date_format}"
    if "date" in roles:
        faults.value(dates.days == NO_DAY, roles["date"], f"is not a date{expected}")
    foot = (list(filter(None, sheet.texts(row))) for row in np.flatnonzero(notes & ~continuing)[-FOOT_ROWS:])
    remarks = [texts[0] for texts in foot if len(texts) == 1]
    units = Units.of(sheet, [roles[role] for role in parsed if role not in _NOT_MONEY], settings.unit, remarks)
    figures = {role: _checked(role, column, roles[role], settings, faults) for role, column in parsed.items()}
    for role, column in parsed.items():
        if role not in _NOT_MONEY:
            figures[role] = figures[role] * units.factors(column, roles[role], _placer(sheet, roles[role]))
        elif column.scales is not None:
            figures[role] = figures[role] * np.nan_to_num(column.scales, nan=1.0)
    if "censored" in roles:
        figures["censored"] = read_flags(sheet.columns[roles["censored"]])
        faults.value(np.isnan(figures["censored"]), roles["censored"], "is neither yes nor no")
    if "status" in roles:
        figures["status"] = read_status(sheet.columns[roles["status"]])
        problem = "is neither open nor closed. Correct it, or set `columns: {status: none}`"
        faults.value(np.isnan(figures["status"]), roles["status"], problem)
    _check_labels(sheet, roles, label_keys, ids, faults)
    currency = _currency(sheet, roles, parsed, units, faults)
    used = [*roles.values(), *([units.column.index] if units.column else [])]
    used += [index for key in label_keys for index in columns_named(key, sheet.headers)]
    how = {
        **sheet.account(sheet.unused(used), remarks),
        "rows": int((~blank).sum()),
        "columns": {role: sheet.headers[index] for role, index in sorted(roles.items(), key=lambda item: item[1])},
        "dates": dates.convention,
        "decimal": decimal,
    }
    return Rows(
        sheet,
        roles,
        dates,
        money_dates,
        ids,
        figures,
        currency,
        losses=faults.candidates & ~faults.rows,
        unreadable=faults.rows,
        totals=totals,
        subtotals=partial_sums,
        notes=notes,
        unpriced=unpriced,
        faults=[message for _, message in sorted(faults.messages)[:FAULTS_SHOWN]],
        swallowing=next((row for row in sheet.multiline if _holds_other_rows(sheet, row, roles)), None),
        units=units,
        how=how,
    )


def _dated_by_title(sheet: Sheet, settings: LossFile) -> Sheet:
    """Return a sheet that is named after its year, and has no dates, with that year in a column."""
    year = year_in(sheet.how.get("sheet", ""))
    if not year or settings.columns.date or candidates("date", dict(enumerate(sheet.headers))):
        return sheet
    if any(Content(*pair).holds_dates for pair in zip(sheet.headers, sheet.sample(SAMPLE_ROWS), strict=True)):
        return sheet
    is_empty = np.all([is_blank(column) for column in sheet.columns], axis=0)
    is_total = [any(map(TOTAL.match, sheet.texts(row))) and row >= len(sheet) - FOOT_ROWS for row in range(len(sheet))]
    years = np.where(is_empty | np.array(is_total, dtype=bool), "", year).astype(object)
    return replace(sheet, headers=[*sheet.headers, "Year (of the sheet)"], columns=[*sheet.columns, years])


def _read_dates(sheet: Sheet, roles: dict[str, int], settings: LossFile) -> Dates:
    if "date" in roles:
        from_1904 = sheet.how.get("date_system") == 1904
        return read_dates(sheet.columns[roles["date"]], _placer(sheet, roles["date"]), settings.date_format, from_1904)
    assert settings.period is not None
    every, none = np.ones(len(sheet), bool), np.zeros(len(sheet), bool)
    return Dates(np.full(len(sheet), first_day(settings.period[0]).toordinal()), every, none, "none")


def _with_merged_amounts_once(sheet: Sheet, roles: dict[str, int]) -> tuple[Sheet, Flags]:
    """Return the sheet with each merged amount in its first row only, and flags for the rows that this empties.

    A merged cell fills its range, but a merged amount is shown and summed once.
    """
    columns, continuing = list(sheet.columns), np.zeros(len(sheet), bool)
    money = [roles[role] for role in ("amount", "recovery", "insurance_recovery") if role in roles]
    for index in money:
        if index in sheet.merged:
            columns[index] = columns[index].copy()
            columns[index][sheet.merged[index]] = ""
    if roles["amount"] in sheet.merged:
        continuing[sheet.merged[roles["amount"]]] = True
        for index in money[1:]:  # a row that has a recovery of its own is no mere continuation, and is reported
            continuing &= is_blank(columns[index])
    return replace(sheet, columns=columns), continuing


def _holds_other_rows(sheet: Sheet, row: int, roles: dict[str, int]) -> bool:
    """Return whether a row has swallowed others, as when two stray quotes make one field of all between them.

    With the quotes gone the row falls into lines. If two of those have a date and an amount in their columns, they are
    rows. Prose has dates and commas too, but not in those places.
    """
    delimiter = sheet.how["delimiter"]
    lines = [line.split(delimiter) for line in delimiter.join(sheet.texts(row)).split("\n")]

    def is_row(fields: list[str]) -> bool:
        if len(fields) <= max(roles.get("date", 0), roles["amount"]) or as_number(fields[roles["amount"]]) is None:
            return False
        return bool(kind_of_date(fields[roles["date"]])) if "date" in roles else len(fields) == len(sheet.headers)

    return sum(map(is_row, lines)) >= 2


def _check_labels(
    sheet: Sheet, roles: dict[str, int], label_keys: Sequence[str], ids: EventIds | None, faults: _Faults
) -> None:
    """Record a fault for each label that is an error value, each id that is inexact, and each blank bank.

    An error value would make a cell, a bank, a currency or an event of its own.
    """
    deciding = [roles[role] for role in ("bank", "currency") if role in roles]
    deciding += [roles["event_id"]] if ids and not ids.are_plain else []
    deciding += [index for key in label_keys if (index := column_of(key, roles, sheet.headers)) is not None]
    for index in dict.fromkeys(deciding):
        codes, values = distinct(sheet.columns[index])
        is_id = index == roles.get("event_id")
        # Among ids, #N/A is a failed look-up: a row with no id, which stands alone.
        errors = [bool(error_in(value)) and not (is_id and value == "#N/A") for value in values]
        if any(errors):
            faults.value(np.array(errors)[codes], index, "")
        if is_id and any(inexact := [isinstance(value, float) and abs(value) >= 2.0**53 for value in values]):
            faults.value(np.array(inexact)[codes], index, "is too long to be exact as a number. Store ids as text")
    if "bank" in roles:
        faults.value(is_blank(sheet.columns[roles["bank"]]), roles["bank"], "names no bank")


def _check_titles(sheet: Sheet, roles: dict[str, int]) -> None:
    """Raise a DataError if a row above the header looks like a loss, as it can after a sheet is sorted."""
    required = [roles[role] for role in ("date", "amount") if role in roles]
    for row in sheet.titles:
        texts = [as_text(row[index]) if index < len(row) else "" for index in required]
        if all(re.fullmatch(r"\W*\d[\d\W]*(?:T[\d\W]+Z?)?", text) for text in texts):
            raise DataError(
                f"{sheet.name}: a row above the header on {sheet.unit} {sheet.how['header_line']} looks like a loss "
                f"({', '.join(map(shown, texts))}). Move the header to the top."
            )


def _placer(sheet: Sheet, column: int) -> Callable[[int], str]:
    return lambda row: f"{sheet.place(row)}, column {shown(sheet.headers[column])}"


def _check_fields(sheet: Sheet, roles: dict[str, int], faults: _Faults) -> None:
    """Record a fault for each row whose fields do not line up with the header.

    A row with more fields than the header has shifted. One with fewer may lack only optional figures.
    """
    width = len(sheet.headers)
    needed = 1 + max(index for role, index in roles.items() if "recovery" not in role and role not in MONEY_DATES)
    wrong = np.zeros(len(sheet), bool)
    wrong[[row for row, fields in sheet.ragged.items() if not needed <= len(fields) <= width]] = True

    def describe(row: int) -> str:
        fields = sheet.ragged[row]
        cure = ". Put quotes round a value that holds the delimiter" if len(fields) > width else ""
        text = shown(sheet.how["delimiter"].join(fields))
        return f"{sheet.place(row)}: {text} has {len(fields)} field(s) where the header has {width}{cure}"

    faults.add(wrong, describe)
    after = roles["amount"] + 1
    if sheet.how.get("delimiter") == "," and after < width and not sheet.headers[after]:
        codes, values = distinct(sheet.columns[after])
        spilt = np.array([bool(re.fullmatch(r"\d{1,3}(\.\d+)?", value)) for value in values], dtype=bool)[codes]
        faults.value(spilt, after, "has no header and may be the rest of the amount. Name the column, or use quotes")


def _checked(role: str, column: Amounts, index: int, settings: LossFile, faults: _Faults) -> Floats:
    optional = "recovery" in role or (role == "threshold" and "threshold" in settings.model_fields_set)
    values = np.where(column.blank, 0.0, column.values) if optional else column.values
    mark = {".": " with a decimal point", ",": " with a decimal comma", None: ""}[settings.decimal]
    faults.value(np.isnan(values), index, f"is not an amount{mark}")
    if role == "size":
        faults.value(values <= 0, index, "is not a positive size")
    elif role == "count":
        faults.value((values < 0) | (values % 1 > 0), index, "is not a whole number of losses")
    elif role != "amount":
        faults.value(values < 0, index, "is negative. Write it as a positive amount")
    return values


def _currency(
    sheet: Sheet, roles: dict[str, int], parsed: dict[str, Amounts], units: Units, faults: _Faults
) -> Column | None:
    """Return each row's currency, from its column, a sign beside an amount or an amount's header, which must agree."""
    sources: list[tuple[int, Column]] = []
    if units.column and any(units.column.currencies):
        sources.append((units.column.index, units.column.currencies))
    if "currency" in roles and not (units.column and units.column.index == roles["currency"]):
        sources.append((roles["currency"], sheet.columns[roles["currency"]]))
    for role, amounts in parsed.items():
        if role not in _NOT_MONEY and amounts.currency is not None:
            sources.append((roles[role], amounts.currency))
        if role not in _NOT_MONEY and (mark := read_words(sheet.headers[roles[role]]).currency):
            sources.append((roles[role], np.repeat(as_column([mark]), len(sheet))))
    if not sources:
        return np.repeat(as_column([units.currency]), len(sheet)) if units.currency else None
    codes, marks = np.zeros(len(sheet), np.int64), [""]
    for index, column in sources:
        other_codes, others = distinct(column)
        codes, pairs = distinct(codes * len(others) + other_codes)
        both = [(marks[pair // len(others)], as_text(others[pair % len(others)])) for pair in pairs]
        clash = np.array([bool(a and b) and not set(meanings(a)) & set(meanings(b)) for a, b in both], dtype=bool)
        if (rows := clash[codes] & faults.candidates & ~faults.rows).any():
            row = int(rows.argmax())
            one, other = both[codes[row]]
            raise DataError(
                f"{_placer(sheet, index)(row)} is in {other}, but the row says {one} elsewhere. Correct the file; "
                "or, if the amounts are already converted, set `columns: {currency: none}`."
            )
        marks = [a or b for a, b in both]
    if len({meanings(mark)[0] for mark in marks if mark}) > 1:
        unmarked = np.array([not mark for mark in marks], dtype=bool)[codes]
        faults.add(unmarked, lambda row: f"{sheet.place(row)}: the currency is missing, and the file has several")
    return as_column(marks)[codes]
