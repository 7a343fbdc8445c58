"""Groups whose VaRs are added have their bad years together, so they also meet in those years at a shared limit."""

from collections.abc import Sequence

import numpy as np

from opcap.portfolio.dependence.base import Sampler, Scene, Years
from opcap.portfolio.dependence.stock import SIZE, Stock
from opcap.portfolio.tilting import Aim, Push, Stage, weights_of
from opcap.streams import Streams


class AcrossGroups(Sampler):
    """The scene's first cells are one group's, drawn by its own sampler. In each year, every other cell has an annual
    loss of the same rank as that group's total."""

    def __init__(self, scene: Scene, group: Sampler) -> None:
        super().__init__(scene)
        self._group, self._size = group, len(group.scene.cells)
        others = range(self._size, len(scene.cells))
        self._stocks = {j: Stock(scene.cells[j], scene.floors[j], scene.singly) for j in others}

    @property
    def held(self) -> float:
        return super().held + self._group.held

    @property
    def work(self) -> float:
        return super().held + self._group.work + len(self._stocks) * (2 * self.scene.singly + 20)

    @property
    def batch(self) -> int:
        return SIZE

    def stages(self, aim: Aim) -> list[Stage]:
        return self._group.stages(Aim(aim.focus[: self._size], aim.excesses, aim.tail))

    def draw(self, streams: Streams, years: int, pushes: Sequence[Push]) -> Years:
        block, stages = self._group.draw(streams, years, pushes), [push.stage for push in pushes]
        ratios = [stage.ratios(hits) for stage, hits in zip(stages, block.hits, strict=True)]
        order, tails = np.argsort(-block.gross.sum(axis=0)), np.empty(years)
        weights = weights_of(stages, ratios)[order]
        tails[order] = (np.cumsum(weights) - weights / 2) / weights.sum()
        totals = [self.scene.curves[index].quantile(tails) for index in self._stocks]
        for (index, stock), own in zip(self._stocks.items(), totals, strict=True):
            block.events[index] = [stock.events_behind(own, tails, streams.child("stock", stock.cell.name))]
        block.gross = np.vstack([block.gross, *totals])
        return block
