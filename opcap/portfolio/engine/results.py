"""What the engine answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum

from opcap.aggregate.annual_loss import AnnualLoss
from opcap.portfolio.allocation import Allocation
from opcap.portfolio.insurance.policy import PolicyNames


class Detail(IntEnum):
    """How much is wanted of an annual loss. It never changes the random numbers, nor the VaR.

    What is not asked for must not be used: a simulated ES then lacks its control, and a simulated net mean is NaN.
    """

    TOTAL = 0
    CELLS = 1  # and the expected shortfall, the allocation and the error from parameter draws
    FULL = 2  # and the net mean, and the net VaR without each policy


@dataclass(frozen=True, eq=False)
class GrossAndNet:
    """The annual loss of some cells, before insurance and after it. With no policy the two are one object."""

    gross: AnnualLoss
    net: AnnualLoss
    gross_shares: Allocation
    net_shares: Allocation
    without: Mapping[PolicyNames, AnnualLoss] = field(default_factory=dict)  # the net loss less those policies' cover

    @classmethod
    def uninsured(cls, loss: AnnualLoss, shares: Allocation) -> "GrossAndNet":
        return cls(loss, loss, shares, shares)

    @property
    def sides(self) -> tuple[AnnualLoss, AnnualLoss]:
        return self.gross, self.net
