"""Where an ensemble's tails begin, and the likelihood of the losses above each such point.

Fitted to thousands of losses, any two-parameter shape is decided by the small ones and is too sure of the large ones.
So a tail never holds more than a few hundred. No single starting point is right, and the losses say little about it,
so the ensemble averages over three with equal weights.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opcap.arrays import Floats, Ints
from opcap.distributions.severity import log_one_minus_exp
from opcap.fitting.ensemble.members import Member
from opcap.fitting.recording import Recording

TAIL_SIZES = (300, 90, 30)  # losses: from as many as two parameters can describe, to as few as say anything
_FEWEST_AT_RISK = 15  # for the body, which has no shape, to say how many losses get past a point
_SHARE_PAST_A_HUMP = 2 / 3  # of the losses in a tail, where they do not crowd against the threshold
# A pile at the threshold. Even a tail index of 4 puts only 4% of the losses within 1% of it.
PILE_WIDTH, PILE_SHARE, FEWEST_PILED = 0.01, 0.08, 5
# Exact amounts are grouped in bins of this share of the mean log excess, and each group is taken at its mean. That
# loses 0.2% of the information, and makes the cost the same for any number of losses.
_BIN_WIDTH = 0.15
_POINT_WIDTH = 0.01  # of a bin: the interval that stands for a group's one point


@dataclass(frozen=True, eq=False)
class LogLosses:
    """Losses as y = log(amount / origin), in rising order. Each lies from `low` to `high`, and had to reach `entry`."""

    origin: float
    low: Floats
    high: Floats
    entry: Floats

    @classmethod
    def of(cls, recording: Recording, thresholds: Floats, lowest_threshold: float) -> "LogLosses":
        """The origin is the lowest threshold or, if there is none, a little under the smallest loss."""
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
        """At each loss, how many had reached their thresholds and were at least as large. Ties leave one at a time."""
        entered = np.searchsorted(np.sort(self.entry), np.maximum(self.low, self.entry), side="right")
        return np.asarray(np.maximum(entered - np.arange(len(self)), 1))

    def cut_under(self, count: int) -> float:
        """A point in the gap under the largest `count` losses, or under more of them where amounts tie."""
        return self._cut_before(int(np.searchsorted(self.low, self.low[-count]))) if 0 < count < len(self) else 0.0

    def cut_over(self, y: float) -> float:
        """A point in the gap over the losses that are at most y."""
        return self._cut_before(min(int(np.searchsorted(self.low, y, side="right")), len(self) - 1))

    def _cut_before(self, first: int) -> float:
        if first == 0:
            return 0.0
        if self.high[first] > self.low[first] and self.high[first - 1] > self.low[first - 1]:
            return float(self.low[first])  # where two rounding intervals meet
        return float(self.low[first - 1] + self.low[first]) / 2


def _under_the_smallest(recording: Recording) -> float:
    """As far under the smallest loss, in logs, as the next few lie apart."""
    positive = np.where(recording.low > 0, recording.low, recording.high / 10)
    smallest = np.log(np.unique(positive)[:4])
    return float(np.exp(smallest[0] - (np.mean(np.diff(smallest)) if len(smallest) > 1 else 0.1)))


def tail_starts(losses: LogLosses) -> list[float]:
    """One point for each of `TAIL_SIZES`. With few losses they coincide."""
    lowest, highest = _lowest_start(losses), _highest_start(losses)
    return [min(max(losses.cut_under(size), lowest), highest) for size in TAIL_SIZES]


def _highest_start(losses: LogLosses) -> float:
    """Where the losses run out before those of a higher threshold begin, only a shape can bridge the gap."""
    thin = (losses.at_risk < _FEWEST_AT_RISK) & (losses.low < losses.entry.max(initial=0))
    return losses.cut_under(len(losses) - int(thin.argmax())) if thin.any() else np.inf


def _lowest_start(losses: LogLosses) -> float:
    """The threshold itself, unless the losses just above it are no tail: a hump, or a pile of placeholders."""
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
    """The product, over the losses above `start`, of (S(low) - S(high)) / S(entry) with S = exp(-H)."""

    def __init__(self, losses: LogLosses, start: float) -> None:
        inside = losses.low >= start
        entry = np.maximum(losses.entry[inside] - start, 0)
        low, high = losses.low[inside] - start, losses.high[inside] - start
        self.start, self.losses = start, int(inside.sum())
        self.mean_excess = max(float(np.mean(low - entry)), 1e-3) if self.losses else 1.0
        width = _BIN_WIDTH * self.mean_excess
        precise = high - low < width / 2
        middle = (low[precise] + high[precise]) / 2
        group = np.unique(np.floor(middle / width), return_inverse=True)[1]
        low[precise] = (np.bincount(group, middle) / np.bincount(group))[group]
        high[precise] = low[precise] + _POINT_WIDTH * width

        # H is worked out once at each distinct point, and each loss refers to three of those.
        self._points = np.unique(np.concatenate([low, high[np.isfinite(high)], entry]))
        self._entered = np.bincount(self._place(entry), minlength=len(self._points))
        self._reached = np.bincount(self._place(low), minlength=len(self._points))
        bounded = np.column_stack([self._place(low), self._place(high)])[np.isfinite(high)]
        self._intervals, self._in_interval = np.unique(bounded, axis=0, return_counts=True)

    def _place(self, y: Floats) -> Ints:
        return np.searchsorted(self._points, y)

    def log_likelihood(self, member: Member, scores: Floats) -> Floats:
        hazard = member.hazard(scores, self._points)
        across = hazard[:, self._intervals[:, 1]] - hazard[:, self._intervals[:, 0]]
        total = hazard @ (self._entered - self._reached) + log_one_minus_exp(-across) @ self._in_interval
        return np.asarray(np.where(total < np.inf, total, -np.inf))
