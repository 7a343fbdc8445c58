"""Turns rows that restate an event's total at each valuation into bookings."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from opcap.config.loss_file import LossFile
from opcap.data.formats.sheet import shown
from opcap.data.ledger.account import Ledger
from opcap.data.ledger.exchange import Exchange
from opcap.data.ledger.ids import event_codes, first_of_each
from opcap.data.ledger.rows import Rows
from opcap.data.ledger.table import Table, bare_name, days_of
from opcap.data.values.dates import NO_DAY
from opcap.data.values.labels import combine
from opcap.messages.errors import DataError
from opcap.numeric.arrays import Floats, Ints

_ROUNDING = 1e-12  # of an event's total: a smaller change between two valuations is none
_FIRST_ROUND = 0.9  # of the usual time between valuations: those so soon after the file's first are of its first round


def with_valuations_settled(rows: Table, settings: LossFile, ledger: Ledger) -> Sequence[Rows]:
    """Return the sheets, without a valuation date that was only recognised and that no event has two of.

    Such a column says when the file was cut, and nothing of when its money came.
    """
    if not rows.has("valued") or settings.columns.valued:
        return rows.sources
    days, event = days_of(rows, "valued", NO_DAY), event_codes(rows)
    days, event = days[days != NO_DAY], event[days != NO_DAY]
    some_day = np.zeros(len(rows), np.int64)
    some_day[event] = days
    if np.any(some_day[event] != days):
        return rows.sources
    if len(days) and np.ptp(days) and not rows.has("event_id"):
        source = next(own for own in rows.sources if "valued" in own.roles)
        ledger.warn(
            "column_not_used",
            f"{bare_name(source)} has a {shown(source.how['columns']['valued'])} and no event id, so each row is a "
            "loss of its own. If rows restate a claim, name its column in `columns.event_id`; if not, set "
            "`columns.valued: none`.",
        )
    return [own.without("valued") for own in rows.sources]


def first_valuation_day(rows: Table) -> date | None:
    days = days_of(rows, "valued", NO_DAY) if rows.has("valued") else np.zeros(0, np.int64)
    return date.fromordinal(int(days[days != NO_DAY].min())) if np.any(days != NO_DAY) else None


def as_changes(rows: Table, event: Ints, exchange: Exchange) -> Table:
    """Return the rows with each restated total replaced by its change. The rows of one day add up to the total.

    A change is booked on its valuation day. So is an event's first total, unless the row has a booking date, or the
    event is older than the file's valuations: its money is then placed by its date.
    """
    valued = days_of(rows, "valued", NO_DAY)
    event = np.where(valued != NO_DAY, event, len(rows) + np.arange(len(rows)))
    valuation = combine([event, valued])
    leading = first_of_each(valuation, np.zeros(len(rows)))
    order = np.lexsort((valued[leading], event[leading]))
    follows = np.diff(event[leading][order]) == 0
    earlier, later = order[:-1][follows], order[1:][follows]
    _refuse_other_currency(rows, exchange, leading[earlier], leading[later])

    def changes(amounts: Floats) -> Floats:
        before, found = np.bincount(valuation, amounts)[earlier], np.array(amounts, dtype=float)
        change = found[leading[later]] - before
        found[leading[later]] = np.where(np.abs(change) > _ROUNDING * np.abs(before), change, 0.0)
        return found

    start = valued[valued != NO_DAY].min()
    step = np.median(valued[leading[later]] - valued[leading[earlier]]) if len(later) else 0
    is_older = (rows.days <= start - step) & (valued <= start + _FIRST_ROUND * step)
    is_first = ~np.isin(valuation, later)
    keeps_its_day = (valued == NO_DAY) | (is_first & (is_older | (days_of(rows, "booked", NO_DAY) != NO_DAY)))
    return replace(
        rows,
        delay=np.where(keeps_its_day, rows.delay, valued - rows.days),
        gross=changes(rows.gross),
        recovery=changes(rows.recovery),
        insurance=changes(rows.insurance),
    )


def _refuse_other_currency(rows: Table, exchange: Exchange, earlier: Ints, later: Ints) -> None:
    if exchange.codes is None:
        return
    names = np.unique(exchange.names, return_inverse=True)[1][exchange.codes[rows.origin]]
    if (differs := names[earlier] != names[later]).any():
        raise DataError(
            f"{rows.place(later[differs][0])} restates {rows.place(earlier[differs][0])} in another currency, so the "
            "change between them is not known. Give an event's valuations in one currency."
        )


def with_last_censoring(rows: Table, event: Ints) -> Table:
    """Return the rows with no censoring left from a valuation that a later one has replaced."""
    if not (rows.has("valued") and rows.has("censored")):
        return rows
    valued = days_of(rows, "valued", NO_DAY)
    is_last = valued == valued[first_of_each(event, -valued)][event]
    return replace(rows, censored=rows.censored & (is_last | (valued == NO_DAY)))
