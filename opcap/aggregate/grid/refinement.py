"""Finds the grid: halves the step until the quantile settles, and takes the error from the last three answers.

The error is a heuristic that takes successive changes to shrink geometrically. It is tested as a bound, not proved.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from opcap.aggregate.annual_loss import missed_tolerance, refuse_out_of_range
from opcap.aggregate.compound import Compound, rough_quantile
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.grid.lattice import STEPS_PER_SPREAD, Grid, Lattice, nodes_for
from opcap.aggregate.grid.lumpiness import lumpiness
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice
from opcap.numeric.arrays import OUT_OF_RANGE

Solver = Callable[[tuple[Compound, ...], Grid, float], Lattice]

MOST_NODES = 2**23
ROUNDING = 2e-7  # wrap-around and rounding, relative: no grid gets under it
_HEADROOM = 1.7
_FEWEST_STEPS = 64  # under a quantile that is read from the grid of another


@dataclass(frozen=True, eq=False)
class Refined:
    """One quantile, and the grids that it was read from."""

    tail: float
    var: Estimate
    lattices: tuple[Lattice, ...]  # the last three, each with half the step of the one before; or one that is exact

    @property
    def lattice(self) -> Lattice:
        return self.lattices[-1]

    def es(self, mean: float) -> Estimate:
        """Return ES = VaR + (E[Z] - E[min(Z, VaR)]) / tail, which needs nothing of the grid above the VaR."""
        var, error = self.var.value, self.var.error
        if not self.lattice.exact:
            answers = [(own.quantile(self.tail), own) for own in self.lattices]
            less_the_mean = [answer - own.limited_mean(answer) / self.tail for answer, own in answers]
            error = max(error, settled_error(less_the_mean) + ROUNDING * var)
        return Estimate.bounded(var + max(mean - self.lattice.limited_mean(var), 0.0) / self.tail, error)

    def notices(self, tolerance: float) -> tuple[Notice, ...]:
        var, cure = self.var, "No finer grid is practical; the stated error holds."
        is_met = var.error <= tolerance * var.value
        return () if is_met else (missed_tolerance("The grid", var.error, var.value, tolerance, cure),)

    def read_at(self, tail: float, parts: tuple[Compound, ...], tolerance: float) -> "Refined | None":
        """Return another quantile from the same grids, if they hold it to the tolerance."""
        if math.isclose(tail, self.tail):
            return self
        answers, step = [own.quantile(tail) for own in self.lattices], float(self.lattice.grid.step)
        if max(answers) == math.inf or (answers[-1] < _FEWEST_STEPS * step and not self.lattice.exact):
            return None
        error = 0.0
        if not self.lattice.exact:
            bunched = [part.count for part in parts if part.is_lumpy]
            blur = step * (1 + math.sqrt(sum(bunched))) if bunched else 0.0  # the most that the grid can move their sum
            error = max(settled_error(answers), blur) + ROUNDING * answers[-1]
        is_met = error <= tolerance * answers[-1]
        return Refined(tail, Estimate.bounded(answers[-1], error), self.lattices) if is_met else None


def nodes_for_each_row(parts: tuple[Compound, ...], in_all: int) -> int:
    """Return each parameter draw's share of a budget of nodes, which is at least 4,096."""
    return max(in_all >> (max(part.draws.count for part in parts) - 1).bit_length(), 2**12)


def settled_error(answers: list[float]) -> float:
    """Return an estimated bound on the error of the last of three or more answers, each from half the previous step.

    If the changes shrink by a ratio r, what is left is the last change times r / (1 - r). The bound is twice that, and
    never under the last change itself, which is three times the error at the usual ratio of 1/4. The change before
    guards against a last one that is small by accident, and counts for more if the two went opposite ways.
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
    """Return the quantile at `tail` to a relative `tolerance`, or as near as `most_nodes` allow."""
    guess, spread = rough_quantile(parts, tail)
    if not 0 < guess < OUT_OF_RANGE:
        guess = spread = 1.0 if guess == 0 else refuse_out_of_range()
    lumps = lumpiness(parts, guess, spread, tail)
    top = _HEADROOM * guess
    is_mixture = any(part.draws.VARY for part in parts)  # over draws, which is smoother, and dearer
    least = fewest_nodes // 4 if is_mixture else fewest_nodes
    size = nodes_for(top, spread / STEPS_PER_SPREAD, least, min(2**14, most_nodes // 4))
    answers: list[float] = []
    lattices: list[Lattice] = []
    for _ in range(400):
        if lumps.span and top / lumps.span <= min(max(4 * size, 2**15), most_nodes):
            lattice = on_fixed_grid(parts, tail, Grid(lumps.span, nodes_for(top, lumps.span), "rounding"), solve)
            return Refined(tail, Estimate.bounded(lattice.quantile(tail)), (lattice,))
        lattice = solve(parts, Grid(top / size, size), tail)
        var = lattice.quantile(tail)
        if not 0.2 * top <= var < math.inf:
            top = 2.5 * top if var > top else max(_HEADROOM * var, top / 100)
            if not 1 / OUT_OF_RANGE < top < OUT_OF_RANGE:
                refuse_out_of_range()
            answers.clear()
            continue
        answers.append(var)
        lattices = [*lattices[-2:], lattice]
        if len(answers) >= 3:
            error = max(settled_error(answers), lumps.floor(top / size, var))
            if error <= max(tolerance - ROUNDING, ROUNDING) * var or size >= most_nodes:
                return Refined(tail, Estimate.bounded(var, error + ROUNDING * var), tuple(lattices))
        size *= 2
    raise CalculationError("No grid could be placed around the quantile. Use --method mc.")


def on_fixed_grid(parts: tuple[Compound, ...], tail: float, grid: Grid, solve: Solver) -> Lattice:
    """Return the annual loss with the given step taken as exact, on as many nodes as reach the quantile."""
    while grid.size <= 2 * MOST_NODES:
        lattice = replace(solve(parts, grid, tail), exact=True)
        if lattice.node(tail) is not None:
            return lattice
        grid = replace(grid, size=2 * grid.size)
    raise CalculationError(
        f"A step of {grid.step:g} needs over {MOST_NODES:,} nodes. Raise capital.grid.step, or leave out capital.grid."
    )
