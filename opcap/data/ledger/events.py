"""Adds up the bookings of one event into one loss."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from opcap.config.loss_file import Inflation
from opcap.data.ledger.account import Ledger
from opcap.data.ledger.bookings import Bookings
from opcap.data.ledger.ids import first_of_each
from opcap.data.ledger.period import Period, year_of
from opcap.data.ledger.reversals import steadied
from opcap.data.ledger.table import Table, date_ranges
from opcap.data.ledger.timeline import price_ratios
from opcap.data.values.flags import NOT_STATED
from opcap.data.values.labels import combine, read_labels
from opcap.messages.phrases import counted
from opcap.numeric.arrays import Floats, Ints, Values, sums_by


@dataclass(frozen=True, eq=False)
class Events:
    table: Table
    of_booking: Ints  # each booking's place in the table
    price_ratios: Values  # that bring each booking to the money of the year of its event's date


def merge_events(
    bookings: Bookings,
    period: Period,
    inflation: Inflation | None,
    keys: Sequence[str],
    ledger: Ledger,
    cell: Ints | None = None,
) -> Events:
    """Add up each event's bookings into one loss, with the date of its earliest row and the labels of its largest.

    `keys` are the labels that matter. Given each booking's `cell`, an event is one loss in each cell that it hits.
    """
    rows, event = bookings.rows, bookings.event
    if not bookings.have_days_of_their_own:
        return Events(rows, event, 1.0)
    rows, event = _cut_at_the_start(rows, event if cell is None else combine([event, cell]), period)
    table = _added_up(rows, event, keys if cell is None else (), ledger)
    if not inflation:
        return Events(table, event, 1.0)
    ratios = price_ratios(inflation, year_of(rows.booked), year_of(table.days)[event])
    ratios = steadied(rows, event, rows.net, ratios, "prices", ledger)
    rise = sums_by(event, rows.net * (ratios - 1), len(table))
    repricing = 1 + np.divide(rise, table.net, out=np.zeros(len(table)), where=table.net > 0)
    return Events(replace(table, repricing=repricing), event, ratios)


def _cut_at_the_start(rows: Table, event: Ints, period: Period) -> tuple[Table, Ints]:
    """Cut each event that began before the period in two. Its bookings since are one loss, dated by the first of them.

    Delegated Regulation (EU) 2018/959, article 29(j), forbids leaving them out.
    """
    latest, start = date_ranges(rows)[1], period.first.toordinal()
    began = latest[first_of_each(event, latest)][event]
    is_since = (began < start) & (np.where(rows.delay == 0, latest, rows.booked) >= start)
    if not is_since.any():
        return rows, event
    keeps_its_date = ~is_since | (rows.delay == 0)
    return replace(
        rows,
        days=np.where(is_since, rows.booked, rows.days),
        delay=np.where(is_since, 0, rows.delay),
        bare=rows.bare & keeps_its_date,
        bare_month=rows.bare_month & keeps_its_date,
        head_start=np.where(is_since, np.maximum(rows.booked - began, 1), 0),
    ), combine([event, is_since.astype(np.int64)])


def _added_up(rows: Table, event: Ints, keys: Sequence[str], ledger: Ledger) -> Table:
    count = int(event.max()) + 1
    if count == len(rows):
        return rows
    largest, earliest = first_of_each(event, -rows.gross), first_of_each(event, rows.days)

    def total(values: Floats) -> Floats:
        return sums_by(event, values, count)

    def warn_if_split(codes: Ints, code: str, what: str, consequence: str) -> None:
        strays = np.flatnonzero(codes != codes[largest][event])
        if len(strays):
            ledger.warn(
                code,
                f"The rows of {counted(len(np.unique(event[strays])), 'event')} {what}, such as "
                f"{rows.place(strays[0])} and {rows.place(largest[event[strays[0]]])}. {consequence}",
            )

    for key in keys:
        codes = read_labels(rows, key).codes
        warn_if_split(codes, "event_labels_differ", f"differ in {key}", "Each event goes where its largest row does.")
    if len(rows.sources) > 1 and not rows.has("valued"):
        cure = "They were added up; if the files number their events separately, set `columns: {event_id: none}`."
        warn_if_split(rows.source_index(), "event_spans_files", "lie in several files", cure)
    gross, table, booked = total(rows.gross), rows.take(largest), rows.booked
    cancelled = np.abs(gross) < 1e-12 * total(np.abs(rows.gross))  # a reversal, but for rounding
    if rows.has("status"):  # the last that is stated, and of one day's an open one
        lateness = np.where(rows.status == NOT_STATED, 0, booked + rows.status / 2)
        table = replace(table, status=rows.status[first_of_each(event, -lateness)])
    if rows.has("threshold"):
        table = replace(table, threshold=rows.threshold[first_of_each(event, -rows.threshold)])
    return replace(
        table,
        rows=total(rows.rows.astype(float)).astype(np.int64),
        days=rows.days[earliest],
        delay=booked[first_of_each(event, booked)] - rows.days[earliest],
        bare=rows.bare[earliest],
        bare_month=rows.bare_month[earliest],
        head_start=rows.head_start[earliest],
        gross=np.where(cancelled, 0.0, gross),
        recovery=total(rows.recovery),
        insurance=total(rows.insurance),
        censored=total(rows.censored.astype(float)) > 0,
    )
