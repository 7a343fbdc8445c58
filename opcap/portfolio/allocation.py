"""Euler allocation of a total's VaR to its cells.

A cell's contribution is its mean loss in the years beyond a point, the point at which the total's mean is the VaR:
expected shortfall at the level that matches VaR. Where no such point exists, because a mean is infinite or exceeds the
VaR, it is the cell's mean loss in the years whose total is at the VaR.

See Tasche (2008), "Capital allocation to business units and sub-portfolios: the Euler principle".
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.aggregate.estimate import Z95
from opcap.aggregate.grid import fft
from opcap.aggregate.grid.lattice import Lattice
from opcap.aggregate.sampling.histogram import WeightedHistogram
from opcap.numeric.arrays import Flags, Floats, Spectrum

_NEAR_VAR = 0.1  # simulated years within this share of the VaR count as at it
_MOST_KEPT = 2**22  # nodes of the cells' transforms in memory at once, which is 32 MB
_NODES_UNDER_VAR = 2  # on a grid, so many count with the VaR's own


@dataclass(frozen=True, eq=False)
class Allocation:
    """Each cell's share of a total's VaR."""

    shares: Floats  # they add up to 1
    at_var: bool = False  # the fallback was used
    years: float = math.inf  # the effective number of simulated ones that the shares rest on

    @classmethod
    def of(cls, contributions: Floats, at_var: bool = False, years: float = math.inf) -> "Allocation":
        """Return the shares in proportion to the contributions, with negative ones as 0, or equal if all are 0."""
        amounts = np.maximum(np.nan_to_num(contributions), 0)
        return cls(amounts / amounts.sum() if amounts.sum() > 0 else cls.equal(len(amounts)).shares, at_var, years)

    @property
    def errors(self) -> Floats:
        """The 95% half-width of each share s, as if each bad year were one cell's alone: 1.96 sqrt(s (1 - s) / years).

        That is nearly so under heavy tails, and too wide where the cells have their bad years together.
        """
        return Z95 * np.sqrt(self.shares * (1 - self.shares) / self.years)

    @classmethod
    def equal(cls, cells: int) -> "Allocation":
        return cls(np.full(cells, 1 / cells))


def from_histogram(histogram: WeightedHistogram, var: float, shortages: Floats | None, widening: float) -> Allocation:
    """Allocate a simulated VaR, from a histogram of the total that has the cells as companions.

    `shortages` is the part of each cell's mean that the sample missed in its far tail, and None where a mean is
    infinite.
    """
    beyond = histogram.companion_partial_means
    if shortages is not None:
        surplus = (histogram.partial_means + shortages.sum() - var * histogram.exceedance)[:-1]
        if (first := int(np.argmax(surplus >= 0))) > 1:  # the lowest bin holds all the ordinary years, undivided
            years = histogram.effective_years(np.arange(len(surplus)) >= first, up_to=var) / widening**2
            return Allocation.of(_where_matched(beyond, surplus) + shortages, years=years)
    distance = np.abs(histogram.values - var)
    is_near = distance <= max(_NEAR_VAR * var, distance.min())
    years = histogram.effective_years(is_near, up_to=math.inf) / widening**2
    return Allocation.of(-np.diff(beyond)[:, is_near].sum(axis=1), var > 0, years)


def from_lattice(parts: tuple[Compound, ...], lattice: Lattice, var: float) -> Allocation:
    """Allocate the VaR of independent cells on the FFT grid.

    The total's survival function gives the t with E[Z | Z > t] = VaR, and each cell's E[Z(j); Z > t] is computed there.
    """
    node, step = round(var / float(lattice.grid.step)), float(lattice.grid.step)
    means, nodes = np.array([part.mean for part in parts]), np.arange(node + 1)
    if means.sum() >= var:
        return Allocation.of(_partial_means(parts, lattice, nodes >= node - _NODES_UNDER_VAR), at_var=True)
    survival = lattice.survival[: node + 1]
    beyond = means.sum() - np.cumsum(-np.diff(survival, prepend=1) * step * nodes)
    surplus = beyond - var * survival
    matched = _where_matched(nodes[None].astype(float), surplus).item()  # between two nodes
    return Allocation.of(means - _partial_means(parts, lattice, np.clip(matched + 1 - nodes, 0, 1)))


def _where_matched(beyond: Floats, surplus: Floats) -> Floats:
    """Return the cells' E[Z(j); Z > t], interpolated to the t at which the surplus E[Z - VaR; Z > t] passes 0."""
    first = int(np.argmax(surplus >= 0))
    back = surplus[first] / (surplus[first] - surplus[first - 1]) if first else 0.0
    return np.asarray(beyond[:, first] + back * (beyond[:, first - 1] - beyond[:, first]))


def _partial_means(parts: tuple[Compound, ...], lattice: Lattice, weights: Floats | Flags) -> Floats:
    """Return each cell's sum over the nodes z of weight(z) E[Z(j); total = z].

    That mean is the convolution of z P(Z(j) = z) with all the other cells. The products of the others' transforms are
    built from both ends, a batch of cells at a time, so that memory grows with the root of their number.
    """
    grid, losses = lattice.grid, sum(part.count for part in parts)
    damping, _ = fft.circle(grid.size)
    amounts, undamped = grid.step * np.arange(grid.size), weights / damping[: len(weights)]

    def transforms(batch: tuple[Compound, ...]) -> list[Spectrum]:
        return [1 + part.draws.by_class(fft.transform(part, grid, losses)) for part in batch]

    classes = max(len(part.draws.by_class(0.0)) for part in parts)
    size = max(math.isqrt(len(parts)), _MOST_KEPT // (grid.size * classes))
    batches = [parts[start : start + size] for start in range(0, len(parts), size)]
    after_batch = _products_after([reduce(np.multiply, transforms(batch)) for batch in batches[1:]], np.ones(1))
    earlier, found = np.ones(1), []
    for batch, after in zip(batches, after_batch, strict=True):
        of_batch = transforms(batch)
        for transform, later in zip(of_batch, _products_after(of_batch[1:], after), strict=True):
            weighted = np.fft.rfft(np.fft.irfft(transform, grid.size) * amounts)
            found.append(
                np.fft.irfft(np.mean(weighted * earlier * later, axis=0), grid.size)[: len(weights)] @ undamped
            )
            earlier = earlier * transform
    return np.array(found)


def _products_after(factors: list[Spectrum], last: Spectrum | Floats) -> list[Spectrum | Floats]:
    """Return, for each i from 0 to len(factors), the product of factors[i:] and `last`."""
    products = [last]
    for factor in reversed(factors):
        products.append(products[-1] * factor)
    return products[::-1]
