"""A figure with its numerical error."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

Z95 = 1.959963984540054  # standard errors in the half-width of a 95% interval


@dataclass(frozen=True)
class Estimate:
    value: float
    error: float = 0.0  # a 95% half-width

    @classmethod
    def sum_of(cls, independent: Iterable["Estimate"]) -> "Estimate":
        terms = list(independent)
        return cls(sum(term.value for term in terms), math.hypot(*(term.error for term in terms)))
