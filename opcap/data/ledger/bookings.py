"""Turns rows into bookings: amounts and recoveries that each have one day, one event and the config's currency."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from opcap.config.loss_file import LossFile, first_day, last_day
from opcap.data.checks.screening import warn_of_duplicates
from opcap.data.ledger.account import Ledger
from opcap.data.ledger.ids import event_codes
from opcap.data.ledger.reading import Read
from opcap.data.ledger.table import Table, date_ranges, days_of, is_constant
from opcap.data.ledger.valuations import as_changes, first_valuation_day, with_last_censoring
from opcap.data.values.dates import NO_DAY
from opcap.data.values.flags import OPEN
from opcap.data.values.labels import combine
from opcap.messages.errors import DataError
from opcap.messages.phrases import counted
from opcap.numeric.arrays import Flags, Ints

_EARLIEST = 366  # days by which money may come before its event's date, as a provision may before a settlement


@dataclass(frozen=True, eq=False)
class Bookings:
    rows: Table  # those up to `as_of`, in a cell or not, in the money of their day
    event: Ints  # a code for each one's event, numbered from 0 in order of first occurrence
    dropped: dict[str, Table]  # by reason, the rows that get no further
    valued_from: date | None  # the first valuation, before which nothing is known of how events ran

    @classmethod
    def of(cls, read: Read, settings: LossFile, ledger: Ledger) -> "Bookings":
        rows, event = read.rows, event_codes(read.rows)
        if rows.has("booked"):
            rows = replace(rows, delay=days_of(rows, "booked", rows.days) - rows.days)
        warn_of_duplicates(read.exchange.converted(rows.as_written), ledger)
        valued_from = first_valuation_day(rows)
        if valued_from:
            rows = as_changes(rows, event, read.exchange)
        if rows.has("recovery_date"):
            rows, event = _with_recoveries_apart(rows, event)
        rows, dropped = _with_possible_days(rows, ledger), dict(read.dropped)
        if settings.as_of and (is_later := _unseen_on(rows, last_day(settings.as_of))).any():
            if is_later.all():
                raise DataError(f"Every row was booked after `as_of: {settings.as_of}`. Correct it, or check the file.")
            dropped["after_as_of"] = later = read.exchange.converted(rows.take(is_later))
            ledger.leave_out("after_as_of", int(later.rows.sum()), float(later.net.sum()))
            if rows.has("status"):  # whatever it says today, an event that had more to come was open then
                goes_on = np.bincount(event, is_later & (rows.gross != 0)) > 0
                rows = replace(rows, status=np.where(goes_on[event], OPEN, rows.status))
            rows, event = rows.take(~is_later), combine([event[~is_later]])
        start = first_day(settings.period[0]).toordinal() if settings.period else NO_DAY
        rows = read.exchange.of_events(with_last_censoring(rows, event), event, start, ledger)
        return cls(rows, event, dropped, valued_from)

    @property
    def have_days_of_their_own(self) -> bool:
        """Whether any event has several bookings, or one that is not on its date."""
        return bool(self.event.max() + 1 < len(self.event) or self.rows.delay.any())


def booked_after(rows: Table, day: date) -> Flags:
    """Flag the bookings after the day. One that has only a month or a year is later only if all of that is."""
    return np.where(rows.delay == 0, date_ranges(rows)[0], rows.booked) > day.toordinal()


def _unseen_on(rows: Table, day: date) -> Flags:
    is_later = booked_after(rows, day)
    return is_later | (days_of(rows, "valued", NO_DAY) > day.toordinal()) if rows.has("valued") else is_later


def _with_possible_days(rows: Table, ledger: Ledger) -> Table:
    """Return the rows with any money that came years before its event moved to the event's date, and warn of that."""
    if is_constant(rows.delay):
        return rows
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


def _with_recoveries_apart(rows: Table, event: Ints) -> tuple[Table, Ints]:
    """Return the rows with each recovery that has a day of its own as a further booking, right after its row."""
    recovered = days_of(rows, "recovery_date", rows.booked)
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
