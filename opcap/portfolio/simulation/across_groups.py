"""Groups whose VaRs are added have their bad years together, so they also meet in those years at a shared limit."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from opcap.numeric.arrays import Floats, Ints
from opcap.numeric.streams import Streams
from opcap.portfolio.simulation.importance import Forcing, Proposal, ProposalTarget, importance_weights
from opcap.portfolio.simulation.pool import POOL_SIZE, SMALLEST_POOL
from opcap.portfolio.simulation.sampler import DrawnYears, Sampler, SimulationSpec


class AcrossGroups(Sampler):
    """A sampler that makes the totals of several groups comonotone.

    The spec's cells are one group's and then the others'. Each group is drawn by its own sampler, and each year of the
    first is joined by every other's year of the same rank, from a pool.
    """

    def __init__(self, spec: SimulationSpec, first: Sampler, others: Sequence[tuple[Sampler, ProposalTarget]]) -> None:
        super().__init__(spec)
        self._first = first
        self._others = [(sampler, sampler.proposals(target)) for sampler, target in others]

    @property
    def layout(self) -> Hashable:
        return self._first.layout

    @property
    def memory(self) -> float:
        return self._first.memory + sum(sampler.memory for sampler, _ in self._others)

    @property
    def work(self) -> float:
        return self._first.work + sum(sampler.work for sampler, _ in self._others)

    @property
    def pool_size(self) -> int:
        return POOL_SIZE

    def proposals(self, target: ProposalTarget) -> list[Proposal]:
        return self._first.proposals(replace(target, focus=target.focus[: len(self._first.spec.cells)]))

    def draw(self, streams: Streams, years: int, forcings: Sequence[Forcing]) -> DrawnYears:
        block = self._first.draw(streams, years, forcings)
        order, exceedance = _ranked(block, [forcing.proposal for forcing in forcings], streams.rng("ranks of ties"))
        # A year stands for a stretch of ranks as long as its weight. Any one point of it would favour some ranks.
        stretches = np.diff(exceedance, prepend=0)
        tails = np.empty(years)
        tails[order] = exceedance - stretches * streams.rng("ranks in stretches").random(years)
        size = max(years, SMALLEST_POOL)
        for number, (sampler, proposals) in enumerate(self._others):
            group_streams = streams.child("group", number)
            pool = sampler.draw_under(proposals, group_streams, size)
            order, exceedance = _ranked(pool, proposals, group_streams.rng("ranks of ties"))
            picked = order[np.searchsorted(exceedance[:-1], tails)]
            for cell, events in pool.events.items():
                block.events[len(block.gross) + cell] = [part.of_years(picked, size) for part in events]
            block.gross = np.vstack([block.gross, pool.gross[:, picked]])
        return block


def _ranked(block: DrawnYears, proposals: Sequence[Proposal], rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Return the order of the years from the worst down, and for each the chance of a year at least as bad."""
    totals = block.gross.sum(axis=0)
    shuffled = rng.permutation(len(totals))
    order = shuffled[np.argsort(-totals[shuffled])]
    weights = importance_weights(proposals, block.likelihood_ratios(proposals))
    return order, np.cumsum(weights[order]) / weights.sum()
