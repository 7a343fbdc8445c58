"""Many points of one annual loss by FFT, each with its own error: the VaR at several levels, and exceedance chances.

A grid that is refined for one quantile also holds the milder ones, ever more coarsely. Each is taken from it while its
own three answers agree within the tolerance, and gets a grid of its own when they do not.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opcap.aggregate import fft
from opcap.aggregate.annual import Compound, rough_quantile, shortfall
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.lattice import Grid, Lattice
from opcap.aggregate.refinement import ROUNDING, Refined, refine, settled_error
from opcap.aggregate.roughness import roughness

_FEWEST_NODES = 512  # of a first grid: more than one quantile needs, so that it serves several
_MOST_NODES = 2**18  # over all the rows: a point beside an atom never settles, and is given with its error
_FEWEST_STEPS = 64  # under a quantile that is read from another's grid
_NOISE = 1e-12  # of a survival probability, from rounding


@dataclass(frozen=True)
class AtLevel:
    var: float
    var_error: float
    es: float


def at_levels(parts: tuple[Compound, ...], tails: Sequence[float], tolerance: float) -> list[AtLevel]:
    """Of the sum of independent annual losses."""
    mean, chance_of_loss = sum(part.mean for part in parts), _chance_of_loss(parts)
    parts = tuple(part for part in parts if part.chance_of_loss > 0)
    found, refined = {}, None
    for tail in sorted(set(tails)):
        if chance_of_loss <= tail * (1 + 1e-9):
            found[tail] = AtLevel(0.0, 0.0, mean / tail)
            continue
        var = _from_another(refined, parts, tail) if refined else None
        if refined is None or var is None or var.error > tolerance * var.value:
            refined = refine(parts, tail, tolerance, fft.solve, _most_nodes(parts), _FEWEST_NODES)
            var = Estimate(refined.var, refined.error)
        es = shortfall(var.value, mean, refined.lattice.limited_mean(var.value), 1 - tail)
        found[tail] = AtLevel(var.value, var.error, es)
    return [found[tail] for tail in tails]


def _from_another(refined: Refined, parts: tuple[Compound, ...], tail: float) -> Estimate | None:
    answers, step = [lattice.quantile(tail) for lattice in refined.lattices], float(refined.lattice.grid.step)
    if refined.lattice.exact:
        return Estimate(answers[-1])
    if answers[-1] < _FEWEST_STEPS * step:
        return None
    bunched = [part.count for part in parts if part.rough]
    blur = step * (1 + math.sqrt(sum(bunched))) if bunched else 0.0  # the most that the grid can move their sum
    return Estimate(answers[-1], max(settled_error(answers), blur) + ROUNDING * answers[-1])


def exceedance(parts: tuple[Compound, ...], amount: float, tolerance: float) -> Estimate:
    """P(Z > amount), on grids that have the amount half way along, until it settles to a relative `tolerance`."""
    parts = tuple(part for part in parts if part.chance_of_loss > 0)
    if not parts:
        return Estimate(0.0)
    _, spread = rough_quantile(parts, 0.01)
    size = int(np.clip(2 ** math.ceil(math.log2(8 * amount / max(spread, 1e-9 * amount))), _FEWEST_NODES, 2**14))
    lattice = fft.solve(parts, Grid(2 * amount / size, size))
    rough = roughness(parts, amount, spread, max(_survival(lattice, amount), _NOISE))
    if rough.span and 2 * amount / rough.span < _most_nodes(parts):
        size = 2 ** math.ceil(math.log2(max(2 * amount / rough.span, 64)))
        on_nodes = fft.solve(parts, Grid(rough.span, size, "rounding")).survival
        return Estimate(max(float(on_nodes[int(amount / rough.span + 1e-9)]), 0.0), _NOISE)
    answers = [_survival(lattice, amount)]
    while True:
        size *= 2
        lattice = fft.solve(parts, Grid(2 * amount / size, size))
        answers.append(_survival(lattice, amount))
        if len(answers) >= 3:
            blur = rough.floor(2 * amount / size, amount)
            of_blur = _survival(lattice, amount - blur) - _survival(lattice, amount + blur)
            error = max(settled_error(answers), of_blur)
            if error <= tolerance * answers[-1] + _NOISE or size >= _most_nodes(parts):
                return Estimate(answers[-1], error + ROUNDING * answers[-1] + _NOISE)


def _survival(lattice: Lattice, amount: float) -> float:
    place = amount / float(lattice.grid.step) - 0.5
    return float(np.clip(np.interp(place, np.arange(len(lattice.survival)), lattice.survival), 0, 1))


def _chance_of_loss(parts: tuple[Compound, ...]) -> float:
    return 1 - math.prod(1 - part.chance_of_loss for part in parts)


def _most_nodes(parts: tuple[Compound, ...]) -> int:
    rows = max(part.draws.count for part in parts)
    return max(_MOST_NODES >> (rows - 1).bit_length(), 2**12)
