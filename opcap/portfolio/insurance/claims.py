"""Settles simulated losses against a programme, in the order in which they happen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from opcap.arrays import Floats, Ints
from opcap.portfolio.insurance.policy import Policy
from opcap.portfolio.largest import Events
from opcap.streams import Streams


@dataclass(frozen=True, eq=False)
class Settlement:
    """Each array has a column for each year."""

    by_cell: Floats  # recovered
    by_policy: Floats  # paid, for the cells in focus
    marginal: Floats  # what those cells would not recover without the policy
    exhausted: Floats  # 1 where its aggregate limit ran out or, if it has none, a loss went through its limit


def settle(
    policies: Sequence[Policy],
    names: Sequence[str],
    events: Mapping[int, Sequence[Events]],
    focus: Floats,
    years: int,
    streams: Streams | None,
) -> Settlement:
    """`events` are by the index of their cell in `names`. With no `streams`, uncertain claims pay their expectation."""
    parts = [(cell, part) for cell, own in events.items() for part in own]
    joined = Events.joined([part for _, part in parts]) if parts else Events(np.empty(0, int), np.empty(0), np.empty(0))
    # One event may hit several cells in the same instant, and none of them has first call on a shared limit.
    moment = joined.day * (1 - 1e-8) + (1e-8 * streams.rng("ties").random(len(joined.day)) if streams else 0)
    order = np.argsort(joined.year + moment)
    cell = np.repeat([cell for cell, _ in parts], [len(part.year) for _, part in parts]).astype(int)[order]
    year, amount, day = joined.year[order], joined.amount[order], joined.day[order]
    by_policy, marginal, exhausted = np.zeros((3, len(policies), years))
    claimed, claims = np.zeros(len(year)), []
    for index, policy in enumerate(policies):
        covered = np.isin(names, policy.cells)
        own = np.flatnonzero(covered[cell] & (amount > policy.deductible) & (day < policy.expiry))
        layer, own_year = policy.layer(amount[own]), year[own]
        top = policy.aggregate_deductible + policy.aggregate_limit
        claim = (_within(layer, own_year, top) - _within(layer, own_year, policy.aggregate_deductible)) * policy.factor
        if policy.pay_probability < 1:
            pays = (
                streams.rng("pays", policy.name).random(len(own)) < policy.pay_probability
                if streams
                else policy.pay_probability
            )
            claim = claim * pays
        if top < np.inf:
            exhausted[index] = np.bincount(own_year, layer, years) >= top
        else:
            exhausted[index, own_year[layer >= policy.limit]] = 1
        paid = np.clip(amount[own] - claimed[own], 0, claim)
        by_policy[index] = np.bincount(own_year, paid * focus[cell[own]], years)
        claimed[own] += claim
        claims.append((own, claim))
    recovered = np.minimum(claimed, amount)
    for index, (own, claim) in enumerate(claims):
        lost = recovered[own] - np.minimum(claimed[own] - claim, amount[own])
        marginal[index] = np.bincount(year[own], lost * focus[cell[own]], years)
    by_cell = np.bincount(cell * years + year, recovered, len(names) * years).reshape(len(names), years)
    return Settlement(by_cell.astype(float), by_policy, marginal, exhausted)


def _within(layer: Floats, year: Ints, top: float) -> Floats:
    """The part of each claim that falls within the first `top` of its year's running total."""
    if top in (0, np.inf):
        return layer if top else np.zeros(len(layer))
    capped = np.minimum(layer, top)  # or one huge claim would cost the running total its digits
    before = np.cumsum(capped) - capped
    before -= np.maximum.accumulate(np.where(np.diff(year, prepend=-1) > 0, before, 0))
    return np.asarray(np.clip(top - before, 0, capped))
