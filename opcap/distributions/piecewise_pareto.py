"""A severity given by its quantiles at fixed cumulative hazards, and Pareto between them.

With H = -log P(X > x), the log of the loss is linear in H between the knots, and goes on at its last slope. Any
continuous law is close to one of these, averages of their log quantiles are again such laws, and all that the engine
asks of a severity has a closed form. That is what lets one class stand for an ensemble's draws and for their average.

The placing of the knots is a heuristic.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opcap.distributions.severity import Severity
from opcap.numeric.arrays import Floats, Ints, Values

# The knots, in H. They are close where most losses are, and end at a loss that one in 1e13 exceeds. On a lognormal
# with sigma 2, interpolation between them moves a far quantile by about 0.1%.
HAZARDS: Floats = np.concatenate(
    [
        [0, 1e-5, 1e-3, 0.004, 0.01, 0.02, 0.04, 0.07],  # a hump rises steeply, and its mean must be kept
        np.arange(0.1, 0.59, 0.05),
        np.arange(0.6, 1.99, 0.1),
        np.arange(2, 4, 0.25),
        np.arange(4, 16, 0.5),
        [16, 18, 20, 23, 26, 30],
    ]
)
_WIDTHS = np.diff(HAZARDS)
# From the third on, the knots are whole thousandths. This counts those up to each thousandth, and so spares a search.
_KNOTS_PASSED = np.cumsum(np.bincount(np.rint(1000 * HAZARDS[2:]).astype(np.intp)))
_MOST_LOG_RANGE = 200.0  # from the smallest loss to the last knot: far past any amount, and safe from overflow
_LEAST_RISE = 1e-9  # of the log quantile from knot to knot, so that no piece is an atom


class QuantileTable:
    """The log quantiles at `HAZARDS` of several laws that start at the same amount, one law to a row."""

    def __init__(self, start: float, log_ratios: Floats) -> None:
        """Store `log_ratios`, the logs of the quantiles over `start`, made strictly rising and kept within range."""
        least = _LEAST_RISE * np.arange(len(HAZARDS))
        self.start = start
        self.log_ratios: Floats = np.atleast_2d(log_ratios) - least
        np.clip(self.log_ratios, 0, _MOST_LOG_RANGE, out=self.log_ratios)
        np.maximum.accumulate(self.log_ratios, axis=1, out=self.log_ratios)
        self.log_ratios += least

    @cached_property
    def tail_indices(self) -> Floats:
        """The Pareto index, dH / d log x, of the piece that begins at each knot."""
        indices = _WIDTHS / np.diff(self.log_ratios, axis=1)
        return np.hstack([indices, indices[:, -1:]])

    @cached_property
    def limited_means(self) -> Floats:
        """The limited mean E[min(X, x)] at each knot, in units of `start`."""
        return self.partial_moments(1)

    def partial_moments(self, order: int) -> Floats:
        """Return E[min(X, x)^order] at each knot, in units of `start`."""
        heights = order * np.exp(order * self.log_ratios[:, :-1] - HAZARDS[:-1])
        pieces = heights * _integral_of_exp(order - self.tail_indices[:, :-1], np.diff(self.log_ratios, axis=1))
        return np.cumsum(np.hstack([np.ones((len(pieces), 1)), pieces]), axis=1)

    @cached_property
    def heights(self) -> Floats:
        """The product x P(X > x) at each knot, in units of `start`."""
        return np.exp(self.log_ratios - HAZARDS)

    def place_of(self, row: int | Ints, log_ratio: Values) -> Ints:
        """Return the last knot at or under each amount, as its place among all the rows laid end to end."""
        first, log_ratio = len(HAZARDS) * row, np.clip(log_ratio, 0, _MOST_LOG_RANGE + 1)
        if np.ndim(row) == 2 and np.ndim(log_ratio) == 1 and np.size(log_ratio) > len(HAZARDS):
            return np.asarray(first + _knots_passed(self.log_ratios[np.ravel(row), 1:], np.asarray(log_ratio)))
        found = np.searchsorted(self._end_to_end, log_ratio + 2 * _MOST_LOG_RANGE * row, side="right") - 1
        return np.asarray(np.clip(found, first, first + len(HAZARDS) - 1))

    @cached_property
    def _end_to_end(self) -> Floats:
        return np.ravel(self.log_ratios + 2 * _MOST_LOG_RANGE * np.arange(len(self.log_ratios))[:, None])


def _knots_passed(knots: Floats, points: Floats) -> Ints:
    """Count each row's knots up to each point. On a grid that all rows share, it is quicker to place the knots."""
    order, width = np.argsort(points), len(points) + 1
    places = np.searchsorted(points[order], knots) + width * np.arange(len(knots))[:, None]
    counts = np.bincount(places.ravel(), minlength=width * len(knots)).reshape(-1, width)
    return np.cumsum(counts, axis=1).take(np.argsort(order), axis=1)


@dataclass(frozen=True, eq=False)
class PiecewisePareto(Severity):
    table: QuantileTable
    row: int | Ints = 0  # of the table; a column of rows stands for many laws

    def _locate(self, x: Values) -> tuple[Ints, Values]:
        """Return the place of the piece that holds x, and how far into it log x lies."""
        log_ratio = np.log(np.maximum(x / self.table.start, 1))
        place = self.table.place_of(self.row, log_ratio)
        return place, log_ratio - self.table.log_ratios.take(place)

    def logsf(self, x: Values) -> Floats:
        if np.ndim(x) == 0 and x <= self.table.start:  # as at a threshold, which needs no table
            return np.zeros(np.shape(self.row))[()]
        place, depth = self._locate(x)
        hazard: Floats = HAZARDS.take(place - len(HAZARDS) * self.row) + self.table.tail_indices.take(place) * depth
        return -hazard

    def logpdf(self, x: Values) -> Floats:
        index = self.table.tail_indices.take(self._locate(x)[0])
        return np.where(x >= self.table.start, self.logsf(x) + np.log(index / x), -np.inf)

    def isf(self, q: Values) -> Floats:
        hazard = np.maximum(-np.log(q), 0)
        thousandths = np.fmin(1000 * hazard, len(_KNOTS_PASSED) - 1).astype(np.intp)
        piece = _KNOTS_PASSED.take(thousandths) + (hazard >= HAZARDS[1])
        piece = np.minimum(piece, len(HAZARDS) - 2)  # the last piece goes on for ever
        place = piece + len(HAZARDS) * self.row
        low, high = self.table.log_ratios.take(place), self.table.log_ratios.take(place + 1)
        share = (hazard - HAZARDS.take(piece)) / _WIDTHS.take(piece)
        return np.asarray(self.table.start * np.exp(low + share * (high - low)))

    def limited_mean(self, x: Values) -> Floats:
        table = self.table
        place, depth = self._locate(x)
        within = table.heights.take(place) * _integral_of_exp(1 - table.tail_indices.take(place), depth)
        return np.where(x < table.start, x, table.start * (table.limited_means.take(place) + within))

    def moment(self, order: int) -> Values:
        table, index = self.table, self.tail_index
        beyond = order * np.exp(order * table.log_ratios[self.row, -1] - HAZARDS[-1]) / (index - order)
        finite = np.float64(table.start) ** order * (table.partial_moments(order)[self.row, -1] + beyond)
        return np.where(index > order, finite, np.inf)

    @property
    def tail_index(self) -> Values:
        table = self.table
        # A law that has run into the end of the range only seems to stop there.
        return np.where(table.log_ratios[self.row, -1] < _MOST_LOG_RANGE, table.tail_indices[self.row, -1], 0.0)

    @property
    def breaks(self) -> Floats:
        if np.ndim(self.row):
            return np.array([self.table.start])
        return np.asarray(self.table.start * np.exp(self.table.log_ratios[self.row]))


def _integral_of_exp(rate: Values, length: Values) -> Values:
    """Return the integral of exp(rate t) over t from 0 to `length`."""
    rate = np.where(np.abs(rate) < 1e-30, 1e-30, rate)
    return np.expm1(rate * length) / rate
