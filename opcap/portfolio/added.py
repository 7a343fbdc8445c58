"""The annual loss of units that have their bad years together, so that their quantiles add.

That the quantiles of comonotone losses add is a standard identity.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from opcap.aggregate.annual_loss import MILDEST_TAIL, RAREST_TAIL, AnnualLoss
from opcap.aggregate.estimate import ErrorKind, Estimate
from opcap.aggregate.sampling.histogram import JUST_OVER
from opcap.numeric.arrays import Floats, Values
from opcap.numeric.roots import root_between
from opcap.portfolio.bank import Bank
from opcap.portfolio.engine.results import GrossAndNet
from opcap.portfolio.shared_limits import ExcessRelief

# The search for the tail at which added VaRs reach an amount works in the log of the tail.
_RAREST, _MILDEST = math.log(RAREST_TAIL), math.log(MILDEST_TAIL)
_FIRST_BRACKET, _SEARCH_TOLERANCE = 0.05, 1e-4
_CLEARANCE = 2  # times a half-width: from so far off, a VaR must be clear of the amount
_SLICES = (np.arange(256) + 0.5) / 256  # of the years beyond the VaR, over which the excess relief is averaged


class Added(AnnualLoss):
    """The sum of the units' net losses, with the relief that passes a shared limit added back."""

    def __init__(self, bank: Bank, units: Sequence[GrossAndNet], mean: Estimate | None = None) -> None:
        """Add the units' net losses. `mean` replaces the sum of their means where those share a simulation."""
        self._bank, self._units, self._terms = bank, units, [unit.net for unit in units]
        super().__init__(
            self._terms[0].tail,
            mean or Estimate.sum_of(term.mean for term in self._terms),
            "+".join(sorted({term.method for term in self._terms})),
            max(term.rarest for term in self._terms),
            max(term.years for term in self._terms),
        )

    def excess_relief(self, measure: Callable[[AnnualLoss], Values]) -> ExcessRelief:
        """Return the relief beyond the shared limits, with `measure` giving each loss's VaR."""
        return ExcessRelief.of_year(self._bank, self._units, measure)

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
        """Return the sum of the units' expected shortfalls, plus the mean excess relief beyond the level."""
        added, var = Estimate.sum_of(term.es(tail) for term in self._terms), self.var(tail)
        excess = float(np.mean(self.excess_relief(lambda loss: loss.quantiles((tail or self.tail) * _SLICES)).total))
        of_excess = Estimate(excess, min(excess, var.error)) if excess else Estimate.bounded(0.0)
        return Estimate.sum_of([added, of_excess]).at_least(var.value)

    def quantiles(self, tails: Floats) -> Floats:
        added: Floats = np.sum([term.quantiles(tails) for term in self._terms], axis=0)
        return added + self.excess_relief(lambda loss: loss.quantiles(tails)).total

    def sf(self, amount: float) -> Estimate:
        """Return P(Z > amount), the tail probability at which the added VaR passes the amount.

        Its error is that of the VaR over the slope there. Where the VaR stands still within its error of the amount,
        the slope misleads, so the error is widened until the VaRs at both of its ends are clear of the amount.
        """
        amount, var_at = amount * JUST_OVER, cache(lambda log_tail: self.var(math.exp(log_tail)))

        def around(centre: float, width: float) -> tuple[float, float]:
            return max(centre - width, _RAREST), min(centre + width, _MILDEST)

        guess, width = math.log(self.rough_sf(amount)), _FIRST_BRACKET
        rare, mild = around(guess, width)
        while not var_at(mild).value <= amount < var_at(rare).value:
            if rare == _RAREST and var_at(rare).value <= amount:
                return Estimate.bounded(0.0, RAREST_TAIL)
            if mild == _MILDEST and var_at(mild).value > amount:
                return Estimate.bounded(1.0, 1 - MILDEST_TAIL)
            width *= 4
            rare, mild = around(guess, width)
        root = root_between(lambda log_tail: var_at(log_tail).value - amount, rare, mild, _SEARCH_TOLERANCE)
        error = var_at(root).error * (mild - rare) / (var_at(rare).value - var_at(mild).value) + _SEARCH_TOLERANCE
        while error < _MILDEST - _RAREST:
            rare, mild = around(root, error if var_at(root).kind is ErrorKind.BOUND else _CLEARANCE * error)
            is_over = rare == _RAREST or var_at(rare).value - var_at(rare).error > amount
            if is_over and (mild == _MILDEST or var_at(mild).value + var_at(mild).error <= amount):
                break
            error *= 2
        return Estimate(math.exp(root), min(math.exp(root) * math.expm1(error), 1.0), var_at(root).kind)
