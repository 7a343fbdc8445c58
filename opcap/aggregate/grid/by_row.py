"""The VaR of a sum of independent losses under each of many parameter draws, each on a grid of its own scale."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.aggregate.grid import fft
from opcap.aggregate.grid.lattice import STEPS_PER_SPREAD, Grid, Lattice, nodes_for
from opcap.numeric.arrays import Floats, Ints, Spectrum

_HEADROOM = 2.0  # the top of a grid over the guess, which may then be a third too low
_FEWEST_NODES, _MOST_NODES = 128, 2**13
_MOST_FOR_MANY = 2**18  # a year of more losses than that may take a node for each, up to so many
_LOWEST_PLACE = 0.15  # of a VaR on its grid, as a share of the top: lower down, the grid is too coarse for it
_FURTHEST_MOVE = 30.0  # the factor by which a misplaced grid is moved at once
_MOST_MOVES = 8


class RowLaw(NamedTuple):
    """A term of the sum, which is in some of the rows only, and there so many times."""

    rows: Ints
    part: Compound  # with a row of parameters for each of those, or one set for all
    repeats: int = 1


def row_vars(laws: Sequence[RowLaw], guesses: Floats, tails: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Return each row's VaR at its own tail, and its change when the step was last halved, which stands for its error.

    The step is halved until that change is within the relative `tolerance` on average. A VaR is NaN where no grid finds
    it.
    """
    no_loss, (variance, counts) = np.ones(len(guesses)), np.zeros((2, len(guesses)))
    for rows, part, repeats in laws:
        no_loss[rows] *= np.ravel(1 + part.frequency.pgf_less_one(-part.severity.sf(0.0))) ** repeats
        variance[rows] += repeats * np.ravel(part.sketch(float(tails.min()))[2]) ** 2
        counts[rows] += repeats * np.ravel(part.frequency.mean)
    count = float(np.median(counts))
    has_var = 1 - no_loss > tails * (1 + 1e-12)
    if not has_var.any():
        return np.zeros(len(guesses)), np.zeros(len(guesses))
    tops = _HEADROOM * np.where((guesses > 0) & (guesses < np.inf), guesses, np.sqrt(variance) + 1)
    top_in_spreads = float(np.median(np.nan_to_num(tops / np.sqrt(variance), nan=1.0)[has_var]))
    size = nodes_for(top_in_spreads, 1 / STEPS_PER_SPREAD, _FEWEST_NODES, _MOST_NODES // 2)
    for _ in range(_MOST_MOVES):
        found = _on_grids(laws, tops, size, tails, count)
        is_misplaced = has_var & ((found == np.inf) | (found < _LOWEST_PLACE * tops))
        if not is_misplaced.any():
            break
        moved = np.where(found == np.inf, _HEADROOM**2 * tops, np.maximum(_HEADROOM * found, tops / _FURTHEST_MOVE))
        tops = np.where(is_misplaced, moved, tops)
    most = np.clip(count, _MOST_NODES, _MOST_FOR_MANY)
    while True:
        size *= 2
        coarser, found = found, _on_grids(laws, tops, size, tails, count)
        errors = np.abs(found - coarser)
        is_found = has_var & ~is_misplaced & np.isfinite(errors)
        if size >= most or np.sum((errors / found)[is_found]) <= tolerance * is_found.sum():
            failed = np.where(has_var, np.nan, 0.0)
            return np.where(is_found, found, failed), np.where(is_found, errors, 0.0)


def _on_grids(laws: Sequence[RowLaw], tops: Floats, size: int, tails: Floats, count: float) -> Floats:
    """Return each row's VaR on one grid. It is infinite beyond the grid, and NaN where the law overflows."""
    steps = tops / size
    less_one: Spectrum = np.zeros((len(tops), size // 2 + 1), dtype=complex)
    for rows, part, repeats in laws:
        transform = fft.transform(part, Grid(steps[rows, None], size), count)
        less_one[rows] = reduce(fft.product, [transform] * repeats, less_one[rows])
    survival = fft.survival_from(less_one, Grid(steps[:, None], size))
    found = [
        Lattice(Grid(step, size), row).quantile(tail) for step, row, tail in zip(steps, survival, tails, strict=True)
    ]
    return np.where(np.isfinite(survival).all(axis=1), found, np.nan)
