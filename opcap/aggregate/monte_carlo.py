"""One cell's annual loss by plain simulation of every event, until the order-statistic interval is narrow enough."""

import math
from functools import partial

import numpy as np

from opcap import limits
from opcap.aggregate.annual import Compound, Figures, missed_tolerance
from opcap.aggregate.estimate import Z95
from opcap.aggregate.histogram import WeightedHistogram, bits_for
from opcap.aggregate.on_grid import by_fft
from opcap.aggregate.request import Request
from opcap.aggregate.rounds import run_blocks, run_until
from opcap.errors import CalculationError
from opcap.notices import Notice
from opcap.streams import Streams

_MOST_EVENTS = 3e10  # about five minutes of one core
_BLOCK_EVENTS = 2**21
_CHUNK = 2**16  # events in memory at once


def by_monte_carlo(part: Compound, request: Request) -> Figures:
    plan, tail = request.simulation, request.tail
    size = int(np.clip(_BLOCK_EVENTS / (1 + part.count), 16, 2**18))
    most_years = min(_MOST_EVENTS / (1 + part.count), limits.SIMULATED_YEARS)
    needed = plan.years or _years_needed(part, request)
    if needed > most_years:
        raise CalculationError(
            f"Monte Carlo would need about {needed:.2g} years of {part.count:,.6g} losses each, which would take too "
            "long. Use --method fft, or loosen capital.simulation."
        )
    block = partial(_block, part, size, plan.years, bits_for(plan.tolerance), request.streams)
    if plan.years:
        histogram = run_blocks(
            block, WeightedHistogram.merged, range(math.ceil(plan.years / size)), request.runner, "Simulating"
        )
    else:
        growth_needed = partial(WeightedHistogram.growth_needed, tail=tail, tolerance=plan.tolerance)
        first, most = math.ceil(max(needed / 2, 200 / tail) / size), math.ceil(most_years / size)
        histogram, _ = run_until(
            block, WeightedHistogram.merged, growth_needed, first, most, request.runner, "Simulating"
        )
    var = histogram.quantile(tail)
    es = np.inf if part.mean == np.inf else var + histogram.stop_loss(var) / tail
    error, es_error = histogram.half_width(tail), histogram.stop_loss_half_width(var) / tail
    notices = simulation_notices(histogram, error, request)
    return Figures(var, error, es, part.mean, "mc", notices, es_error, is_sampled=True)


def simulation_notices(histogram: WeightedHistogram, error: float, request: Request) -> tuple[Notice, ...]:
    plan, tail = request.simulation, request.tail
    if histogram.tail_years(tail) < 50:
        message = (
            f"Only about {histogram.tail_years(tail):.0f} of the {histogram.years:,} simulated years lie beyond the "
            "quantile, too few to trust even its stated error. Raise capital.simulation.years, or give a tolerance "
            "instead."
        )
        return (Notice("few_simulated_years", message),)
    var = histogram.quantile(tail)
    if plan.years or error <= plan.tolerance * var:
        return ()
    cure = f"It had reached its budget at {histogram.years:,} years; set capital.simulation.years to run more."
    return (missed_tolerance("The simulation", error, var, plan.tolerance, cure),)


def _years_needed(part: Compound, request: Request) -> float:
    """Foreseen from the slope of the tail, so that a hopeless run is refused before it starts."""
    tail = request.tail
    here, further = (by_fft((part,), Request(1 - share * tail, tolerance=1e-3))[0].var for share in (1, 0.8))
    elasticity = min(math.log(further / here) / -math.log(0.8), 10) if here > 0 and not part.rough else 0
    return max((Z95 * elasticity / request.simulation.tolerance) ** 2, 200) / tail


def _block(part: Compound, size: int, years: int | None, bits: int, streams: Streams, index: int) -> WeightedHistogram:
    rng = streams.rng("monte carlo", index)
    size = min(size, years - index * size) if years else size
    return WeightedHistogram.unweighted(simulate_years(part, rng, size), bits)


def simulate_years(part: Compound, rng: np.random.Generator, years: int) -> np.ndarray:
    ends = np.cumsum(part.frequency.sample(rng, years))
    starts = np.append(0, ends[:-1])
    totals = np.zeros(years)
    active = np.flatnonzero(ends > starts)
    starts, ends = starts[active], ends[active]
    for first in range(0, int(ends.max(initial=0)), _CHUNK):
        losses = part.severity.sample(rng, min(_CHUNK, int(ends[-1]) - first))
        inside = slice(np.searchsorted(ends, first, side="right"), np.searchsorted(starts, first + len(losses)))
        totals[active[inside]] += np.add.reduceat(losses, np.maximum(starts[inside] - first, 0))
    return totals
