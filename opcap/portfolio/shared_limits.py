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
from opcap.portfolio.bank import Bank, Names
from opcap.portfolio.engine.results import GrossAndNet
from opcap.portfolio.insurance.policy import Policy, PolicyNames

Relief = Callable[[Names, PolicyNames], Values]  # by how much a unit's net VaR would be higher without those policies


@dataclass(frozen=True, eq=False)
class ExcessRelief:
    """The relief that added net VaRs show beyond what shared policies can pay, at one level or at several."""

    by_policy: dict[str, Floats]
    total: Floats

    @classmethod
    def of(cls, years: Sequence[Bank], units: Sequence[Names], relief: Relief) -> "ExcessRelief":
        """Return the excess over these years, in each of which the limits are renewed."""
        shared, nothing = [policy for bank in years for policy in bank.shared_limits], np.zeros(1)

        def excess(policies: Sequence[Policy]) -> Floats:
            covers = [
                frozenset(own.name for own in policies if not set(names).isdisjoint(own.cells)) for names in units
            ]
            reliefs = [relief(names, covering) for names, covering in zip(units, covers, strict=True) if covering]
            return np.maximum(sum(reliefs, nothing) - sum(policy.most_in_a_year for policy in policies), 0)

        names = dict.fromkeys(policy.name for policy in shared)
        by_policy = {name: excess([policy for policy in shared if policy.name == name]) for name in names}
        together = excess(shared) if len(names) > 1 else nothing
        return cls(by_policy, np.maximum(sum(by_policy.values(), nothing), together))

    @classmethod
    def of_year(
        cls, bank: Bank, units: Sequence[GrossAndNet], var_of: Callable[[AnnualLoss], Values]
    ) -> "ExcessRelief":
        """Return the excess in the annual losses of all the bank's units, with `var_of` giving each loss's VaR."""
        by_names = dict(zip(bank.units, units, strict=True))

        def relief(names: Names, policies: PolicyNames) -> Values:
            unit = by_names[names]
            return var_of(unit.without[policies]) - var_of(unit.net) if policies in unit.without else 0.0

        return cls.of([bank], bank.units, relief)
