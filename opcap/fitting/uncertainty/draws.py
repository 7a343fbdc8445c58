"""Weighted draws of one cell's model, in order of their VaR."""

from dataclasses import dataclass, replace

import numpy as np

from opcap.fitting.result import CellFit
from opcap.fitting.single_loss import RoughVars, rough_vars
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats, Ints

FEWEST_DRAWS = 20  # that make a model, from which anything can be said


@dataclass(frozen=True, eq=False)
class Draws:
    """Rows of a fit's coordinates, from the safest to the most dangerous, and how far they can be relied on.

    Their weights are held as `levels`: the probability that the true VaR is under each draw's.
    """

    fit: CellFit
    thetas: Floats
    levels: Floats
    rough: RoughVars
    effective_size: float  # how many independent draws they are worth
    left_out: float = 0.0  # the share that made no model, such as one with an absurd number of unseen losses
    notices: tuple[Notice, ...] = ()
    end_errors: tuple[float, float] = (0.0, 0.0)  # of the log VaR at either end, where the draws stop short of it

    @classmethod
    def ranked(cls, fit: CellFit, thetas: Floats, effective_size: float, tail: float) -> "Draws":
        """Put equally likely rows in order of their rough VaR at this tail probability."""
        rough = rough_vars(fit.laws_at, thetas, tail)
        usable = np.flatnonzero(rough.is_model)
        order, share = usable[np.argsort(rough.var[usable], kind="stable")], len(usable) / len(thetas)
        levels = (np.arange(len(order)) + 0.5) / len(order)
        return cls(fit, thetas[order], levels, rough.take(order), effective_size * share, 1 - share)

    def __len__(self) -> int:
        return len(self.thetas)

    def at_most(self, count: int) -> "Draws":
        """Return at most `count` of the draws, evenly spaced in rank."""
        if len(self) <= count:
            return self
        rows = ((np.arange(count) + 0.5) * len(self) / count).astype(int)
        return replace(self, thetas=self.thetas[rows], levels=self.levels[rows], rough=self.rough.take(rows))

    def evenly(self, count: int) -> Floats:
        """Return `count` equally likely rows, each the draw that is nearest in its level."""
        places = np.interp((np.arange(count) + 0.5) / count, self.levels, np.arange(len(self)))
        return np.asarray(self.thetas[np.rint(places).astype(int)])

    def strata(self, edges: Floats, rng: np.random.Generator | None = None) -> tuple[Ints, Ints]:
        """Cut the draws at these levels, from 0 to 1. Return a row for each stratum that has any, and its size.

        The row is the stratum's middle one, or a random one if there is an `rng`.
        """
        bounds = np.union1d([0], np.searchsorted(self.levels, edges, side="right"))
        sizes = np.diff(bounds)
        return bounds[:-1] + (rng.integers(sizes) if rng else sizes // 2), sizes
