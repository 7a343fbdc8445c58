"""The pairing of the cells' draws, such that joint draw d of every cell is one whole bank."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from opcap.fitting.ensemble.fit import EnsembleFit
from opcap.fitting.ensemble.hierarchy import BANK_DRAWS, Hierarchy
from opcap.fitting.ensemble.posterior import COLUMNS
from opcap.fitting.result import CellFit
from opcap.fitting.uncertainty.range_draws import RangeDraws
from opcap.numeric import special
from opcap.numeric.arrays import Floats, Ints
from opcap.numeric.streams import Streams

# Between the errors of cells outside a hierarchy whose ranges lean on the same fixed priors, or run along a ridge. What
# is too heavy for one cell of a bank is often too heavy for the next. It is a judgement.
_SHARED_PRIOR_CORRELATION = 0.3
_CANDIDATES = 512  # of a cell's draws, among which each bank picks
_CLASSES = 16  # of banks, from the mildest to the most dangerous, given which a predictive year's cells are independent
# The edges of the bands of a cell's rank in which those classes are counted. The top one has 1% of the joint draws.
RANK_EDGES = np.array([0, 0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.88, 0.94, 0.97, 0.99, 1])


@dataclass(frozen=True, eq=False)
class Pairing:
    count: int
    streams: Streams
    hierarchy: Hierarchy | None

    def ranks(self, name: str, fit: CellFit, draws: RangeDraws) -> Ints:
        """Return the rank, by its VaR, of the draw that this cell has in each joint draw. Each rank comes once."""
        rng, own = self.streams.rng("joint", name), fit.sources[0]
        if isinstance(own, EnsembleFit) and own.ensemble.posterior.prior:
            assert self.hierarchy
            pool = draws.parts[0].draws
            columns = pool.thetas[
                pool.picked(min(_CANDIDATES, len(pool))), len(own.theta) - len(COLUMNS) : len(own.theta)
            ]
            places = self.hierarchy.places(own.ensemble.posterior, columns, self.count, rng)
        else:
            scores = special.ndtri((np.arange(self.count) + 0.5) / self.count)  # a Latin hypercube, once shuffled
            shared, separate = self.streams.rng("joint").permutation(scores), rng.permutation(scores)
            correlation = _SHARED_PRIOR_CORRELATION if draws.leans_on_priors else 0.0
            places = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * separate
        return ranks_of(places)


def ranks_of(values: Floats) -> Ints:
    ranks = np.empty(len(values), dtype=np.int64)
    ranks[np.argsort(values)] = np.arange(len(values))
    return ranks


def common_doubt(ranks: Mapping[str, Ints]) -> dict[str, Floats]:
    """Return, for each cell of a hierarchy, the cdf of its rank at `RANK_EDGES` in each equally likely class of banks.

    A joint draw's class is by the mean normal score of the cells in the other joint draws of the same bank. Its own
    scores are left out, since cells would otherwise seem to go together even where they do not.
    """
    count = len(next(iter(ranks.values())))
    scores = np.mean([special.ndtri((own + 0.5) / count) for own in ranks.values()], axis=0).reshape(-1, BANK_DRAWS)
    classes = ranks_of(np.ravel(scores.sum(axis=0) - scores)) * _CLASSES // count
    places, found = RANK_EDGES * count, {}
    for name, own in ranks.items():
        under = np.clip(places - own[:, None], 0, 1)  # a rank r stands for the stretch from r to r + 1
        found[name] = np.array([under[classes == which].mean(axis=0) for which in range(_CLASSES)])
    return found
