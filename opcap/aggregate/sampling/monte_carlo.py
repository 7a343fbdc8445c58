"""One cell's annual loss by plain simulation of every event, until the order-statistic interval is narrow enough.

Shevchenko, "Implementing Loss Distribution Approach for Operational Risk", section 5.1.
"""

import math
from functools import partial

import numpy as np

from opcap.aggregate.annual_loss import AnnualLoss, Restated
from opcap.aggregate.compound import Compound
from opcap.aggregate.estimate import Z95
from opcap.aggregate.grid.on_grid import OnGrid, var_of
from opcap.aggregate.request import Request
from opcap.aggregate.sampling.histogram import WeightedHistogram, bits_for
from opcap.aggregate.sampling.rounds import run_blocks, run_until
from opcap.aggregate.sampling.simulated import Simulated
from opcap.execution import limits
from opcap.messages.errors import CalculationError
from opcap.numeric.streams import Streams

_MOST_EVENTS = 3e10  # about five minutes of one core
_BLOCK_EVENTS = 2**21
_CHUNK = 2**16  # events in memory at once


def by_monte_carlo(exact: OnGrid) -> AnnualLoss:
    part, request = exact.part, exact.request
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
    return Restated(exact, Simulated(histogram, request, exact.mean))


def _years_needed(part: Compound, request: Request) -> float:
    """Estimate the years that the tolerance needs from the tail's slope, so that a hopeless run is refused early."""
    tail = request.tail
    here, further = (var_of(part, 1 - share * tail, tolerance=1e-3) for share in (1, 0.8))
    elasticity = min(math.log(further / here) / -math.log(0.8), 10) if here > 0 and not part.is_lumpy else 0
    return max((Z95 * elasticity / request.simulation.tolerance) ** 2, 200) / tail


def _block(part: Compound, size: int, years: int | None, bits: int, streams: Streams, index: int) -> WeightedHistogram:
    rng = streams.rng("monte carlo", index)
    size = min(size, years - index * size) if years else size
    return WeightedHistogram.of(simulate_years(part, rng, size), np.ones(size), bits)


def simulate_years(part: Compound, rng: np.random.Generator, years: int) -> np.ndarray:
    """Return the total loss of each of so many simulated years, drawing the events in chunks to bound memory."""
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
