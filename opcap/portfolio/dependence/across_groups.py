"""Groups whose VaRs are added have their bad years together, so they also meet in those years at a shared limit."""

from collections.abc import Sequence

import numpy as np

from opcap.arrays import Floats, Ints
from opcap.portfolio.dependence.base import Sampler, Scene, Years
from opcap.portfolio.dependence.stock import SIZE
from opcap.portfolio.tilting import Aim, Push, Stage, weights_of
from opcap.streams import Streams


class AcrossGroups(Sampler):
    """The scene's cells are one group's and then the others'. Each group is drawn by its own sampler, and each year of
    the first is joined by every other's year of the same rank."""

    def __init__(self, scene: Scene, first: Sampler, others: Sequence[tuple[Sampler, Aim]]) -> None:
        super().__init__(scene)
        self._first, self._others = first, [(sampler, sampler.stages(aim)) for sampler, aim in others]

    @property
    def held(self) -> float:
        return self._first.held + sum(sampler.held for sampler, _ in self._others)

    @property
    def work(self) -> float:
        return self._first.work + sum(sampler.work for sampler, _ in self._others)

    @property
    def batch(self) -> int:
        return SIZE

    def stages(self, aim: Aim) -> list[Stage]:
        return self._first.stages(Aim(aim.focus[: len(self._first.scene.cells)], aim.excesses, aim.tail))

    def draw(self, streams: Streams, years: int, pushes: Sequence[Push]) -> Years:
        block, tails = self._first.draw(streams, years, pushes), np.empty(years)
        order, beyond = _ranked(block, pushes)
        tails[order] = beyond - np.diff(beyond, prepend=0) / 2
        for number, (sampler, stages) in enumerate(self._others):
            own, size = streams.child("group", number), max(years, SIZE // 4)
            pushed = [stage.push(own.rng("push", index), size) for index, stage in enumerate(stages)]
            other = sampler.draw(own, size, pushed)
            order, beyond = _ranked(other, pushed)
            picked = order[np.searchsorted(beyond[:-1], tails)]
            for cell, events in other.events.items():
                block.events[len(block.gross) + cell] = [part.of_years(picked, size) for part in events]
            block.gross = np.vstack([block.gross, other.gross[:, picked]])
        return block


def _ranked(block: Years, pushes: Sequence[Push]) -> tuple[Ints, Floats]:
    """The years from the worst down, and for each the chance of one as bad."""
    stages, order = [push.stage for push in pushes], np.argsort(-block.gross.sum(axis=0))
    weights = weights_of(stages, [stage.ratios(hits) for stage, hits in zip(stages, block.hits, strict=True)])
    return order, np.cumsum(weights[order]) / weights.sum()
