"""P(Z > x) and the VaR of a sum of independent annual losses, where Z may have an atom at that amount.

A grid spreads each loss over two nodes, so it puts half of an atom at x above x. Deductibles, limits and maximum losses
make such atoms, at the very amounts that people ask about. So the years in which every loss is one of the heaviest
atoms are set apart. They lie on a lattice of their own, where their part of P(Z > x) is exact, and only the other years
are read from ever finer grids.

The split is the law of total probability. Which atoms are set apart is a heuristic.
"""

from dataclasses import replace

import numpy as np

from opcap.aggregate.compound import Compound, rough_quantile
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.grid import fft
from opcap.aggregate.grid.lattice import STEPS_PER_SPREAD, Grid, nodes_for
from opcap.aggregate.grid.lumpiness import common_divisor, lumpiness
from opcap.aggregate.grid.refinement import ROUNDING, Refined, settled_error
from opcap.distributions.families.constant import Constant
from opcap.distributions.mixture import Mixture
from opcap.numeric.arrays import Floats

_NODES = (512, 2**14)  # the fewest and the most of the first grid
_NOISE = 1e-12  # of a survival probability, from rounding
_MOST_ATOMS = 16  # that are set apart. Any lighter ones stay in the stated error
_NEAR = 1.25  # times the amount: an atom that is further above it is not blurred across it
_FINEST = 2**-16  # of a VaR: the shortest step of a lattice of atoms that is tried
_BEYOND = 8  # times the amount: off every grid


def exceedance(parts: tuple[Compound, ...], amount: float, tolerance: float, most_nodes: int) -> Estimate:
    """Return P(Z > amount), halving the step of grids from 0 to twice the amount until it meets `tolerance`.

    The tolerance is relative. At `most_nodes` the answer is returned with whatever error it has.
    """
    _, spread = rough_quantile(parts, 0.01)
    size = nodes_for(2 * amount, spread / STEPS_PER_SPREAD, *_NODES)
    first = fft.solve(parts, Grid(2 * amount / size, size)).sf(amount)
    lumps = lumpiness(parts, amount, spread, max(first, _NOISE))
    if lumps.span and 2 * amount / lumps.span < most_nodes:
        return Estimate.bounded(_on_nodes(parts, amount, lumps.span), _NOISE)
    places, span = _heavy_atoms(parts, amount, 2 * amount / most_nodes)
    of_atoms = tuple(_atoms_alone(part, places, amount) for part in parts) if len(places) else ()
    exact = _on_nodes(of_atoms, amount, span) if of_atoms else 0.0
    answers = [] if of_atoms else [first]
    while True:
        size *= 2
        grid = Grid(2 * amount / size, size, keep_variance=not of_atoms)
        others = fft.solve(parts, grid)
        if of_atoms:
            others = replace(others, survival=others.survival - fft.solve(of_atoms, grid).survival)
        answers.append(exact + others.sf(amount))
        if len(answers) >= 3:
            blur = lumps.floor(2 * amount / size, amount)
            error = max(settled_error(answers), others.sf(amount - blur) - others.sf(amount + blur))
            chance = min(max(answers[-1], 0.0), 1.0)
            if error <= tolerance * chance + _NOISE or size >= most_nodes:
                return Estimate.bounded(chance, error + ROUNDING * max(chance, exact) + _NOISE)


def var_at_atom(parts: tuple[Compound, ...], found: Refined) -> Estimate | None:
    """Return the VaR exactly, if it surely lies on an atom.

    With m the mass of an atom at a, P(Z > a) <= P(Z > a - w) - m and P(Z >= a) >= P(Z > a + w) + m. The grid has both
    chances once w is wider than its blur.
    """
    var, lattice = found.var, found.lattice
    if lattice.exact or not any(len(part.severity.atoms[0]) for part in parts):
        return None
    reach = 2 * var.error + 3 * float(lattice.grid.step)
    before, under, over, after = (lattice.sf(var.value + steps * reach) for steps in (-3, -1, 1, 3))
    if under - over <= (before - under) + (over - after):  # the curve does not jump here
        return None
    places, span = _heavy_atoms(parts, var.value, _FINEST * var.value)
    atom = span * round(var.value / span)
    if not len(places) or abs(atom - var.value) > reach / 2:
        return None
    of_atoms = tuple(_atoms_alone(part, places, atom) for part in parts)
    mass = _on_nodes(of_atoms, atom - span / 2, span) - _on_nodes(of_atoms, atom, span)
    return Estimate.bounded(atom) if under - mass < found.tail < over + mass else None


def _on_nodes(parts: tuple[Compound, ...], amount: float, span: float) -> float:
    """Return P(Z > amount) exactly, for losses that are all multiples of `span`."""
    survival = fft.solve(parts, Grid(span, nodes_for(2 * amount, span), "rounding")).survival
    return max(float(survival[int(amount / span + 1e-9)]), 0.0)


def _heavy_atoms(parts: tuple[Compound, ...], amount: float, finest: float) -> tuple[Floats, float]:
    """Return the heaviest atoms under or near the amount that share a lattice no finer than `finest`, and its step."""
    places = np.concatenate([part.severity.atoms[0] for part in parts])
    masses = np.concatenate([part.count * part.severity.atoms[1] for part in parts])
    is_under = places <= _NEAR * amount
    chosen, span = np.empty(0), amount
    for place in np.array(list(dict.fromkeys(places[is_under][np.argsort(-masses[is_under])])))[:_MOST_ATOMS]:
        if divisor := common_divisor(np.append(chosen, place), finest):
            chosen, span = np.append(chosen, place), divisor
    return chosen, span


def _atoms_alone(part: Compound, places: Floats, amount: float) -> Compound:
    """Return the part with every positive loss that is not at one of these places moved off the grid."""
    severity = part.severity
    places = places[np.isin(places, severity.atoms[0])]
    masses = [np.exp(severity.logsf_inclusive(place)) - severity.sf(place) for place in places]
    positive = severity.sf(0.0)
    amounts, weights = (0.0, *places, _BEYOND * amount), (1 - positive, *masses, np.maximum(positive - sum(masses), 0))
    return replace(part, severity=Mixture(tuple(map(Constant, amounts)), weights))
