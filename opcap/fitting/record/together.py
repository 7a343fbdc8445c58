"""Several cells' records side by side. Each may have gaps of its own, so they need not have the same years."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opcap.fitting.record.history import History
from opcap.numeric.arrays import Flags, Floats, Ints

HALF_A_DAY = 1e-3  # in years, or a little under: a step from the edge of a span that lands within the next day


def side_by_side(years: Sequence[Ints], values: Sequence[Floats]) -> tuple[Ints, Floats]:
    """Return the years that any series has, and a row for each series, with 0 in the years that it lacks."""
    calendar = np.unique(np.concatenate(years))
    table = np.zeros((len(values), len(calendar)))
    for row, own_years, own_values in zip(table, years, values, strict=True):
        row[np.searchsorted(calendar, own_years)] = own_values
    return calendar, table


def yearly_totals(histories: Sequence[History]) -> tuple[Ints, Floats]:
    """Return the years in which any of the cells was observed, and the sum of all their losses in each."""
    years, totals = side_by_side([own.years for own in histories], [own.totals() for own in histories])
    return years, totals.sum(axis=0)


def average_year(histories: Sequence[History]) -> float:
    """Return the sum of the cells' average years, each over the time in which that cell was observed."""
    return math.fsum(math.fsum(own.totals()) / float(own.lengths.sum()) for own in histories)


@dataclass(frozen=True, eq=False)
class SharedTime:
    """The unbroken stretches of time in which every cell was observed. Only they can show what comes together."""

    start: Floats
    end: Floats

    @classmethod
    def of(cls, histories: Sequence[History]) -> "SharedTime":
        edges = np.unique(np.concatenate([ends for own in histories for ends in (own.spans.start, own.spans.end)]))
        edges = edges[np.diff(edges, prepend=-np.inf) > HALF_A_DAY]  # one span's end is the next one's start, rounded
        middles = (edges[:-1] + edges[1:]) / 2
        is_shared = np.all([_lies_in(middles, own.spans.start, own.spans.end) for own in histories], axis=0)
        steps = np.diff(np.concatenate([[0], is_shared, [0]]))
        return cls(edges[steps > 0], edges[steps < 0])

    def holds(self, history: History) -> Flags:
        """Return whether each loss fell in the shared time. One with only a year is placed within its own span."""
        start, end = history.spans.start[history.span], history.spans.end[history.span]
        return _lies_in(np.clip(history.times, start + HALF_A_DAY, end - HALF_A_DAY), self.start, self.end)

    def exposure(self, history: History) -> float:
        """Return the history's effective exposure within the shared time."""
        spans = history.spans
        overlaps = np.minimum(spans.end, self.end[:, None]) - np.maximum(spans.start, self.start[:, None])
        return float(np.maximum(overlaps, 0).sum(axis=0) @ spans.relative_rate)


def _lies_in(times: Floats, start: Floats, end: Floats) -> Flags:
    """Return whether each time is in one of the stretches, which are in order and do not overlap."""
    return np.asarray(np.searchsorted(start, times, side="right") > np.searchsorted(end, times, side="right"))
