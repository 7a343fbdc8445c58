"""The two grid methods as a user may ask for them: FFT and Panjer's recursion, on refined grids or on a fixed one."""

from dataclasses import replace

from opcap.aggregate.annual_loss import AnnualLoss, Restated
from opcap.aggregate.compound import Compound
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.grid import fft, panjer
from opcap.aggregate.grid.lattice import Grid, Lattice, nodes_for
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.aggregate.grid.refinement import MOST_NODES, Solver, on_fixed_grid, refine
from opcap.messages.errors import CalculationError

_PANJER_NODES = 2**18  # about five seconds
_HEADROOM = 1.5  # the top of a fixed grid over the VaR


def by_fft(exact: OnGrid) -> AnnualLoss:
    """Return the FFT's annual loss, with its VaR read from the request's fixed grid if there is one."""
    grid = exact.request.grid
    return _at_node(exact, grid, "fft", fft.solve, 2 * MOST_NODES) if grid and exact.lattice else exact


def by_panjer(exact: OnGrid) -> AnnualLoss:
    """Return the annual loss with its VaR from Panjer's recursion, or refuse if that is too slow or inaccurate.

    The FFT gives the same lattice for a thousandth of the work, so it first finds how fine a grid the recursion needs.
    """
    request, scouted = exact.request, exact.var()
    if scouted.value == 0:
        return Restated(exact, method="panjer")
    if request.grid:
        return _at_node(exact, request.grid, "panjer", panjer.solve, _PANJER_NODES)
    scout = refine(exact.parts, request.tail, request.tolerance, _plain_fft, _PANJER_NODES).var
    if scout.error > max(request.tolerance, 1e-6) * scout.value:
        raise CalculationError(
            f"Panjer's recursion would need over {_PANJER_NODES:,} nodes for a tolerance of {request.tolerance:g} at "
            f"{exact.part.count:,.6g} losses a year, and its time grows with their square. Use --method fft."
        )
    best = refine(exact.parts, request.tail, request.tolerance, panjer.solve, _PANJER_NODES)
    if abs(best.var.value - scouted.value) > best.var.error + scouted.error + 1e-6 * best.var.value:
        raise CalculationError("Panjer's recursion has lost its accuracy to rounding for this cell. Use --method fft.")
    es, notices = best.es(exact.mean.value), best.notices(request.tolerance)
    return Restated(exact, var=best.var, es=es, method="panjer", notices=notices)


def _plain_fft(parts: tuple[Compound, ...], grid: Grid, tail: float) -> Lattice:
    return fft.solve(parts, replace(grid, keep_variance=False))


def _at_node(exact: OnGrid, grid: Grid, method: str, solve: Solver, most_nodes: int) -> AnnualLoss:
    """Return the annual loss with its VaR at a node of the fixed grid.

    The error is the node's distance from the converged VaR, plus that VaR's own error.
    """
    converged, step = exact.var(), float(grid.step)
    if _HEADROOM * converged.value / step > most_nodes:
        raise CalculationError(
            f"A step of {step:g} needs {converged.value / step:,.0f} nodes to reach the quantile, which is too many "
            "for this method. Raise capital.grid.step, or leave out capital.grid."
        )
    fixed = replace(grid, size=nodes_for(_HEADROOM * converged.value, step), keep_variance=False)
    node = on_fixed_grid(exact.parts, exact.tail, fixed, solve).quantile(exact.tail)
    var = Estimate.bounded(node, abs(node - converged.value) + converged.error)
    return Restated(exact, var=var, method=method)
