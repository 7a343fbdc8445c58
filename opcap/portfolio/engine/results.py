"""What the engine answers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum

from opcap.aggregate.annual import Figures
from opcap.arrays import Floats
from opcap.portfolio.allocation import Allocation
from opcap.portfolio.engine.distribution import Distribution
from opcap.portfolio.insurance.policy import PolicyNames

FURTHEST = 400  # times rarer than the level: as far as the tables of annual losses reach

Quantiles = Callable[[Floats], Floats]  # at any tail probabilities; worked out only when called


class Detail(IntEnum):
    """How much is wanted of an annual loss. It never changes the random numbers, nor the VaR.

    What is not asked for must not be used: a simulated ES then lacks its control, and a simulated net mean is NaN.
    """

    TOTAL = 0
    CELLS = 1  # and the expected shortfall, the allocation and the error from parameter draws
    FULL = 2  # and the net mean, and the net VaR without each policy


@dataclass(frozen=True, eq=False)
class Side:
    """An annual loss before insurance, or after it."""

    figures: Figures
    allocation: Allocation
    quantiles: Quantiles
    distribution: Distribution  # slower than `quantiles`, and with errors
    rarest: float  # the smallest tail for which `quantiles` can be trusted
    years: int = 0  # simulated
    tail_error: float = 0.0  # of the simulated chance of passing the VaR: a relative 95% half-width


@dataclass(frozen=True, eq=False)
class WithoutPolicies:
    """The net annual loss if some policies were not there."""

    var: float
    var_error: float | None
    quantiles: Quantiles


@dataclass(frozen=True, eq=False)
class AnnualResult:
    gross: Side
    net: Side
    without: Mapping[PolicyNames, WithoutPolicies] = field(default_factory=dict)
