"""A cell's largest losses, by the marks that their owner knows them by."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from opcap.data.ledger.ids import ids_of
from opcap.data.ledger.table import Table
from opcap.fitting.record.history import History


@dataclass(frozen=True)
class LargeLoss:
    date: str | None  # the day, or the month or the year where the file gives no more; None for undated losses
    event_id: str | None
    amount: float  # after direct recoveries, in the money of its day
    indexed_amount: float  # the same in the money of the coming year, with any growth that is still to come


def largest_losses(losses: Table, history: History, count: int, indexed: bool = False) -> list[LargeLoss]:
    """Return the `count` largest, as recorded or as `indexed`, in order. `losses` are in the order of `history`."""
    recorded = losses.net
    amounts = history.amounts if indexed else recorded
    least = np.partition(amounts, -count)[-count] if len(amounts) > count else -np.inf
    candidates = np.flatnonzero(amounts >= least)
    chosen = candidates[np.lexsort((losses.days[candidates], -amounts[candidates]))][:count]
    large = losses.take(chosen)
    ids = ids_of(large)
    return [
        LargeLoss(
            date=date_text(large, index) if history.yearly else None,
            event_id=ids[index],
            amount=float(recorded[place]),
            indexed_amount=float(history.amounts[place]),
        )
        for index, place in enumerate(chosen)
    ]


def date_text(losses: Table, index: int) -> str:
    day = date.fromordinal(int(losses.days[index])).isoformat()
    return day[:4] if losses.bare[index] else day[:7] if losses.bare_month[index] else day
