"""An annual loss that is ready to be read at other levels and at given amounts.

A grid is ready for anything. A simulation at the level says little about much milder or rarer years, so it gets a
further run that is aimed at them. That run has its own random numbers, so asking for them moves no capital.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opcap.aggregate.annual_loss import RAREST_TAIL, AnnualLoss, Restated
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.sampling.histogram import JUST_OVER
from opcap.portfolio.bank import Names
from opcap.portfolio.engine.annual import with_draw_errors, withdrawals_of, year_for
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.results import Detail, GrossAndNet
from opcap.portfolio.engine.simulated import aimed_year

_MILDEST_AIM = 0.5
_MOST_CUT_ATOMS = 4  # deductibles that get a bin of their own, so that a quantile on one is exact
_SURELY_UNDER = 0.9  # of a deductible: a rough quantile under this is under it whatever its error


class ReadingPoints(NamedTuple):
    """The tail probabilities and amounts at which a loss will be read.

    Only `tails` must meet the tolerance. For `amounts` and `rough_tails` the run stops at a limit on its years.
    """

    tails: tuple[float, ...] = ()
    amounts: tuple[float, ...] = ()
    rough_tails: tuple[float, ...] = ()


class _ExactUnder(Restated):
    """A net loss that is simulated, except under the deductible, where it is the gross loss and known exactly.

    A year under the deductible has no claim. A year with a claim keeps at least the deductible.
    """

    def __init__(self, stated: AnnualLoss, sample: AnnualLoss, gross: AnnualLoss, deductible: float) -> None:
        super().__init__(sample, stated)
        self._gross, self._deductible = gross, deductible

    def var(self, tail: float | None = None, tolerance: float | None = None) -> Estimate:
        is_exact = tail and _is_under(self._gross, tail, self._deductible)
        return self._gross.var(tail, tolerance) if is_exact else super().var(tail, tolerance)

    def sf(self, amount: float) -> Estimate:
        return self._gross.sf(amount) if amount < self._deductible else super().sf(amount)


def _is_under(gross: AnnualLoss, tail: float, deductible: float) -> bool:
    return deductible > 0 and gross.quantiles(np.array([tail])).item() < _SURELY_UNDER * deductible


def aimed(calculation: Calculation, names: Names, aims: ReadingPoints) -> GrossAndNet:
    """Return the annual loss of one cell or unit, ready to be read at the aims.

    With no aims, or an exact loss, no further run is made.
    """
    year, route = year_for(calculation, names), calculation.route(names)
    if not any(aims) or route.net.is_exact or year.gross.mean.value == 0:
        return year
    deductible = _lowest_deductible(calculation, names) if route.gross.is_exact else 0.0
    simulated = [year.net] if route.gross.is_exact else year.sides
    guesses = [side.rough_sf(amount) for side in simulated for amount in aims.amounts]
    strict = [tail for tail in aims.tails if not _is_under(year.gross, tail, deductible)]
    loose = [*aims.rough_tails, *guesses, *(tail for tail in aims.tails if tail not in strict)]
    tails, rough_tails = (np.clip(own, RAREST_TAIL, _MILDEST_AIM).tolist() for own in (strict, loose))
    withdrawals = withdrawals_of(calculation, names, Detail.TOTAL)
    atoms = sorted({policy.deductible for policy in calculation.bank.programme.over(names)} - {0})[:_MOST_CUT_ATOMS]
    cuts = [*aims.amounts, *atoms, *(atom / JUST_OVER**2 for atom in atoms)]
    run = aimed_year(calculation, names, withdrawals, tails, rough_tails, cuts)
    run = with_draw_errors(calculation, names, replace(run, gross_shares=year.gross_shares, net_shares=year.net_shares))
    gross = year.gross if route.gross.is_exact else Restated(run.gross, year.gross)
    if year.net is year.gross:
        return replace(year, gross=gross, net=gross)
    without = {
        gone: _ExactUnder(year.without.get(gone, year.net), loss, gross, deductible)
        for gone, loss in run.without.items()
    }
    return replace(year, gross=gross, net=_ExactUnder(year.net, run.net, gross, deductible), without=without)


def _lowest_deductible(calculation: Calculation, names: Names) -> float:
    """Return the lowest deductible over these cells, under which the net loss equals the gross loss.

    It is 0 where a cell has several policies, since together they may leave less than any of their deductibles.
    """
    covers = [calculation.bank.programme.over([name]) for name in names]
    return min((0.0 if len(own) > 1 else own[0].deductible for own in covers if own), default=0.0)
