"""How a cell's parameters are known: as one value each, or as weighted draws that a year picks from.

Under draws, each uncertain parameter is a column with a row for each draw, and so is all that is computed from it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, TypeVar, cast

import numpy as np

from opcap.aggregate.estimate import Z95
from opcap.distributions.rows import take_rows
from opcap.numeric.arrays import Floats, Ints, Values
from opcap.numeric.streams import Streams

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class ParameterDraws:
    weights: Floats  # adding up to 1
    has_infinite_mean: bool = False  # under the distribution that they come from, which no finite sample shows

    # Cells that share a doubt pick their draws given the year's class, of several equally likely ones that all have
    # in common. These are the weights in each class, whose mean is `weights`.
    given_class: Floats | None = None

    VARY: ClassVar[bool] = True

    @staticmethod
    def equal(count: int) -> "ParameterDraws":
        return ParameterDraws(np.full(count, 1 / count))

    @property
    def count(self) -> int:
        return len(self.weights)

    def average(self, rows: Values) -> Values:
        """Return the weighted mean over the draws. What is the same in every row may be given once."""
        mixed = self.weights @ np.broadcast_to(rows, np.broadcast_shapes(np.shape(rows), (self.count, 1)))
        return cast(Values, mixed if len(mixed) > 1 else mixed[0])

    def by_class(self, rows: Values) -> Floats:
        """Return the weighted mean over the draws, with a row for each class, or a single row if there are none."""
        weights = self.weights[None] if self.given_class is None else self.given_class
        return np.asarray(weights @ np.broadcast_to(rows, np.broadcast_shapes(np.shape(rows), (self.count, 1))))

    def half_width(self, rows: Values) -> float:
        """Return the 95% half-width of `average(rows)`, as an estimate of the mean over the draws' distribution."""
        return float(np.hypot(*self.half_widths(rows)))

    def half_widths(self, rows: Values) -> tuple[float, float]:
        """Return the parts of `half_width` from the strata and from the pool. Both are 0 for unstratified draws."""
        return 0.0, 0.0

    def under(self, draw: int, distribution: T) -> T:
        """Return the distribution with one draw's parameters."""
        return take_rows(distribution, draw)

    def classes(self, streams: Streams, years: int) -> Ints:
        """Draw each year's class, which is the same for every cell that has classes."""
        assert self.given_class is not None
        return streams.rng("classes").integers(len(self.given_class), size=years)

    def classes_given(self, draws: Ints, rng: np.random.Generator) -> Ints:
        """Draw a class for each of these draws, by Bayes' rule."""
        assert self.given_class is not None
        cumulative = np.cumsum(self.given_class[:, draws], axis=0)
        return np.asarray(np.sum(cumulative[:-1] < rng.random(len(draws)) * cumulative[-1], axis=0))

    def pick(self, streams: Streams, cell: str, years: int, classes: Ints | None = None) -> Ints:
        """Pick a draw for each of a cell's years at random, by the weights, and return their indices.

        The years' `classes` are drawn from the streams unless they are given.
        """
        uniforms = streams.rng("rows", cell).random(years)
        if self.given_class is None:
            return np.searchsorted(np.cumsum(self.weights)[:-1], uniforms)
        classes = self.classes(streams, years) if classes is None else classes
        end_to_end = np.ravel(np.cumsum(self.given_class, axis=1) + np.arange(len(self.given_class))[:, None])
        picked: Ints = np.searchsorted(end_to_end, classes + uniforms) - classes * self.count
        return picked.clip(0, self.count - 1)

    def evened(self) -> "ParameterDraws":
        """Return the same draws with half of the weight spread evenly.

        That is a proposal that reaches the rare, dangerous draws.
        """
        return ParameterDraws((self.weights + 1 / self.count) / 2)

    def yearly(self, values: Mapping[str, Values], streams: Streams, cell: str, years: int) -> Mapping[str, Values]:
        """Return the parameters with a row for each year, each picked at random from the draws."""
        picked = self.pick(streams, cell, years)
        return {name: take_rows(value, picked) for name, value in values.items()}


class KnownParameters(ParameterDraws):
    """The case of no parameter uncertainty, in which each parameter is a plain number."""

    VARY = False

    def average(self, rows: Values) -> Values:
        return rows

    def by_class(self, rows: Values) -> Floats:
        return np.atleast_2d(rows)

    def under(self, draw: int, distribution: T) -> T:
        return distribution

    def yearly(self, values: Mapping[str, Values], streams: Streams, cell: str, years: int) -> Mapping[str, Values]:
        return values


KNOWN: ParameterDraws = KnownParameters(np.ones(1))


@dataclass(frozen=True, eq=False, kw_only=True)
class StratifiedDraws(ParameterDraws):
    """A large pool of draws, put in order and cut into strata, with one draw standing for each stratum."""

    sizes: Ints  # of the strata
    effective_size: float  # of the pool

    def half_widths(self, rows: Values) -> tuple[float, float]:
        """Return the 95% half-widths from one draw standing for its stratum, and from the pool's being finite.

        One draw cannot show its stratum's variance, so that is estimated by a heuristic.

        The variance within a stratum is that of a uniform across the step to its neighbours, d^2 / 12, and the scatter
        that a straight line through them does not explain, which is a sixth of the squared second difference.
        """
        values = np.broadcast_to(np.ravel(rows), self.weights.shape)
        within = np.gradient(values) ** 2 / 12 + np.pad(np.diff(values, 2) ** 2 / 6, 1, mode="edge")
        of_strata = (self.weights**2 * (1 - 1 / self.sizes)) @ within
        of_pool = self.weights @ (values - self.weights @ values) ** 2 / self.effective_size
        return Z95 * float(np.sqrt(of_strata)), Z95 * float(np.sqrt(of_pool))
