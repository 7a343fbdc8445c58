"""How often a year's loss, after insurance, reaches a given amount.

A run at the capital's level says little about a much rarer or milder year. So its answer is only a first guess, and
the total is worked out again at that return period, which also gives the error.
"""

import math

import numpy as np

from opcap.aggregate.estimate import Estimate
from opcap.analysis.study import Study
from opcap.arrays import Floats
from opcap.portfolio.engine.results import FURTHEST, Detail
from opcap.portfolio.total import Total

_MOST_AIMS = 4
_ONE_BIN = 2**-12  # relative, of a simulation's histogram
_NEAR = math.log(1.5)  # an answer within this factor of the aim is as accurate as the aim's own VaR
_MILDEST_AIM, _MILDEST_TAIL = 0.5, 0.999
_MOST_TAIL_ERROR = 0.45  # relative, as from 20 years beyond the target: with fewer the error itself is unsure
_POINTS = 2000  # at which the quantiles are inverted
_JUST_UNDER = 1 - 1e-7  # a year that comes to the amount exactly counts as reaching it


def return_period_of(study: Study, target: float) -> Estimate | None:
    """In years; None if it is beyond the tables, or if a fixed number of years holds too few such."""
    calculation, rarest = study.calculation(study.bank), study.request.tail / FURTHEST
    total = Total.of(calculation, Detail.TOTAL)
    is_exact = all(calculation.route(names).net.is_exact for names in study.bank.units)
    (first_guess,) = _tails_at(total, np.array([target]), rarest)
    if is_exact and first_guess == 0:
        return None

    tail = first_guess
    for _ in range(_MOST_AIMS):
        aim = float(np.clip(max(tail, total.rarest), rarest, _MILDEST_AIM))
        total = Total.of(calculation.at_tail(aim), Detail.CELLS)
        # The VaR is more accurate than the curve through it, so the curve is moved onto it.
        amount = target - (total.net.var - total.net_quantiles(np.array([aim])).item())
        error = total.net.var_error or 0.0
        if abs(amount - target) <= total.net.var * _ONE_BIN:  # too little to matter, except to miss an atom
            amount = target
        milder, tail, rarer = _tails_at(total, amount + np.array([-error, 0, error]), rarest / 2)
        if tail > 0 and (abs(math.log(tail / aim)) < _NEAR or aim == _MILDEST_AIM):
            break
        if tail < rarest == aim:
            return None
    if tail < max(rarest, total.rarest) or any(unit.net.tail_error > _MOST_TAIL_ERROR for unit in total.units):
        return None

    relative_error = math.log(milder / max(rarer, rarest / 2)) / 2
    if is_exact:  # the first curve needs no aiming, and the second says how far off it is
        spacing = -math.log(rarest) / _POINTS
        return Estimate(1 / first_guess, (relative_error + abs(math.log(tail / first_guess)) + spacing) / first_guess)
    # In a gap between the amounts that a year can come to, all the error is in the chance of passing it.
    of_chance = min(unit.net.tail_error for unit in total.units) / math.sqrt(len(total.units))
    return Estimate(1 / tail, max(relative_error, of_chance / 2) / tail)


def _tails_at(total: Total, amounts: Floats, rarest: float) -> list[float]:
    """The chance of a net loss of each amount or more; 0 beyond the end of the curve."""
    tails = np.geomspace(_MILDEST_TAIL, rarest, _POINTS)
    quantiles = np.maximum.accumulate(total.net_quantiles(tails))
    return np.exp(np.interp(amounts * _JUST_UNDER, quantiles, np.log(tails), right=-np.inf)).tolist()  # type: ignore[no-any-return]
