"""A frequency and a severity together, as every aggregation method takes them."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opcap.aggregate.draws.parameters import KNOWN, ParameterDraws
from opcap.distributions.frequency import Frequency
from opcap.distributions.severity import Severity
from opcap.numeric.arrays import TINY, Values

_QUARTILES = np.array([0.75, 0.5, 0.25])
_FRACTIONS = np.concatenate([[0.0], 2.0 ** np.arange(-24, 1)])


@dataclass(frozen=True, eq=False)
class Compound:
    """The sum of a random number of independent losses.

    Under `draws` of the parameters, a year first picks one: the annual loss is then the mixture over them, which is
    the predictive distribution.
    """

    frequency: Frequency
    severity: Severity
    draws: ParameterDraws = KNOWN

    def average(self, rows: Values) -> Values:
        return self.draws.average(rows)

    @cached_property
    def count(self) -> float:
        return float(self.average(self.frequency.mean))

    @cached_property
    def mean(self) -> float:
        if self.count == 0:
            return 0.0
        return np.inf if self.draws.has_infinite_mean else float(self.average(self.frequency.mean * self.severity.mean))

    @cached_property
    def mean_error(self) -> float:
        """The 95% half-width that the finite number of parameter draws leaves in the mean."""
        return self.draws.half_width(self.frequency.mean * self.severity.mean) if 0 < self.mean < np.inf else 0.0

    def mean_under(self, amount: float) -> float:
        """Return the part of the mean that comes from losses under `amount`: E[N] E[X; X < amount]."""
        small = self.severity.limited_mean(amount) - amount * np.exp(self.severity.logsf_inclusive(amount))
        return max(float(self.average(self.frequency.mean * small)), 0.0)

    @cached_property
    def chance_of_loss(self) -> float:
        return self.chance_of_one_over(0.0)

    def chance_of_one_over(self, amount: float) -> float:
        """Return the chance that a year has any single loss above the amount."""
        return float(self.average(-self.frequency.pgf_less_one(-self.severity.sf(amount))))

    def single_loss(self, tail: float) -> float:
        """Return the amount that one loss passes `tail` times a year, or 0 if all losses are rarer than that."""
        return float(self.severity.isf(tail / self.count)) if self.count > tail else 0.0

    @cached_property
    def is_lumpy(self) -> bool:
        """Whether losses bunch at certain amounts: there are atoms, or the law is narrow."""
        if len(self.severity.atoms[0]):
            return True
        low, median, high = np.ravel(self.severity.isf(_QUARTILES))[:3]
        return bool(high - low < 0.3 * median)

    def sketch(self, tail: float) -> tuple[Values, Values, Values]:
        """Return each row's one loss that makes a `tail` year, and the mean and spread of the others' sum.

        This is a heuristic. The others are capped at that one loss, and the spread is a standard deviation.
        """
        count = self.frequency.mean
        largest = np.minimum(self.severity.isf(np.minimum(tail / np.maximum(count, TINY), 0.9)), 1e150)
        limited = self.severity.limited_mean(largest * _FRACTIONS)
        top = limited[..., -1:]
        square = largest * ((2 * top - limited[..., 1:] - limited[..., :-1]) @ np.diff(_FRACTIONS))[..., None]
        spread = np.sqrt(np.maximum(count * square + (self.frequency.variance - count) * top**2, 0))
        return largest, count * top, spread


def chance_of_any_loss(parts: Iterable[Compound]) -> float:
    """Return the chance that a year has a positive loss in any part. The parts are independent given their draws."""
    none = np.ones((1, 1))
    for group in by_draw(parts):
        rows = math.prod((1 + part.frequency.pgf_less_one(-part.severity.sf(0.0))) ** n for part, n in group.items())
        none = none * next(iter(group)).draws.by_class(rows)
    return 1 - float(none.mean())


def by_draw(parts: Iterable[Compound]) -> list[Counter[Compound]]:
    """Group the parts that share one parameter draw, as a cell's years do, and count those that repeat."""
    groups: dict[int, Counter[Compound]] = defaultdict(Counter)
    for part in parts:
        groups[id(part.draws.weights)][part] += 1
    return list(groups.values())


def rough_quantile(parts: tuple[Compound, ...], tail: float) -> tuple[float, float]:
    """Return a first guess at the quantile of the sum, and the width of its distribution.

    This heuristic is good enough to place a grid. From the parts' sketches, the guess is mean + max(largest loss,
    spread sqrt(-1.5 log tail)).
    """
    largest = body = variance = 0.0
    for part in parts:
        sketch = part.sketch(tail)
        jump, mean, spread = (float(np.median(value) if part.draws.VARY else np.ravel(value)[0]) for value in sketch)
        largest, body, variance = max(largest, jump), body + mean, variance + spread**2
    return body + max(largest, np.sqrt(-1.5 * np.log(tail) * variance)), float(np.sqrt(variance))
