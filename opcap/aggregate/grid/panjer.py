"""The annual loss on a grid, by Panjer's recursion: h(n) = sum over j of (a + b j / n) f(j) h(n - j).

It takes time in the square of the number of nodes, and has no wrap-around. The first probability underflows from a rate
of about 745, so the recursion runs on scaled values and carries the logarithm of the scale. A zero-modified frequency,
Panjer's (a, b, 1) class, multiplies every positive probability of its base by one weight, so it needs no recursion of
its own. Shevchenko, "Implementing Loss Distribution Approach for Operational Risk", section 5.2.

The recursion is that of Panjer (1981), "Recursive evaluation of a family of compound distributions", ASTIN Bulletin.
"""

import math

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.aggregate.grid.lattice import Grid, Lattice, discretise
from opcap.distributions.frequency import CountFamily, ZeroModified
from opcap.messages.errors import CalculationError

_LARGE = 1e150


def solve(parts: tuple[Compound, ...], grid: Grid, tail: float = 0.0) -> Lattice:
    """Return one cell's annual loss on the grid, as far as the quantile at `tail`."""
    (part,) = parts
    frequency, weight = part.frequency, 1.0
    if isinstance(frequency, ZeroModified):
        weight, frequency = float(frequency.weight), frequency.base
    assert isinstance(frequency, CountFamily)
    size = grid.usable
    beyond = discretise(part.severity, grid)[:size]
    masses = -np.diff(beyond)
    a, b = frequency.panjer(1 - beyond[0])
    # Reversed, so that each step is a product of two contiguous slices.
    plain, weighted = (a * masses)[::-1].copy(), (b * np.arange(1, size) * masses)[::-1].copy()

    log_scale = float(frequency.log_pgf(-beyond[0]))
    scaled, survival = np.ones(size), np.empty(size)
    survival[0] = left = -math.expm1(log_scale)
    for n in range(1, size):
        value = weighted[size - 1 - n :] @ scaled[:n] / n
        if a:
            value += plain[size - 1 - n :] @ scaled[:n]
        scaled[n] = value
        if abs(value) > _LARGE:
            scaled[: n + 1] /= _LARGE
            scaled[: n + 1][np.abs(scaled[: n + 1]) < 1e-200] = 0  # subnormal numbers are slow
            log_scale += math.log(_LARGE)
        mass = scaled[n] * math.exp(min(log_scale, 1.0))
        if not -1e-10 < mass < 1 + 1e-10:
            raise CalculationError(
                "Panjer's recursion is unstable for this binomial frequency and gives negative probabilities. "
                "Use --method fft."
            )
        survival[n] = left = left - mass
        if weight * survival[n - 1] < tail * 0.999:
            return Lattice(grid, weight * survival[: n + 1])
    return Lattice(grid, weight * survival)
