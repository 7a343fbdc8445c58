"""The annual loss of any set of a bank's cells, gross and net, by FFT where that is possible and by simulation if not.

A cell, a group and the whole bank are all such sets. Answers are remembered by what they depend on, so a scenario
recomputes only what it touches, and simulations keep their first plan, so a scenario sees the same random numbers.
"""

import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from opcap.aggregate.annual import Compound, Figures
from opcap.aggregate.curve import Curve
from opcap.aggregate.lattice import Lattice
from opcap.aggregate.monte_carlo import simulation_notices
from opcap.aggregate.on_grid import by_fft
from opcap.aggregate.request import Request
from opcap.aggregate.tally import Tally
from opcap.arrays import Floats
from opcap.portfolio import allocation
from opcap.portfolio.allocation import WHOLE, Allocation
from opcap.portfolio.bank import Bank
from opcap.portfolio.dependence.across_groups import AcrossGroups
from opcap.portfolio.dependence.base import Sampler, Scene
from opcap.portfolio.dependence.counts import Independent
from opcap.portfolio.insurance.per_event import retained_share
from opcap.portfolio.insurance.policy import Policy
from opcap.portfolio.margins import Margin, Margins
from opcap.portfolio.questions import BadYears, Detail, Payments
from opcap.portfolio.simulation import Plan, Question, Simulator, Summary
from opcap.portfolio.tilting import Aim

Names = tuple[str, ...]
_RAREST = 400  # times rarer than the level: as far as the tables reach


@dataclass(frozen=True, eq=False)
class Side:
    """A set of cells' annual loss, before or after insurance."""

    figures: Figures
    allocation: Allocation
    quantiles: Callable[[Floats], Floats]  # at any tail probabilities; worked out only when called
    rarest: float  # the smallest tail for which `quantiles` can be trusted
    years: int = 0  # simulated


@dataclass(frozen=True, eq=False)
class Annual:
    gross: Side
    net: Side
    without: Mapping[str, float] = field(default_factory=dict)  # the net VaR with each policy taken away


class Engine:
    def __init__(self) -> None:
        self.margins = Margins()
        self._answers: dict[Hashable, Any] = {}
        self._plans: dict[Hashable, Plan] = {}

    def annual(self, bank: Bank, names: Names, request: Request, detail: Detail = Detail.FULL) -> Annual:
        key = self._key(bank, names, request)
        if key not in self._answers or self._answers[key][0] < detail:
            self._answers[key] = detail, self._annual(bank, names, bank.programme.over(names), request, detail)
        answer: Annual = self._answers[key][1]
        return answer

    def _key(self, bank: Bank, names: Names, request: Request) -> Hashable:
        cells = tuple(bank.by_name[name] for name in sorted(bank.bearing_on(names)))
        alone = len(cells) == 1 and not bank.dependence.changes(cells[0])
        return names, cells, bank.programme.over(names), request, None if alone else (bank.dependence, bank.groups)

    def each_cell(self, bank: Bank, request: Request) -> dict[str, Annual]:
        """Every cell on its own. Those that need simulating are worked out side by side."""
        self.margins.prepare(bank.cells, request, curves=False)
        slow = [
            cell.name
            for cell in bank.cells
            if self._key(bank, (cell.name,), request) not in self._answers
            and (bank.dependence.changes(cell) or not bank.programme.is_per_event(cell.name))
        ]
        for name in slow:
            self.net_mean(bank, name, request)  # once, here, rather than in every task
        if len(slow) > 2:
            task = partial(_alone, self, bank, request)
            for name, (annual, plans) in zip(slow, request.runner.map(task, slow, "Simulating cells"), strict=True):
                self._answers[self._key(bank, (name,), request)] = Detail.FULL, annual
                self._plans = plans | self._plans
        return {name: self.annual(bank, (name,), request) for name in bank.by_name}

    def branch(self) -> "Engine":
        """An engine that knows all that this one does, and keeps to itself what it learns."""
        branch = Engine()
        branch.margins = Margins(dict(self.margins.known))
        branch._answers, branch._plans = dict(self._answers), dict(self._plans)
        return branch

    def is_exact(self, bank: Bank, names: Names, request: Request) -> bool:
        """Whether the gross loss of these cells together needs no joint simulation."""
        if len(names) == 1:
            return not bank.dependence.changes(bank.by_name[names[0]])
        return isinstance(bank.dependence, Independent) and request.method != "mc"

    def _annual(
        self, bank: Bank, names: Names, policies: tuple[Policy, ...], request: Request, detail: Detail
    ) -> Annual:
        if not self.is_exact(bank, names, request):
            return self._simulated(bank, names, policies, request, detail)[0]
        gross = self._exact(bank, names, (), request, detail)
        if not policies:
            return Annual(gross, gross)
        if all(bank.programme.is_per_event(name) for name in names) and request.method != "mc":
            others = {
                p.name: tuple(other for other in policies if other is not p) for p in policies if detail == Detail.FULL
            }
            without = {
                name: self._exact(bank, names, rest, request, Detail.TOTAL).figures.var for name, rest in others.items()
            }
            return Annual(gross, self._exact(bank, names, policies, request, detail), without)
        if gross.figures.var == 0:
            mean = sum(self.net_mean(bank, name, request) for name in names)
            return Annual(gross, replace(gross, figures=replace(gross.figures, mean=mean, es=mean / request.tail)))
        simulated, overlap = self._simulated(bank, names, policies, request, detail)
        # Where the same years decide gross and net, the gross figure's known error is the net one's too, and comes off.
        sampled, net = simulated.gross.figures, simulated.net.figures
        ratio = gross.figures.var / sampled.var if overlap > 0.5 and sampled.var > 0 else 1.0
        error = net.var_error
        if ratio != 1:  # net then has the exact figure's own error too, which an approximation does not know
            share, known = net.var / sampled.var, gross.figures.var_error
            error = None if known is None else max(error or 0, (sampled.var_error or 0) * share) + known * share
        net = replace(
            net, var=min(net.var * ratio, gross.figures.var), var_error=error, es=min(net.es, gross.figures.es)
        )
        without = {name: min(var * ratio, gross.figures.var) for name, var in simulated.without.items()}
        return Annual(gross, replace(simulated.net, figures=net), without)

    def margin(self, bank: Bank, name: str, policies: Sequence[Policy], request: Request) -> Margin:
        return self.margins.of(bank.by_name[name], request, tuple(p for p in policies if name in p.cells))

    def _exact(self, bank: Bank, names: Names, policies: tuple[Policy, ...], request: Request, detail: Detail) -> Side:
        margins = [self.margin(bank, name, policies, request) for name in names]
        if len(margins) == 1:
            return Side(margins[0].figures, WHOLE, partial(_margin_quantiles, margins[0]), request.tail / _RAREST)
        parts = tuple(margin.part for margin in margins)
        if any(part.weights is not None for part in parts):
            request = replace(request, tolerance=max(request.tolerance, request.simulation.tolerance / 10))
        figures, lattice = by_fft(parts, request)
        shares = Allocation.of(np.ones(len(parts)))
        if lattice and detail >= Detail.CELLS:
            shares = allocation.from_lattice(parts, lattice, lattice.quantile(request.tail))
        return Side(figures, shares, partial(_sum_quantiles, parts, lattice, request.tail), request.tail / _RAREST)

    def simulator(
        self, bank: Bank, names: Names, policies: Sequence[Policy], request: Request, purpose: str
    ) -> Simulator:
        involved = sorted(bank.programme.sharing_with(names) if policies else names, key=bank.places.__getitem__)
        within, others = involved, []
        if bank.has_groups and (home := next((unit for unit in bank.units if set(names) <= set(unit)), None)):
            others = [unit for unit in bank.units if unit != home and not set(unit).isdisjoint(involved)]
            within = list(home) if others else involved
        sampler, cells = self._sampler(bank, within, policies, request), [*within, *itertools.chain(*others)]
        if others:
            aims = [Aim(np.ones(len(unit)), self._excesses(bank, unit, request), request.tail) for unit in others]
            rivals = [
                (self._sampler(bank, unit, policies, request), aim) for unit, aim in zip(others, aims, strict=True)
            ]
            sampler = AcrossGroups(self._scene(bank, cells, policies, request), sampler, rivals)
        return Simulator(sampler, policies, np.isin(cells, names).astype(float), request.streams.child(purpose, *names))

    def _sampler(self, bank: Bank, names: Sequence[str], policies: Sequence[Policy], request: Request) -> Sampler:
        # A cell on its own has its events drawn directly, whatever ties it to the others.
        alone = len(names) == 1 and not bank.dependence.changes(bank.by_name[names[0]])
        return (Independent() if alone else bank.dependence).sampler(self._scene(bank, names, policies, request))

    def _scene(self, bank: Bank, names: Sequence[str], policies: Sequence[Policy], request: Request) -> Scene:
        cells = tuple(bank.by_name[name] for name in names)
        return Scene(
            cells,
            tuple(bank.places[name] for name in names),
            tuple(self.margins.of(cell, request).curve for cell in cells),
            tuple(min((p.deductible for p in policies if name in p.cells), default=np.inf) for name in names),
            request.simulation.single_losses or int(np.clip(256 // len(bank.cells), 4, 16)),
            timed=any(policy.is_aggregate or policy.expiry < 1 for policy in policies),
        )

    def _ask(
        self, bank: Bank, names: Names, policies: Sequence[Policy], request: Request, question: Question, label: str
    ) -> tuple[Summary, Plan]:
        simulator = self.simulator(bank, names, policies, request, type(question).__name__)
        key = type(question).__name__, names, request, simulator.layout
        if key in self._plans and simulator.can_run(self._plans[key]):
            summary, plan = simulator.run(question, self._plans[key], request, label)
            if question.suits(summary, plan.marks, bool(request.simulation.years)):
                return summary, plan
        plan = simulator.plan(question, self._excesses(bank, names, request), request)
        summary, plan = simulator.run(question, plan, request, label)
        self._plans.setdefault(key, plan)
        return summary, plan

    def _excesses(self, bank: Bank, names: Names, request: Request) -> Floats:
        """A ladder of amounts over an ordinary year, from a bad year for every cell at once down to a mild one."""
        margins = [self.margins.of(bank.by_name[name], request) for name in names]
        tails = np.array([0.5, request.tail / len(names) ** 0.5])
        top = sum(float(np.diff(margin.curve.quantile(tails))[0]) for margin in margins)
        top = top or max(float(margin.curve.amounts[-1]) for margin in margins) / 8
        return 0.8 * top * 2.0 ** -np.arange(-1, 8 + len(names).bit_length())

    def payments(self, bank: Bank, names: Names, request: Request) -> tuple[tuple[Policy, ...], Summary, Floats]:
        """The policies over these cells, the simulation of what they pay, and each cell's net mean."""
        policies, cells = bank.programme.over(names), tuple(bank.by_name[name] for name in names)
        key = "payments", self._key(bank, names, request)
        if key not in self._answers:
            retained = np.array([retained_share(bank.programme.over([name])) for name in names])
            for index, severity in enumerate(cell.compound.severity for cell in cells):
                if retained[index] < 1 and np.all(severity.moment(2) < 4 * severity.mean**2):
                    retained[index] = 1  # with so light a tail, the recoveries themselves are steadier to average
            question = Payments(request.simulation.tolerance / 2, retained)
            summary, _ = self._ask(bank, names, policies, request, question, "Simulating recoveries")
            kept = [
                share * bank.dependence.mean(cell) if share else 0.0
                for share, cell in zip(retained, cells, strict=True)
            ]
            self._answers[key] = policies, summary, np.maximum(kept + summary.means[len(policies) :], 0)
        answer: tuple[tuple[Policy, ...], Summary, Floats] = self._answers[key]
        return answer

    def net_mean(self, bank: Bank, name: str, request: Request) -> float:
        cell, policies = bank.by_name[name], bank.programme.over([name])
        if not policies:
            return bank.dependence.mean(cell)
        if bank.programme.is_per_event(name) and not bank.dependence.changes(cell):
            return self.margin(bank, name, policies, request).part.mean
        linked = bank.linked_by_policies(name)
        return float(self.payments(bank, linked, request)[2][linked.index(name)])

    def _simulated(
        self, bank: Bank, names: Names, policies: tuple[Policy, ...], request: Request, detail: Detail
    ) -> tuple[Annual, float]:
        """Also how far the bad gross years are the bad net ones."""
        cover = np.array([bank.programme.limited_cover(name) for name in names])
        question = BadYears(request.tail, request.simulation.tolerance, detail, cover)
        summary, plan = self._ask(bank, names, policies, request, question, "Simulating")
        cells = [bank.by_name[name] for name in names]
        means = np.array([bank.dependence.mean(cell) for cell in cells])
        # No sample holds enough of the far tail. Each cell's share of it is known exactly, so the shortage is added.
        unseen, points = np.zeros((2, len(cells))), question.far_points(plan.marks)
        for index, cell in enumerate(cells):
            if detail >= Detail.CELLS and means[index] < np.inf and not bank.dependence.changes(cell):
                curve = self.margins.of(cell, request).curve
                for side in range(1 + bool(policies)):
                    unseen[side, index] = curve.stop_loss(points[side, index]) - summary.means[side, index]
        gross = _side(summary.tallies[0:2], float(means.sum()), unseen[0], request)
        if not policies:
            return Annual(gross, gross), 1.0
        retained = np.array([retained_share(bank.programme.over([name])) for name in names])
        mean = np.inf if np.any(np.isinf(means) & (retained > 0)) else np.nan
        if detail == Detail.FULL:
            mean = sum(self.net_mean(bank, name, request) for name in names)
        net = _side(summary.tallies[2:4], mean, retained * unseen[1], request)
        without = {p.name: float(t.quantile(request.tail)) for p, t in zip(policies, summary.tallies[4:], strict=False)}
        return Annual(gross, net, without), plan.marks[2]


def _alone(engine: Engine, bank: Bank, request: Request, name: str) -> tuple[Annual, dict[Hashable, Plan]]:
    branch = engine.branch()
    annual = branch.annual(bank, (name,), request)
    return annual, {key: plan for key, plan in branch._plans.items() if key not in engine._plans}


def _side(tallies: Sequence[Tally], mean: float, unseen: Floats, request: Request) -> Side:
    total, by_cell = tallies
    var = float(total.quantile(request.tail))
    es = np.inf if mean == np.inf else var + max(total.stop_loss(var) + unseen.sum(), 0) / request.tail
    figures = Figures(var, total.half_width(request.tail), es, mean, "mc", simulation_notices(total, request))
    shares = Allocation.of(np.ones(len(unseen)))
    if len(by_cell.sums) > 3:
        shares = allocation.from_tally(by_cell, var, None if mean == np.inf else unseen)
    rarer = request.tail / np.geomspace(1, _RAREST, 14)
    rarest = min(itertools.takewhile(lambda tail: total.tail_years(tail) >= 20, rarer), default=request.tail)
    return Side(figures, shares, total.quantile, float(rarest), total.years)


def _margin_quantiles(margin: Margin, tails: Floats) -> Floats:
    return margin.curve.quantile(tails)


def _sum_quantiles(parts: tuple[Compound, ...], lattice: Lattice | None, tail: float, tails: Floats) -> Floats:
    return Curve.of(parts, lattice, tail).quantile(tails)
