"""Slice sampling (Neal 2003), for many independent one-dimensional updates at once.

A level is drawn under the density at the present point, and a bracket is laid around that point at random. Points are
tried in the bracket, which shrinks towards the present one after each miss, until one lies above the level. Any width
of the bracket leaves the target invariant: too wide costs a few more tries, and too narrow only slows the mixing.
"""

from collections.abc import Callable

import numpy as np

from opcap.arrays import Floats, Ints, Values

_MOST_TRIES = 60  # the bracket is then lost in rounding, and the point stays


def slice_step(
    log_density: Callable[[Floats, Ints], Floats], present: Floats, widths: Values, rng: np.random.Generator
) -> Floats:
    """How far each point moves. `present` is their log-densities, and `log_density(moves, which)` those of the points
    `which` when they are moved so."""
    count = len(present)
    levels = present - rng.standard_exponential(count)
    low = -widths * rng.random(count)
    high, moves, waiting = low + widths, np.zeros(count), np.arange(count)
    for _ in range(_MOST_TRIES):
        trials = rng.uniform(low[waiting], high[waiting])
        is_above = log_density(trials, waiting) > levels[waiting]
        moves[waiting[is_above]] = trials[is_above]
        waiting, trials = waiting[~is_above], trials[~is_above]
        if not len(waiting):
            break
        low[waiting] = np.where(trials < 0, trials, low[waiting])
        high[waiting] = np.where(trials < 0, high[waiting], trials)
    return moves
