"""Why the recorded losses differ between two results: new events, the growth of known ones, and the window's move.

Events are known by their ids, and one that has none by its date and amount. Amounts are after direct recoveries, in the
money of their day.
"""

import math
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from opcap.analysis.diff.losses import Listed, LossChange

Rows = list[dict[str, Any]]
CAUSES = "new", "growth", "window", "removed", "other"
_OUT_OF_THE_WINDOW = "outside_period", "in_gap"
_NAMED = 25  # events that grew most, beside the cells' largest losses


@dataclass(frozen=True)
class Losses:
    events: int
    amount: float


@dataclass(frozen=True)
class Roll:
    """The losses in each model, and the steps from the old to the new. A step has the events that it touches."""

    old: Losses
    steps: dict[str, Losses]
    new: Losses


@dataclass(frozen=True)
class _Event:
    """All of one event in one result."""

    listed: Listed  # with its whole amount
    used: float
    outside: float  # the period, or in a gap


def keep_their_ids(old: Rows, new: Rows) -> bool:
    """Return whether most events of the same date and amount have the same id. Some files number their rows afresh."""
    marks = [{(row["date"], row["amount"], row["event_id"]) for row in side} for side in (old, new)]
    alike = {mark[:2] for mark in marks[0]} & {mark[:2] for mark in marks[1]}
    return 2 * len(marks[0] & marks[1]) >= len(alike)


def rolled(old: Rows, new: Rows, new_start: str, changes: list[LossChange]) -> tuple[Roll, list[LossChange]]:
    """Return the roll, and the large `changes` with their causes and earlier amounts, and with the largest growth."""
    olds, news = _events(old), _events(new)
    moves = {key: dict(_moves(olds.get(key), news.get(key), new_start)) for key in olds | news}
    steps = {cause: _sum(own[cause] for own in moves.values() if own.get(cause)) for cause in CAUSES}
    before, after = (_sum(own.used for own in side.values() if own.used) for side in (olds, news))

    def explained(key: Hashable, change: LossChange | None) -> LossChange:
        cause = max(moves[key], key=lambda name: abs(moves[key][name]), default=None)
        if change and cause != "growth":
            return replace(change, cause=cause, unlisted_up_to=None) if cause else change
        was, now = olds[key].listed, news[key].listed
        return LossChange("changed", was, replace(now, cell=now.cell or was.cell), now.amount - was.amount, None, cause)

    named = {change.loss.event_id for change in changes}
    grown = [key for key, own in moves.items() if own.get("growth") and len(own) == 1 and key not in named]
    grown.sort(key=lambda key: -abs(moves[key]["growth"]))
    found = [explained(own.loss.event_id, own) if own.loss.event_id in moves else own for own in changes]
    found += [explained(key, None) for key in grown[:_NAMED]]
    return Roll(before, steps, after), sorted(found, key=lambda own: -abs(own.change))


def _sum(amounts: Iterator[float]) -> Losses:
    listed = list(amounts)
    return Losses(len(listed), math.fsum(listed))


def _events(rows: Rows) -> dict[Hashable, _Event]:
    """Return the events by their marks. One may have several rows: in several cells, or on both sides of the start."""
    found, seen = dict[Hashable, _Event](), Counter[Hashable]()
    for row in rows:
        amount, mark = row["amount"], (row["date"], row["amount"])
        seen[mark] += not row["event_id"]
        key = row["event_id"] or (*mark, seen[mark])
        used, outside = amount * bool(row["cell"]), amount * (row["left_out"] in _OUT_OF_THE_WINDOW)
        listed = Listed(row["cell"] or "", row["date"], row["event_id"], amount)
        if other := found.get(key):
            listed = replace(listed if used else other.listed, amount=amount + other.listed.amount)
            used, outside = used + other.used, outside + other.outside
        found[key] = _Event(listed, used, outside)
    return found


def _moves(old: _Event | None, new: _Event | None, new_start: str) -> Iterator[tuple[str, float]]:
    """Yield the parts of the change in what one event puts into the model, by cause."""
    change = (new.used if new else 0.0) - (old.used if old else 0.0)
    if not change:
        return
    if old is None:
        yield "new", change
    elif new is None:
        day = old.listed.date or new_start
        yield "window" if day < new_start[: len(day)] else "removed", change
    elif math.isclose(old.listed.amount, new.listed.amount):
        yield "other" if old.outside == new.outside else "window", change
    elif old.outside == new.outside:
        yield "growth", change
    else:
        growth = new.listed.amount - old.listed.amount if old.used and new.used else 0.0
        yield from ((cause, part) for cause, part in (("growth", growth), ("window", change - growth)) if part)
