"""The table that holds the losses of all files: as rows, as bookings, or added up into events."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from opcap.config.base import suggest
from opcap.data.columns.roles import column_of
from opcap.data.formats.sheet import Column, shown
from opcap.data.ledger.rows import Rows
from opcap.data.values.dates import NO_DAY
from opcap.messages.errors import DataError
from opcap.numeric.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Table:
    """The losses of all files, with one entry for each. Labels stay in their sheets until a cell asks for them."""

    sources: Sequence[Rows]
    origin: Ints  # each loss's row, counted through all the sheets
    rows: Ints  # how many rows add up to it; 0 for a row's further losses, and for its recovery on another day
    days: Ints
    delay: Ints  # the days from its date to its booking, or to an event's first
    bare: Flags  # the date is only a year
    bare_month: Flags  # or only a month
    grouped: Flags  # its row has a count other than 1
    gross: Floats
    recovery: Floats
    insurance: Floats
    threshold: Floats  # the row's own, or zero
    size: Floats  # the reporting bank's, or zero
    censored: Flags  # the amount is only a lower bound
    status: Floats  # OPEN, CLOSED or NOT_STATED
    head_start: Ints  # the days by which an event from before the period began earlier than its date says
    repricing: Floats  # what its bookings are worth in the money of its date's year, over their sum
    growth: Floats  # the factor that development expects on its amount

    def __len__(self) -> int:
        return len(self.origin)

    @property
    def net(self) -> Floats:
        """Each loss after direct recoveries and before insurance, which is the amount that is fitted."""
        return self.gross - self.recovery

    @property
    def booked(self) -> Ints:
        return self.days + self.delay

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
            return np.broadcast_to(values[0], len(chosen)) if is_constant(values) else values.take(chosen)

        return replace(self, **{name: part(values) for name, values in vars(self).items() if name != "sources"})

    def source_index(self) -> Ints:
        return np.searchsorted(np.cumsum([len(source.sheet) for source in self.sources]), self.origin, side="right")

    def place(self, loss: int) -> str:
        """Return a loss's file and line. A file goes by its bare name, so that results do not depend on its folder."""
        row = int(self.origin[loss])
        for source in self.sources:
            if row < len(source.sheet):
                return place_in(source, row)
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


def joined(sources: Sequence[Rows], part: Callable[[Rows], Any]) -> Column:
    """Return a value for each row of all the sheets, from a column or a single value for each sheet."""
    parts = [np.broadcast_to(part(source), len(source.sheet)) for source in sources]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def is_constant(values: Column) -> bool:
    """Return whether a column is one value that takes no memory, as one that the file lacks is."""
    return values.strides == (0,) and len(values) > 0


def days_of(rows: Table, role: str, otherwise: Ints | int) -> Ints:
    """Return each row's day under the role, where it has one."""
    days = joined(rows.sources, lambda own: own.money_dates.by_role[role].days if role in own.roles else NO_DAY)
    return np.where(days[rows.origin] == NO_DAY, otherwise, days[rows.origin])


def date_ranges(table: Table) -> tuple[Ints, Ints]:
    """Return the first and the last day that each loss's date may mean, which differ for a bare year or month."""
    if not table.bare.any() and not table.bare_month.any():
        return table.days, table.days
    epoch = date(1970, 1, 1).toordinal()
    moments, first, last = (table.days - epoch).astype("datetime64[D]"), table.days, table.days
    for partial, unit in ((table.bare, "datetime64[Y]"), (table.bare_month, "datetime64[M]")):
        whole = moments.astype(unit)
        first = np.where(partial, whole.astype("datetime64[D]").astype(np.int64) + epoch, first)
        last = np.where(partial, (whole + 1).astype("datetime64[D]").astype(np.int64) + epoch - 1, last)
    return first, last


def bare_name(source: Rows) -> str:
    return PureWindowsPath(source.sheet.name).name


def place_in(source: Rows, row: int) -> str:
    return f"{bare_name(source)}, {source.sheet.unit} {source.sheet.lines[row]}"


def describe_files(table: Table) -> list[dict[str, Any]]:
    return [{"file": bare_name(source), **source.how} for source in table.sources]
