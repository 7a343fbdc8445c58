"""Adds up the rows of one event into one loss."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from opcap.data.formats.sheet import as_column, as_text, distinct
from opcap.data.ledger.account import Ledger
from opcap.data.ledger.table import Table
from opcap.data.values.labels import combine, read_labels
from opcap.messages.phrases import counted
from opcap.numeric.arrays import Floats, Ints

_NO_ID = {"", "-", "--", "?", "0", "n/a", "#n/a", "na", "nan", "none", "null", "tbd", "unknown"}


def merge_events(table: Table, keys: Sequence[str], ledger: Ledger, cell: Ints | None = None) -> Table:
    """Add up the rows of each event into one loss, with the date of its earliest row and the labels of its largest.

    `keys` are the labels that matter.

    Given each row's `cell`, an event is one loss in each of the cells that it hits.
    """
    if not table.has("event_id"):
        return table
    event = event_codes(table) if cell is None else combine([event_codes(table), cell])
    count = int(event.max()) + 1
    if count == len(table):
        return table
    order = np.lexsort((-table.gross, event))
    starts = np.flatnonzero(np.diff(event[order], prepend=-1))
    largest, earliest = order[starts], np.lexsort((table.days, event))[starts]

    def total(values: Floats) -> Floats:
        return np.add.reduceat(values[order], starts)

    def warn_if_split(codes: Ints, code: str, what: str, consequence: str) -> None:
        strays = np.flatnonzero(codes != codes[largest][event])
        if len(strays):
            ledger.warn(
                code,
                f"The rows of {counted(len(np.unique(event[strays])), 'event')} {what}, such as "
                f"{table.place(strays[0])} and {table.place(largest[event[strays[0]]])}. {consequence}",
            )

    for key in keys if cell is None else ():
        codes = read_labels(table, key).codes
        warn_if_split(codes, "event_labels_differ", f"differ in {key}", "Each event goes where its largest row does.")
    cure = "They were added up; if the files number their events separately, set `columns: {event_id: none}`."
    warn_if_split(table.source_index(), "event_spans_files", "lie in several files", cure)
    gross = total(table.gross)
    cancelled = np.abs(gross) < 1e-12 * total(np.abs(table.gross))  # a reversal, but for rounding
    return replace(
        table.take(largest),
        rows=np.add.reduceat(table.rows[order], starts),
        days=table.days[earliest],
        bare=table.bare[earliest],
        bare_month=table.bare_month[earliest],
        gross=np.where(cancelled, 0.0, gross),
        recovery=total(table.recovery),
        insurance=total(table.insurance),
        censored=np.logical_or.reduceat(table.censored[order], starts),
        threshold=np.maximum.reduceat(table.threshold[order], starts),
    )


def id_in(value: object) -> str | None:
    """Return an event's id as text, or None for a blank or a placeholder."""
    text = as_text(value)
    return None if text.lower() in _NO_ID else text


def event_codes(table: Table) -> Ints:
    """Return a code for each row, which the rows of one event share.

    A row with no id, or with a placeholder for one, is an event by itself, and so is each loss of a grouped row. Each
    bank has its own ids.
    """
    if not table.has("event_id"):
        return np.arange(len(table))
    codes, values = distinct(table.column("event_id", required=False))
    texts = [as_text(value) for value in values]
    anonymous = np.array([id_in(value) is None for value in values])[codes] | table.grouped
    ids = np.where(anonymous, len(texts) + np.arange(len(table)), distinct(as_column(texts))[0][codes])
    return combine([ids, read_labels(table, "bank").codes] if table.has("bank") else [ids])
