"""Equally likely draws of one cell's model, in order of their VaR."""

from dataclasses import dataclass, replace

import numpy as np

from opcap.aggregate.approximate_var import approximate_var
from opcap.aggregate.compound import Compound
from opcap.execution import limits
from opcap.fitting.bayes.importance import in_chunks
from opcap.fitting.result import CellFit
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats, Ints

FEWEST_DRAWS = 20  # that make a model, from which anything can be said
_FROM_A_STRATUM = 8  # when a pool is thinned: so few that no quantile moves by more than a rank or two
_GOLDEN = (5**0.5 - 1) / 2  # its multiples are spread evenly, whatever order the lots came in


@dataclass(frozen=True, eq=False)
class Draws:
    """Rows of a fit's coordinates, from the safest to the most dangerous, and how far they can be relied on."""

    thetas: Floats
    approximate_vars: Floats
    lots: Ints  # each one's place before they were ranked, by which draws are picked from a stratum
    effective_size: float  # how many independent draws they are worth
    left_out: float = 0.0  # the share that made no model, such as one with an absurd number of unseen losses
    notices: tuple[Notice, ...] = ()
    end_errors: tuple[float, float] = (0.0, 0.0)  # of the log VaR at either end, where the draws stop short of it

    @classmethod
    def ranked(cls, fit: CellFit, thetas: Floats, effective_size: float, tail: float) -> "Draws":
        """Put equally likely rows in order of their approximate VaR at this tail probability."""
        found = np.concatenate([_var_of_models(fit, rows, tail) for rows in in_chunks(thetas)])
        usable = np.flatnonzero(~np.isnan(found))
        order, share = usable[np.argsort(found[usable], kind="stable")], len(usable) / len(thetas)
        return cls(thetas[order], found[order], order, effective_size * share, 1 - share)

    def __len__(self) -> int:
        return len(self.thetas)

    def take(self, rows: Ints) -> "Draws":
        return replace(
            self, thetas=self.thetas[rows], approximate_vars=self.approximate_vars[rows], lots=self.lots[rows]
        )

    def rows_for(self, count: int) -> Ints:
        """Return `count` rows that are evenly spaced in rank, and so repeat if there are fewer draws."""
        return ((np.arange(count) + 0.5) * len(self) / count).astype(np.int64)

    def at_most(self, count: int) -> "Draws":
        """Return at most `count` of the draws, evenly spread in rank."""
        return self if len(self) <= count else self.take(self.picked(count, _FROM_A_STRATUM))

    def picked(self, count: int, each: int = 1) -> Ints:
        """Return `count` rows in order: from strata of rank, `each` draws by their lots.

        A slight change in the data moves a few draws, and every other's rank. The same draws are then still picked.
        """
        starts = np.append(np.arange(0, count, each), count)
        edges = starts * len(self) // count
        stratum = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        by_lot = np.argsort(stratum + self.lots * _GOLDEN % 1)
        return np.sort(by_lot[np.arange(len(self)) - edges[stratum] < np.diff(starts)[stratum]])

    def strata(self, edges: Floats, rng: np.random.Generator | None = None) -> tuple[Ints, Ints]:
        """Cut the draws at these levels, from 0 to 1. Return a row for each stratum that has any, and its size.

        The row is the stratum's middle one, or a random one if there is an `rng`.
        """
        bounds = np.union1d([0], np.floor(edges * len(self) + 0.5).astype(np.int64))
        sizes = np.diff(bounds)
        return bounds[:-1] + (rng.integers(sizes) if rng else sizes // 2), sizes


def _var_of_models(fit: CellFit, thetas: Floats, tail: float) -> Floats:
    """Return each row's approximate VaR. It is NaN where the row makes no law, or an absurd number of losses."""
    part = Compound(*fit.laws_at(thetas))
    is_model = np.ravel((part.frequency.mean <= limits.RATE) & (part.severity.sf(0.0) >= 0))
    return np.where(is_model, approximate_var(part, tail), np.nan) + np.zeros(len(thetas))
