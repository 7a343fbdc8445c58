"""Markov chain Monte Carlo: many chains in step, run until their diagnostics are good."""

import math

import numpy as np

from opcap.arrays import Floats
from opcap.fitting.bayes.block import Block
from opcap.fitting.bayes.diagnostics import effective_size, split_r_hat
from opcap.fitting.bayes.moves import MOVES
from opcap.fitting.newton import Objective

GOOD_R_HAT, GOOD_SIZE = 1.01, 4000
_WARM_UP = (15, 15, 25, 40)
_MOST_STEPS = 6400
_BUDGET = 1.5e8  # losses evaluated for one request of more draws


class Chains(Block):
    def __init__(
        self,
        coordinates: slice,
        target: Objective,
        start: tuple[Floats, Floats],
        box: tuple[Floats, Floats],
        move: str,
        work: float,
        rng: np.random.Generator,
    ) -> None:
        """`start` is the mode and a rough covariance; `work` is the cost of one evaluation, in losses."""
        super().__init__(coordinates)
        self.method, self._target, self._work = f"mcmc ({move})", target, work
        mode, covariance = start
        self._move = MOVES[move](target, *box, covariance)
        count = int(np.clip(2**16 / (1 + work), 24, 96))
        x = np.tile(mode, (count, 1))
        density = target(x)
        for spread in (0.01, 0.3, 1.5):  # start as far apart as the support allows, so that R-hat has something to see
            trial = mode + spread * rng.standard_normal(x.shape) @ np.linalg.cholesky(covariance).T
            trial_density = target(trial)
            allowed = trial_density > target(mode[None]) - 10 - 2 * len(mode)
            x[allowed], density[allowed] = trial[allowed], trial_density[allowed]
        for steps in _WARM_UP:
            self._move.tune(self._run(x, density, steps, rng)[steps // 3 :].reshape(-1, len(mode)))
        steps = 200
        while True:
            draws = self._run(x, density, steps, rng)
            r_hat, size = float(np.max(split_r_hat(draws))), float(np.min(effective_size(draws)))
            if (
                (r_hat <= GOOD_R_HAT and size >= GOOD_SIZE)
                or steps >= _MOST_STEPS
                or steps * count * work > 2 * _BUDGET
            ):
                break
            self._move.tune(draws[:: max(steps // 200, 1)].reshape(-1, len(mode)))  # and the run counts as warm-up
            steps *= 2
        self.converged = r_hat <= GOOD_R_HAT and size >= GOOD_SIZE / 10
        self.diagnostics = {"r_hat": r_hat, "ess": size, "chains": count, "steps": steps}
        self._per_draw = steps * count / size if size > 0 else float(steps)  # steps for one independent draw
        self._thin = max(1, int(self._per_draw / 2))
        self._draws, self._worth = draws[:: self._thin].reshape(-1, len(mode)), size

    def _run(self, x: Floats, density: Floats, steps: int, rng: np.random.Generator, thin: int = 1) -> Floats:
        draws = np.empty((steps, *x.shape))
        for index in range(steps):
            for _ in range(thin):
                self._move.step(x, density, rng)
            draws[index] = x
        return draws

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
        """The run's own draws if they are enough; otherwise more chains carry on from them, within a budget."""
        wanted = min(count * self._per_draw, _BUDGET / (2 * self._work + 60))
        if wanted <= 1.5 * self._worth * self._per_draw:
            return self._draws, self._worth
        x = self._draws[rng.integers(len(self._draws), size=1024)]
        steps = math.ceil(wanted / len(x) / self._thin)
        draws = self._run(x, self._target(x), steps, rng, self._thin).reshape(-1, x.shape[1])
        return draws, max(len(draws) * self._thin / self._per_draw, self._worth)
