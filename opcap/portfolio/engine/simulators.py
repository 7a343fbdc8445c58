"""Sets up the simulation of some of a bank's cells, and puts a question to it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from opcap.numeric.arrays import Floats
from opcap.portfolio.bank import Names
from opcap.portfolio.dependence.counts import Independent
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.route import has_exact_marginal
from opcap.portfolio.insurance.policy import Policy
from opcap.portfolio.simulation.across_groups import AcrossGroups
from opcap.portfolio.simulation.importance import ProposalTarget
from opcap.portfolio.simulation.question import Findings, Question, Summary
from opcap.portfolio.simulation.sampler import Sampler, SimulationSpec
from opcap.portfolio.simulation.simulator import Simulator

# A year's single losses are shared out among the cells. With more cells, each one's small losses matter less.
_SINGLE_LOSSES, _FEWEST_SINGLE_LOSSES, _MOST_SINGLE_LOSSES = 256, 4, 16
_HIGHEST_EXCESS = 1.6  # of the ladder of amounts, over what all the cells' bad years would come to together
_RUNGS = 9  # of that ladder, each half the last, and one more for each doubling of the cells


def simulator_for(calculation: Calculation, names: Names, purpose: str, keeps_totals: bool = True) -> Simulator:
    """Return a simulator with these cells in focus.

    Cells that share a limit with them are simulated too, each with its whole group.
    """
    bank = calculation.bank
    policies = bank.programme.over(names)
    cells = bank.in_order(bank.programme.sharing_with(names))
    groups = bank.units_of(cells) if bank.has_groups else [cells]
    if len(groups) == 1:
        sampler = _sampler(calculation, cells, policies, keeps_totals)
    else:
        first, *others = sorted(groups, key=lambda group: names[0] not in group)
        cells = tuple(name for group in (first, *others) for name in group)
        targeted = [
            (_sampler(calculation, group, policies, keeps_totals), _target(calculation, group)) for group in others
        ]
        sampler = AcrossGroups(
            _spec(calculation, cells, policies, keeps_totals),
            _sampler(calculation, first, policies, keeps_totals),
            targeted,
        )
    focus = np.isin(cells, names).astype(float)
    return Simulator(sampler, policies, focus, calculation.request.streams.owned_by(purpose, *names))


def ask(
    calculation: Calculation,
    simulator: Simulator,
    question: Question[Findings, Summary],
    label: str,
    rarest: float | None = None,
) -> tuple[Summary, Findings]:
    """Return the run's summary and its pilot's findings.

    It runs to the plan of the first such question, if that serves, so that the random numbers are the same.
    `rarest` is the furthest tail that it aims at, if not the level's.
    """
    request, plans, names = calculation.request, calculation.memory.plans, tuple(simulator.names)
    key = question.kind, names, request, simulator.layout
    if key in plans and simulator.can_run(plans[key]):
        summary, plan = simulator.run(question, plans[key], request, label)
        if question.is_served_by(summary, plan.findings, has_fixed_years=bool(request.simulation.years)):
            return summary, plan.findings
    rarest = rarest or request.tail
    plan = simulator.plan(question, excess_ladder(calculation, names, rarest), replace(request, level=1 - rarest))
    summary, plan = simulator.run(question, plan, request, label)
    plans.setdefault(key, plan)
    return summary, plan.findings


def _sampler(calculation: Calculation, names: Names, policies: Sequence[Policy], keeps_totals: bool) -> Sampler:
    """Return the dependence model's sampler, or the independent one for a single cell whose law it leaves alone."""
    stands_alone = len(names) == 1 and has_exact_marginal(calculation.bank, names[0])
    model = Independent() if stands_alone else calculation.bank.dependence
    return model.sampler(_spec(calculation, names, policies, keeps_totals))


def _spec(calculation: Calculation, names: Names, policies: Sequence[Policy], keeps_totals: bool) -> SimulationSpec:
    bank = calculation.bank
    share = int(np.clip(_SINGLE_LOSSES // len(bank.cells), _FEWEST_SINGLE_LOSSES, _MOST_SINGLE_LOSSES))
    return SimulationSpec(
        cells=tuple(bank.by_name[name] for name in names),
        places=tuple(bank.coordinates[name] for name in names),
        curves=tuple(calculation.margin(name).curve for name in names),
        deductibles=tuple(min((p.deductible for p in policies if name in p.cells), default=np.inf) for name in names),
        single_losses=calculation.request.simulation.single_losses or share,
        is_timed=any(policy.depends_on_dates for policy in policies),
        keeps_totals=keeps_totals,
    )


def _target(calculation: Calculation, names: Names) -> ProposalTarget:
    return ProposalTarget(
        np.ones(len(names)), excess_ladder(calculation, names, calculation.request.tail), calculation.request.tail
    )


def excess_ladder(calculation: Calculation, names: Names, tail: float) -> Floats:
    """Return amounts over the median year, each half the last, from a bad year in every cell down to a mild one."""
    curves = [calculation.margin(name).curve for name in names]
    tails = np.array([0.5, tail / np.sqrt(len(names))])
    together = sum(float(bad - ordinary) for ordinary, bad in (curve.quantile(tails) for curve in curves))
    if together == 0:  # losses are rarer than the level, so the scale comes from the far end of the tables
        together = max(float(curve.amounts[-1]) for curve in curves) / 8
    return _HIGHEST_EXCESS * together * 0.5 ** np.arange(_RUNGS + len(names).bit_length())
