"""An annual loss that is ready to be read at other levels and at given amounts.

A grid is ready for anything. A simulation at the level says little about much milder or rarer years, so it gets a
further run that is aimed at them. That run has its own random numbers, so asking for them moves no capital.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opcap.aggregate.annual_loss import RAREST_TAIL, Restated
from opcap.portfolio.bank import Names
from opcap.portfolio.engine.annual import with_draw_errors, withdrawals_of, year_for
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.results import Detail, Year
from opcap.portfolio.engine.simulated import aimed_year

_MILDEST_AIM = 0.5


class Aims(NamedTuple):
    """Only `tails` must meet the tolerance: an amount or a rough tail may be out of reach."""

    tails: tuple[float, ...] = ()
    amounts: tuple[float, ...] = ()
    rough_tails: tuple[float, ...] = ()


def aimed(calculation: Calculation, names: Names, aims: Aims) -> Year:
    """Of one cell or one unit. With no aims, the run at the level serves."""
    year, route = year_for(calculation, names), calculation.route(names)
    if not any(aims) or route.net.is_exact or year.gross.mean.value == 0:
        return year
    simulated = [year.net] if route.gross.is_exact else year.sides
    guesses = [side.rough_sf(amount) for side in simulated for amount in aims.amounts]
    tails, rough = (
        np.clip(own, RAREST_TAIL, _MILDEST_AIM).tolist() for own in (aims.tails, [*aims.rough_tails, *guesses])
    )
    run = aimed_year(calculation, names, withdrawals_of(calculation, names, Detail.TOTAL), tails, rough, aims.amounts)
    run = with_draw_errors(calculation, names, replace(run, gross_shares=year.gross_shares, net_shares=year.net_shares))
    gross = year.gross if route.gross.is_exact else Restated.like(year.gross, run.gross)
    without = {
        policies: Restated.like(year.without.get(policies, year.net), loss) for policies, loss in run.without.items()
    }
    return replace(
        year, gross=gross, net=gross if year.net is year.gross else Restated.like(year.net, run.net), without=without
    )
