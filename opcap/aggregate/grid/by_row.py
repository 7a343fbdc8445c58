"""The VaR of each of many compound laws, in one batch of FFTs in which every law has a grid of its own scale."""

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.aggregate.grid import fft
from opcap.aggregate.grid.lattice import STEPS_PER_SPREAD, Grid, Lattice, nodes_for
from opcap.numeric.arrays import Floats

_HEADROOM = 3.0  # the top of a grid over the guess: the quantile may then be 2.25 times the guess, or far under it
_NODES = (256, 4096)  # the fewest and the most


def row_vars(compound: Compound, guesses: Floats, tail: float) -> Floats:
    """Return each row's VaR at `tail`, to a few parts in a thousand and with no stated error.

    A row is NaN where its guess is so far off that no grid finds the VaR.
    """
    found = _on_grids(compound, guesses, tail)
    if np.isinf(found).any():  # those grids ended too soon
        found = np.where(np.isinf(found), _on_grids(compound, _HEADROOM * guesses, tail), found)
    return np.where(np.isinf(found), np.nan, found)


def _on_grids(compound: Compound, guesses: Floats, tail: float) -> Floats:
    spread = np.ravel(compound.sketch(tail)[2])
    top_in_spreads = float(np.nan_to_num(np.nanmedian(_HEADROOM * guesses / spread), nan=1.0))
    size = nodes_for(top_in_spreads, 1 / STEPS_PER_SPREAD, *_NODES)
    steps = _HEADROOM * guesses / size
    survival = fft.row_survival(compound, Grid(steps[:, None], size))
    found = np.array([Lattice(Grid(step, size), row).quantile(tail) for step, row in zip(steps, survival, strict=True)])
    chance_of_loss = np.ravel(-compound.frequency.pgf_less_one(-compound.severity.sf(0.0)))
    resolved = np.isfinite(survival).all(axis=1) & (found > 4 * steps)
    return np.where(chance_of_loss <= tail, 0.0, np.where(resolved, found, np.nan))
