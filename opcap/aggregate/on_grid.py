"""The two grid methods, FFT and Panjer's recursion, from a request to its figures."""

import math
from dataclasses import replace

from opcap.aggregate import fft, panjer
from opcap.aggregate.annual import Compound, Figures, missed_tolerance, shortfall
from opcap.aggregate.lattice import Grid, Lattice
from opcap.aggregate.refinement import MOST_NODES, Refined, on_fixed_grid, refine
from opcap.aggregate.request import Request
from opcap.errors import CalculationError

_PANJER_NODES = 2**18  # about five seconds


def by_fft(parts: tuple[Compound, ...], request: Request) -> tuple[Figures, Lattice | None]:
    """The figures of a sum of independent annual losses, and the lattice that they were read from."""
    mean, mean_error = sum(part.mean for part in parts), math.hypot(*(part.mean_error for part in parts))
    parts = tuple(part for part in parts if part.chance_of_loss > 0)
    if 1 - math.prod(1 - part.chance_of_loss for part in parts) <= request.tail * (1 + 1e-12):
        figures = Figures.of_rare_loss(mean, request.tail, "fft")
        return replace(figures, mean_error=mean_error), None
    rows = max(part.draws.count for part in parts)
    most_nodes = max(MOST_NODES >> (rows - 1).bit_length(), 2**12)
    best = refine(parts, request.tail, request.tolerance, fft.solve, most_nodes)
    figures = replace(_figures(best, mean, "fft", request), mean_error=mean_error)
    if request.grid:
        fixed = on_fixed_grid(parts, request.tail, _fixed(request.grid, best.var, 2 * MOST_NODES), fft.solve)
        figures = _at_node(figures, fixed, request)
    return figures, best.lattice


def by_panjer(part: Compound, request: Request) -> Figures:
    # The FFT gives the same lattice for a thousandth of the work, so it scouts how fine a grid the recursion needs.
    scouted, _ = by_fft((part,), replace(request, grid=None))
    if scouted.var == 0:
        return replace(scouted, method="panjer")
    if request.grid:
        fixed = on_fixed_grid((part,), request.tail, _fixed(request.grid, scouted.var, _PANJER_NODES), panjer.solve)
        return _at_node(replace(scouted, method="panjer"), fixed, request)
    scout = refine((part,), request.tail, request.tolerance, _plain_fft, _PANJER_NODES)
    if scout.error > max(request.tolerance, 1e-6) * scout.var:
        raise CalculationError(
            f"Panjer's recursion would need over {_PANJER_NODES:,} nodes for a tolerance of {request.tolerance:g} at "
            f"{part.count:,.6g} losses a year, and its time grows with their square. Use --method fft."
        )
    best = refine((part,), request.tail, request.tolerance, panjer.solve, _PANJER_NODES)
    if abs(best.var - scouted.var) > best.error + (scouted.var_error or 0) + 1e-6 * best.var:
        raise CalculationError("Panjer's recursion has lost its accuracy to rounding for this cell. Use --method fft.")
    return _figures(best, part.mean, "panjer", request)


def _plain_fft(parts: tuple[Compound, ...], grid: Grid, tail: float) -> Lattice:
    return fft.solve(parts, replace(grid, keep_variance=False))


def _fixed(grid: Grid, var: float, most_nodes: int) -> Grid:
    nodes = 1.5 * var / grid.step
    if nodes > most_nodes:
        raise CalculationError(
            f"A step of {grid.step:g} needs {var / grid.step:,.0f} nodes to reach the quantile, which is too many for "
            "this method. Raise capital.grid.step, or leave out capital.grid."
        )
    return replace(grid, size=1 << math.ceil(math.log2(max(nodes, 64))), keep_variance=False)


def _at_node(converged: Figures, fixed: Lattice, request: Request) -> Figures:
    """A fixed grid's VaR is its node. The converged answer tells how far off that is."""
    var = fixed.quantile(request.tail)
    return replace(converged, var=var, var_error=abs(var - converged.var) + (converged.var_error or 0))


def _figures(best: Refined, mean: float, method: str, request: Request) -> Figures:
    es = shortfall(best.var, mean, best.lattice.limited_mean(best.var), request.level)
    figures = Figures(best.var, best.error, es, mean, method, es_error=best.es_error)
    if best.error <= request.tolerance * best.var:
        return figures
    cure = "No finer grid is practical; the stated error holds."
    return replace(figures, notices=(missed_tolerance("The grid", best.error, best.var, request.tolerance, cure),))
