"""Euler allocation of a total's VaR to its cells.

A cell's contribution is its mean loss in the years beyond a point, the point at which the total's mean is the VaR:
expected shortfall at the level that matches VaR. Where no such point exists, because a mean is infinite or exceeds
the VaR, it is the cell's mean loss in the years whose total is at the VaR.
"""

from dataclasses import dataclass

import numpy as np

from opcap.aggregate import fft
from opcap.aggregate.annual import Compound
from opcap.aggregate.lattice import Lattice
from opcap.aggregate.tally import Tally
from opcap.arrays import Floats


@dataclass(frozen=True, eq=False)
class Allocation:
    shares: Floats  # they add up to 1
    at_var: bool = False  # the fallback was used

    @classmethod
    def of(cls, contributions: Floats, at_var: bool = False) -> "Allocation":
        amounts = np.maximum(np.nan_to_num(contributions), 0)
        return cls(amounts / amounts.sum() if amounts.sum() > 0 else np.full(len(amounts), 1 / len(amounts)), at_var)


WHOLE = Allocation(np.ones(1))


def from_tally(tally: Tally, var: float, unseen: Floats | None) -> Allocation:
    """`tally` has the cells as companions. `unseen` is the mean of each that the sample missed in its far tail, and
    None where a mean is infinite."""
    if unseen is not None:
        mass, total = tally.from_top[0, :-1], tally.from_top[2, :-1] + unseen.sum()
        surplus = total - var * mass  # rises from negative to positive as the point moves up towards the VaR
        first = int(np.argmax(surplus >= 0))
        if first > 1:  # the lowest bin holds all the ordinary years, undivided
            part = surplus[first] / (surplus[first] - surplus[first - 1])
            return Allocation.of(tally.from_top[3:, first] + part * tally.sums[3:, first - 1] / tally.years + unseen)
    distance = np.abs(tally.values - var)
    near = distance <= max(0.1 * var, distance.min())
    return Allocation.of(tally.sums[3:, near].sum(axis=1), at_var=var > 0)


def from_lattice(parts: tuple[Compound, ...], lattice: Lattice, var: float) -> Allocation:
    """For independent cells: E[Z(j); total = z] is the convolution of z P(Z(j) = z) with the other cells."""
    grid = lattice.grid
    damping, z_less_one = fft.circle(grid.size)
    amounts = grid.step * np.arange(grid.size)

    def transform(part: Compound) -> np.ndarray:
        return np.asarray(1 + part.average(fft.transform(part, grid, damping, z_less_one)))

    transforms = [transform(part) for part in parts]
    after = [np.ones(1)]
    for own in transforms[:0:-1]:
        after.append(after[-1] * own)
    node, before, densities = round(var / grid.step), np.ones(1), []
    for own, rest in zip(transforms, after[::-1], strict=True):
        weighted = np.fft.rfft(np.fft.irfft(own, grid.size) * amounts)
        densities.append(np.fft.irfft(weighted * before * rest, grid.size)[: node + 1] / damping[: node + 1])
        before = before * own
    means = np.array([part.mean for part in parts])
    if means.sum() < var:
        beyond = means[:, None] - np.cumsum(densities, axis=1)
        surplus = beyond.sum(axis=0) - var * lattice.survival[: node + 1]
        first = int(np.argmax(surplus >= 0))
        part = surplus[first] / (surplus[first] - surplus[first - 1]) if first else 0.0
        return Allocation.of(beyond[:, first] + part * (beyond[:, first - 1] - beyond[:, first]))
    return Allocation.of(np.sum(np.array(densities)[:, max(node - 2, 0) :], axis=1), at_var=True)
