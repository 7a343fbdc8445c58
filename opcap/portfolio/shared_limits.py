"""Keeps added VaRs from showing more relief than a shared limit can pay.

Each unit's net VaR is right on its own, but the years that set them differ, so each may count the whole limit. A
policy's relief is the sum over the units of what their net VaRs would be without it, less what they are. Whatever of
that passes the most that it pays in a year is added back. Overlapping policies each look small beside the other, so
they are also held to their limits together.

The correction is a heuristic.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from opcap.aggregate.annual_loss import AnnualLoss
from opcap.numeric.arrays import Floats, Values
from opcap.portfolio.bank import Bank
from opcap.portfolio.engine.results import GrossAndNet
from opcap.portfolio.insurance.policy import Policy


@dataclass(frozen=True, eq=False)
class ExcessRelief:
    """The relief that added net VaRs show beyond what shared policies can pay, at one level or at several."""

    by_policy: dict[str, Floats]
    total: Floats

    @classmethod
    def of(cls, bank: Bank, units: Sequence[GrossAndNet], var_of: Callable[[AnnualLoss], Values]) -> "ExcessRelief":
        shared, nothing = bank.shared_limits, np.zeros(1)

        def excess(policies: Sequence[Policy]) -> Floats:
            relief = nothing
            for names, unit in zip(bank.units, units, strict=True):
                covering = frozenset(policy.name for policy in policies if not set(names).isdisjoint(policy.cells))
                if covering in unit.without:
                    relief = relief + var_of(unit.without[covering]) - var_of(unit.net)
            return np.maximum(relief - sum(policy.most_in_a_year for policy in policies), 0)

        by_policy = {policy.name: excess([policy]) for policy in shared}
        together = excess(shared) if len(shared) > 1 else nothing
        return cls(by_policy, np.maximum(sum(by_policy.values(), nothing), together))
