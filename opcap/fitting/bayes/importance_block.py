"""A block of a posterior, drawn by adaptive importance sampling."""

import numpy as np

from opcap.fitting.bayes.block import Block
from opcap.fitting.bayes.diagnostics import r_hat
from opcap.fitting.bayes.importance import Envelope, WeightedSample, resample
from opcap.fitting.estimation.newton import Objective
from opcap.numeric.arrays import Floats

_ROUNDS = 5  # each reaches a little further along a ridge, so none is skipped even if the weights look even
_ATTEMPTS = 2  # of so many rounds: a second is far cheaper than the chains that it may spare
_TEMPERING = 0.6  # the proposal is fitted to the density to this power, so that it covers the ends that decide capital
_SLICES = 5  # of the proposal along the posterior's long axis
_ROUND_POINTS = (400, 1600)  # the fewest and the most; within that, as `_ROUND_BUDGET` allows
_ROUND_BUDGET = 5e5  # losses evaluated in one round of adaptation
_DRAW_BUDGET = 1.5e8  # and for one request of draws
_OVERHEAD = 30  # of one point, in losses
_LEAST_EFFICIENCY = 0.15  # effective points for each point drawn
_MOST_PARETO_K = 0.7
_RUNS = 4  # independent ones, which R-hat compares as it would chains
_MARGIN = 1.1  # on the points for a run, since the efficiency is only estimated
_NEARLY_ENOUGH = 1.5  # times the effective draws in hand may be asked for, before new ones are made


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
        """Adapt a proposal to the density, and judge whether it is reliable.

        `start` is the mode and a rough covariance; `work` is the cost of one evaluation, in losses.
        """
        super().__init__(coordinates)
        self._density, self._work = density, work
        points = int(np.clip(_ROUND_BUDGET / (1 + work), *_ROUND_POINTS))
        self._mode, self._kept = start[0], (start[0][None], 0.0)
        self._asked = 0
        self._proposal = Envelope.around(*start)
        for _ in range(_ATTEMPTS):
            for _ in range(_ROUNDS):
                sample = self._proposal.sample(lambda rows: _TEMPERING * density(rows), points, rng)
                self._proposal = self._proposal.adapted(sample, _SLICES)
            self._judge(self._proposal.sample(density, points, rng))
            if self.is_reliable:
                break

    def _judge(self, sample: WeightedSample) -> None:
        self._efficiency = sample.effective_size / len(sample.points)
        self.is_reliable = self._efficiency >= _LEAST_EFFICIENCY and sample.pareto_k <= _MOST_PARETO_K

    def run(self, count: int, rng: np.random.Generator) -> None:
        """Make and keep about `count` effective draws, in independent runs, and judge the proposal again by them."""
        self._asked = count
        each = self._points_for(_MARGIN * count) // _RUNS
        runs = [self._proposal.sample(self._density, each, rng) for _ in range(_RUNS)]
        sample = WeightedSample(np.vstack([run.points for run in runs]), np.hstack([run.log_weights for run in runs]))
        self._judge(sample)
        self.diagnostics = {"r_hat": np.inf, "ess": sample.effective_size}
        if all(run.effective_size for run in runs):
            self._kept = self._resampled(sample, count, rng)
            as_chains = np.stack([run.points[resample(run.weights, count // _RUNS, rng)] for run in runs], axis=1)
            self.diagnostics["r_hat"] = float(np.max(r_hat(as_chains)))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
        if count <= max(_NEARLY_ENOUGH * self._kept[1], self._asked):
            return self._kept
        sample = self._proposal.sample(self._density, self._points_for(count), rng)
        return self._resampled(sample, count, rng) if sample.effective_size else (self._mode[None], 1.0)

    def _points_for(self, count: float) -> int:
        return int(min(count / max(self._efficiency, _LEAST_EFFICIENCY), _DRAW_BUDGET / (self._work + _OVERHEAD)))

    def _resampled(self, sample: WeightedSample, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
        """Return equally weighted rows, and their effective number.

        There are twice as many as are asked for, so that resampling adds little noise of its own.
        """
        rows = sample.points[resample(sample.weights, 2 * count, rng)]
        return rows, 1 / (1 / sample.effective_size + 1 / (6 * len(rows)))
