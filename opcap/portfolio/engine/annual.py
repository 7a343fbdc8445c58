"""The annual loss of a set of cells, by whichever route suits it."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from opcap.aggregate.annual_loss import AnnualLoss, Restated
from opcap.aggregate.compound import chance_of_any_loss
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.grid.methods import by_fft
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.portfolio import allocation
from opcap.portfolio.allocation import Allocation
from opcap.portfolio.bank import Names
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.drawn import WithDrawErrors
from opcap.portfolio.engine.means import net_mean
from opcap.portfolio.engine.results import Detail, GrossAndNet
from opcap.portfolio.engine.route import choose_route
from opcap.portfolio.engine.simulated import simulated_year
from opcap.portfolio.insurance.policy import Policy, PolicyNames
from opcap.portfolio.simulation.simulator import Plan

_RARE_YEARS = 8192  # simulated for the shape of a net loss whose VaR is 0
_ROUNDED_DOWN = 1 - 1e-9  # so that rounding cannot put the chance of a loss over the tail
_RAREST_CHANCE = 1e-7  # of any loss, under which that shape is lost to rounding
# Fewer simulated cells take their turns, and each shares out its own years. Under draws one cell may need far the most.
_FEWEST_TASKS, _FEWEST_TASKS_UNDER_DRAWS = 3, 8


def year_for(calculation: Calculation, names: Names, detail: Detail = Detail.FULL) -> GrossAndNet:
    """Return the gross and net annual loss of `names`, which is one cell or one of the bank's units."""
    key, known = calculation.key(names), calculation.memory.annual_losses
    if key not in known or known[key][0] < detail:
        found = _by_route(calculation, names, detail)
        known[key] = detail, with_draw_errors(calculation, names, found) if detail >= Detail.CELLS else found
    return known[key][1]


def each_cell(calculation: Calculation) -> dict[str, GrossAndNet]:
    """Return each cell's own annual loss. Those that need simulating are worked out in parallel."""
    bank, request, memory = calculation.bank, calculation.request, calculation.memory
    memory.margins.prepare(bank.cells, request, curves=False)
    simulated = [
        name
        for name in bank.by_name
        if not choose_route(bank, (name,)).net.is_exact and calculation.key((name,)) not in memory.annual_losses
    ]
    net_mean(calculation, tuple(simulated))  # once, here, rather than in every task
    has_draws = any(bank.by_name[name].draws.VARY for name in simulated)
    if len(simulated) >= (_FEWEST_TASKS_UNDER_DRAWS if has_draws else _FEWEST_TASKS):
        answers = request.runner.map(partial(_in_a_task, calculation), simulated, "Simulating cells", are_long=True)
        for name, (found, plans) in zip(simulated, answers, strict=True):
            memory.annual_losses[calculation.key((name,))] = Detail.FULL, found
            memory.plans = plans | memory.plans
    return {name: year_for(calculation, (name,)) for name in bank.by_name}


def _in_a_task(calculation: Calculation, name: str) -> tuple[GrossAndNet, dict[Hashable, Plan[Any]]]:
    """Return the cell's annual loss, and the plans that were made for it."""
    own = calculation.apart()
    found = year_for(own, (name,))
    return found, {key: plan for key, plan in own.memory.plans.items() if key not in calculation.memory.plans}


def _by_route(calculation: Calculation, names: Names, detail: Detail) -> GrossAndNet:
    route, policies = calculation.route(names), calculation.bank.programme.over(names)
    withdrawals = withdrawals_of(calculation, names, detail)
    if not route.gross.is_exact:
        return simulated_year(calculation, names, withdrawals, detail)
    gross = GrossAndNet.uninsured(*_exact(calculation, names, (), detail))
    if not policies:
        return gross
    if route.net.is_exact:
        net, shares = _exact(calculation, names, policies, detail)
        rests = {gone: [policy for policy in policies if policy.name not in gone] for gone in withdrawals}
        without = {gone: _exact(calculation, names, rest, Detail.TOTAL)[0] for gone, rest in rests.items()}
        return replace(gross, net=net, net_shares=shares, without=without)
    chance = chance_of_any_loss(calculation.bank.by_name[name].compound for name in names)
    if gross.gross.var().value == 0 and chance * _ROUNDED_DOWN <= calculation.request.tail:
        return _of_rare_losses(calculation, names, withdrawals, gross, chance * _ROUNDED_DOWN)
    return simulated_year(calculation, names, withdrawals, detail, gross)


def _exact(
    calculation: Calculation, names: Names, policies: Sequence[Policy], detail: Detail
) -> tuple[AnnualLoss, Allocation]:
    """Return a cell's own loss, or that of independent cells, net of these per-event policies, which may be none."""
    margins, shares = [calculation.margin(name, policies) for name in names], Allocation.equal(len(names))
    if len(names) == 1:
        return calculation.memory.margins.by_method(names[0], margins[0]), shares
    exact = OnGrid(tuple(margin.part for margin in margins), calculation.request)
    if detail >= Detail.CELLS and exact.lattice:
        shares = allocation.from_lattice(exact.parts, exact.lattice, exact.var().value)
    return by_fft(exact), shares


def withdrawals_of(calculation: Calculation, names: Names, detail: Detail) -> list[PolicyNames]:
    """Return the sets of policies that the net VaR is also wanted without. A total always needs the shared limits."""
    if names not in calculation.bank.units:
        return []
    policies = calculation.bank.programme.over(names)
    shared = [policy.name for policy in policies if policy in calculation.bank.shared_limits]
    singly = [policy.name for policy in policies] if detail == Detail.FULL else shared
    together = [frozenset(shared)] if len(shared) > 1 else []
    return [*(frozenset([name]) for name in singly), *together]


def _of_rare_losses(
    calculation: Calculation, names: Names, withdrawals: list[PolicyNames], uninsured: GrossAndNet, chance: float
) -> GrossAndNet:
    """Return the year of cells whose chance of any loss is under the tail, so that the net VaR is 0 too.

    The quantiles beyond come from a run aimed at them, or are the gross ones if a loss is too rare to simulate.
    """
    request, gross, beyond = calculation.request, uninsured.gross, uninsured
    if chance >= _RAREST_CHANCE:
        simulation = replace(request.simulation, years=_RARE_YEARS)
        further = replace(request.for_draws(), level=1 - chance / 3, method="fft", grid=None, simulation=simulation)
        beyond = simulated_year(replace(calculation, request=further), names, withdrawals, Detail.TOTAL)
    mean = net_mean(calculation, names)

    def at_level(curve: AnnualLoss) -> AnnualLoss:
        es = Estimate(mean.value / request.tail, mean.error / request.tail)
        return Restated(curve, gross, es=es, mean=mean)

    without = {policies: at_level(loss) for policies, loss in beyond.without.items()}
    return replace(uninsured, net=at_level(beyond.net), without=without)


def with_draw_errors(calculation: Calculation, names: Names, year: GrossAndNet) -> GrossAndNet:
    """Return the year with the error from the finite number of parameter draws added.

    The loss without a policy lies between gross and net, and is given the larger of their relative errors.
    """
    if not any(calculation.bank.by_name[name].draws.VARY for name in names):
        return year
    margins = [calculation.margin(name) for name in names]
    gross = WithDrawErrors(year.gross, margins, year.gross_shares.shares)
    net = gross if year.net is year.gross else WithDrawErrors(year.net, margins, year.net_shares.shares)
    shares = year.gross_shares if gross.relative_error > net.relative_error else year.net_shares
    without = {policies: WithDrawErrors(loss, margins, shares.shares) for policies, loss in year.without.items()}
    return replace(year, gross=gross, net=net, without=without)
