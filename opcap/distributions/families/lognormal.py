"""The lognormal: log X is normal with mean mu and standard deviation sigma."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np

from opcap.distributions.domains import POSITIVE, REAL
from opcap.distributions.severity import Family, Sample
from opcap.numeric import special
from opcap.numeric.arrays import Floats, Values

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True, eq=False)
class Lognormal(Family):
    mu: Values
    sigma: Values

    NAME = "lognormal"
    DOMAINS: ClassVar = {"mu": REAL, "sigma": POSITIVE}
    TAIL: ClassVar = {"sigma": 1}
    LIMIT = "pareto"
    COST = 0.1

    def _score(self, x: Values) -> Values:
        return (np.log(x) - self.mu) / self.sigma

    def logpdf(self, x: Values) -> Floats:
        return cast(Floats, -0.5 * self._score(x) ** 2 - np.log(x * self.sigma) - _LOG_ROOT_TWO_PI)

    def log_likelihood(self, sample: Sample) -> Floats:
        squares = (sample.log_variance + (sample.log_mean - self.mu) ** 2) / self.sigma**2
        return cast(Floats, -len(sample) * (0.5 * squares + np.log(self.sigma) + sample.log_mean + _LOG_ROOT_TWO_PI))

    def logsf(self, x: Values) -> Floats:
        return special.log_ndtr(-self._score(x))

    def sf(self, x: Values) -> Floats:
        return special.ndtr(-self._score(x))

    def isf(self, q: Values) -> Floats:
        return self.at_score(-special.ndtri(q))

    def at_score(self, z: Values) -> Floats:
        return np.exp(self.mu + self.sigma * z)

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        return np.asarray(self.at_score(rng.standard_normal(size)))

    def limited_mean(self, x: Values) -> Floats:
        z = self._score(x)
        if np.all(np.isfinite(self.mean)):
            return self.mean * special.ndtr(z - self.sigma) + x * special.ndtr(-z)
        return np.exp(self.mu + self.sigma**2 / 2 + special.log_ndtr(z - self.sigma)) + x * special.ndtr(-z)

    def moment(self, order: int) -> Values:
        return np.exp(order * self.mu + (order * self.sigma) ** 2 / 2)

    @classmethod
    def starts(cls, sample: Sample, given: Mapping[str, float]) -> list[dict[str, float]]:
        mean, spread = sample.log_mean, sample.log_spread
        starts = [{"mu": mean, "sigma": spread}]
        if sample.threshold > 0:
            # For each guess z of the threshold's normal score, the parameters that match the mean of the logs.
            excess = max(mean - np.log(sample.threshold), 1e-6)
            for z in (-1.0, 0.0, 1.0, 2.0, 3.0, 5.0):
                sigma = excess / (np.exp(-z * z / 2 - _LOG_ROOT_TWO_PI) / special.ndtr(-z) - z)
                starts.append({"mu": np.log(sample.threshold) - z * sigma, "sigma": sigma})
        return starts
