"""Simulates the years of some cells under a dependence model and an insurance programme, until an answer is sure."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from opcap import limits
from opcap.aggregate.request import Request
from opcap.aggregate.rounds import run_blocks, run_until
from opcap.aggregate.tally import Tally
from opcap.arrays import Floats
from opcap.errors import CalculationError
from opcap.portfolio import tilting
from opcap.portfolio.dependence.base import Sampler
from opcap.portfolio.insurance.claims import Settlement, settle
from opcap.portfolio.insurance.policy import Policy
from opcap.portfolio.tilting import Aim, Stage
from opcap.streams import Streams

_HELD = 2**21  # numbers that one block keeps in memory
_MOST_WORK = 1e10  # a few minutes of one core
_PILOT, _MOST_PILOTS = 4096, 4
_BATCHES = 20  # the fewest from which an error is taken, where the years of a block depend on each other


@dataclass(frozen=True, eq=False)
class Block:
    """Simulated years of the cells in focus. Arrays have a column for each year."""

    gross: Floats  # a row for each cell
    settlement: Settlement | None
    net: Floats
    weights: Floats
    ratios: list[Floats]
    is_batch: bool = False  # its net years depend on each other


@dataclass(frozen=True, eq=False)
class Summary:
    """What is kept of any number of years."""

    tallies: tuple[Tally, ...]
    sums: Floats

    @classmethod
    def merged(cls, parts: Sequence["Summary"]) -> "Summary":
        tallies = tuple(Tally.merged(own) for own in zip(*(part.tallies for part in parts), strict=True))
        return cls(tallies, np.sum([part.sums for part in parts], axis=0))

    @property
    def means(self) -> Floats:
        return self.sums / self.tallies[0].years


@dataclass(frozen=True, eq=False)
class Plan:
    """All that fixes a run's random numbers. A scenario run to its base's plan differs only by the scenario."""

    stages: tuple[Stage, ...]
    size: int  # years in a block
    marks: tuple[float, ...]  # what the question learned from the pilot
    blocks: int = 0  # 0 until it has been run


class Question:
    """What a simulation is to find out."""

    def importance(self, pilot: Block) -> tuple[Floats, tuple[float, ...]]:
        """The square of the quantity whose mean matters, in each of the pilot's years, and marks to remember."""
        raise NotImplementedError

    def summarise(self, block: Block, marks: tuple[float, ...]) -> Summary:
        raise NotImplementedError

    def suits(self, summary: Summary, marks: tuple[float, ...], fixed: bool) -> bool:
        """Whether a run to another model's plan is good enough. With `fixed` years, any error is."""
        return fixed or self.lacking(summary) < 2

    def lacking(self, summary: Summary) -> float:
        """By what factor the years must still grow."""
        raise NotImplementedError


class Simulator:
    def __init__(self, sampler: Sampler, policies: Sequence[Policy], focus: Floats, streams: Streams) -> None:
        """`focus` is 1 for the cells that are asked about, and 0 for those that only share a limit with them."""
        self._sampler, self._policies, self._focus, self._streams = sampler, policies, focus, streams
        held = sampler.held
        if sampler.work > _MOST_WORK / 20_000:
            raise CalculationError(
                "This dependence model or these policies need every loss drawn singly, and there are too many a year. "
                "Use `truncation: above_threshold`, higher deductibles, or the model `annual_loss` or `counts`."
            )
        # Freeing one large array teaches glibc to keep such memory, where it would map and unmap it for every block.
        np.empty(2 * _HELD - 2**16)
        self.size = int(np.clip(_HELD / held, 1, sampler.batch or 8192))
        self.most_years = min(_MOST_WORK / sampler.work, limits.SIMULATED_YEARS)

    @property
    def layout(self) -> Hashable:
        """Simulators with equal layouts can run each other's plans."""
        cells = tuple((cell.name, cell.weights is None or len(cell.weights)) for cell in self._sampler.scene.cells)
        shapes = tuple(stage.odds.shape[1] for stage in self.plain_stages())
        return type(self._sampler).__name__, cells, shapes

    def can_run(self, plan: Plan) -> bool:
        """A plan of the same layout, if its blocks are small enough for this model."""
        return plan.size <= (self.size if self._sampler.batch else 8 * self.size)

    def block(self, stages: Sequence[Stage], years: int, *key: str | int) -> Block:
        streams = self._streams.child(*key)
        pushes = [stage.push(streams.rng("push", index), years) for index, stage in enumerate(stages)]
        drawn = self._sampler.draw(streams, years, pushes)
        ratios = [stage.ratios(hits) for stage, hits in zip(stages, drawn.hits, strict=True)]
        own = slice(None) if self._focus.all() else self._focus > 0
        gross, settlement = drawn.gross[own], None
        net = gross
        if self._policies:
            names = [cell.name for cell in self._sampler.scene.cells]
            settlement = settle(self._policies, names, drawn.events, self._focus, years, streams)
            net = np.maximum(gross - settlement.by_cell[own], 0)
        return Block(
            gross, settlement, net, tilting.weights_of(stages, ratios), ratios, self._sampler.batch is not None
        )

    def plain_stages(self) -> list[Stage]:
        return tilting.plain(self._sampler.stages(Aim(self._focus, np.ones(1), 0.5)))

    def years(self, stages: Sequence[Stage], count: int, *key: str | int) -> Block:
        """Any number of years, all in memory."""
        blocks = [
            self.block(stages, min(self.size, count - start), *key, start) for start in range(0, count, self.size)
        ]
        if len(blocks) == 1:
            return blocks[0]
        paid = [block.settlement for block in blocks if block.settlement]
        fields = ("by_cell", "by_policy", "marginal", "exhausted")
        return Block(
            np.hstack([block.gross for block in blocks]),
            Settlement(*(np.hstack([getattr(own, name) for own in paid]) for name in fields)) if paid else None,
            np.hstack([block.net for block in blocks]),
            np.hstack([block.weights for block in blocks]),
            [np.hstack(own) for own in zip(*(block.ratios for block in blocks), strict=True)],
        )

    def plan(self, question: Question, excesses: Floats, request: Request) -> Plan:
        """Finds the tilt in a pilot run, and in further ones while that has seen too few of the years that matter."""
        stages = self._sampler.stages(Aim(self._focus, excesses, request.tail))
        count = int(min(_PILOT, max(self.most_years / 20, 256)))
        for attempt in range(_MOST_PILOTS):
            pilot = self.years(stages, count, "pilot", attempt)
            importance, marks = question.importance(pilot)
            stages, worth = tilting.tuned(stages, pilot.ratios, importance), np.sqrt(importance) * pilot.weights
            if worth.sum() ** 2 >= 0.02 * count * (worth @ worth) or not any(len(own.shares) for own in stages):
                break
        return Plan(
            tuple(stages if request.simulation.importance_sampling else tilting.plain(stages)), self.size, marks
        )

    def run(self, question: Question, plan: Plan, request: Request, label: str) -> tuple[Summary, Plan]:
        """For as many blocks as the plan has been run before, or else as many as the request asks or needs."""
        years = request.simulation.years
        if years and self._sampler.batch and not plan.blocks:
            plan = replace(plan, size=min(plan.size, math.ceil(years / _BATCHES)))
        block: Callable[[int], Summary] = partial(self._summary, question, plan, years)
        if plan.blocks or years:
            blocks = math.ceil(years / plan.size) if years else plan.blocks
            summary = run_blocks(block, Summary.merged, range(blocks), request.runner, label)
        else:
            first, most = math.ceil(2 * _PILOT / plan.size), math.ceil(self.most_years / plan.size)
            first = max(first, _BATCHES if self._sampler.batch else 1)
            summary, blocks = run_until(block, Summary.merged, question.lacking, first, most, request.runner, label)
        return summary, replace(plan, blocks=blocks)

    def _summary(self, question: Question, plan: Plan, years: int | None, index: int) -> Summary:
        size = min(plan.size, years - index * plan.size) if years else plan.size
        return question.summarise(self.block(plan.stages, size, index), plan.marks)
