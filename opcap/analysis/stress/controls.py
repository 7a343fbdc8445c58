"""What a scenario does to the average year, which is what a control is bought for."""

import math

from opcap.aggregate.estimate import Estimate
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.means import net_mean


def mean_change(before: Calculation, after: Calculation) -> Estimate:
    """After insurance. Cells that the scenario leaves alone are left out, so their infinite mean or their noise does
    not matter. It is not finite if a cell that does change has no mean."""
    names = dict.fromkeys([*before.bank.by_name, *after.bank.by_name])
    changed = [name for name in names if _basis(before, name) != _basis(after, name)]
    old, new = (
        net_mean(side, tuple(name for name in changed if name in side.bank.by_name)) for side in (before, after)
    )
    return Estimate(new.value - old.value, math.hypot(old.error, new.error))


def _basis(calculation: Calculation, name: str) -> object:
    return calculation.key((name,)) if name in calculation.bank.by_name else None
