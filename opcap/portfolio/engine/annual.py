"""The annual loss of a set of cells, by whichever route suits it."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from opcap.aggregate import draw_errors
from opcap.aggregate.annual import Figures
from opcap.portfolio.bank import Names
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.exact import exact_side
from opcap.portfolio.engine.means import net_mean
from opcap.portfolio.engine.results import AnnualResult, Detail, Side, WithoutPolicies
from opcap.portfolio.engine.route import choose_route
from opcap.portfolio.engine.simulated import simulated_loss
from opcap.portfolio.insurance.policy import PolicyNames
from opcap.portfolio.simulation.simulator import Plan

_RARE_YEARS = 8192  # simulated for the shape of a net loss whose VaR is 0
_RAREST_CHANCE = 1e-7  # of any loss, under which that shape is lost to rounding
# Fewer simulated cells take their turns, and each shares out its own years. Under draws one cell may need far the most.
_FEWEST_TASKS, _FEWEST_TASKS_UNDER_DRAWS = 3, 8


def annual_loss(calculation: Calculation, names: Names, detail: Detail = Detail.FULL) -> AnnualResult:
    """`names` is one cell, or one of the bank's units."""
    key, known = calculation.key(names), calculation.memory.annual_losses
    if key not in known or known[key][0] < detail:
        found = _by_route(calculation, names, detail)
        if detail >= Detail.CELLS and any(calculation.bank.by_name[name].draws.VARY for name in names):
            found = _with_draw_errors(calculation, names, found)
        known[key] = detail, found
    return known[key][1]


def each_cell(calculation: Calculation) -> dict[str, AnnualResult]:
    """Every cell on its own. Those that need simulating are worked out side by side."""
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
    return {name: annual_loss(calculation, (name,)) for name in bank.by_name}


def _in_a_task(calculation: Calculation, name: str) -> tuple[AnnualResult, dict[Hashable, Plan[Any]]]:
    """The cell's annual loss, and the plans that were made for it."""
    memory = calculation.memory.branch()
    found = annual_loss(replace(calculation, memory=memory), (name,))
    return found, {key: plan for key, plan in memory.plans.items() if key not in calculation.memory.plans}


def _by_route(calculation: Calculation, names: Names, detail: Detail) -> AnnualResult:
    route, policies = calculation.route(names), calculation.bank.programme.over(names)
    withdrawals = withdrawals_of(calculation, names, detail)
    if not route.gross.is_exact:
        return simulated_loss(calculation, names, withdrawals, detail)
    gross = exact_side(calculation, names, (), detail)
    if not policies:
        return AnnualResult(gross, gross)
    if route.net.is_exact:
        without = {}
        for withdrawn in withdrawals:
            rest = [policy for policy in policies if policy.name not in withdrawn]
            side = exact_side(calculation, names, rest, Detail.TOTAL)
            without[withdrawn] = WithoutPolicies(side.figures.var, side.figures.var_error, side.quantiles)
        return AnnualResult(gross, exact_side(calculation, names, policies, detail), without)
    if _chance_of_loss(calculation, names) <= calculation.request.tail and gross.figures.var == 0:
        return _of_rare_losses(calculation, names, withdrawals, gross)
    return simulated_loss(calculation, names, withdrawals, detail, gross)


def withdrawals_of(calculation: Calculation, names: Names, detail: Detail) -> list[PolicyNames]:
    """The sets of policies that the net VaR is wanted without. Any total needs that of the shared limits."""
    if names not in calculation.bank.units:
        return []
    policies = calculation.bank.programme.over(names)
    shared = [policy.name for policy in policies if policy in calculation.bank.shared_limits]
    singly = [policy.name for policy in policies] if detail == Detail.FULL else shared
    together = [frozenset(shared)] if len(shared) > 1 else []
    return [*(frozenset([name]) for name in singly), *together]


def _of_rare_losses(
    calculation: Calculation, names: Names, withdrawals: list[PolicyNames], gross: Side
) -> AnnualResult:
    """Any loss is rarer than the level, so the net VaR is 0 too. The quantiles beyond come from a run aimed at them,
    or are taken as the gross ones if no run could see so far."""
    mean, tail = net_mean(calculation, names), calculation.request.tail
    figures = replace(
        gross.figures, mean=mean.value, mean_error=mean.error, es=mean.value / tail, es_error=mean.error / tail
    )
    chance = _chance_of_loss(calculation, names)
    if chance < _RAREST_CHANCE:
        return AnnualResult(gross, replace(gross, figures=figures))
    further = calculation.at_tail(chance / 3)
    simulation = replace(further.request.simulation, years=_RARE_YEARS)
    further = replace(further, request=replace(further.request, simulation=simulation))
    beyond = simulated_loss(further, names, withdrawals, Detail.TOTAL)
    net = Side(figures, gross.allocation, beyond.net.quantiles, beyond.net.distribution, beyond.net.rarest)
    return AnnualResult(
        gross, net, {policies: replace(loss, var=0.0, var_error=0.0) for policies, loss in beyond.without.items()}
    )


def _chance_of_loss(calculation: Calculation, names: Names) -> float:
    """In any of these independent cells, a little under it so that rounding cannot put it over the tail."""
    spared = math.prod(1 - calculation.bank.by_name[name].compound.chance_of_loss for name in names)
    return (1 - spared) * (1 - 1e-9)


class _RelativeErrors(NamedTuple):
    var: float
    es: float


def _draw_errors(calculation: Calculation, names: Names, side: Side) -> _RelativeErrors:
    """Each cell's draws are independent, and their relative error counts in proportion to its share of the VaR."""
    margins, shares = [calculation.margin(name) for name in names], side.allocation.shares
    errors = [margin.draw_errors for margin in margins]
    # A cell in which any loss is rarer than the tail has a VaR of 0, and no relative error of its own.
    tail = calculation.request.tail
    rare = [i for i, own in enumerate(margins) if own.part.draws.VARY and 0 < own.part.chance_of_loss <= tail]
    _, of_rare_cells = draw_errors.of_total([margins[i].curve for i in rare], shares[rare], side.quantiles, tail)
    return _RelativeErrors(
        var=math.hypot(np.linalg.norm(shares * [error.var for error in errors]), of_rare_cells),
        es=float(np.linalg.norm(shares * [error.es for error in errors])),
    )


def _with_draw_errors(calculation: Calculation, names: Names, found: AnnualResult) -> AnnualResult:
    of_gross = _draw_errors(calculation, names, found.gross)
    of_net = of_gross if found.net is found.gross else _draw_errors(calculation, names, found.net)
    # The VaR without a policy lies between the two, and is given the larger relative error.
    larger = max(of_gross.var, of_net.var)
    without = {
        policies: replace(loss, var_error=_joined(found.net.figures, loss.var_error, larger * loss.var))
        for policies, loss in found.without.items()
    }
    return AnnualResult(_widened(found.gross, of_gross), _widened(found.net, of_net), without)


def _widened(side: Side, relative: _RelativeErrors) -> Side:
    figures = side.figures
    figures = replace(
        figures,
        var_error=_joined(figures, figures.var_error, relative.var * figures.var),
        es_error=_joined(figures, figures.es_error, relative.es * figures.es),
        is_sampled=True,
    )
    return replace(side, figures=figures)


def _joined(figures: Figures, error: float | None, half_width: float) -> float | None:
    """A bound and a half-width add, and two half-widths add in squares."""
    if error is None:
        return None
    return math.hypot(error, half_width) if figures.is_sampled else error + half_width
