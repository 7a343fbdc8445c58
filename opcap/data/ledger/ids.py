"""Which rows belong to one event."""

import numpy as np

from opcap.data.formats.sheet import distinct
from opcap.data.ledger.table import Table
from opcap.data.values.event_ids import EventIds, id_in
from opcap.data.values.labels import combine, read_labels
from opcap.numeric.arrays import Floats, Ints


def event_codes(table: Table) -> Ints:
    """Return a code for each row, which the rows of one event share.

    A row with no id, or with a placeholder for one, is an event by itself, and so is each loss of a grouped row. Each
    bank has its own ids.
    """
    if not table.has("event_id"):
        return np.arange(len(table))
    if len(table.sources) == 1 and table.sources[0].ids:
        ids = table.sources[0].ids.codes[table.origin]
    else:
        ids = EventIds.of(table.column("event_id", required=False)).codes
    if table.has("count"):
        ids = np.where(table.grouped, ids.max() + 1 + np.arange(len(table)), ids)
    return combine([ids, read_labels(table, "bank").codes] if table.has("bank") else [ids])


def ids_of(table: Table) -> list[str | None]:
    if not table.has("event_id"):
        return [None] * len(table)
    codes, values = distinct(table.column("event_id", required=False))
    ids = list(map(id_in, values))
    return [ids[code] for code in codes.tolist()]


def first_of_each(event: Ints, keys: Floats | Ints) -> Ints:
    """Return, for each event, the row with the lowest key, and of several such the first."""
    lowest = np.full(int(event.max()) + 1, np.inf)
    np.minimum.at(lowest, event, keys.astype(float))
    rows, found = np.flatnonzero(keys == lowest[event]), np.full(len(lowest), len(event))
    np.minimum.at(found, event[rows], rows)
    return found
