"""Severities and annual losses on equally spaced nodes.

Both are held as survival probabilities, P(X > j step), rather than as masses. Mass beyond the last node then stays
above the grid without being renormalised, and no digits are lost to `1 - cdf`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from opcap.distributions import quadrature
from opcap.distributions.severity import Severity
from opcap.numeric.arrays import TINY, Floats, Values

STEPS_PER_SPREAD = 4  # across a standard deviation of the annual loss, on a first grid
USABLE = 0.75  # above this share of the grid, undoing the FFT's tilt magnifies rounding too much

_OFFSETS = {"rounding": 0.5, "upper": 1.0, "lower": 0.0}  # `upper` and `lower` bound the cdf
_NEAR = 16
_EDGES = np.concatenate([[0.0], 2.0 ** np.arange(-30, 2), np.arange(3, _NEAR + 1)])
_NODES = (_EDGES[:-1, None] + np.diff(_EDGES)[:, None] * quadrature.NODES).ravel()
_WEIGHTS = (np.diff(_EDGES)[:, None] * quadrature.WEIGHTS).ravel()


@dataclass(frozen=True)
class Grid:
    step: Values  # a column gives each row of parameters a grid of its own
    size: int
    discretization: str = "mean_preserving"
    keep_variance: bool = True  # whether the FFT may take off the variance that discretising adds

    @property
    def top(self) -> float:
        return float(self.step * self.size)

    @property
    def usable(self) -> int:
        return int(USABLE * self.size)


def nodes_for(top: float, step: float, fewest: int = 64, most: int = 2**40) -> int:
    """Return the size of every grid: the power of two that reaches `top` with no longer a step, within the limits."""
    return min(1 << math.ceil(math.log2(min(max(top / max(step, TINY), fewest), most))), most)


def discretise(severity: Severity, grid: Grid, keep_variance: bool = False) -> Floats:
    """Return P(X > j step) for the severity moved onto the nodes.

    Differences of the limited mean keep the mean, but add to the second moment twice the area between the limited mean
    and its chords. Over many losses that is the main error, so `keep_variance` takes it off again at the first nodes.
    The masses there may then be negative, which is harmless in a sum of many losses and wrong in a sum of few.

    Differencing the limited mean is the standard mean-preserving discretisation. The correction is a heuristic.
    """
    h, nodes = grid.step, np.arange(grid.size + 1.0)
    if grid.discretization in _OFFSETS:
        return np.asarray(severity.sf(h * (nodes[:-1] + _OFFSETS[grid.discretization])))
    limited = severity.limited_mean(h * (np.concatenate([nodes, _NODES]) if keep_variance else nodes))
    survival: Floats = (limited[..., 1 : grid.size + 1] - limited[..., : grid.size]) / h
    if keep_variance:
        chords = limited[..., :_NEAR].sum(axis=-1) + limited[..., _NEAR] / 2
        beyond = (survival[..., _NEAR - 1] + survival[..., _NEAR]) / 24  # Euler-Maclaurin, where the curve is smooth
        area = (limited[..., grid.size + 1 :] @ _WEIGHTS - chords) / np.squeeze(h) + beyond
        survival[..., 0] += area
        survival[..., 1] -= area
    return survival


@dataclass(frozen=True, eq=False)
class Lattice:
    """An annual loss on a grid. Unless `exact`, `survival[j]` stands for P(Z > (j + 1/2) step)."""

    grid: Grid
    survival: Floats  # over the usable nodes, or at least past the quantile that was asked for
    exact: bool = False  # the annual loss really lives on the nodes

    def node(self, tail: float) -> int | None:
        """Return the first node from which the survival stays at or under `tail`, or None if the grid ends too soon."""
        above = np.flatnonzero(self.survival > tail * (1 + 1e-7 * self.exact))
        node = int(above[-1]) + 1 if len(above) else 0
        return node if node < len(self.survival) else None

    def quantile(self, tail: float) -> float:
        """Return the VaR at `tail`, interpolated unless the lattice is exact. It is infinite beyond the grid."""
        node = self.node(tail)
        if node is None:
            return np.inf
        if self.exact or node == 0:
            return float(node * self.grid.step)
        before, after = self.survival[node - 1], self.survival[node]
        scale: Callable[[Values], Values] = np.log if after > before / 4 else float
        return float((node - 0.5 + (scale(before) - scale(tail)) / (scale(before) - scale(after))) * self.grid.step)

    def sf(self, x: float) -> float:
        return float(np.interp(x / float(self.grid.step) - 0.5, np.arange(len(self.survival)), self.survival))

    def limited_mean(self, x: float) -> float:
        """Return E[min(Z, x)]."""
        whole, part = divmod(x / self.grid.step, 1)
        return float((self.survival[: int(whole)].sum() + part * self.survival[int(whole)]) * self.grid.step)
