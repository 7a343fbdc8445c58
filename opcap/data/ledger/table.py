"""Joins the readable rows of all files into one table of losses in one currency."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd

from opcap.config.base import suggest
from opcap.config.loss_file import LossFile
from opcap.data.columns.roles import SAMPLE_ROWS, amount_is_a_guess, column_of, is_aggregate, overlooked
from opcap.data.formats.sheet import Column, check_row_count, distinct, shown
from opcap.data.formats.sources import open_sheets
from opcap.data.ledger.account import Ledger
from opcap.data.ledger.rows import FAULTS_SHOWN, Rows, read_rows
from opcap.data.values.currencies import conversion, resolve
from opcap.messages.errors import DataError
from opcap.messages.phrases import counted, money
from opcap.numeric.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Table:
    """The losses of all files, with one entry for each. Labels stay in their sheets until a cell asks for them."""

    sources: Sequence[Rows]
    origin: Ints  # each loss's row, counted through all the sheets
    rows: Ints  # how many rows add up to it; 0 for the repeats of a row that stands for several losses
    days: Ints
    bare: Flags  # the date is only a year
    bare_month: Flags  # or only a month
    grouped: Flags  # its row has a count other than 1
    gross: Floats
    recovery: Floats
    insurance: Floats
    threshold: Floats  # the row's own, or zero
    size: Floats  # the reporting bank's, or zero
    censored: Flags  # the amount is only a lower bound

    def __len__(self) -> int:
        return len(self.origin)

    @property
    def net(self) -> Floats:
        """Each loss after direct recoveries and before insurance, which is the amount that is fitted."""
        return self.gross - self.recovery

    @property
    def as_written(self) -> "Table":
        """The table without the repeats of rows that stand for several losses."""
        return self.take(self.rows > 0) if self.has("count") else self

    def has(self, role: str) -> bool:
        return any(role in source.roles for source in self.sources)

    def take(self, index: Ints | Flags) -> "Table":
        if index.dtype == bool and index.all():
            return self
        chosen = np.flatnonzero(index) if index.dtype == bool else index

        def part(values: Column) -> Column:
            is_constant = values.strides == (0,) and len(values) > 0  # such as a column that the file lacks
            return np.broadcast_to(values[0], len(chosen)) if is_constant else values.take(chosen)

        return replace(self, **{name: part(values) for name, values in vars(self).items() if name != "sources"})

    def source_index(self) -> Ints:
        return np.searchsorted(np.cumsum([len(source.sheet) for source in self.sources]), self.origin, side="right")

    def place(self, loss: int) -> str:
        """Return a loss's file and line. A file goes by its bare name, so that results do not depend on its folder."""
        row = int(self.origin[loss])
        for source in self.sources:
            if row < len(source.sheet):
                return _place(source, row)
            row -= len(source.sheet)
        raise IndexError(loss)

    def role_of(self, key: str) -> str:
        """Return the role of the column that a key names, or else the key."""
        source = self.sources[0]
        index = column_of(key, source.roles, source.sheet.headers)
        return next((role for role, column in source.roles.items() if column == index), key)

    def column(self, key: str, *, required: bool = True) -> Column:
        """Return the values under a role or a header. A file without it gives blanks, unless it is required."""
        parts = []
        for source in self.sources:
            index = column_of(key, source.roles, source.sheet.headers)
            if index is None and required:
                known = [header for header in source.sheet.headers if header]
                cure = f" Name it in `columns.{key}`." if key in ("business_line", "event_type", "bank") else ""
                raise DataError(f"{source.sheet.name} has no column {shown(key)}. {suggest(key, known)}{cure}")
            parts.append(np.full(len(source.sheet), "", object) if index is None else source.sheet.columns[index])
        whole = parts[0] if len(parts) == 1 else np.concatenate([np.asarray(part, dtype=object) for part in parts])
        return whole.take(self.origin)


def _bare_name(source: Rows) -> str:
    return PureWindowsPath(source.sheet.name).name


def _place(source: Rows, row: int) -> str:
    return f"{_bare_name(source)}, {source.sheet.unit} {source.sheet.lines[row]}"


def describe_files(table: Table) -> list[dict[str, Any]]:
    return [{"file": _bare_name(source), **source.how} for source in table.sources]


def read_table(
    settings: LossFile,
    ledger: Ledger,
    label_keys: Sequence[str],
    *,
    folder: Path,
    currency: str | None,
    frame: pd.DataFrame | None = None,
) -> tuple[Table, dict[str, str]]:
    """Return the readable rows, and each file's SHA-256. All other rows are entered in the ledger."""
    sheets, digests = open_sheets(settings, folder, frame)
    sources = [read_rows(sheet, settings, label_keys) for sheet in sheets]
    _stop_at_faults(sources, settings)

    def joined(part: Callable[[Rows], Any]) -> Column:
        parts = [np.broadcast_to(part(source), len(source.sheet)) for source in sources]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def figure(role: str) -> Floats:
        return np.asarray(joined(lambda source: source.figures.get(role, 0.0)))

    def in_money(role: str) -> Floats:
        return figure(role) * settings.unit if settings.unit else figure(role)

    losses = joined(lambda source: source.losses)
    counts = joined(lambda source: source.figures.get("count", 1.0))
    table = Table(
        sources,
        origin=np.arange(len(losses), dtype=np.int64),
        rows=np.broadcast_to(np.int64(1), len(losses)),
        days=joined(lambda source: source.dates.days),
        bare=joined(lambda source: source.dates.bare_year),
        bare_month=joined(lambda source: source.dates.bare_month),
        grouped=joined(lambda source: source.figures.get("count", 1.0) != 1),
        gross=in_money("amount"),
        recovery=in_money("recovery"),
        insurance=in_money("insurance_recovery"),
        threshold=in_money("threshold"),
        size=figure("size"),
        censored=joined(lambda source: source.figures.get("censored", 0.0) == 1),
    )
    if any(source.currency is not None for source in sources):
        marks = joined(lambda source: np.array("", object) if source.currency is None else source.currency)
        table = _convert(table, marks, losses, settings, currency, ledger)
    elif settings.rates:
        raise DataError("`rates` is given, but no row has a currency. Name the column in `columns.currency`.")
    ledger.rows = sum(source.how["rows"] for source in sources)
    first_fault = next((s.faults[0].replace(s.sheet.name, _bare_name(s), 1) for s in sources if s.faults), "")
    for reason, rows, warning in (
        ("skipped", joined(lambda source: source.unreadable), f"The first: {first_fault}."),
        ("totals_row", joined(lambda source: source.totals), None),
        ("not_a_loss", joined(lambda source: source.notes), None),
    ):
        ledger.leave_out(reason, int(rows.sum()), float(np.nansum(table.gross[rows])), warning)
    for source in sources:
        _check_source(source, settings, ledger)
    if not table.has("count"):
        return table.take(losses), digests
    ledger.leave_out("zero_count", int((losses & (counts == 0)).sum()), 0.0)
    return _repeated(table, np.where(losses, counts, 0)), digests


def _repeated(table: Table, counts: Floats) -> Table:
    """Return the table with each row repeated as often as its count says."""
    check_row_count("With each row repeated by its count, the data", int(counts.sum()))
    if not counts.any():
        raise DataError("Every row has a count of 0, so there are no losses. Check `columns.count`.")
    index = np.repeat(np.arange(len(table)), counts.astype(np.int64))
    return replace(table.take(index), rows=(np.diff(index, prepend=-1) > 0).astype(np.int64))


def _stop_at_faults(sources: Sequence[Rows], settings: LossFile) -> None:
    count = sum(int(source.unreadable.sum()) for source in sources)
    any_loss = any(source.losses.any() for source in sources)
    if count and (settings.bad_rows == "error" or not any_loss):
        faults = [fault for source in sources for fault in source.faults][:FAULTS_SHOWN]
        more = [f"and {count - len(faults):,} more"] if count > len(faults) else []
        cure = (
            "Correct the file, or set `bad_rows: skip` to go on without such rows."
            if any_loss
            else "No row is readable: check `columns`, `date_format`, `decimal` and `delimiter`."
        )
        raise DataError("\n  ".join([f"{counted(count, 'row')} cannot be read:", *faults, *more]) + f"\n{cure}")
    if not any_loss:
        names = ", ".join(source.sheet.name for source in sources)
        raise DataError(f"There are no losses under the header of {names}. Check the export that writes it.")


def _convert(table: Table, marks: Column, losses: Flags, settings: LossFile, home: str | None, ledger: Ledger) -> Table:
    codes, written = distinct(marks)
    names = [resolve(mark, home, settings.rates) for mark in written]
    occurring, first = np.unique(codes[losses], return_index=True)
    rows = np.flatnonzero(losses)[first]
    found: dict[str, str] = {}
    for code, row in zip(occurring.tolist(), rows.tolist(), strict=True):
        if names[code]:
            found.setdefault(names[code], table.place(row))
    rates = conversion(found, home, settings.rates)
    unmarked = losses & np.array([not name for name in names])[codes]
    if unmarked.any() and any(rate != 1 for rate in rates.values()):
        ledger.warn(
            "currency_assumed",
            f"No currency is given in {counted(int(unmarked.sum()), 'row')}, the first at "
            f"{table.place(int(unmarked.argmax()))}. Those amounts were not converted, while others were.",
        )
    factor = np.array([rates.get(name, 1.0) for name in names])[codes]
    return replace(
        table, **{name: getattr(table, name) * factor for name in ("gross", "recovery", "insurance", "threshold")}
    )


def _check_source(source: Rows, settings: LossFile, ledger: Ledger) -> None:
    """Warn of what a file says about itself: stray quotes, a unit in the header, a total that disagrees."""
    sheet = source.sheet
    if source.swallowing is not None:
        ledger.warn(
            "rows_inside_quotes",
            f"{_place(source, source.swallowing)} has a quoted field that runs over several lines and seems "
            "to hold other rows, which were then not read as losses. If so, remove the stray quotes.",
        )
    header = sheet.headers[source.roles["amount"]]
    ledger.notices += source.units.notices("unit")
    if is_aggregate(header, settings):
        ledger.warn(
            "words_not_understood",
            f"The header {shown(header)} of {_bare_name(source)} speaks of a period or an average, and each row is "
            "taken as one whole loss. If that is right, name the column in `columns.amount`.",
        )
    if amount_is_a_guess(header, settings) and source.currency is None:
        ledger.warn(
            "amount_assumed",
            f"No header of {_bare_name(source)} speaks of money, so {shown(header)} is taken as the amount: it is the "
            "only column that could be. Confirm it in `columns.amount`.",
        )
    for role, unused in overlooked(sheet.headers, sheet.sample(SAMPLE_ROWS), source.roles, settings):
        meaning = "how many losses the row stands for" if role == "count" else f"the {role} of the amount"
        ledger.warn(
            "column_not_used",
            f"The column {shown(unused)} of {_bare_name(source)} is not used. If it is {meaning}, name it in "
            f"`columns.{role}`; if not, set that to `none`.",
        )
    amounts = source.figures["amount"]
    stated = amounts[source.totals & ~np.isnan(amounts)]
    if not len(stated) or source.unreadable.any():
        return
    total = float(amounts[source.losses].sum())
    counted_total = float((amounts * source.figures.get("count", 1.0))[source.losses].sum())
    if not np.isclose(stated[:, None], [total, counted_total], rtol=1e-3).any():
        ledger.warn(
            "total_differs",
            f"{_place(source, int(source.totals.argmax()))} was left out as a total. It says {money(stated[0])}, "
            f"but the rows add up to {money(total)}. Check that the export is complete.",
        )
