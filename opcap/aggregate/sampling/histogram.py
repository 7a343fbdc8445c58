"""Simulated years, summarised in bounded memory: a weighted histogram with bins of constant relative width.

A bin's key is the leading bits of the floating-point number, so no range has to be chosen in advance, and each bin
keeps the sum of its values, so an atom is recovered exactly. With unit weights the interval for a quantile is the
order-statistic interval of Shevchenko, "Implementing Loss Distribution Approach for Operational Risk", section 5.1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opcap.aggregate.estimate import Z95
from opcap.numeric.arrays import TINY, Flags, Floats, Ints, Values

_MANTISSA_BITS = 52
_BINS_PER_TOLERANCE = 40  # so that the bins add nothing to a quantile's error
_FEWEST_BITS, _MOST_BITS = 12, 15  # the most is set by memory
_ENOUGH_TAIL_YEARS = 300  # effective ones beyond a quantile, from which its interval can be trusted
_SPARSEST_FOR_A_TABLE = 64  # possible keys for each actual one: beyond that, sorting them is quicker
JUST_OVER = 1 + 1e-9  # a year that comes to an amount exactly may be a rounding over it
GUARD_TAILS = 4  # times the tail: the years so far under a quantile must be well sampled too
_WEIGHT, _SQUARED_WEIGHT, _WEIGHTED_VALUE, _FIRST_COMPANION = range(4)  # the rows of `sums`


def bits_for(tolerance: float) -> int:
    """Return how many mantissa bits a bin's key needs for the tolerance. A bin is at most 2^-bits of its value wide."""
    return min(max(math.ceil(math.log2(_BINS_PER_TOLERANCE / tolerance)), _FEWEST_BITS), _MOST_BITS)


@dataclass(frozen=True, eq=False)
class WeightedHistogram:
    """A histogram of a quantity Z over simulated years that have importance weights w."""

    years: int
    bits: int
    keys: Ints  # of the bins that hold a year, rising
    sums: Floats  # a column for each bin; a row each for w, w^2 and w Z, and for w times each companion

    @classmethod
    def of(
        cls, values: Floats, weights: Floats, bits: int, companions: Floats | None = None, cuts: Sequence[float] = ()
    ) -> "WeightedHistogram":
        """Bin the years' values, with their weights.

        `companions` has a row for each further quantity to be summed by the bin of `values`.

        A bin is divided just over each of the `cuts`, so that an atom there is kept apart from the years that pass it.
        """
        values = _binnable(values)
        keys = values.view(np.int64) >> (_MANTISSA_BITS - bits)
        for cut in cuts:
            keys += values > cut * JUST_OVER
        keys, index = _distinct(keys)
        rows = [weights, weights**2, weights * values, *(() if companions is None else weights * companions)]
        return cls(len(values), bits, keys, np.stack([np.bincount(index, row) for row in rows]))

    @classmethod
    def merged(cls, parts: Sequence["WeightedHistogram"]) -> "WeightedHistogram":
        keys, index = _distinct(np.concatenate([part.keys for part in parts]))
        sums, ends = np.zeros((len(parts[0].sums), len(keys))), np.cumsum([len(part.keys) for part in parts])
        for part, places in zip(parts, np.split(index, ends[:-1]), strict=True):
            sums[:, places] += part.sums
        return cls(sum(part.years for part in parts), parts[0].bits, keys, sums)

    @cached_property
    def values(self) -> Floats:
        """The mean of Z in each bin."""
        return np.asarray(self.sums[_WEIGHTED_VALUE] / self.sums[_WEIGHT])

    @cached_property
    def _from_top(self) -> Floats:
        totals = np.cumsum(self.sums[:, ::-1], axis=1)[:, ::-1] / self.years
        return np.concatenate([totals, np.zeros((len(totals), 1))], axis=1)

    # Each of these has a column for each bin, which is over that bin and all above it, and then one of zeros.

    @property
    def exceedance(self) -> Floats:
        """P(Z in or above the bin)."""
        return np.asarray(self._from_top[_WEIGHT])

    @property
    def partial_means(self) -> Floats:
        """E[Z; Z in or above the bin]."""
        return np.asarray(self._from_top[_WEIGHTED_VALUE])

    @property
    def companion_partial_means(self) -> Floats:
        return self._from_top[_FIRST_COMPANION:]

    @property
    def _second_moments(self) -> Floats:
        """The second moment of one year's term in `exceedance`."""
        return np.asarray(self._from_top[_SQUARED_WEIGHT])

    def _bin_of(self, tail: Values) -> Ints:
        return np.asarray(np.maximum(np.searchsorted(-self.exceedance, -np.maximum(tail, TINY), "right") - 1, 0))

    def quantiles(self, tails: Floats) -> Floats:
        return self.values[self._bin_of(tails)]

    def quantile(self, tail: float) -> float:
        return float(self.values[self._bin_of(tail)])

    def survival(self, x: float) -> float:
        return float(self.exceedance[np.searchsorted(self.values, x, side="right")])

    def survival_half_width(self, x: float) -> float:
        """Return the 95% half-width of P(Z > x).

        Beyond the worst simulated year, it is the probability that three more such years would add.
        """
        first = np.searchsorted(self.values, x, side="right")
        if first == len(self.values):
            return 3 * float(self._second_moments[-2] / self.exceedance[-2]) / self.years
        return Z95 * math.sqrt(max(self._second_moments[first] - self.exceedance[first] ** 2, 0) / self.years)

    def stop_loss(self, x: float) -> float:
        """Return E[max(Z - x, 0)]."""
        first = np.searchsorted(self.values, x, side="right")
        return float(self.partial_means[first] - x * self.exceedance[first])

    def stop_loss_half_width(self, x: float) -> float:
        second_moment = float(self.sums[_SQUARED_WEIGHT] @ np.maximum(self.values - x, 0) ** 2) / self.years
        return Z95 * math.sqrt(max(second_moment - self.stop_loss(x) ** 2, 0) / self.years)

    def half_width(self, tail: float, widening: float = 1.0) -> float:
        """Return the 95% half-width of the quantile at `tail`.

        That is half the distance between the quantiles at the two ends of the interval for the exceedance probability.

        It is never less than a bin. `widening` is for years that depend on each other.
        """
        resolution = self.quantile(tail) * 2.0**-self.bits
        if self._is_inside_an_atom(tail):
            return resolution
        place = self._bin_of(tail)
        mean_weight = float(self._second_moments[place] / self.exceedance[place])
        spread = Z95 * widening * math.sqrt(max(tail * mean_weight - tail**2, 0) / self.years)
        return max((self.quantile(tail - spread) - self.quantile(tail + spread)) / 2, resolution)

    def tail_years(self, tail: float) -> float:
        """Return the effective sample size beyond the quantile: the unweighted years there that are worth as much."""
        if self._is_inside_an_atom(tail):
            return math.inf
        place = self._bin_of(tail)
        return float(self.years * tail * self.exceedance[place] / self._second_moments[place])

    def effective_years(self, bins: Flags, up_to: float) -> float:
        """Return (sum of w Z)^2 / sum of (w min(Z, up_to))^2 over those bins. A control sees to what lies beyond."""
        squares = float(self.sums[_SQUARED_WEIGHT, bins] @ np.minimum(self.values[bins], up_to) ** 2)
        return float(self.sums[_WEIGHTED_VALUE, bins].sum()) ** 2 / squares if squares else math.inf

    def _is_inside_an_atom(self, tail: float) -> bool:
        """Return whether the quantile lies three standard errors inside one bin, so that more years cannot move it."""
        place = int(self._bin_of(tail))
        from_here, above = self.exceedance[place : place + 2]
        squares_from_here, squares_above = self._second_moments[place : place + 2]
        has_years_above = self.years * above**2 > 10 * squares_above
        mean_weight = squares_above / above if has_years_above else squares_from_here / from_here
        lowest = above + 3 * np.sqrt(tail * mean_weight / self.years)
        highest = from_here - 3 * np.sqrt(squares_from_here / self.years)
        return bool(lowest < tail < highest)

    def growth_needed(self, tail: float, tolerance: float, widening: float = 1.0) -> float:
        """Return the factor by which the years must grow for the quantile to meet the tolerance.

        It is at most 1 once the tolerance is met and the tail is well sampled, with at least 300 effective years.
        """
        var, half_width = self.quantile(tail), self.half_width(tail, widening)
        if var > 0:
            for_width = (half_width / (tolerance * var)) ** 2
        elif half_width > 0:  # until it is sure whether the quantile is 0
            for_width = 4.0
        else:
            for_width = 0.0
        # With few years in the tail the interval itself is not to be trusted. Heavy weights just under the tail show
        # that some are still to come in it, and a run that stopped before they did would be too low and too sure.
        tail_years = self.tail_years(tail)
        if tail_years < math.inf:
            tail_years = min(tail_years, self.tail_years(min(GUARD_TAILS * tail, 0.5)) / GUARD_TAILS)
        return max(for_width, _ENOUGH_TAIL_YEARS / tail_years)


def _binnable(values: Floats) -> Floats:
    """Clip the values to [0, 1e300], with no negative zero, whose sign bit would give it a key of its own."""
    return np.clip(values, 0.0, 1e300) + 0.0


def _distinct(keys: Ints) -> tuple[Ints, Ints]:
    """Return the distinct keys, rising, and each key's place among them."""
    highest = int(keys.max(initial=0))
    under_lowest = int(keys.min(where=keys > 0, initial=highest)) - 1  # the key of 0 lies far under all others
    if not 0 < highest - under_lowest <= _SPARSEST_FOR_A_TABLE * len(keys):
        return np.unique(keys, return_inverse=True)
    offsets = np.where(keys > 0, keys - under_lowest, 0)
    is_taken = np.zeros(highest - under_lowest + 1, dtype=bool)
    is_taken[offsets] = True
    taken = np.flatnonzero(is_taken)
    places = np.empty(len(is_taken), dtype=np.int32)
    places[taken] = np.arange(len(taken), dtype=np.int32)
    return np.where(taken > 0, taken + under_lowest, 0), places[offsets].astype(np.intp)
