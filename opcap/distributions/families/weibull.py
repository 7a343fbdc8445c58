"""The Weibull: P(X > x) = exp(-(x / scale)^shape), heavy-tailed for a shape below 1."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np

from opcap.distributions.domains import POSITIVE
from opcap.distributions.severity import Family, Sample
from opcap.numeric import special
from opcap.numeric.arrays import Floats, Values


@dataclass(frozen=True, eq=False)
class Weibull(Family):
    shape: Values
    scale: Values

    NAME = "weibull"
    DOMAINS: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}
    TAIL: ClassVar = {"shape": -1}
    LIMIT = "pareto"
    NESTS = ("exponential",)

    def _log_hazard(self, x: Values) -> Values:
        return cast(Values, self.shape * (np.log(x) - np.log(self.scale)))

    def logpdf(self, x: Values) -> Floats:
        t = self._log_hazard(x)
        return cast(Floats, np.log(self.shape) - np.log(x) + t - np.exp(t))

    def logsf(self, x: Values) -> Floats:
        return -np.exp(self._log_hazard(x))

    def isf(self, q: Values) -> Floats:
        return np.exp(np.log(self.scale) + np.log(-np.log(q)) / self.shape)

    def limited_mean(self, x: Values) -> Floats:
        if np.min(self.shape) < 0.05:  # the gamma function below would overflow
            return super().limited_mean(x)
        hazard = -self.logsf(x)
        return self.mean * special.gammainc(1 + 1 / self.shape, hazard) + x * np.exp(-hazard)

    def moment(self, order: int) -> Values:
        return cast(Values, np.exp(order * np.log(self.scale) + special.gammaln(1 + order / self.shape)))

    @classmethod
    def starts(cls, sample: Sample, given: Mapping[str, float]) -> list[dict[str, float]]:
        starts = []
        first = 1.28 / sample.log_spread  # the standard deviation of log X is pi / (sqrt(6) shape)
        for shape in (given["shape"],) if "shape" in given else (first, first / 2, first / 4, first / 10):
            # Given the shape, the likelihood has its maximum at this scale, with or without truncation.
            power = np.mean((sample.amounts / sample.median) ** shape) - (sample.threshold / sample.median) ** shape
            starts.append({"shape": shape, "scale": sample.median * max(power, 1e-6) ** (1 / shape)})
        return starts
