"""A policy's terms, and a programme of policies."""

import math
from collections.abc import Container, Iterable
from dataclasses import dataclass

import numpy as np

from opcap.arrays import Values

_NOTICE_DAYS = 90  # Basel recognises no policy with this many days left or fewer
_YEAR = 365
_MOST_UNCERTAIN = 4  # policies on one cell that may not pay: each doubles the cases that the FFT must mix


@dataclass(frozen=True)
class Policy:
    name: str
    cells: tuple[str, ...]
    deductible: float = 0.0
    limit: float = math.inf
    aggregate_deductible: float = 0.0
    aggregate_limit: float = math.inf
    share: float = 1.0
    haircut: float = 0.0
    pay_probability: float = 1.0
    term_days: float | None = None
    term: str = "linear"
    premium: float | None = None

    def layer(self, loss: Values) -> Values:
        return np.clip(loss - self.deductible, 0, self.limit)

    @property
    def factor(self) -> float:
        """What is recovered of each unit that the layers let through."""
        left = 1.0
        if self.term_days is not None:
            left = min(max((self.term_days - _NOTICE_DAYS) / (_YEAR - _NOTICE_DAYS), 0), 1)
            left = float(left > 0) if self.term == "event_time" else left
        return self.share * (1 - self.haircut) * left

    @property
    def expiry(self) -> float:
        """The share of the year after which losses recover nothing."""
        return min(self.term_days / _YEAR, 1.0) if self.term == "event_time" and self.term_days is not None else 1.0

    @property
    def is_aggregate(self) -> bool:
        return self.aggregate_deductible > 0 or self.aggregate_limit < math.inf

    @property
    def can_pay(self) -> bool:
        return min(self.factor, self.pay_probability, self.limit, self.aggregate_limit) > 0


@dataclass(frozen=True)
class Programme:
    """Where policies overlap, the one listed first pays first, and together they never pay more than the loss."""

    policies: tuple[Policy, ...] = ()
    cap: float = 0.2

    def over(self, cells: Iterable[str]) -> tuple[Policy, ...]:
        names = set(cells)
        return tuple(policy for policy in self.policies if policy.can_pay and not names.isdisjoint(policy.cells))

    def without(self, names: Container[str]) -> "Programme":
        return Programme(tuple(policy for policy in self.policies if policy.name not in names), self.cap)

    def is_per_event(self, cell: str) -> bool:
        """Whether the cell's net loss is a function of each loss alone, and so a severity like any other."""
        own = self.over([cell])
        uncertain = sum(policy.pay_probability < 1 for policy in own)
        return uncertain <= _MOST_UNCERTAIN and not any(policy.is_aggregate for policy in own)

    def limited_cover(self, cell: str) -> float:
        """The most that one loss recovers from the policies that have a limit."""
        limits = ((min(policy.limit, policy.aggregate_limit), policy.factor) for policy in self.over([cell]))
        return sum(limit * factor for limit, factor in limits if limit < math.inf)

    def sharing_with(self, cells: Iterable[str]) -> set[str]:
        """These cells, and those that can use up an aggregate of theirs."""
        names = set(cells)
        return names.union(*(policy.cells for policy in self.over(names) if policy.is_aggregate))
