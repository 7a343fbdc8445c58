"""A copula between the cells' kth waiting times. Every arrival is simulated, so the cost grows with the rates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from opcap.arrays import Floats
from opcap.portfolio.copulas.base import Copula
from opcap.portfolio.dependence.base import Dependence, Sampler, Scene, Years
from opcap.portfolio.dependence.counts import Conditions, CountSampler
from opcap.portfolio.tilting import Push
from opcap.streams import Streams


class _Arrivals(CountSampler):
    @property
    def held(self) -> float:
        return super().held + 2 * sum(cell.compound.count + 4 for cell in self.scene.cells)

    def _drivers(self, focus: Floats) -> Floats:
        return 0 * focus

    def _conditions(self, streams: Streams, block: Years, pushes: Sequence[Push]) -> Iterator[Conditions]:
        size, years = block.gross.shape
        laws = [self._laws(index, streams, years) for index in range(size)]
        rates = np.array([np.ravel(frequency.mean) * np.ones(years) for frequency, _ in laws])
        clock, counts = np.zeros((size, years)), np.zeros((size, years), dtype=np.int64)  # the year ends at the rate
        found: list[list[Floats]] = [[np.empty(0)] for _ in laws]
        done = 0
        while (running := clock < rates).any():
            cells, active = np.flatnonzero(running.any(axis=1)), np.flatnonzero(running.any(axis=0))
            width = max(8, done // 4)
            copula = self._copula.restricted(list(cells))
            waits = -np.log(copula.tail(copula.sample(streams.rng("waits", done), len(cells), width * len(active))))
            for cell, own in zip(cells.tolist(), waits, strict=True):
                times = clock[cell, active] + np.cumsum(own.reshape(width, -1), axis=0)
                within = times < rates[cell, active]
                clock[cell, active] = times[-1]
                counts[cell, active] += within.sum(axis=0)
                if self.scene.timed and self.scene.floors[cell] < np.inf:
                    found[cell].append((active + times / rates[cell, active])[within])
            done += width
        for cell, (_, losses) in enumerate(laws):
            timed = self.scene.timed and self.scene.floors[cell] < np.inf
            yield Conditions(counts[cell], losses, np.sort(np.concatenate(found[cell])) % 1 if timed else None)


@dataclass(frozen=True, eq=False)
class ArrivalTimes(Dependence):
    copula: Copula

    NAME = "arrival_times"
    NEEDS = ("copula",)

    @classmethod
    def poisson_cells(cls, keys: Mapping[str, Any], names: Sequence[str]) -> Sequence[str]:
        return names

    def sampler(self, scene: Scene) -> Sampler:
        return _Arrivals(scene, self.copula.restricted(scene.places))
