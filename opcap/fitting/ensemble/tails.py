"""Where an ensemble's tails begin, and the likelihood of the losses above each such point.

Fitted to thousands of losses, any two-parameter shape is decided by the small ones and is too sure of the large ones.
So a tail never holds more than a few hundred. No single starting point is right, and the losses say little about it,
so the ensemble averages over three with equal weights.

The sizes of the tails, and the rules that move their starts, are heuristics.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opcap.distributions.severity import log_one_minus_exp
from opcap.fitting.ensemble.members import TailShape
from opcap.fitting.record.censoring import CensoringIntervals
from opcap.fitting.record.terms import Tally, Terms, tallies
from opcap.numeric.arrays import TINY, Floats, Ints, single, sums_by

TAIL_SIZES = (300, 90, 30)  # losses: from as many as two parameters can describe, to as few as say anything
_FEWEST_AT_RISK = 15  # for the body, which has no shape, to say how many losses get past a point
_SHARE_PAST_A_HUMP = 2 / 3  # of the losses in a tail, where they do not crowd against the threshold
# A pile at the threshold. Even a tail index of 4 puts only 4% of the losses within 1% of it.
PILE_WIDTH, PILE_SHARE, FEWEST_PILED = 0.01, 0.08, 5
# Exact amounts are grouped in bins of this share of the mean log excess, and each group is taken at its mean. That
# loses 0.2% of the information, and makes the cost the same for any number of losses.
_BIN_WIDTH = 0.15
_LEAST_WIDTH = 0.01  # of a bin: how wide a group of one loss is taken to be where a knot falls on it
_LEAST_SPAN = 1e-20  # of a group in H, so that it can be divided by
_IMPOSSIBLE = 1e12  # a law whose hazard or log-likelihood is as large as this has no weight, and might overflow


@dataclass(frozen=True, eq=False)
class LogLosses:
    """Losses as y = log(amount / origin), in rising order. Each lies from `low` to `high`, and had to reach `entry`."""

    origin: float
    low: Floats
    high: Floats
    entry: Floats

    @classmethod
    def of(cls, recording: CensoringIntervals, thresholds: Floats, lowest_threshold: float) -> "LogLosses":
        """Return the losses in logs over the lowest threshold or, with none, over a little under the smallest."""
        origin = lowest_threshold or _under_the_smallest(recording)
        order = np.lexsort((recording.high, recording.low))
        low, high, entry = (
            np.log(np.maximum(column[order] / origin, 1)) for column in (recording.low, recording.high, thresholds)
        )
        return cls(origin, low, high, entry)

    def __len__(self) -> int:
        return len(self.low)

    @cached_property
    def at_risk(self) -> Ints:
        """The number at each loss that had reached their thresholds and were at least as large. Ties leave singly."""
        entered = np.searchsorted(np.sort(self.entry), np.maximum(self.low, self.entry), side="right")
        return np.asarray(np.maximum(entered - np.arange(len(self)), 1))

    def cut_under(self, count: int) -> float:
        """Return a point in the gap under the largest `count` losses, or under more of them where amounts tie."""
        return self._cut_before(int(np.searchsorted(self.low, self.low[-count]))) if 0 < count < len(self) else 0.0

    def cut_over(self, y: float) -> float:
        """Return a point in the gap over the losses that are at most y."""
        return self._cut_before(min(int(np.searchsorted(self.low, y, side="right")), len(self) - 1))

    def _cut_before(self, first: int) -> float:
        if first == 0:
            return 0.0
        if self.high[first] > self.low[first] and self.high[first - 1] > self.low[first - 1]:
            return float(self.low[first])  # where two rounding intervals meet
        return float(self.low[first - 1] + self.low[first]) / 2


def _under_the_smallest(recording: CensoringIntervals) -> float:
    """Return the amount that lies as far under the smallest loss, in logs, as the next few lie apart."""
    positive = np.where(recording.low > 0, recording.low, recording.high / 10)
    smallest = np.log(np.unique(positive)[:4])
    return float(np.exp(smallest[0] - (np.mean(np.diff(smallest)) if len(smallest) > 1 else 0.1)))


def tail_starts(losses: LogLosses) -> list[float]:
    """Return the y at which the tail starts for each of `TAIL_SIZES`. With few losses they coincide."""
    lowest, highest = _lowest_start(losses), _highest_start(losses)
    return [min(max(losses.cut_under(size), lowest), highest) for size in TAIL_SIZES]


def _highest_start(losses: LogLosses) -> float:
    """Return the highest y at which a tail may start, which is infinite unless the losses have a gap.

    Where the losses run out before those of a higher threshold begin, only a shape can bridge the gap.
    """
    thin = (losses.at_risk < _FEWEST_AT_RISK) & (losses.low < losses.entry.max(initial=0))
    return losses.cut_under(len(losses) - int(thin.argmax())) if thin.any() else np.inf


def _lowest_start(losses: LogLosses) -> float:
    """Return the lowest y at which a tail may start.

    It is the threshold itself, unless the losses just above it are no tail: a hump, or a pile of placeholders.
    """
    if len(losses) < 3:
        return 0.0
    lower, upper = np.quantile(losses.low, [0.25, 0.75])
    if lower > upper - lower:  # in a Pareto tail the first quartile is a quarter of the interquartile range
        just_under_all = max(float(losses.low[0]) - PILE_WIDTH, 0)  # for when the lowest two thirds tie
        return losses.cut_under(int(_SHARE_PAST_A_HUMP * len(losses))) or just_under_all
    if np.sum(losses.high <= PILE_WIDTH) >= max(PILE_SHARE * len(losses), FEWEST_PILED):
        return losses.cut_over(PILE_WIDTH)
    return 0.0


class TailLikelihood:
    """The likelihood of the losses above `start`.

    It is that of `Terms`, with the exact amounts in bins, and with log S = -H and log f = log H' - H for a cumulative
    hazard H, which may bend.

    Its methods take a column of local indices and one of shapes, and so serve many laws at once.
    """

    def __init__(self, losses: LogLosses, start: float) -> None:
        inside = losses.low >= start
        entry = np.maximum(losses.entry[inside] - start, 0)
        low, high = losses.low[inside] - start, losses.high[inside] - start
        self.start, self.losses = start, int(inside.sum())
        mean_excess = max(float(np.mean(low - entry)), 1e-3) if self.losses else 1.0
        width = _BIN_WIDTH * mean_excess

        is_exact = high - low < width / 2
        exact = (low[is_exact] + high[is_exact]) / 2
        _, group, in_group = np.unique(np.floor(exact / width), return_inverse=True, return_counts=True)
        groups = Tally(sums_by(group, exact, len(in_group)) / in_group, in_group.astype(float))
        variances = sums_by(group, (exact - groups.at[group]) ** 2, len(in_group)) / in_group
        self._group_widths = np.sqrt(12 * variances) + _LEAST_WIDTH * width  # of a uniform law with that variance
        self._terms = terms = Terms(groups, tallies(entry)[0], *tallies(low[~is_exact], high[~is_exact]))

        # H is worked out once at each distinct point, and each term refers to those by their place.
        is_bounded = np.isfinite(terms.high.at)
        self._points = np.unique(np.concatenate([groups.at, terms.entries.at, terms.low.at, terms.high.at[is_bounded]]))
        self._of_groups = self._place(groups.at)

        # A bend acts in one way on getting as far as a point, and in another on stopping within an interval.
        self._as_censored = replace(terms, high=replace(terms.high, at=np.full(len(is_bounded), np.inf)))
        reached, passed, entered = (
            sums_by(self._place(own.at), own.weights, len(self._points)) for own in (groups, terms.low, terms.entries)
        )
        self._net_reached = reached + passed - entered
        self._intervals = self._place(np.column_stack([terms.low.at, terms.high.at])[is_bounded])
        self._in_interval = terms.low.weights[is_bounded]

    def _place(self, y: Floats) -> Ints:
        return np.searchsorted(self._points, y)

    def of_straight(self, shape: TailShape, index: Floats, parameter: Floats) -> Floats:
        """Return the log-likelihood of each law."""
        total = self._unbent(self._terms, *self._curves(shape, index, parameter))
        return np.where(np.abs(total) < _IMPOSSIBLE, total, -_IMPOSSIBLE)

    def of_bent(self, shape: TailShape, index: Floats, parameter: Floats, knots: Floats, factors: Floats) -> Floats:
        """Return the log-likelihood by law, knot and factor. `knots` has a row for each law.

        A bend by the factor f adds m log f - (f - 1) E to that of the exact amounts. Here m of them lie past the knot,
        and E is the hazard that all the losses have come through past it.
        """
        hazard, log_index = self._curves(shape, index, parameter)
        straight = self._unbent(self._as_censored, hazard, log_index)
        is_possible = (np.abs(straight) < _IMPOSSIBLE) & (hazard[:, -1:] < _IMPOSSIBLE).all(axis=1)
        hazard, straight = np.where(is_possible[:, None], hazard, 0), np.where(is_possible, straight, -_IMPOSSIBLE)
        past_knot = single(hazard)[:, None] - single(knots)[..., None]
        spans = single(np.fmax(np.exp(log_index) * self._group_widths, _LEAST_SPAN))  # of the groups, in H
        share_past = (past_knot[..., self._of_groups] / spans[:, None] + 0.5).clip(0, 1)
        exposure = np.maximum(past_knot, 0) @ single(self._net_reached)
        count_past = share_past @ single(self._terms.exact.weights)
        terms = np.stack(np.broadcast_arrays(single(straight)[:, None], count_past, exposure), axis=-1)
        total = terms.reshape(-1, 3) @ single(np.array([np.ones(len(factors)), np.log(factors), 1 - factors]))
        total = total.reshape(*knots.shape, len(factors))
        if len(self._intervals):
            total += self._of_bent_intervals(hazard, knots, factors)
        return np.asarray(total)

    def _unbent(self, terms: Terms, hazard: Floats, log_index: Floats) -> Floats:
        of_exact = terms.exact.total(log_index - hazard[:, self._of_groups])
        return terms.log_likelihood(of_exact, lambda y: -hazard[:, self._place(y)])[:, 0]

    def _of_bent_intervals(self, hazard: Floats, knots: Floats, factors: Floats) -> Floats:
        """Return the sum of log(1 - exp(-(H(high) - H(low)))), where only the part past the knot is multiplied."""
        low, high = (hazard[:, ends] for ends in self._intervals.T)
        is_before, is_past = high[:, None] <= knots[..., None], low[:, None] >= knots[..., None]

        def log_chance(across: Floats) -> Floats:
            return log_one_minus_exp(-np.fmax(across, TINY))  # finite, since it may be multiplied by 0

        across = (high - low)[..., None]
        total = (is_before * self._in_interval) @ log_chance(across)
        total = total + (is_past * self._in_interval) @ log_chance(across * factors)
        law, knot, interval = np.nonzero(~is_before & ~is_past)
        before, past = knots[law, knot] - low[law, interval], high[law, interval] - knots[law, knot]
        of_split = self._in_interval[interval, None] * log_chance(before[:, None] + past[:, None] * factors)
        np.add.at(total, (law, knot), of_split)
        return np.asarray(total)

    def _curves(self, shape: TailShape, index: Floats, parameter: Floats) -> tuple[Floats, Floats]:
        """Return H at every point, and log H' at every group of exact amounts."""
        hazard = np.asarray(shape.hazard(self._points, index, parameter))
        log_index = shape.log_index(self._terms.exact.at, hazard[:, self._of_groups], index, parameter)
        return hazard, np.asarray(log_index)
