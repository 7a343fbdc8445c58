"""Simulates the years of some cells under a dependence model and an insurance programme, until an answer is sure."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Generic

import numpy as np

from opcap.aggregate.request import Request
from opcap.aggregate.sampling.rounds import run_blocks, run_until
from opcap.execution import limits
from opcap.messages.errors import CalculationError
from opcap.numeric.arrays import Floats
from opcap.numeric.streams import Streams
from opcap.portfolio.insurance.claims import settle
from opcap.portfolio.insurance.policy import Policy
from opcap.portfolio.simulation.importance import Proposal, ProposalTarget, importance_weights, tuned
from opcap.portfolio.simulation.question import Findings, Question, SimulatedYears, Summary, merged
from opcap.portfolio.simulation.sampler import Sampler

_BLOCK_MEMORY = 2**21  # numbers, which is 16 MB
_LARGEST_BLOCK = 8192  # years: a row of them stays in the processor's cache
_TOLERATED_MEMORY = 8  # times a block's, for the sake of another model's random numbers
_MOST_WORK = 1e10  # a few minutes of one core
_FEWEST_YEARS = 20_000  # a model that cannot afford so many is refused
_PILOT_YEARS, _FEWEST_PILOT_YEARS = 4096, 256
_PILOT_SHARE = 1 / 20  # at most, of the budget
_MOST_PILOTS = 4
_GOOD_PILOT = 0.02  # its effective sample size, as a share of its years
_ROUNDING = 1e-12  # of a gross year: all that full cover leaves, by the order of the additions
_FEWEST_POOLS = 20  # from which an error is measured between blocks


@dataclass(frozen=True, eq=False)
class Plan(Generic[Findings]):
    """All that fixes a run's random numbers. A scenario run to its base's plan differs only by the scenario."""

    proposals: tuple[Proposal, ...]
    block_size: int
    findings: Findings
    blocks: int = 0  # 0 until it has been run


class Simulator:
    def __init__(self, sampler: Sampler, policies: Sequence[Policy], focus: Floats, streams: Streams) -> None:
        """Set up the simulation, or raise a CalculationError if it cannot afford 20,000 years.

        `focus` is 1 for the cells that are asked about, and 0 for those that only share a limit with them.
        """
        self._sampler, self._policies, self._focus, self._streams = sampler, policies, focus, streams
        if sampler.work > _MOST_WORK / _FEWEST_YEARS:
            raise CalculationError(
                "This dependence model or these policies need every loss drawn singly, and there are too many a year. "
                "Use `truncation: above_threshold`, higher deductibles, or the model `annual_loss` or `counts`."
            )
        # Freeing one large array teaches glibc to keep such memory, where it would map and unmap it for every block.
        np.empty(2 * _BLOCK_MEMORY - 2**16)
        self.is_pooled = sampler.pool_size is not None
        self.block_size = int(np.clip(_BLOCK_MEMORY / sampler.memory, 1, sampler.pool_size or _LARGEST_BLOCK))
        self.work = sampler.work
        self.most_years = min(_MOST_WORK / sampler.work, limits.SIMULATED_YEARS)

    @property
    def names(self) -> list[str]:
        """The names of the cells in focus, in the order of the rows of their years."""
        return [cell.name for cell, focus in zip(self._sampler.spec.cells, self._focus, strict=True) if focus]

    @property
    def layout(self) -> Hashable:
        """A key that is equal for simulators which can run each other's plans."""
        cells = tuple((cell.name, cell.draws.count) for cell in self._sampler.spec.cells)
        drivers = tuple(proposal.probabilities.shape[1] for proposal in self.plain_proposals)
        return type(self._sampler).__name__, cells, drivers, self._sampler.layout

    def can_run(self, plan: Plan[Any]) -> bool:
        """Return whether the blocks of a plan with the same layout are small enough for this model."""
        return plan.block_size <= self.block_size * (1 if self.is_pooled else _TOLERATED_MEMORY)

    def plain_years(self, count: int) -> SimulatedYears:
        """Simulate `count` years with no importance sampling, all held in memory."""
        return self._years(self.plain_proposals, count, self._streams)

    def untuned_proposals(self, excesses: Floats, tail: float, forced: float) -> list[Proposal]:
        """Return proposals that need no pilot, and force about this share of the years to be near the tail."""
        proposals = self._sampler.proposals(ProposalTarget(self._focus, excesses, tail))
        return [proposal.untuned_around(tail, forced / math.sqrt(len(proposals))) for proposal in proposals]

    def plan(self, question: Question[Findings, Summary], excesses: Floats, request: Request) -> Plan[Findings]:
        """Tune the proposals in a pilot run, and in further ones while that has seen too few years that matter."""
        proposals = self._sampler.proposals(
            ProposalTarget(self._focus, excesses, request.tail, question.is_of_each_cell)
        )
        count = int(np.clip(_PILOT_SHARE * self.most_years, _FEWEST_PILOT_YEARS, _PILOT_YEARS))
        for attempt in range(_MOST_PILOTS):
            pilot = self._years(proposals, count, self._streams.child("pilot", attempt))
            squares, findings = question.study(pilot)
            proposals = tuned(proposals, pilot.likelihood_ratios, squares)
            terms = np.sqrt(squares) * pilot.weights
            has_seen_enough = terms.sum() ** 2 >= _GOOD_PILOT * count * (terms @ terms)
            if has_seen_enough or not any(len(proposal.shares) for proposal in proposals):
                break
        if not request.simulation.importance_sampling:
            proposals = [proposal.plain for proposal in proposals]
        return Plan(tuple(proposals), self.block_size, findings)

    def run(
        self, question: Question[Findings, Summary], plan: Plan[Findings], request: Request, label: str
    ) -> tuple[Summary, Plan[Findings]]:
        """Run the plan, and return the summary and the plan with its number of blocks.

        It runs the request's fixed years if there are any, else as many blocks as the plan ran before, else until the
        tolerance is met or the budget is spent.
        """
        years = request.simulation.years
        if years and self.is_pooled and not plan.blocks:
            plan = replace(plan, block_size=min(plan.block_size, math.ceil(years / _FEWEST_POOLS)))
        summarise = partial(self._summary, question, plan, years)
        if plan.blocks or years:
            blocks = math.ceil(years / plan.block_size) if years else plan.blocks
            summary = run_blocks(summarise, merged, range(blocks), request.runner, label)
        else:
            first = max(math.ceil(2 * _PILOT_YEARS / plan.block_size), _FEWEST_POOLS if self.is_pooled else 1)
            most = math.ceil(self.most_years / plan.block_size)
            summary, blocks = run_until(summarise, merged, question.growth_needed, first, most, request.runner, label)
        return summary, replace(plan, blocks=blocks)

    def _summary(
        self, question: Question[Findings, Summary], plan: Plan[Findings], years: int | None, index: int
    ) -> Summary:
        size = min(plan.block_size, years - index * plan.block_size) if years else plan.block_size
        return question.summarise(self.block(plan.proposals, size, self._streams.child(index)), plan.findings)

    @cached_property
    def plain_proposals(self) -> list[Proposal]:
        any_target = ProposalTarget(self._focus, np.ones(1), 0.5)
        return [proposal.plain for proposal in self._sampler.proposals(any_target)]

    def _years(self, proposals: Sequence[Proposal], count: int, streams: Streams) -> SimulatedYears:
        starts = range(0, count, self.block_size)
        sizes = [min(self.block_size, count - start) for start in starts]
        return SimulatedYears.joined(
            [self.block(proposals, size, streams.child(start)) for start, size in zip(starts, sizes, strict=True)]
        )

    def block(self, proposals: Sequence[Proposal], years: int, streams: Streams) -> SimulatedYears:
        """Simulate at most `block_size` years from the given streams, and settle their claims."""
        drawn = self._sampler.draw_under(proposals, streams, years)
        ratios = drawn.likelihood_ratios(proposals)
        weights = importance_weights(proposals, ratios)
        in_focus = slice(None) if self._focus.all() else self._focus > 0  # a slice makes no copy
        gross = drawn.gross[in_focus]
        if not self._policies:
            return SimulatedYears(gross, gross, gross[:0], weights, ratios)
        names = [cell.name for cell in self._sampler.spec.cells]
        settlement = settle(self._policies, names, drawn.events, self._focus, years, streams)
        net = gross - settlement.in_focus
        net[net < _ROUNDING * gross] = 0
        return SimulatedYears(gross, net, settlement.by_policy, weights, ratios, self.is_pooled, settlement)
