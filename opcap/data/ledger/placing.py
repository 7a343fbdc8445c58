"""Places events in time: in the period, out of its gaps, and under the threshold of their day."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from opcap.config.loss_file import Gaps, LossFile, Threshold, first_day, last_day
from opcap.data.ledger.account import Ledger
from opcap.data.ledger.bookings import Bookings
from opcap.data.ledger.ids import first_of_each
from opcap.data.ledger.period import Period, merged
from opcap.data.ledger.table import Table, date_ranges
from opcap.data.ledger.timeline import Schedule
from opcap.messages.errors import ConfigError, DataError
from opcap.numeric.arrays import Flags, Ints


def period_of(settings: LossFile, bookings: Bookings, ledger: Ledger) -> Period:
    """Return the period that is given, or else the calendar years of the events. It ends on `as_of` at the latest."""
    if settings.period is not None:
        period = Period.of(settings.period)
    else:
        days = bookings.rows.days[first_of_each(bookings.event, bookings.rows.days)]
        first, last = (date.fromordinal(int(day)).year for day in (days.min(), days.max()))
        ledger.warn(
            "period_assumed",
            f"No `period` is given, so the whole calendar years that the data spans are used: [{first}, {last}]. "
            "Rates are losses per year of it, so state the period in which losses were really collected.",
        )
        period = Period(first_day(first), last_day(last))
    return replace(period, last=min(period.last, last_day(settings.as_of))) if settings.as_of else period


def schedule_of(threshold: Threshold, period: Period, losses: Table, settings: LossFile, owner: str) -> Schedule:
    """Return the schedule of a threshold, refusing a change that some loss's date is too rough to be placed around."""
    schedule = Schedule.of(threshold, period, owner)
    changes = [day for day in schedule.starts.tolist() if period.first.toordinal() < day <= period.last.toordinal()]
    if changes and settings.is_undated:
        raise DataError(f"The threshold of {owner} changes, but the losses have no dates. Use the highest throughout.")
    earliest, latest = date_ranges(losses)
    for day in changes:
        if (unsure := (earliest < day) & (day <= latest)).any():
            loss = int(unsure.argmax())
            unit = "year" if losses.bare[loss] else "month"
            raise DataError(
                f"The threshold of {owner} changes on {date.fromordinal(day)}, but {losses.place(loss)} is dated only "
                f"by {unit}, so it is not known which applied. Use the higher one for that whole {unit}."
            )
    return schedule


def place_in(period: Period, table: Table) -> tuple[Table, Flags]:
    """Return the table and flags for the losses that lie in the period.

    A bare year or month does if any part of it does, and its day is then moved into the period.
    """
    first, last = period.first.toordinal(), period.last.toordinal()
    if table.bare.any() or table.bare_month.any():
        earliest_day, latest_day = date_ranges(table)
        overlaps = (latest_day >= first) & (earliest_day <= last)
        table = replace(table, days=np.where(overlaps, np.clip(table.days, first, last), table.days))
    inside = period.holds(table.days)
    if not inside.any():
        earliest, latest = (date.fromordinal(int(day)) for day in (table.days.min(), table.days.max()))
        raise DataError(
            f"No loss in {table.sources[0].sheet.name} lies in the period {period}: they run from {earliest} to "
            f"{latest}. Correct `period`, or check that this is the right file."
        )
    return table, inside


def gaps_of(gaps: Gaps, period: Period, owner: str) -> tuple[Period, ...]:
    """Return the gaps that touch the period, in order. Refuse those that leave nothing of it."""
    found = merged(gap for gap in map(Period.of, gaps) if gap.days_shared(period))
    if found and found[0].days_shared(period) == period.days:
        raise ConfigError(f"The `gaps` of {owner} cover the whole period, {period}. Shorten them.")
    return found


def out_of_gaps(losses: Table, gaps: Sequence[Period], period: Period, is_undated: bool) -> tuple[Ints, Flags]:
    """Return each loss's day, and flags for those that lie in a gap.

    A loss that has only a month, a year or no date lies in one only if all of that time does. Its day is otherwise
    moved to the gap's edge.
    """
    days, in_gap = losses.days, np.zeros(len(losses), bool)
    earliest, latest = (np.clip(end, period.first.toordinal(), period.last.toordinal()) for end in date_ranges(losses))
    latest = np.full(len(losses), period.last.toordinal()) if is_undated else latest
    for gap in gaps:
        before, after = gap.first.toordinal() - 1, gap.last.toordinal() + 1
        days = np.where(gap.holds(days) & (earliest <= before), before, days)
        days = np.where(gap.holds(days) & (latest >= after), after, days)
        in_gap |= gap.holds(days)
    return days, in_gap
