"""An annual loss at any level or amount, each point with its error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

from opcap.aggregate import draw_errors, levels
from opcap.aggregate.annual import Compound
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.histogram import WeightedHistogram
from opcap.aggregate.levels import AtLevel
from opcap.arrays import Floats
from opcap.portfolio.margins import Margin


class Distribution:
    """`tolerance` is the relative error wanted. A sample has what it has."""

    IS_SAMPLED: ClassVar[bool] = True  # whether errors are 95% half-widths, and not bounds

    def at_levels(self, tails: Sequence[float], tolerance: float) -> list[AtLevel]:
        raise NotImplementedError

    def exceedance(self, amount: float, tolerance: float) -> Estimate:
        """P(Z > amount)."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class ExactDistribution(Distribution):
    parts: tuple[Compound, ...]
    _known: dict[tuple[float, float], AtLevel] = field(default_factory=dict)

    IS_SAMPLED = False

    def at_levels(self, tails: Sequence[float], tolerance: float) -> list[AtLevel]:
        if new := [tail for tail in tails if (tail, tolerance) not in self._known]:
            found = levels.at_levels(self.parts, new, tolerance)
            self._known.update({(tail, tolerance): point for tail, point in zip(new, found, strict=True)})
        return [self._known[tail, tolerance] for tail in tails]

    def exceedance(self, amount: float, tolerance: float) -> Estimate:
        return levels.exceedance(self.parts, amount, tolerance)


@dataclass(frozen=True, eq=False)
class SampledDistribution(Distribution):
    histogram: WeightedHistogram
    widening: float  # of its errors, by the dependence between years
    shortage: float  # of the mean that the sample missed in the far tail
    mean: float

    def at_levels(self, tails: Sequence[float], tolerance: float) -> list[AtLevel]:
        points = []
        for tail in tails:
            var = self.histogram.quantile(tail)
            if self.mean == math.inf or (var == 0 and self.mean > 0):
                es = self.mean / tail
            else:
                es = var + max(self.histogram.stop_loss(var) + self.shortage, 0) / tail
            points.append(AtLevel(var, self.histogram.half_width(tail, self.widening), es))
        return points

    def exceedance(self, amount: float, tolerance: float) -> Estimate:
        above = amount * (1 + 1e-9)  # a year that comes to the amount exactly may be a rounding over it
        chance = min(self.histogram.survival(above), 1.0)
        return Estimate(chance, self.widening * self.histogram.survival_half_width(above))


@dataclass(frozen=True, eq=False)
class WithDrawErrors(Distribution):
    """Each cell's parameter draws add their error to every point."""

    inner: Distribution
    margins: tuple[Margin, ...]
    shares: Floats
    quantiles: Callable[[Floats], Floats]  # rough ones of the same loss

    def _relative(self, tail: float) -> tuple[float, float]:
        drawn = [i for i, own in enumerate(self.margins) if own.part.draws.VARY and own.part.chance_of_loss > 0]
        return draw_errors.of_total([self.margins[i].curve for i in drawn], self.shares[drawn], self.quantiles, tail)

    def at_levels(self, tails: Sequence[float], tolerance: float) -> list[AtLevel]:
        return [
            replace(point, var_error=math.hypot(point.var_error, self._relative(tail)[1] * point.var))
            for tail, point in zip(tails, self.inner.at_levels(tails, tolerance), strict=True)
        ]

    def exceedance(self, amount: float, tolerance: float) -> Estimate:
        chance = self.inner.exceedance(amount, tolerance)
        of_tail, _ = self._relative(chance.value) if 0 < chance.value < 1 else (0.0, 0.0)
        return Estimate(chance.value, math.hypot(chance.error, of_tail * chance.value))
