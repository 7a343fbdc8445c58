"""The error that a finite number of parameter draws leaves in a predictive VaR and expected shortfall.

The predictive exceedance probability is a weighted mean over the draws, and so is the stop-loss. Each has the error of
such a mean. That of the probability becomes one of the VaR by the elasticity, -d log VaR / d log tail.

That conversion is the standard delta method. The rule for a total, in `of_total`, is a heuristic.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.aggregate.grid import fft
from opcap.aggregate.grid.curve import Curve
from opcap.aggregate.grid.lattice import Lattice
from opcap.numeric.arrays import Floats

_NEARBY = 1.2  # times the tail: the other point from which the elasticity is taken
_WIDEST_TAIL = 1 - 1e-9  # of that point, which must stay a probability
_STEEPEST_FALL = 100  # times, from the VaR to that point's, which may be 0 and have no log


@dataclass(frozen=True)
class DrawErrors:
    """The relative 95% half-widths that the parameter draws leave in one cell's VaR and ES."""

    var_from_strata: float = 0.0  # from one draw standing for its stratum
    var_from_pool: float = 0.0  # from the pool's being finite
    es: float = 0.0

    @property
    def var(self) -> float:
        return float(np.hypot(self.var_from_strata, self.var_from_pool))

    @classmethod
    def of(cls, part: Compound, var: float, es: float, lattice: Lattice | None, tail: float) -> "DrawErrors":
        draws, has_mean = part.draws, 0 < part.mean < np.inf
        if not draws.VARY:
            return cls()
        if lattice is None or var == 0:
            return cls(es=part.mean_error / part.mean if has_mean else 0.0)
        step = lattice.grid.step
        node = min(int(var / step), len(lattice.survival) - 1)
        survival = np.atleast_2d(fft.row_survival(part, lattice.grid))
        elasticity = _elasticity(var, lattice.quantile(_NEARBY * tail))
        of_strata, of_pool = (elasticity * error / tail for error in draws.half_widths(survival[:, node]))
        stop_losses = np.ravel(part.frequency.mean * part.severity.mean) - step * survival[:, :node].sum(axis=1)
        return cls(of_strata, of_pool, draws.half_width(stop_losses) / tail / es if has_mean else 0.0)


def of_total(
    curves: Sequence[Curve], shares: Floats, quantiles: Callable[[Floats], Floats], tail: float
) -> tuple[float, float]:
    """Return the relative half-widths that the cells' independent draws leave in a total's tail and its quantile x.

    A cell's own error counts by its share of the VaR. That is too little where the cell makes more of this tail than of
    the VaR, so it counts at least by P(cell > x) / tail, the part of the tail that it makes alone.
    """
    if not curves:
        return 0.0, 0.0
    var, nearby_var = quantiles(_with_nearby(tail))
    elasticity = _elasticity(var, nearby_var) if var else 0.0
    errors = []
    for curve, share in zip(curves, shares, strict=True):
        by_share = abs(share) * np.array(_of_cell(curve, tail, elasticity))
        part_of_tail = min(float(curve.survival(var)) / tail, 1)  # a net total can be less than a gross cell
        alone = part_of_tail * _of_exceedance(curve, var)
        errors.append(np.maximum(by_share, [alone, alone * elasticity]))
    of_tail, of_var = np.linalg.norm(errors, axis=0)
    return float(of_tail), float(of_var)


def _of_cell(curve: Curve, tail: float, total_elasticity: float) -> tuple[float, float]:
    """Return the relative half-widths that one cell's draws leave in its own tail probability and quantile.

    A cell whose own quantile is 0 still moves the total in the years when it has a loss. The error of its probability
    is read at the median of those years, and becomes one of the quantile by the total's elasticity.
    """
    var, nearby_var = curve.quantile(_with_nearby(tail))
    if var > 0:
        amount, elasticity = var, _elasticity(var, nearby_var)
    else:
        amount, elasticity = curve.quantile(curve.mixed[:1] / 2)[0], total_elasticity
    of_tail = _of_exceedance(curve, amount)
    return of_tail, of_tail * elasticity


def _of_exceedance(curve: Curve, amount: float) -> float:
    """Return the relative half-width of a cell's P(Z > amount)."""
    (part,) = curve.parts
    node = min(int(np.searchsorted(curve.amounts, amount)), len(curve.amounts) - 1)
    chance = float(curve.mixed[node])
    return part.draws.half_width(curve.rows[:, node]) / chance if chance else 0.0


def _with_nearby(tail: float) -> Floats:
    return np.array([tail, min(_NEARBY * tail, _WIDEST_TAIL)])


def _elasticity(var: float, nearby_var: float) -> float:
    """Return -d log VaR / d log tail, by a finite difference."""
    return float(np.log(var / max(nearby_var, var / _STEEPEST_FALL)) / np.log(_NEARBY))
