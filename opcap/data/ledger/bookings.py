"""Turns rows into bookings: amounts and recoveries that each have one day, one event and the config's currency."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from opcap.config.loss_file import LossFile, first_day, last_day
from opcap.data.checks.screening import warn_of_duplicates
from opcap.data.ledger.account import Ledger
from opcap.data.ledger.ids import event_codes, first_of_each
from opcap.data.ledger.reading import Read
from opcap.data.ledger.table import Table, date_ranges, joined
from opcap.data.values.dates import NO_DAY
from opcap.data.values.flags import OPEN
from opcap.data.values.labels import combine
from opcap.messages.errors import DataError
from opcap.messages.phrases import counted
from opcap.numeric.arrays import Flags, Floats, Ints

_EARLIEST = 366  # days by which money may come before its event's date, as a provision may before a settlement
_ROUNDING = 1e-12  # of an event's total: a smaller change between two valuations is none


@dataclass(frozen=True, eq=False)
class Bookings:
    rows: Table  # those up to `as_of`, in a cell or not, in the money of their day
    event: Ints  # a code for each one's event, numbered from 0 in order of first occurrence
    dropped: dict[str, Table]  # by reason, the rows that get no further

    @classmethod
    def of(cls, read: Read, settings: LossFile, ledger: Ledger) -> "Bookings":
        rows, event = read.rows, event_codes(read.rows)
        if rows.has("booked") or rows.has("valued"):
            rows = replace(rows, delay=_days_of(rows, "valued", _days_of(rows, "booked", rows.days)) - rows.days)
            rows = _with_possible_days(rows, ledger)
        warn_of_duplicates(read.exchange.converted(rows.as_written), ledger)
        if rows.has("valued"):
            rows = _as_changes(rows, event)
        if rows.has("recovery_date"):
            rows, event = _with_recoveries_apart(rows, event)
            rows = _with_possible_days(rows, ledger)
        is_later = booked_after(rows, last_day(settings.as_of)) if settings.as_of else np.zeros(len(rows), bool)
        start = first_day(settings.period[0]).toordinal() if settings.period else NO_DAY
        rows = read.exchange.converted(rows, ~is_later & (np.maximum(rows.days, rows.booked) >= start))
        if not is_later.any():
            return cls(rows, event, read.dropped)
        if is_later.all():
            raise DataError(f"Every row was booked after `as_of: {settings.as_of}`. Correct it, or check the file.")
        later = rows.take(is_later)
        ledger.leave_out("after_as_of", int(later.rows.sum()), float(later.net.sum()))
        if rows.has("status"):  # whatever it says today, an event that had more to come was open then
            goes_on = np.bincount(event, is_later & ((rows.gross != 0) | (rows.recovery != 0))) > 0
            rows = replace(rows, status=np.where(goes_on[event], OPEN, rows.status))
        return cls(rows.take(~is_later), combine([event[~is_later]]), read.dropped | {"after_as_of": later})

    @property
    def have_days_of_their_own(self) -> bool:
        """Whether any event has several bookings, or one that is not on its date."""
        return bool(self.event.max() + 1 < len(self.event) or self.rows.delay.any())


def booked_after(rows: Table, day: date) -> Flags:
    """Flag the bookings after the day. One that has only a month or a year is later only if all of that is."""
    return np.where(rows.delay == 0, date_ranges(rows)[0], rows.booked) > day.toordinal()


def _days_of(rows: Table, role: str, otherwise: Ints) -> Ints:
    """Return each row's day under the role, where it has one."""
    days = joined(rows.sources, lambda own: own.money_dates.by_role[role].days if role in own.roles else NO_DAY)
    return np.where(days[rows.origin] == NO_DAY, otherwise, days[rows.origin])


def _with_possible_days(rows: Table, ledger: Ledger) -> Table:
    """Return the rows with any money that came years before its event moved to the event's date, and warn of that."""
    is_early = rows.booked < date_ranges(rows)[0] - _EARLIEST
    if not is_early.any():
        return rows
    row = int(is_early.argmax())
    booked, dated = (date.fromordinal(int(days[row])) for days in (rows.booked, rows.days))
    ledger.warn(
        "dates_suspected",
        f"In {counted(int(is_early.sum()), 'row')} the money came over a year before its event: {rows.place(row)} has "
        f"{booked} and {dated}. It is taken as booked on the event's date. Correct the dates, or their `columns`.",
    )
    return replace(rows, delay=np.where(is_early, 0, rows.delay))


def _as_changes(rows: Table, event: Ints) -> Table:
    """Return the rows with each restated total replaced by its change. The rows of one day add up to the total."""
    is_valued = _days_of(rows, "valued", np.full(len(rows), NO_DAY)) != NO_DAY
    event = np.where(is_valued, event, len(rows) + np.arange(len(rows)))
    valuation = combine([event, rows.booked])
    leading = first_of_each(valuation, np.zeros(len(rows)))
    order = np.lexsort((rows.booked[leading], event[leading]))
    follows = np.diff(event[leading][order]) == 0
    earlier, later = order[:-1][follows], order[1:][follows]

    def changes(amounts: Floats) -> Floats:
        before, found = np.bincount(valuation, amounts)[earlier], np.array(amounts, dtype=float)
        change = found[leading[later]] - before
        found[leading[later]] = np.where(np.abs(change) > _ROUNDING * np.abs(before), change, 0.0)
        return found

    return replace(rows, gross=changes(rows.gross), recovery=changes(rows.recovery), insurance=changes(rows.insurance))


def _with_recoveries_apart(rows: Table, event: Ints) -> tuple[Table, Ints]:
    """Return the rows with each recovery that has a day of its own as a further booking, right after its row."""
    recovered = _days_of(rows, "recovery_date", rows.booked)
    has_recovery = ((rows.recovery != 0) | (rows.insurance != 0)) & (recovered != rows.booked)
    is_split = has_recovery & (rows.gross != 0)
    index = np.repeat(np.arange(len(rows)), 1 + is_split)
    both, is_second = rows.take(index), np.diff(index, prepend=-1) == 0
    recovers = is_second | ~is_split[index]
    return replace(
        both,
        rows=both.rows * ~is_second,
        delay=np.where(recovers & has_recovery[index], recovered[index] - both.days, both.delay),
        gross=np.where(is_second, 0.0, both.gross),
        recovery=np.where(recovers, both.recovery, 0.0),
        insurance=np.where(recovers, both.insurance, 0.0),
    ), event[index]
