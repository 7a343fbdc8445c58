"""Keeps the change of prices or of rates from making a loss out of an event that was reversed.

Each booking has the factor of its own day. Where a provision is released years later, what is left is then mostly the
difference between two factors on money that was never lost.
"""

import numpy as np

from opcap.data.ledger.account import Ledger
from opcap.data.ledger.table import Table
from opcap.messages.phrases import counted
from opcap.numeric.arrays import Floats, Ints, sums_by

_MOST_CHANGE = 3.0  # the factor by which the days of its bookings may move what is left of an event. It is a judgement


def steadied(rows: Table, event: Ints, amounts: Floats, factors: Floats, what: str, ledger: Ledger) -> Floats:
    """Return the bookings' factors. An event that they would move too far takes the mean one of its charges."""
    count, charges = int(event.max()) + 1, np.maximum(amounts, 0)
    charged = sums_by(event, charges, count)
    usual = np.divide(sums_by(event, charges * factors, count), charged, out=np.ones(count), where=charged > 0)
    left, as_dated = usual * sums_by(event, amounts, count), sums_by(event, amounts * factors, count)
    is_moved = np.abs(as_dated - left) > 1e-9 * charged
    is_far = (as_dated > _MOST_CHANGE * np.maximum(left, 0)) | ((left > 0) & (as_dated < left / _MOST_CHANGE))
    is_steadied = (is_moved & is_far & (charged > 0))[event]
    if (is_named := is_steadied & (left > 1e-9 * charged)[event]).any():
        ledger.warn(
            "events_reversed",
            f"Nearly all was released or recovered of {counted(len(np.unique(event[is_named])), 'event')}, the first "
            f"at {rows.place(int(is_named.argmax()))}. What is left has the {what} of the original charges.",
        )
    return np.where(is_steadied, usual[event], factors)
