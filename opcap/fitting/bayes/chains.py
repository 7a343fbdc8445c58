"""Markov chain Monte Carlo: many chains in step, run until their diagnostics are good.

The moves are in `moves.py`, and the diagnostics in `diagnostics.py`. The schedule of warm-up and doubling is a
heuristic.
"""

import math
from typing import NamedTuple

import numpy as np

from opcap.fitting.bayes.block import Block
from opcap.fitting.bayes.diagnostics import effective_size, r_hat
from opcap.fitting.bayes.moves import MOVES
from opcap.fitting.estimation.newton import Objective
from opcap.numeric.arrays import Floats

GOOD_R_HAT, GOOD_SIZE = 1.01, 4000
_USABLE_SIZE = GOOD_SIZE / 10  # under which a run that is out of budget counts as not converged
_LOSSES_AT_ONCE, _FEWEST_CHAINS, _MOST_CHAINS = 2**16, 24, 96  # so that one step of all the chains stays in cache
_START_SPREADS = (0.01, 0.3, 1.5)  # in standard deviations: the widest that the support allows is kept
_START_FALL = 10  # of log-density, and 2 more for each coordinate: a start further down would take too long to return
_WARM_UP = (15, 15, 25, 40)  # steps between tunings
_FIRST_STEPS = 200
_BUDGET = 1.5e8  # losses evaluated for one request of more draws
_OVERHEAD = 60  # of one chain's step, in losses
_FURTHER_CHAINS = 1024


class Effort(NamedTuple):
    """What chains aim for, and when they give up."""

    r_hat: float
    size: int  # effective draws
    most_steps: int
    may_carry_on: bool  # for more draws than the run itself gave


FOR_A_FIGURE = Effort(GOOD_R_HAT, GOOD_SIZE, 6400, may_carry_on=True)
FOR_A_RANGE = Effort(1.05, 1000, 800, may_carry_on=False)  # whose ends have a stated error, and which every run has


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
        effort: Effort = FOR_A_FIGURE,
    ) -> None:
        """Warm the chains up, and run them until they meet `effort` or its budget is spent.

        `start` is the mode and a rough covariance; `work` is the cost of one evaluation, in losses.
        """
        super().__init__(coordinates)
        self.method, self._target, self._work = f"mcmc ({move})", target, work
        mode, covariance = start
        self._move = MOVES[move](target, *box, covariance)
        chains = int(np.clip(_LOSSES_AT_ONCE / (1 + work), _FEWEST_CHAINS, _MOST_CHAINS))
        x, density = self._dispersed(mode, covariance, chains, rng)
        for steps in _WARM_UP:
            self._move.tune(self._run(x, density, steps, rng)[steps // 3 :].reshape(-1, len(mode)))

        steps = _FIRST_STEPS
        while True:
            draws = self._run(x, density, steps, rng)
            worst_r_hat, size = float(np.max(r_hat(draws))), float(np.min(effective_size(draws)))
            is_spent = steps >= effort.most_steps or steps * chains * work > 2 * _BUDGET
            if is_spent or (worst_r_hat <= effort.r_hat and size >= effort.size):
                break
            self._move.tune(draws[:: steps // _FIRST_STEPS].reshape(-1, len(mode)))  # and the run counts as warm-up
            steps *= 2
        self._may_carry_on = effort.may_carry_on
        self.converged = worst_r_hat <= effort.r_hat and size >= _USABLE_SIZE
        self.diagnostics = {"r_hat": worst_r_hat, "ess": size, "chains": chains, "steps": steps}
        if not self.converged:
            self.doubts.append(
                f"The chains did not converge (R-hat {worst_r_hat:.3f}, wanted at most {effort.r_hat}; {size:.0f} "
                "effective draws)"
            )
        self._steps_per_draw = steps * chains / size if size > 0 else float(steps)  # for one independent draw
        self._thin = max(1, int(self._steps_per_draw / 2))
        self._draws, self._effective_size = draws[:: self._thin].reshape(-1, len(mode)), size

    def _dispersed(
        self, mode: Floats, covariance: Floats, chains: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return starts that lie far apart, so that R-hat can show a failure to mix, and their log-densities."""
        x = np.tile(mode, (chains, 1))
        density = self._target(x)
        lowest = density[0] - _START_FALL - 2 * len(mode)
        for spread in _START_SPREADS:
            trial = mode + spread * rng.standard_normal(x.shape) @ np.linalg.cholesky(covariance).T
            trial_density = self._target(trial)
            allowed = trial_density > lowest
            x[allowed], density[allowed] = trial[allowed], trial_density[allowed]
        return x, density

    def _run(self, x: Floats, density: Floats, steps: int, rng: np.random.Generator, thin: int = 1) -> Floats:
        draws = np.empty((steps, *x.shape))
        for index in range(steps):
            for _ in range(thin):
                self._move.step(x, density, rng)
            draws[index] = x
        return draws

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
        """Return the run's own draws if they are nearly enough, or else run more chains on from them.

        The further run keeps within a budget. The second result is the effective number of draws.
        """
        wanted_steps = min(count * self._steps_per_draw, _BUDGET / (2 * self._work + _OVERHEAD))
        if not self._may_carry_on or wanted_steps <= 1.5 * self._effective_size * self._steps_per_draw:
            return self._draws, self._effective_size
        x = self._draws[rng.integers(len(self._draws), size=_FURTHER_CHAINS)]
        steps = math.ceil(wanted_steps / len(x) / self._thin)
        draws = self._run(x, self._target(x), steps, rng, self._thin).reshape(-1, x.shape[1])
        return draws, max(len(draws) * self._thin / self._steps_per_draw, self._effective_size)
