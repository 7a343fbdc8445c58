"""Finds the grid: halves the step until the quantile settles, and takes the error from the last three answers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from opcap.aggregate.annual import Compound, rough_quantile
from opcap.aggregate.lattice import Grid, Lattice
from opcap.aggregate.roughness import roughness
from opcap.arrays import TINY
from opcap.errors import CalculationError

Solver = Callable[[tuple[Compound, ...], Grid, float], Lattice]

MOST_NODES = 2**23
ROUNDING = 2e-7  # wrap-around and rounding, relative: no grid gets under it
_HEADROOM = 1.7


@dataclass(frozen=True, eq=False)
class Refined:
    var: float
    error: float
    es_error: float
    lattices: tuple[Lattice, ...]  # the last three, each with half the step of the one before; or one that is exact

    @property
    def lattice(self) -> Lattice:
        return self.lattices[-1]


def settled_error(answers: list[float]) -> float:
    """A bound on the error of the last of three or more answers, each from half the step of the one before.

    If the changes shrink by a ratio r, what is left is the last change times r / (1 - r). The bound is twice that,
    and never under the last change itself, which is three times the error at the usual ratio of 1/4. The change
    before guards against a last one that is small by accident, and counts for more if the two went opposite ways.
    """
    earlier, last = answers[-2] - answers[-3], answers[-1] - answers[-2]
    ratio = min(abs(last / earlier), 0.75) if earlier else 0.75
    return max(abs(last) * max(1.0, 2 * ratio / (1 - ratio)), abs(earlier) / (4 if last * earlier > 0 else 2))


def refine(
    parts: tuple[Compound, ...],
    tail: float,
    tolerance: float,
    solve: Solver,
    most_nodes: int = MOST_NODES,
    fewest_nodes: int = 256,
) -> Refined:
    """The quantile to a relative `tolerance`, or as near as `most_nodes` allow."""
    guess, spread = rough_quantile(parts, tail)
    if not 0 < guess < 1e140:
        guess = spread = 1.0 if guess == 0 else _too_large()
    rough = roughness(parts, guess, spread, tail)
    top = _HEADROOM * guess
    is_mixture = any(part.draws.VARY for part in parts)  # over draws, which is smoother, and dearer
    least = fewest_nodes // 4 if is_mixture else fewest_nodes
    size = min(_power_of_two(max(least, 4 * top / max(spread, TINY))), 2**14, most_nodes // 4)
    answers: list[float] = []
    lattices: list[Lattice] = []
    shortfalls: list[float] = []  # each less the mean's part in it, which is exact
    for _ in range(400):
        if rough.span and top / rough.span <= min(max(4 * size, 2**15), most_nodes):
            lattice = on_fixed_grid(parts, tail, Grid(rough.span, _power_of_two(top / rough.span), "rounding"), solve)
            return Refined(lattice.quantile(tail), 0.0, 0.0, (lattice,))
        lattice = solve(parts, Grid(top / size, size), tail)
        var = lattice.quantile(tail)
        if not 0.2 * top <= var < math.inf:
            top = 2.5 * top if var > top else max(_HEADROOM * var, top / 100)
            if not 1e-140 < top < 1e140:
                _too_large()
            answers.clear()
            continue
        answers.append(var)
        lattices = [*lattices[-2:], lattice]
        shortfalls.append(var - lattice.limited_mean(var) / tail)
        if len(answers) >= 3:
            error = max(settled_error(answers), rough.floor(top / size, var))
            if error <= max(tolerance - ROUNDING, ROUNDING) * var or size >= most_nodes:
                return Refined(
                    var, error + ROUNDING * var, max(error, settled_error(shortfalls)) + ROUNDING * var, tuple(lattices)
                )
        size *= 2
    raise CalculationError("No grid could be placed around the quantile. Use --method mc.")


def on_fixed_grid(parts: tuple[Compound, ...], tail: float, grid: Grid, solve: Solver) -> Lattice:
    """The annual loss with the given step taken as exact, on as many nodes as it takes to reach the quantile."""
    while grid.size <= 2 * MOST_NODES:
        lattice = replace(solve(parts, grid, tail), exact=True)
        if lattice.node(tail) is not None:
            return lattice
        grid = replace(grid, size=2 * grid.size)
    raise CalculationError(
        f"A step of {grid.step:g} needs over {MOST_NODES:,} nodes. Raise capital.grid.step, or leave out capital.grid."
    )


def _power_of_two(at_least: float) -> int:
    return 1 << math.ceil(math.log2(min(max(at_least, 64), 2.0**40)))


def _too_large() -> float:
    raise CalculationError("The annual loss is beyond the range of floating point. Check the severity's parameters.")
