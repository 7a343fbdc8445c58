"""A block of a posterior, drawn by adaptive importance sampling."""

import numpy as np

from opcap.arrays import Floats
from opcap.fitting.bayes.block import Block
from opcap.fitting.bayes.importance import Proposal, resample
from opcap.fitting.newton import Objective

_ROUNDS = 5  # each reaches a little further along a ridge, so none is skipped even if the weights look even
_TEMPERING = 0.6  # the proposal is fitted to the density to this power, so that it covers the ends that decide capital
_SLICES = 5  # of the proposal along the posterior's long axis
_ROUND_POINTS = (400, 1600)  # the fewest and the most; within that, as `_ROUND_BUDGET` allows
_ROUND_BUDGET = 5e5  # losses evaluated in one round of adaptation
_DRAW_BUDGET = 1.5e8  # and for one request of draws
_LEAST_EFFICIENCY = 0.15  # effective points for each point drawn
_MOST_PARETO_K = 0.7


class ImportanceBlock(Block):
    method = "importance sampling"

    def __init__(
        self,
        coordinates: slice,
        density: Objective,
        start: tuple[Floats, Floats],
        work: float,
        rng: np.random.Generator,
    ) -> None:
        """`start` is the mode and a rough covariance; `work` is the cost of one evaluation, in losses."""
        super().__init__(coordinates)
        self._density, self._work = density, work
        points = int(np.clip(_ROUND_BUDGET / (1 + work), *_ROUND_POINTS))
        self._proposal = Proposal.around(*start)
        for _ in range(_ROUNDS):
            sample = self._proposal.sample(lambda rows: _TEMPERING * density(rows), points, rng)
            self._proposal = self._proposal.adapted(sample, _SLICES)
        sample = self._proposal.sample(density, points, rng)
        self._efficiency = sample.effective_size / points
        self.is_reliable = self._efficiency >= _LEAST_EFFICIENCY and sample.pareto_k <= _MOST_PARETO_K
        self._mode = start[0]

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
        wanted = count / max(self._efficiency, _LEAST_EFFICIENCY)
        sample = self._proposal.sample(self._density, int(min(wanted, _DRAW_BUDGET / (self._work + 30))), rng)
        if not sample.effective_size:
            return self._mode[None], 1.0
        # Twice as many rows as are asked for, so that resampling adds little noise of its own.
        rows = sample.points[resample(sample.weights, 2 * count, rng)]
        return rows, 1 / (1 / sample.effective_size + 1 / (6 * len(rows)))
