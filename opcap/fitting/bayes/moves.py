"""Ways to move many Markov chains at once. Each leaves the target invariant, and is tuned only during warm-up.

Hastings (1970), "Monte Carlo sampling methods using Markov chains and their applications", Biometrika. The step of 2.4
and the rate of 44% are from Gelman, Roberts and Gilks (1996), "Efficient Metropolis jumping rules", Bayesian Statistics
5. The mixture proposal of `Adaptive` is a heuristic.
"""

import numpy as np

from opcap.fitting.bayes.importance import along_ridge
from opcap.fitting.estimation.newton import Objective
from opcap.numeric import special
from opcap.numeric.arrays import Floats

_BEST_STEP = 2.4  # standard deviations, for a random walk in one coordinate; over the root of the number for several
_BEST_SINGLE_RATE, _BEST_JOINT_RATE = 0.44, 0.3  # of acceptance: for one coordinate, and for a few at once
_REMEMBERED = 30  # steps whose acceptance is kept for tuning
_RIDGE = 1e-4  # of the last covariance, added to a new one so that it stays positive definite


class ChainMove:
    def __init__(self, target: Objective, low: Floats, high: Floats, covariance: Floats) -> None:
        self._target, self._low, self._high = target, low, high

    def step(self, x: Floats, density: Floats, rng: np.random.Generator) -> None:
        """Advance the chains, which are the rows of `x`, and their log-densities in place."""
        raise NotImplementedError

    def tune(self, draws: Floats) -> None:
        """Learn from the rows visited since the last call."""
        raise NotImplementedError

    def _decide(
        self,
        x: Floats,
        density: Floats,
        new: Floats,
        new_density: Floats,
        bias: Floats | float,
        rng: np.random.Generator,
    ) -> float:
        """Accept or reject each move by the Metropolis-Hastings rule, in place, and return the share accepted.

        `bias` is log(q(old | new) / q(new | old)), where q is the proposal's density.
        """
        accepted = -rng.standard_exponential(len(x)) < new_density - density + bias
        x[accepted], density[accepted] = new[accepted], new_density[accepted]
        return float(accepted.mean())


class WithinGibbs(ChainMove):
    """Random-walk Metropolis, one coordinate at a time, with normal proposals truncated to the coordinate's range.

    Shevchenko, "Implementing Loss Distribution Approach for Operational Risk", section 6.2. Steps are tuned to accept
    44%, which is best for one coordinate; the paper's 23.4% is the figure for joint updates.
    """

    def __init__(self, target: Objective, low: Floats, high: Floats, covariance: Floats) -> None:
        super().__init__(target, low, high, covariance)
        self._scales = _BEST_STEP / np.sqrt(np.diag(np.linalg.inv(covariance)))
        self._accepted: list[list[float]] = []

    def step(self, x: Floats, density: Floats, rng: np.random.Generator) -> None:
        rates = []
        for index, scale in enumerate(self._scales):
            ends = np.array([[self._low[index]], [self._high[index]]])
            under, over = special.ndtr((ends - x[:, index]) / scale)
            new = x.copy()
            new[:, index] += scale * special.ndtri(rng.uniform(under, over))
            back_under, back_over = special.ndtr((ends - new[:, index]) / scale)
            bias = np.log((over - under) / (back_over - back_under))
            rates.append(self._decide(x, density, new, self._target(new), bias, rng))
        self._accepted = [*self._accepted[-_REMEMBERED:], rates]

    def tune(self, draws: Floats) -> None:
        rates = np.clip(np.mean(self._accepted, axis=0), 0.02, 0.9)
        self._scales *= np.tan(np.pi / 2 * rates) / np.tan(np.pi / 2 * _BEST_SINGLE_RATE)  # exact for a normal target
        self._accepted = []


class Adaptive(ChainMove):
    """Two joint moves in turn: a random walk, and a fresh draw from a mixture of t laws laid along the posterior.

    The mixture's pieces follow a curved ridge, so a chain can cross it in one step; the walk covers what they miss.
    """

    _DF, _PIECES = 5.0, 6

    def __init__(self, target: Objective, low: Floats, high: Floats, covariance: Floats) -> None:
        super().__init__(target, low, high, covariance)
        self._walk, self._stride = np.linalg.cholesky(covariance), _BEST_STEP / np.sqrt(len(covariance))
        self._centres: Floats | None = None
        self._accepted: list[float] = []

    def step(self, x: Floats, density: Floats, rng: np.random.Generator) -> None:
        walked = x + self._stride * rng.standard_normal(x.shape) @ self._walk.T
        self._accepted = [
            *self._accepted[-_REMEMBERED:],
            self._decide(x, density, walked, self._target(walked), 0.0, rng),
        ]
        if self._centres is not None:
            piece = rng.integers(len(self._centres), size=len(x))
            noise = rng.standard_normal(x.shape) * np.sqrt(self._DF / rng.chisquare(self._DF, (len(x), 1)))
            fresh = self._centres[piece] + np.einsum("cij,cj->ci", self._roots[piece], noise)
            here, there = np.split(self._log_proposal(np.vstack([x, fresh])), 2)
            self._decide(x, density, fresh, self._target(fresh), here - there, rng)

    def _log_proposal(self, x: Floats) -> Floats:
        assert self._centres is not None
        distances = np.square((x - self._centres[:, None]) @ self._whiteners).sum(axis=2)
        return np.asarray(np.log(self._heights @ (1 + distances / self._DF) ** (-(self._DF + x.shape[1]) / 2)))

    def tune(self, draws: Floats) -> None:
        def covariance(rows: Floats) -> Floats:
            return np.asarray(np.atleast_2d(np.cov(rows.T)) + _RIDGE * self._walk @ self._walk.T)

        whole = covariance(draws)
        ordered, size = draws[np.argsort(along_ridge(draws, whole))], len(draws) // (self._PIECES + 1)
        pieces = [ordered[index * size : (index + 2) * size] for index in range(self._PIECES)]
        pieces += [ordered[: size // 2], ordered[-size // 2 :]]
        self._centres = np.array([rows.mean(axis=0) for rows in (*pieces, draws)])
        self._roots = np.linalg.cholesky(np.array([*(covariance(rows) for rows in pieces), 2 * whole]))
        self._whiteners = np.linalg.inv(self._roots).transpose(0, 2, 1)
        self._heights = 1 / np.prod(np.diagonal(self._roots, axis1=1, axis2=2), axis=1)
        self._stride *= np.clip(np.sqrt(np.mean(self._accepted) / _BEST_JOINT_RATE), 0.3, 2)
        self._walk, self._accepted = np.linalg.cholesky(whole), []


MOVES: dict[str, type[ChainMove]] = {"adaptive": Adaptive, "gibbs": WithinGibbs}
