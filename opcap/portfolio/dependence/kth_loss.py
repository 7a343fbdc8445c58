"""A copula between the cells' kth losses of the year. Every loss is simulated, so the cost grows with the rates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opcap.arrays import Floats, Ints
from opcap.portfolio.copulas.base import Copula, Forced
from opcap.portfolio.dependence.base import Dependence, Sampler, Scene, Years
from opcap.portfolio.dependence.counts import counts_at
from opcap.portfolio.tilting import Aim, Push, Stage
from opcap.streams import Streams


class _KthLosses(Sampler):
    """A push forces one of a cell's losses, picked at random, to a tail of odds / rate. So each loss that far out is
    rate / count of a hit, and a cell with no loss that year counts as plain."""

    def __init__(self, scene: Scene, copula: Copula) -> None:
        super().__init__(scene)
        self._copula = copula

    @property
    def held(self) -> float:
        return super().held + 2 * sum(cell.compound.count + 2 for cell in self.scene.cells)

    def stages(self, aim: Aim) -> list[Stage]:
        return [Stage.of(self._large_loss_odds(aim)), Stage.of(aim.ladder * aim.focus, pushed=0.5)]

    def draw(self, streams: Streams, years: int, pushes: Sequence[Push]) -> Years:
        scene, push = self.scene, pushes[0]
        laws = [cell.yearly_laws(streams.rng("rows", cell.name), years) for cell in scene.cells]
        ranks = 1 - streams.rng("counts").random((len(laws), years))
        count_hits = pushes[1].force(ranks)
        counts = np.array([counts_at(frequency, own) for (frequency, _), own in zip(laws, ranks, strict=True)])
        rates = np.maximum([cell.compound.count for cell in scene.cells], 1)
        block = Years(np.zeros(counts.shape), [push.stage.odds @ (counts == 0), count_hits])
        place = np.floor(streams.rng("place").random(years)[push.years] * counts[push.driver, push.years]).astype(int)
        place[counts[push.driver, push.years] == 0] = -1
        days = [self._days(index, own, streams) for index, own in enumerate(counts)]
        first = 0
        while first < counts.max():  # in bands of k, each with only the cells that get that far
            end = max(8, first + first // 2)
            cells = np.flatnonzero(counts.max(axis=1) > first)
            depth = np.clip(counts[cells].max(axis=0), first, end) - first
            starts, year = np.cumsum(depth) - depth, np.repeat(np.arange(years), depth)
            k = first + np.arange(len(year)) - starts[year]
            own = (place >= first) & (place < end)
            driver = push.driver[own]
            forced = Forced(
                starts[push.years[own]] + place[own] - first,
                np.searchsorted(cells, driver),
                push.tail[own] / rates[driver],
            )
            copula = self._copula.restricted(list(cells))
            for cell, positions in zip(
                cells, copula.sample(streams.rng("losses", first), len(cells), len(year), forced), strict=True
            ):
                real = np.flatnonzero(k < counts[cell, year])
                own_year, positions = year[real], positions[real]
                for hits, edge in zip(
                    block.hits[0], copula.position(push.stage.odds[:, cell] / rates[cell]), strict=True
                ):
                    hit = own_year[positions >= edge]
                    np.add.at(hits, hit, rates[cell] / counts[cell, hit])
                index = (np.cumsum(counts[cell]) - counts[cell])[own_year] + k[real]
                when = days[cell][index] if len(days[cell]) else np.zeros(len(real))
                block.add(scene, int(cell), laws[cell][1], own_year, copula.tail(positions), when)
            first = end
        return block

    def _days(self, index: int, counts: Ints, streams: Streams) -> Floats:
        """In order within each year, since the kth loss is the kth in time."""
        if not self.scene.timed or self.scene.floors[index] == np.inf:
            return np.empty(0)
        year = np.repeat(np.arange(len(counts)), counts)
        return np.sort(year + streams.rng("days", self.scene.cells[index].name).random(len(year))) % 1


@dataclass(frozen=True, eq=False)
class KthLoss(Dependence):
    copula: Copula

    NAME = "kth_loss"
    NEEDS = ("copula",)

    def sampler(self, scene: Scene) -> Sampler:
        return _KthLosses(scene, self.copula.restricted(scene.places))
