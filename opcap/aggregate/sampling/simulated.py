"""An annual loss from simulated years."""

import itertools
import math

import numpy as np

from opcap.aggregate.annual_loss import FURTHEST, AnnualLoss, missed_tolerance, refuse_out_of_range
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.request import Request
from opcap.aggregate.sampling.histogram import JUST_OVER, WeightedHistogram
from opcap.messages.notices import Notice
from opcap.numeric.arrays import OUT_OF_RANGE, Floats

_FEWEST_TAIL_YEARS = 20  # effective ones beyond a quantile that is still given
_TRUSTED_TAIL_YEARS = 50  # and beyond the VaR, for its stated error to be trusted
_RARER = np.geomspace(1, FURTHEST, 14)  # the factors by which a tail is tried for that


class Simulated(AnnualLoss):
    """An annual loss that is read from a histogram of simulated years.

    `widening` multiplies the errors of its VaR and exceedance probabilities, for years that depend on each other.

    `shortage` is the part of the mean that the sample missed in the far tail, as a control variate shows. Its error is
    that of the stop-loss at the level, once that is made up.
    """

    def __init__(
        self,
        histogram: WeightedHistogram,
        request: Request,
        mean: Estimate,
        widening: float = 1.0,
        shortage: Estimate | None = None,
    ) -> None:
        rarer = request.tail / _RARER
        trusted = itertools.takewhile(lambda tail: histogram.tail_years(tail) >= _FEWEST_TAIL_YEARS, rarer)
        super().__init__(request.tail, mean, "mc", float(min(trusted, default=request.tail)), histogram.years)
        self._histogram, self._plan, self._widening, self._shortage = histogram, request.simulation, widening, shortage

    def var(self, tail: float | None = None, tolerance: float | None = None) -> Estimate:
        tail = tail or self.tail
        if (var := self._histogram.quantile(tail)) * JUST_OVER >= OUT_OF_RANGE:
            refuse_out_of_range()
        return Estimate(var, self._histogram.half_width(tail, self._widening))

    def es(self, tail: float | None = None) -> Estimate:
        tail, histogram, shortage = tail or self.tail, self._histogram, self._shortage
        var = histogram.quantile(tail)
        if self.mean.value == math.inf or (var == 0 and self.mean.value > 0):  # the whole mean lies beyond the VaR
            return Estimate(self.mean.value / tail, self.mean.error / tail)
        stop_loss = max(histogram.stop_loss(var) + (shortage.value if shortage else 0.0), 0)
        plain_error = self._widening * histogram.stop_loss_half_width(var)
        error = shortage.error if shortage and math.isclose(tail, self.tail) else plain_error
        return Estimate(var + stop_loss / tail, error / tail)

    def sf(self, amount: float) -> Estimate:
        """Return P(Z > amount) with its 95% half-width.

        An atom at the amount is told from the years just over it only if the histogram was cut there.
        """
        histogram, above = self._histogram, amount * JUST_OVER
        return Estimate(min(histogram.survival(above), 1.0), self._widening * histogram.survival_half_width(above))

    def quantiles(self, tails: Floats) -> Floats:
        return self._histogram.quantiles(tails)

    @property
    def notices(self) -> tuple[Notice, ...]:
        plan, var, tail_years = self._plan, self.var(), self._histogram.tail_years(self.tail)
        if tail_years < _TRUSTED_TAIL_YEARS:
            message = (
                f"Only about {tail_years:.0f} of the {self.years:,} simulated years lie beyond the quantile, too few "
                "to trust even its stated error. Raise capital.simulation.years, or give a tolerance instead."
            )
            return (Notice("few_simulated_years", message),)
        if plan.years or var.error <= plan.tolerance * var.value:
            return ()
        cure = f"It had reached its budget at {self.years:,} years; set capital.simulation.years to run more."
        return (missed_tolerance("The simulation", var.error, var.value, plan.tolerance, cure),)
