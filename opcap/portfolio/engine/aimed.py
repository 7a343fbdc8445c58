"""An annual loss that is ready to be read at other levels and at given amounts.

A grid is ready for anything. A simulation at the level says little about much milder or rarer years, so its years must
be aimed at those too. The units that make capital get a second run for that, with its own random numbers, so that
asking for more moves no capital. Every other cell is answered at all its depths by the one run of its companions.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from opcap.aggregate.annual_loss import RAREST_TAIL, AnnualLoss, Restated
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.sampling.histogram import JUST_OVER
from opcap.portfolio.bank import Names
from opcap.portfolio.engine.annual import companions, with_draw_errors, withdrawals_of, work_out, year_for
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.means import gross_mean, net_mean
from opcap.portfolio.engine.results import Detail, GrossAndNet
from opcap.portfolio.engine.route import choose_route
from opcap.portfolio.engine.simulated import Reading, at_tails, is_side_figure, simulate
from opcap.portfolio.simulation.simulator import Plan

_FEWEST_TASKS = 3  # runs, from which each is a task
_MILDEST_AIM = 0.5
_MOST_CUT_ATOMS = 4  # deductibles that get a bin of their own, so that a quantile on one is exact
_RARER_AFTER_COVER = 30  # a cell's net loss is also sought at an amount that it passes so much more seldom than gross
_SURELY_UNDER = 0.9  # of a deductible: a rough quantile under this is under it whatever its error


class ReadingPoints(NamedTuple):
    """The tail probabilities and amounts at which a loss will be read.

    Only `tails` must meet the tolerance. For `amounts` and `rough_tails` the run stops at a limit on its years.
    """

    tails: tuple[float, ...] = ()
    amounts: tuple[float, ...] = ()
    rough_tails: tuple[float, ...] = ()


NO_POINTS = ReadingPoints()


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


def each_cell(calculation: Calculation, points: ReadingPoints = NO_POINTS) -> dict[str, GrossAndNet]:
    """Return each cell's own annual loss. Those that are no unit of the bank are ready to be read at the points."""
    bank = calculation.bank
    calculation.memory.margins.prepare(bank.cells, calculation.request, curves=False)
    beside = years_at(calculation, [(name,) for name in bank.by_name if is_side_figure(bank, (name,))], points)
    return {name: beside.get((name,)) or year_for(calculation, (name,)) for name in bank.by_name}


def years_at(calculation: Calculation, subjects: Sequence[Names], points: ReadingPoints) -> dict[Names, GrossAndNet]:
    """Return the annual loss of each of these sets of cells, ready to be read at the points.

    The runs for many of them are made in parallel. A few take their turns, and each shares out its own years.
    """
    memory, found = calculation.memory, dict[Names, GrossAndNet]()
    simulated = [names for names in subjects if not choose_route(calculation.bank, names).net.is_exact]
    todo = [names for names in simulated if any(points) or calculation.key(names) not in memory.annual_losses]
    batches = list(dict.fromkeys(companions(calculation, names) for names in todo))
    if len(batches) >= _FEWEST_TASKS:
        net_mean(calculation, tuple({name: 0 for names in todo for name in names}))  # here, not in every task
        task = partial(_in_a_task, calculation, points)
        for years, known, plans in calculation.request.runner.map(task, batches, "Simulating cells", are_long=True):
            found |= years
            memory.annual_losses |= {calculation.key(names): (Detail.FULL, year) for names, year in known.items()}
            memory.plans = plans | memory.plans
    for names in subjects:
        if names not in found:
            found |= _of_batch(calculation, companions(calculation, names), points)
    return {names: found[names] for names in subjects}


def _in_a_task(
    calculation: Calculation, points: ReadingPoints, batch: Sequence[Names]
) -> tuple[dict[Names, GrossAndNet], dict[Names, GrossAndNet], dict[Hashable, Plan[Any]]]:
    """Return the annual losses at the points and at the level alone, and the plans that were made for them."""
    own = calculation.apart()
    found = _of_batch(own, batch, points)
    plans = {key: plan for key, plan in own.memory.plans.items() if key not in calculation.memory.plans}
    return found, {names: year_for(own, names) for names in batch}, plans


def _of_batch(calculation: Calculation, batch: Sequence[Names], points: ReadingPoints) -> dict[Names, GrossAndNet]:
    aimed = [
        names
        for names in batch
        if any(points) and not calculation.route(names).net.is_exact and gross_mean(calculation, names).value
    ]
    readings = [_reading(calculation, names, points) for names in aimed]
    if aimed and is_side_figure(calculation.bank, aimed[0]):
        runs = work_out(calculation, batch, Detail.FULL, readings)
    else:
        runs = simulate(calculation, readings, "levels")
    years = {names: year_for(calculation, names) for names in batch}
    return years | {
        names: _joined(calculation, names, years[names], run) for names, run in zip(aimed, runs, strict=True)
    }


def _reading(calculation: Calculation, names: Names, points: ReadingPoints) -> Reading:
    """Return what must be simulated for the loss to be read at the points."""
    is_gross_exact, deductible = calculation.route(names).gross.is_exact, _lowest_deductible(calculation, names)
    if is_side_figure(calculation.bank, names):  # whose net loss is not known yet
        gross: AnnualLoss = calculation.margin(names[0])
        guesses = [gross.rough_sf(amount) / rarer for amount in points.amounts for rarer in (1, _RARER_AFTER_COVER)]
    else:
        gross, net = year_for(calculation, names).sides
        guesses = [side.rough_sf(x) for side in ([net] if is_gross_exact else [gross, net]) for x in points.amounts]
    strict = [tail for tail in points.tails if not _is_under(gross, tail, deductible)]
    loose = [*points.rough_tails, *guesses, *(tail for tail in points.tails if tail not in strict)]
    tails, rough_tails = (np.clip(own, RAREST_TAIL, _MILDEST_AIM).tolist() for own in (strict, loose))
    atoms = sorted({policy.deductible for policy in calculation.bank.programme.over(names)} - {0})[:_MOST_CUT_ATOMS]
    cuts = [*points.amounts, *atoms, *(atom / JUST_OVER**2 for atom in atoms)]
    return at_tails(calculation, names, withdrawals_of(calculation, names, Detail.TOTAL), tails, rough_tails, cuts)


def _joined(calculation: Calculation, names: Names, year: GrossAndNet, run: GrossAndNet) -> GrossAndNet:
    """Return the annual loss that has the year's figures at the level, and the run's everywhere else."""
    route, deductible = calculation.route(names), _lowest_deductible(calculation, names)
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

    It is 0 where a cell has several policies, since together they may leave less than any of their deductibles, and
    where the gross loss is itself simulated.
    """
    if not calculation.route(names).gross.is_exact:
        return 0.0
    covers = [calculation.bank.programme.over([name]) for name in names]
    return min((0.0 if len(own) > 1 else own[0].deductible for own in covers if own), default=0.0)
