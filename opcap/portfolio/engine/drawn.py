"""An annual loss with the error that its cells' finite numbers of parameter draws leave in it."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from opcap.aggregate.annual_loss import AnnualLoss, Restated
from opcap.aggregate.draws import errors as draw_errors
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.numeric.arrays import Floats


class WithDrawErrors(Restated):
    """An annual loss whose errors include that of its cells' parameter draws.

    The cells' draws are independent. As a heuristic, each relative error counts by the cell's share of the VaR.
    """

    def __init__(self, inner: AnnualLoss, margins: Sequence[OnGrid], shares: Floats) -> None:
        super().__init__(inner)
        self._margins, self._shares = margins, shares

    def var(self, tail: float | None = None, tolerance: float | None = None) -> Estimate:
        return super().var(tail, tolerance).widened(self._relative(tail)[1] if tail else self.relative_error)

    def es(self, tail: float | None = None) -> Estimate:
        """Return the expected shortfall, widened at any tail by the draws' relative error at the level."""
        of_cells = [margin.draw_errors.es for margin in self._margins]
        return super().es(tail).widened(float(np.linalg.norm(self._shares * of_cells)))

    def sf(self, amount: float) -> Estimate:
        chance = super().sf(amount)
        return chance.widened(self._relative(chance.value)[0] if 0 < chance.value < 1 else 0.0)

    @cached_property
    def relative_error(self) -> float:
        """The relative half-width that the draws leave in the VaR at the level.

        A cell whose own VaR is 0 has no relative error, so it counts by its curve.
        """
        of_cells = np.linalg.norm(self._shares * [margin.draw_errors.var for margin in self._margins])
        return math.hypot(of_cells, self._relative(self.tail, rarer_than=self.tail)[1])

    def _relative(self, tail: float, rarer_than: float = 1.0) -> tuple[float, float]:
        """Return the relative half-widths of the tail and of its quantile, from the cells with losses that rare."""
        drawn = [i for i, own in enumerate(self._margins) if own.has_draws and 0 < own.chance_of_loss <= rarer_than]
        return draw_errors.of_total([self._margins[i].curve for i in drawn], self._shares[drawn], self.quantiles, tail)
