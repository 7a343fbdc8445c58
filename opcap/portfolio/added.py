"""The annual loss of units that have their bad years together, so that their quantiles add."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from opcap.aggregate.annual_loss import MILDEST_TAIL, RAREST_TAIL, AnnualLoss
from opcap.aggregate.estimate import Estimate
from opcap.numeric.arrays import Floats, Values
from opcap.portfolio.bank import Bank
from opcap.portfolio.engine.results import Year
from opcap.portfolio.shared_limits import ExcessRelief

_FIRST_BRACKET, _MOST_ROUNDS = 0.02, 8  # of the search for the tail at which added VaRs reach an amount; in its log
_SEARCH_TOLERANCE = 1e-4  # relative, of that tail
_SLICES = (np.arange(256) + 0.5) / 256  # of the years beyond the VaR, over which the excess relief is averaged


class Added(AnnualLoss):
    """The sum of the units' net losses, with the relief that passes a shared limit added back."""

    def __init__(self, bank: Bank, units: Sequence[Year], mean: Estimate | None = None) -> None:
        """`mean` is for units whose simulated means are not independent."""
        self._bank, self._units, self._terms = bank, units, [unit.net for unit in units]
        super().__init__(
            self._terms[0].tail,
            mean or Estimate.sum_of(term.mean for term in self._terms),
            "+".join(sorted({term.method for term in self._terms})),
            max(term.rarest for term in self._terms),
            max(term.years for term in self._terms),
        )

    def excess_relief(self, measure: Callable[[AnnualLoss], Values]) -> ExcessRelief:
        return ExcessRelief.of(self._bank, self._units, measure)

    def var(self, tail: float | None = None, tolerance: float | None = None) -> Estimate:
        return self._var(tail, tolerance) if tail else self._at_level

    @cached_property
    def _at_level(self) -> Estimate:
        return self._var(None, None)

    def _var(self, tail: float | None, tolerance: float | None) -> Estimate:
        added = Estimate.sum_of(term.var(tail, tolerance) for term in self._terms)
        excess = self.excess_relief(lambda loss: loss.var(tail, tolerance).value).total.item()
        return replace(added, value=added.value + excess)

    def es(self, tail: float | None = None) -> Estimate:
        """It is the mean of the VaRs beyond the level, so the excess relief in those is added back too."""
        added = Estimate.sum_of(term.es(tail) for term in self._terms)
        excess = float(np.mean(self.excess_relief(lambda loss: loss.quantiles((tail or self.tail) * _SLICES)).total))
        of_excess = Estimate(excess, min(excess, self.var(tail).error)) if excess else Estimate.bounded(0.0)
        return Estimate.sum_of([added, of_excess]).at_least(self.var(tail).value)

    def quantiles(self, tails: Floats) -> Floats:
        added: Floats = np.sum([term.quantiles(tails) for term in self._terms], axis=0)
        return added + self.excess_relief(lambda loss: loss.quantiles(tails)).total

    def sf(self, amount: float) -> Estimate:
        """Finds the tail at which the added VaR is the amount, by interpolation in a bracket that narrows around it."""
        ends = math.log(RAREST_TAIL), math.log(MILDEST_TAIL)
        centre, width, found = math.log(self.rough_sf(amount)), _FIRST_BRACKET, None
        for _ in range(_MOST_ROUNDS):
            log_tails = np.clip(centre + width * np.array([1.0, 0, -1]), *ends)
            mild, middle, rare = points = [self.var(math.exp(log_tail)) for log_tail in log_tails]
            centre = float(np.interp(amount, np.maximum.accumulate([point.value for point in points]), log_tails))
            if not mild.value <= amount < rare.value:
                if found or centre in ends:
                    break
                width *= 4
                continue
            slope = (log_tails[0] - log_tails[-1]) / (rare.value - mild.value)
            of_bend = min(abs(middle.value - (mild.value + rare.value) / 2) * slope * 2, width)
            of_vars = min(middle.error * slope, 1.0)
            found = Estimate(math.exp(centre), math.exp(centre) * (of_bend + of_vars), middle.kind)
            if of_bend <= max(_SEARCH_TOLERANCE, of_vars):
                break
            width /= 4
        if found:
            return found
        is_beyond = amount >= rare.value
        return Estimate.bounded(0.0, math.exp(centre)) if is_beyond else Estimate.bounded(1.0, -math.expm1(centre))
