"""Settles single losses against a programme, in the order in which they happen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opcap.numeric.arrays import Floats, Ints, sums_by
from opcap.numeric.streams import Streams
from opcap.portfolio.events import Events
from opcap.portfolio.insurance.policy import Policy, PolicyNames, Programme, payments

_INSTANT = 1e-6  # of a year: losses closer than this are settled in a random order


@dataclass(frozen=True, eq=False)
class _Claims:
    """The claims on one policy."""

    losses: Ints  # their places among all the losses
    amounts: Floats


@dataclass(frozen=True, eq=False)
class Settlement:
    """What the policies paid in a block of years. Public arrays have a column for each year."""

    by_policy: Floats  # paid, for the cells in focus
    exhausted: Floats  # by policy: 1 in a year in which it is
    _losses: Events
    _cell: Ints  # of each loss
    _focus: Floats  # by cell
    _claimed: Floats  # for each loss, on all policies together
    _claims: Mapping[str, _Claims]

    @cached_property
    def _recovered(self) -> Floats:
        return np.minimum(self._claimed, self._losses.amount)

    @cached_property
    def by_cell(self) -> Floats:
        """What each cell recovers."""
        cells, years = len(self._focus), self.by_policy.shape[1]
        return sums_by(self._cell * years + self._losses.year, self._recovered, cells * years).reshape(cells, years)

    @property
    def in_focus(self) -> Floats:
        """The rows of `by_cell` for the cells in focus."""
        return self.by_cell if self._focus.all() else self.by_cell[self._focus > 0]

    def _chosen(self, cells: Ints | slice) -> Floats:
        """Return 1 for those of the cells in focus, and 0 for every other cell."""
        is_chosen = np.zeros(len(self._focus))
        is_chosen[np.flatnonzero(self._focus)[cells]] = 1
        return is_chosen

    def layers(self, cells: Ints, deductible: float, width: float) -> Floats:
        """Return the sum of min(max(X - deductible, 0), width) over the losses of those of the cells in focus."""
        amounts = np.clip(self._losses.amount - deductible, 0, width) * self._chosen(cells)[self._cell]
        return sums_by(self._losses.year, amounts, self.by_policy.shape[1])

    def lost_without(self, policies: PolicyNames, cells: Ints | slice) -> Floats:
        """Return the recoveries that those cells in focus would lose without these policies, if the rest step in."""
        withdrawn = [claims for name, claims in self._claims.items() if name in policies]
        if not withdrawn:
            return np.zeros(self.by_policy.shape[1])
        losses, amounts = withdrawn[0].losses, withdrawn[0].amounts
        if len(withdrawn) > 1:
            losses, index = np.unique(np.concatenate([claims.losses for claims in withdrawn]), return_inverse=True)
            amounts = sums_by(index, np.concatenate([claims.amounts for claims in withdrawn]), len(losses))
        lost = self._recovered[losses] - np.minimum(self._claimed[losses] - amounts, self._losses.amount[losses])
        return sums_by(
            self._losses.year[losses], lost * self._chosen(cells)[self._cell[losses]], self.by_policy.shape[1]
        )


def settle(
    policies: Sequence[Policy],
    names: Sequence[str],
    events: Mapping[int, Sequence[Events]],
    focus: Floats,
    years: int,
    streams: Streams | None,
) -> Settlement:
    """Settle the losses against the policies, in order of time.

    `events` are by the index of their cell in `names`. With no `streams`, uncertain claims pay their expectation.
    """
    losses, cell = _in_order_of_time(events, streams)
    by_policy, exhausted = np.zeros((2, len(policies), years))
    claimed, all_claims = np.zeros(len(cell)), {}
    for index, policy in enumerate(policies):
        is_covered = np.isin(names, policy.cells)[cell]
        places = np.flatnonzero(is_covered & (losses.amount > policy.deductible) & (losses.day < policy.expiry))
        amounts, year = losses.amount[places], losses.year[places]
        layers = policy.layer(amounts)
        claims = policy.claims(layers, year)
        if policy.pay_probability < 1 and streams:
            claims *= streams.rng("pays", policy.name).random(len(places)) < policy.pay_probability
        else:
            claims *= policy.pay_probability
        exhausted[index] = policy.is_exhausted(layers, year, years)
        by_policy[index] = np.bincount(year, payments(claims, amounts, claimed[places]) * focus[cell[places]], years)
        claimed[places] += claims
        all_claims[policy.name] = _Claims(places, claims)
    return Settlement(by_policy, exhausted, losses, cell, focus, claimed, all_claims)


def _in_order_of_time(events: Mapping[int, Sequence[Events]], streams: Streams | None) -> tuple[Events, Ints]:
    """Return all the losses in order of time, and the cell of each."""
    joined = Events.joined([part for parts in events.values() for part in parts])
    sizes = [sum(len(part.year) for part in parts) for parts in events.values()]
    cell = np.repeat(list(events), sizes).astype(np.int64)
    moment = joined.day * (1 - _INSTANT)
    if streams:  # one event may hit several cells at once, and none of them has first call on a shared limit
        moment += _INSTANT * streams.rng("ties").random(len(moment))
    order = _sorting_order(joined.year + moment)
    return Events(joined.year[order], joined.amount[order], joined.day[order]), cell[order]


def _sorting_order(times: Floats) -> Ints:
    """Return `np.argsort(times)` in a third of the time, by sorting integers with each index in their low bits."""
    index_bits, year_bits = len(times).bit_length(), int(times.max(initial=0) + 1).bit_length()
    ticks = (times * 2.0 ** (62 - index_bits - year_bits)).astype(np.int64)
    return np.sort((ticks << index_bits) | np.arange(len(times))) & ((1 << index_bits) - 1)


def settle_certain(
    programme: Programme, names: Sequence[str], losses: Sequence[tuple[str, float]]
) -> tuple[Floats, Programme]:
    """Settle losses, given as (cell, amount), that open the year. Return each cell's recovery and the cover left."""
    events: dict[int, list[Events]] = {}
    for order, (cell, amount) in enumerate(losses):
        event = Events(np.zeros(1, dtype=np.int64), np.array([amount]), np.array([order * _INSTANT]))
        events.setdefault(names.index(cell), []).append(event)
    recovered = settle(programme.over(names), names, events, np.ones(len(names)), 1, None).by_cell[:, 0]
    left = (
        policy.after(np.array([amount for cell, amount in losses if cell in policy.cells]))
        for policy in programme.policies
    )
    return recovered, replace(programme, policies=tuple(left))
