"""The error that a finite number of parameter draws leaves in a predictive VaR and expected shortfall.

The predictive exceedance probability is a weighted mean over the draws, and so is the stop-loss. Each has the error of
such a mean. That of the probability becomes one of the VaR by the elasticity, -d log VaR / d log tail.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from opcap.aggregate import fft
from opcap.aggregate.annual import Compound, Figures
from opcap.aggregate.curve import Curve
from opcap.aggregate.lattice import Lattice
from opcap.arrays import Floats

_NEARBY = 1.2  # times the tail: the other point from which the elasticity is taken
_WIDEST_TAIL = 1 - 1e-9  # of that point, which must stay a probability
_STEEPEST_FALL = 100  # times, from the VaR to that point's, which may be 0 and have no log


@dataclass(frozen=True)
class DrawErrors:
    """Relative 95% half-widths."""

    var_from_strata: float = 0.0  # from one draw standing for its stratum
    var_from_pool: float = 0.0  # from the pool's being finite
    es: float = 0.0

    @property
    def var(self) -> float:
        return float(np.hypot(self.var_from_strata, self.var_from_pool))

    @classmethod
    def of(cls, part: Compound, figures: Figures, lattice: Lattice | None, tail: float) -> "DrawErrors":
        draws, has_mean = part.draws, 0 < part.mean < np.inf
        if not draws.VARY:
            return cls()
        if lattice is None or figures.var == 0:
            return cls(es=part.mean_error / part.mean if has_mean else 0.0)
        step = lattice.grid.step
        node = min(int(figures.var / step), len(lattice.survival) - 1)
        survival = np.atleast_2d(fft.row_survival(part, lattice.grid))
        elasticity = _elasticity(figures.var, lattice.quantile(_NEARBY * tail))
        of_strata, of_pool = (elasticity * error / tail for error in draws.half_widths(survival[:, node]))
        stop_losses = np.ravel(part.frequency.mean * part.severity.mean) - step * survival[:, :node].sum(axis=1)
        return cls(of_strata, of_pool, draws.half_width(stop_losses) / tail / figures.es if has_mean else 0.0)


def along_curve(curve: Curve, tail: float) -> tuple[float, float]:
    """The relative half-widths at any tail, from a cell's coarser curve: of that probability, and of its quantile."""
    (part,) = curve.parts
    var, nearby_var = curve.quantile(_with_nearby(tail))
    if not part.draws.VARY or var == 0:
        return 0.0, 0.0
    node = min(int(np.searchsorted(curve.amounts, var)), len(curve.amounts) - 1)
    of_tail = part.draws.half_width(curve.rows[:, node]) / max(float(curve.mixed[node]), 1e-300)
    return of_tail, of_tail * _elasticity(var, nearby_var)


def from_rare_cells(
    curves: Sequence[Curve], shares: Floats, of_total: Callable[[Floats], Floats], tail: float
) -> tuple[float, float]:
    """The same two half-widths of a total, from those of its cells whose own quantile at this tail is 0.

    Such a cell still moves the total in the years when it has a loss. The error of its probability is read at the
    median of those years, and becomes one of the quantile by the total's elasticity, since the cell has none.
    """
    errors = np.array([along_curve(curve, float(curve.mixed[0]) / 2)[0] for curve in curves])
    of_tail = float(np.linalg.norm(shares * errors))
    if of_tail == 0:
        return 0.0, 0.0
    var, nearby_var = of_total(_with_nearby(tail))
    return of_tail, of_tail * _elasticity(var, nearby_var) if var else 0.0


def _with_nearby(tail: float) -> Floats:
    return np.array([tail, min(_NEARBY * tail, _WIDEST_TAIL)])


def _elasticity(var: float, nearby_var: float) -> float:
    """-d log VaR / d log tail, by a finite difference."""
    return float(np.log(var / max(nearby_var, var / _STEEPEST_FALL)) / np.log(_NEARBY))
