"""Euler allocation of a total's VaR to its cells.

A cell's contribution is its mean loss in the years beyond a point, the point at which the total's mean is the VaR:
expected shortfall at the level that matches VaR. Where no such point exists, because a mean is infinite or exceeds
the VaR, it is the cell's mean loss in the years whose total is at the VaR.
"""

from dataclasses import dataclass

import numpy as np

from opcap.aggregate import fft
from opcap.aggregate.annual import Compound
from opcap.aggregate.histogram import WeightedHistogram
from opcap.aggregate.lattice import Lattice
from opcap.arrays import Floats

_NEAR_VAR = 0.1  # simulated years within this share of the VaR count as at it
_NODES_UNDER_VAR = 2  # on a grid, so many count with the VaR's own


@dataclass(frozen=True, eq=False)
class Allocation:
    shares: Floats  # they add up to 1
    at_var: bool = False  # the fallback was used

    @classmethod
    def of(cls, contributions: Floats, at_var: bool = False) -> "Allocation":
        amounts = np.maximum(np.nan_to_num(contributions), 0)
        return cls(amounts / amounts.sum() if amounts.sum() > 0 else cls.equal(len(amounts)).shares, at_var)

    @classmethod
    def equal(cls, cells: int) -> "Allocation":
        return cls(np.full(cells, 1 / cells))


def from_histogram(histogram: WeightedHistogram, var: float, shortages: Floats | None) -> Allocation:
    """The histogram has the cells as companions. `shortages` is the mean of each that the sample missed in its far
    tail, and None where a mean is infinite."""
    beyond = histogram.companion_partial_means
    if shortages is not None:
        surplus = (histogram.partial_means + shortages.sum() - var * histogram.exceedance)[:-1]
        if np.argmax(surplus >= 0) > 1:  # the lowest bin holds all the ordinary years, undivided
            return Allocation.of(_where_matched(beyond, surplus) + shortages)
    distance = np.abs(histogram.values - var)
    is_near = distance <= max(_NEAR_VAR * var, distance.min())
    return Allocation.of(-np.diff(beyond)[:, is_near].sum(axis=1), at_var=var > 0)


def from_lattice(parts: tuple[Compound, ...], lattice: Lattice, var: float) -> Allocation:
    """For independent cells."""
    node = round(var / float(lattice.grid.step))
    at_total = _partial_means_by_total(parts, lattice, node)
    means = np.array([part.mean for part in parts])
    if means.sum() >= var:
        return Allocation.of(at_total[:, max(node - _NODES_UNDER_VAR, 0) :].sum(axis=1), at_var=True)
    beyond = means[:, None] - np.cumsum(at_total, axis=1)
    return Allocation.of(_where_matched(beyond, beyond.sum(axis=0) - var * lattice.survival[: node + 1]))


def _where_matched(beyond: Floats, surplus: Floats) -> Floats:
    """The cells' E[Z(j); Z > t], interpolated to the t at which the surplus E[Z - VaR; Z > t] rises through 0."""
    first = int(np.argmax(surplus >= 0))
    back = surplus[first] / (surplus[first] - surplus[first - 1]) if first else 0.0
    return np.asarray(beyond[:, first] + back * (beyond[:, first - 1] - beyond[:, first]))


def _partial_means_by_total(parts: tuple[Compound, ...], lattice: Lattice, node: int) -> Floats:
    """E[Z(j); total = z] up to the node: the convolution of z P(Z(j) = z) with all the other cells."""
    grid = lattice.grid
    damping, z_less_one = fft.circle(grid.size)
    amounts = grid.step * np.arange(grid.size)
    transforms = [1 + part.average(fft.transform(part, grid, damping, z_less_one)) for part in parts]
    later_products = [np.ones(1)]
    for transform in transforms[:0:-1]:
        later_products.append(later_products[-1] * transform)
    earlier_product, rows = np.ones(1), []
    for transform, later_product in zip(transforms, later_products[::-1], strict=True):
        weighted = np.fft.rfft(np.fft.irfft(transform, grid.size) * amounts)
        rows.append(np.fft.irfft(weighted * earlier_product * later_product, grid.size)[: node + 1])
        earlier_product = earlier_product * transform
    return np.asarray(np.array(rows) / damping[: node + 1])
