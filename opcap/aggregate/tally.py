"""Simulated years, summarised in bounded memory: a weighted histogram with bins of constant relative width.

A bin's key is the leading bits of the floating-point number, so no range has to be chosen in advance, and each bin
keeps the sum of its values, so an atom is recovered exactly. With unit weights the interval for a quantile is the
order-statistic interval of Shevchenko, "Implementing Loss Distribution Approach for Operational Risk", section 5.1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opcap import special
from opcap.arrays import Floats, Ints, Values

Z95 = 1.959963984540054


def bits_for(tolerance: float) -> int:
    """Bins a fortieth of the tolerance wide, within what memory allows."""
    return min(max(math.ceil(math.log2(40 / tolerance)), 12), 15)


@dataclass(frozen=True, eq=False)
class Tally:
    years: int
    bits: int
    keys: Ints
    sums: Floats  # a row each for w, w^2 and w x, and one for w times each companion; a column for each bin
    batches: Floats | None = None  # see `as_batch`

    @classmethod
    def of(cls, values: Floats, weights: Floats | None, bits: int, companions: Floats | None = None) -> "Tally":
        """`companions` has a row for each further quantity to be summed by the bin of `values`."""
        values = np.clip(values, 0.0, 1e300) + 0.0
        if weights is None and companions is None:
            values = np.sort(values)
            keys = values.view(np.int64) >> (52 - bits)
            first = np.flatnonzero(np.diff(keys, prepend=-1))
            counts = np.diff(first, append=len(values))
            return cls(len(values), bits, keys[first], np.stack([counts, counts, np.add.reduceat(values, first)]))
        w = np.ones(len(values)) if weights is None else weights
        keys, index = np.unique(values.view(np.int64) >> (52 - bits), return_inverse=True)
        rows = [w, w * w, w * values, *(() if companions is None else w * companions)]
        return cls(len(values), bits, keys, np.stack([np.bincount(index, row) for row in rows]))

    @classmethod
    def merged(cls, tallies: Sequence["Tally"]) -> "Tally":
        keys = np.sort(np.concatenate([tally.keys for tally in tallies]))
        keys = keys[np.flatnonzero(np.diff(keys, prepend=-1))]
        sums = np.zeros((len(tallies[0].sums), len(keys)))
        for tally in tallies:
            index = np.searchsorted(keys, tally.keys)
            for total, row in zip(sums, tally.sums, strict=True):
                total[index] += row
        batches = [tally.batches for tally in tallies if tally.batches is not None]
        years = sum(tally.years for tally in tallies)
        return cls(years, tallies[0].bits, keys, sums, np.sum(batches, axis=0) if batches else None)

    def as_batch(self, terms: Floats) -> "Tally":
        """Marks these years as dependent on each other. Errors are then widened by as much as the sums of `terms`, one
        for each year and like the quantity that is sought, vary more between batches than independence would allow."""
        n, total = len(terms), terms.sum()
        return replace(self, batches=np.array([1, total, total**2, n * total, n * n, terms @ terms]))

    @cached_property
    def _reach(self) -> float:
        """The standard errors, of independent years, that make 95%."""
        if self.batches is None or self.batches[0] < 2:
            return Z95
        count, total, squares, cross, sizes, own_squares = self.batches
        mean = total / self.years
        between, within = (
            (squares - 2 * mean * cross + mean**2 * sizes) * count / (count - 1),
            own_squares - mean * total,
        )
        return (
            max(Z95, float(special.stdtrit(count - 1, 0.975) * np.sqrt(max(between, 0) / within)))
            if within > 0
            else Z95
        )

    @cached_property
    def values(self) -> Floats:
        return np.asarray(self.sums[2] / self.sums[0])

    @cached_property
    def from_top(self) -> Floats:
        """At column i, the sums over bin i and all above it, for one year. The last column is zero."""
        totals = np.cumsum(self.sums[:, ::-1], axis=1)[:, ::-1] / self.years
        return np.concatenate([totals, np.zeros((len(totals), 1))], axis=1)

    def bin_of(self, tail: Values) -> Values:
        return np.maximum(np.searchsorted(-self.from_top[0], -np.maximum(tail, 1e-300), side="right") - 1, 0)

    def quantile(self, tail: Values) -> Values:
        return self.values[self.bin_of(tail)]

    def survival(self, x: float) -> float:
        return float(self.from_top[0, np.searchsorted(self.values, x, side="right")])

    def half_width(self, tail: float) -> float:
        """Half the length of the 95% interval for the quantile, and never less than a bin."""
        resolution = float(self.quantile(tail)) * 2.0**-self.bits
        if self._is_pinned(tail):
            return resolution
        mass, squares = self.from_top[:2, self.bin_of(tail)]
        spread = self._reach * math.sqrt(max(tail * squares / mass - tail**2, 0) / self.years)
        return max(float(self.quantile(tail - spread) - self.quantile(tail + spread)) / 2, resolution)

    def tail_years(self, tail: float) -> float:
        """How many unweighted years beyond the quantile would be worth as much."""
        mass, squares = self.from_top[:2, self.bin_of(tail)]
        return np.inf if self._is_pinned(tail) else float(self.years * tail * mass / squares)

    def _is_pinned(self, tail: float) -> bool:
        """Whether the quantile lies so deep inside one bin, as it does in an atom, that no more years could move it."""
        place = self.bin_of(tail)
        (mass, above), (squares, squares_above) = self.from_top[:2, place : place + 2]
        weight = squares_above / above if self.years * above**2 > 10 * squares_above else squares / mass
        return bool(above + 3 * np.sqrt(tail * weight / self.years) < tail < mass - 3 * np.sqrt(squares / self.years))

    def stop_loss(self, x: float) -> float:
        """E[max(Z - x, 0)]."""
        mass, _, total = self.from_top[:3, np.searchsorted(self.values, x, side="right")]
        return float(total - x * mass)

    @property
    def mean(self) -> float:
        return float(self.from_top[2, 0])

    @property
    def mean_half_width(self) -> float:
        return self._reach * math.sqrt(max(self.sums[1] @ self.values**2 / self.years - self.mean**2, 0) / self.years)

    def lacking(self, tail: float, tolerance: float) -> float:
        """By what factor the years must grow for the quantile to meet the tolerance; at most 1 once it does."""
        var, half_width = float(self.quantile(tail)), self.half_width(tail)
        wide = (half_width / (tolerance * var)) ** 2 if var > 0 else 4.0 * (half_width > 0)
        # With few years in the tail the interval itself is not to be trusted. Heavy weights just under the tail show
        # that some are still to come in it, and a run that stopped before they did would be too low and too sure.
        worth = self.tail_years(tail)
        return max(wide, 300 / (worth if worth == np.inf else min(worth, self.tail_years(min(4 * tail, 0.5)) / 4)))
