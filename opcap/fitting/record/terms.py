"""The likelihood of amounts that are left-truncated, and exact, rounded or censored:

    log L = sum log f(x) + sum log(S(a) - S(b)) - sum log S(L).

The first sum is over the exact amounts x, the second over the losses known only to lie in [a, b), and the third over
the threshold L at which each loss entered the record. Censoring is the case b = infinity.

The terms are laid out in one of two ways, and the formula is the same. Pooled, each law faces all of them. By year,
they have a row for each year, and each law faces one row, so that parameters may differ from year to year.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opcap.fitting.record.censoring import log_probability_between
from opcap.numeric.arrays import Floats, Ints, Values


@dataclass(frozen=True, eq=False)
class Tally:
    """Points with a weight each, such as the number of losses there. A tally by year has a row for each year."""

    at: Floats
    weights: Floats

    def by_year(self, year: Ints, years: int) -> "Tally":
        """Return the points, which are in order of `year`, in rows. Short rows are padded with a weight of 0."""
        column = np.arange(len(year)) - np.searchsorted(year, year)
        shape = years, column.max(initial=-1) + 1
        rows = Tally(np.full(shape, self.at[:1].sum()), np.zeros(shape))  # a real point, at which laws are defined
        rows.at[year, column], rows.weights[year, column] = self.at, self.weights
        return rows

    def __getitem__(self, index: Ints | slice) -> "Tally":
        return Tally(self.at[index], self.weights[index])

    @cached_property
    def _is_full(self) -> bool:
        return bool(self.weights.all())

    def total(self, terms: Floats) -> Floats:
        """Return the weighted sum of a term at each point, keeping a last axis of length one.

        A term of weight 0 is left out, even if it is infinite.
        """
        if self.weights.ndim > 1:
            return np.asarray(np.where(self.weights > 0, terms * self.weights, 0).sum(axis=-1, keepdims=True))
        return np.asarray((terms if self._is_full else np.where(self.weights > 0, terms, 0)) @ self.weights)[..., None]


def tallies(*columns: Floats, year: Ints | None = None, years: int = 0) -> list[Tally]:
    """Return a tally for each column of the distinct rows: pooled, or else within each `year` of so many `years`."""
    if year is None and not len(columns[0]):
        return [Tally(column, column) for column in columns]  # the usual case for intervals, which needs no sort
    keys = np.array(columns if year is None else [year, *columns])
    keys = keys[:, np.lexsort(keys[::-1])]  # far quicker than `np.unique` along an axis, and every refit pays for it
    is_new = np.ones(keys.shape[1], dtype=bool)
    is_new[1:] = (keys[:, 1:] != keys[:, :-1]).any(axis=0)
    counts = np.bincount(np.cumsum(is_new) - 1).astype(float)
    found = [Tally(column[is_new], counts) for column in keys]
    return found if year is None else [tally.by_year(found[0].at.astype(np.int64), years) for tally in found[1:]]


@dataclass(frozen=True, eq=False)
class Terms:
    """The points at which a likelihood needs a law, and how many losses have each."""

    exact: Tally
    entries: Tally
    low: Tally  # of the intervals
    high: Tally  # likewise, and infinite for a censored loss

    @classmethod
    def pooled(cls, low: Floats, high: Floats, entries: Tally) -> "Terms":
        """Return the terms of losses that each lie from `low` to `high`. Exact amounts keep their order and ties."""
        is_inexact = low != high
        exact = low[~is_inexact]
        return cls(Tally(exact, np.ones(len(exact))), entries, *tallies(low[is_inexact], high[is_inexact]))

    @classmethod
    def by_year(cls, low: Floats, high: Floats, entry: Floats, year: Ints, years: int) -> "Terms":
        """Return the terms of losses that each lie from `low` to `high`, with a row for each of so many `years`."""
        is_exact = low == high
        (exact,) = tallies(low[is_exact], year=year[is_exact], years=years)
        (entries,) = tallies(entry, year=year, years=years)
        return cls(exact, entries, *tallies(low[~is_exact], high[~is_exact], year=year[~is_exact], years=years))

    def __getitem__(self, year: Ints) -> "Terms":
        """Return the row of each of these years, which may repeat."""
        low, high = (self.low[year], self.high[year]) if self.low.at.size else (self.low, self.high)
        return Terms(self.exact[year], self.entries[year], low, high)

    def log_likelihood(
        self, of_exact: Values, log_survival: Callable[[Floats], Floats], at_entries: Floats | None = None
    ) -> Floats:
        """Return log L for each law, keeping a last axis of length one.

        `of_exact` is the sum of log f over `exact`, which many laws have a short way to. `log_survival` gives
        log P(X >= x), and `at_entries` is that at `entries`, where the caller has it already.
        """
        total = of_exact - self.entries.total(log_survival(self.entries.at) if at_entries is None else at_entries)
        if self.low.at.size:
            total = total + self.low.total(log_probability_between(log_survival, self.low.at, self.high.at))
        return total
