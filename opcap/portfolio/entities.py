"""A legal entity as a bank of its own: its share of each loss of each cell, under the bank's dependence.

It gets the same share of the cover. A policy's deductible and limit are scaled with each loss, which is exact. Its
aggregate deductible and limit are divided in proportion to the claims that are expected on it, so that the entities
together never count a limit twice, and none can lean on what another leaves unused.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from opcap.portfolio.bank import Bank
from opcap.portfolio.insurance.policy import Policy


def stand_alone(bank: Bank, shares: Mapping[str, float], at_estimates: Bank) -> Bank:
    """Return the entity that holds these shares of the cells, as a bank of its own.

    `at_estimates` is the bank whose expected claims divide the aggregates.
    """
    cells = tuple(cell.share(shares[cell.name]) for cell in bank.cells if cell.name in shares)
    policies = tuple(part for policy in bank.programme.over(shares) for part in _parts(policy, shares, at_estimates))
    groups = bank.groups and tuple(filter(None, (tuple(filter(shares.get, group)) for group in bank.groups)))
    return Bank(cells, bank.dependence, replace(bank.programme, policies=policies), groups, whole=bank)


def _parts(policy: Policy, shares: Mapping[str, float], bank: Bank) -> Iterator[Policy]:
    """Yield the entity's parts of a policy: one for each distinct share that it holds of the covered cells."""
    claims = {name: _expected_claims(policy, bank, name) if policy.is_aggregate else 0.0 for name in policy.cells}
    if math.inf in claims.values():  # beside a cell whose claims have no mean, the others' are nothing
        claims = {name: float(amount == math.inf) for name, amount in claims.items()}
    if not any(claims.values()):
        claims = dict.fromkeys(policy.cells, 1.0)
    for share in dict.fromkeys(shares[name] for name in policy.cells if name in shares):
        cells = tuple(name for name in policy.cells if shares.get(name) == share)
        of_aggregate = share * sum(claims[name] for name in cells) / sum(claims.values())
        if of_aggregate > 0:
            name = policy.name if share == 1 else f"{policy.name} x {share!r}"
            yield replace(policy.scaled(share, of_aggregate), name=name, cells=cells)


def _expected_claims(policy: Policy, bank: Bank, name: str) -> float:
    part = bank.by_name[name].compound
    return max(part.count * float(part.severity.layer_mean(policy.deductible, policy.top_for_one_loss)), 0.0)
