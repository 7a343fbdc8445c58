"""A policy's terms, and a programme of policies. No other module knows what a term means.

The terms apply to a loss X in this order:

    layer   = min(max(X - deductible, 0), limit)
    claim   = factor * (the part of the layer that falls within the year's aggregate deductible and limit)
    payment = min(claim, X - the claims on the policies listed earlier)

A claim is paid with `pay_probability`, and only if its loss comes before the policy's `expiry`.
"""

import math
from collections.abc import Container, Iterable
from dataclasses import dataclass, replace

import numpy as np

from opcap.numeric.arrays import Flags, Floats, Ints, Values

PolicyNames = frozenset[str]

NOTICE_DAYS = 90  # Basel recognises no policy with this many days left or fewer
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
    length: float = 1.0  # of the period that it is applied to, in years

    def layer(self, losses: Floats) -> Floats:
        return np.clip(losses - self.deductible, 0, self.limit)

    def claims(self, layers: Floats, year: Ints) -> Floats:
        """Return each layer's claim after the aggregate terms and the factor. Layers are in order of year and time."""
        through = _within_first(self.aggregate_top, layers, year) - _within_first(
            self.aggregate_deductible, layers, year
        )
        return self.factor * through

    def is_exhausted(self, layers: Floats, year: Ints, years: int) -> Flags:
        """Return for each year whether the aggregate limit runs out or, with none, a loss goes through the limit."""
        if self.aggregate_limit < math.inf:
            return np.bincount(year, layers, years) >= self.aggregate_top
        return np.bincount(year[layers >= self.limit], minlength=years) > 0

    def after(self, losses: Floats) -> "Policy":
        """Return the cover that is left for the rest of the year after these losses."""
        claimed = float(self.layer(losses).sum())
        absorbed = min(claimed, self.aggregate_deductible)
        limit_left = max(self.aggregate_limit - (claimed - absorbed), 0.0)
        return replace(self, aggregate_deductible=self.aggregate_deductible - absorbed, aggregate_limit=limit_left)

    def scaled(self, per_event: float, aggregate: float) -> "Policy":
        """Return the policy with its deductible and limit times `per_event`, and its aggregates times `aggregate`."""
        return replace(
            self,
            deductible=per_event * self.deductible,
            limit=per_event * self.limit,
            aggregate_deductible=aggregate * self.aggregate_deductible,
            aggregate_limit=aggregate * self.aggregate_limit,
        )

    @property
    def without_aggregates(self) -> "Policy":
        return replace(self, aggregate_deductible=0.0, aggregate_limit=math.inf)

    @property
    def per_event(self) -> "Policy":
        """The policy with no aggregate terms, and a limit on each loss that is at most its aggregate one."""
        return replace(self.without_aggregates, limit=min(self.limit, self.aggregate_limit))

    @property
    def top_for_one_loss(self) -> float:
        """The loss that alone would use up the policy."""
        return self.deductible + min(self.limit, self.aggregate_top)

    @property
    def layer_top(self) -> float:
        return self.deductible + self.limit

    @property
    def aggregate_top(self) -> float:
        return self.aggregate_deductible + self.aggregate_limit

    @property
    def factor(self) -> float:
        """What is recovered of each unit that the layers let through: share * (1 - haircut) * the term's part."""
        return self.share * (1 - self.haircut) * self._term_factor

    @property
    def _term_factor(self) -> float:
        if self.term_days is None:
            return 1.0
        if self.term == "event_time":
            return float(self.term_days > NOTICE_DAYS)
        return min(max((self.term_days - NOTICE_DAYS) / (_YEAR - NOTICE_DAYS), 0), 1)

    @property
    def expiry(self) -> float:
        """The share of the period after which losses recover nothing."""
        if self.term != "event_time" or self.term_days is None:
            return 1.0
        return min(self.term_days / _YEAR / self.length, 1.0)

    @property
    def most_in_a_year(self) -> float:
        return self.factor * self.aggregate_limit

    @property
    def is_aggregate(self) -> bool:
        return self.aggregate_deductible > 0 or self.aggregate_limit < math.inf

    @property
    def is_unlimited(self) -> bool:
        return self.limit == self.aggregate_limit == math.inf

    @property
    def depends_on_dates(self) -> bool:
        return self.is_aggregate or self.expiry < 1

    @property
    def can_pay(self) -> bool:
        return min(self.factor, self.pay_probability, self.limit, self.aggregate_limit) > 0


def payments(claims: Floats, losses: Floats, earlier_claims: Floats) -> Floats:
    """Return each claim, capped at what earlier policies leave of the loss, so that they never pay more than it."""
    return np.clip(losses - earlier_claims, 0, claims)


def _within_first(amount: float, layers: Floats, year: Ints) -> Floats:
    """Return the part of each layer that falls within the first `amount` of its year's running total."""
    if amount == 0:
        return np.zeros(len(layers))
    if amount == math.inf:
        return layers
    capped = np.minimum(layers, amount)  # or one huge claim would cost the running total its digits
    before = np.cumsum(capped) - capped
    starts_a_year = np.diff(year, prepend=-1) > 0
    before -= np.maximum.accumulate(np.where(starts_a_year, before, 0))
    return np.asarray(np.clip(amount - before, 0, capped))


@dataclass(frozen=True)
class Programme:
    """The policies, in the order in which they pay, and the most that they may take off capital."""

    policies: tuple[Policy, ...] = ()
    cap: float = 0.2

    def over(self, cells: Iterable[str]) -> tuple[Policy, ...]:
        """Return the policies that can pay for any of these cells."""
        names = set(cells)
        return tuple(policy for policy in self.policies if not names.isdisjoint(policy.cells) and policy.can_pay)

    def capped(self, gross: Values, net: Values) -> Floats:
        """Return the net charge, with the relief from the gross one held to the cap."""
        return np.maximum(net, (1 - self.cap) * gross)

    def without(self, names: Container[str]) -> "Programme":
        return Programme(tuple(policy for policy in self.policies if policy.name not in names), self.cap)

    def for_part_of_a_year(self, length: float) -> "Programme":
        return Programme(tuple(replace(policy, length=length) for policy in self.policies), self.cap)

    def is_per_event(self, cell: str) -> bool:
        """Return whether the cell's net loss is a function of each loss alone, and so a severity like any other."""
        return self.has_few_states(cell) and not any(policy.is_aggregate for policy in self.over([cell]))

    def has_few_states(self, cell: str) -> bool:
        """Return whether so few of the cell's policies may not pay that each case can be taken apart."""
        return sum(policy.pay_probability < 1 for policy in self.over([cell])) <= _MOST_UNCERTAIN

    def limited_cover(self, cell: str) -> float:
        """Return the most that one loss recovers from the policies that have a limit."""
        limited = (policy for policy in self.over([cell]) if not policy.is_unlimited)
        return sum(policy.factor * min(policy.limit, policy.aggregate_limit) for policy in limited)

    def sharing_with(self, cells: Iterable[str]) -> set[str]:
        """Return these cells, and those that can use up an aggregate of theirs."""
        names = set(cells)
        return names.union(*(policy.cells for policy in self.over(names) if policy.is_aggregate))
