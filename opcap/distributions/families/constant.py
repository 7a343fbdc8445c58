"""A loss that is always the same amount."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np

from opcap.distributions.domains import POSITIVE
from opcap.distributions.severity import Family, Sample
from opcap.numeric.arrays import Floats, Values


@dataclass(frozen=True, eq=False)
class Constant(Family):
    amount: Values

    NAME = "constant"
    DOMAINS: ClassVar = {"amount": POSITIVE}
    DISCRETE = True

    def logpdf(self, x: Values) -> Floats:
        return np.where(x == self.amount, 0.0, -np.inf)

    def logsf(self, x: Values) -> Floats:
        return np.where(x < self.amount, 0.0, -np.inf)

    def isf(self, q: Values) -> Floats:
        return cast(Floats, self.amount * np.ones_like(q, dtype=float))

    def limited_mean(self, x: Values) -> Floats:
        return np.minimum(x, self.amount)

    def moment(self, order: int) -> Values:
        return self.amount**order

    @property
    def atoms(self) -> tuple[Floats, Floats]:
        amounts, rows = np.unique(self.amount, return_counts=True)
        return amounts.astype(float), rows / rows.sum()

    @classmethod
    def starts(cls, sample: Sample, given: Mapping[str, float]) -> list[dict[str, float]]:
        return [{"amount": sample.median}]
