"""Common shocks: events that hit several cells at once. They are part of each cell's rate, not an addition to it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from opcap.arrays import Floats, Ints
from opcap.distributions.frequency import Poisson
from opcap.errors import ConfigError
from opcap.portfolio.cell import Cell
from opcap.portfolio.copulas.base import Copula, Forced
from opcap.portfolio.copulas.elliptical import INDEPENDENT
from opcap.portfolio.dependence.base import Dependence, Sampler, Scene, Years
from opcap.portfolio.dependence.counts import Conditions, CountSampler, counts_at
from opcap.portfolio.largest import Losses
from opcap.portfolio.tilting import Aim, Push, Stage
from opcap.streams import Streams


@dataclass(frozen=True)
class Shock:
    rate: float
    hits: Mapping[str, float]  # the chance that it causes a loss in each cell


class _Shocks(CountSampler):
    """Where only the counts tie the cells, a shock's losses join the cell's others. Where its amounts or its day do,
    they are drawn one by one, and the first stage can push one more shock with a large loss in some cell."""

    def __init__(self, scene: Scene, shocks: Mapping[str, Shock], copula: Copula | None) -> None:
        super().__init__(scene, copula.restricted(scene.places) if copula else INDEPENDENT)
        self._names = list(shocks)
        self._rates = np.array([shock.rate for shock in shocks.values()])
        self._chances = np.array(
            [[shock.hits.get(cell.name, 0.0) for cell in scene.cells] for shock in shocks.values()]
        )
        self._singly = copula is not None or scene.timed

    @property
    def held(self) -> float:
        return super().held + self._singly * 3 * float((self._rates + 1) @ (self._chances > 0).sum(axis=1))

    def stages(self, aim: Aim) -> list[Stage]:
        odds, focus = self._large_loss_odds(aim), aim.focus
        if self._singly:
            shares = (
                self._rates[:, None]
                * self._chances
                / np.maximum([cell.compound.count for cell in self.scene.cells], 1e-300)
            )
            odds = np.hstack([odds * np.maximum(1 - shares.sum(axis=0), 0), *(odds * share for share in shares)])
            odds[:, len(focus) :] = np.minimum(
                odds[:, len(focus) :], (self._rates[:, None] * self._chances).ravel() / 2
            )
        return [Stage.of(odds), Stage.of(aim.ladder * np.append(focus, self._chances @ focus > 0), pushed=0.5)]

    def _conditions(self, streams: Streams, block: Years, pushes: Sequence[Push]) -> Iterator[Conditions]:
        size, years = block.gross.shape
        ranks = 1 - streams.rng("counts").random((size + len(self._rates), years))
        block.hits[1] = pushes[1].force(ranks)
        shocks = [counts_at(Poisson(rate), own) for rate, own in zip(self._rates, ranks[size:], strict=True)]
        laws = [self._laws(index, streams, years) for index in range(size)]
        from_shocks = self._rates @ self._chances
        # A year whose rate is drawn under what the shocks supply gets fewer of their hits, and so keeps its rate.
        room = np.array(
            [
                np.minimum(np.ravel(f.mean) / max(own, 1e-300), 1) * np.ones(years)
                for (f, _), own in zip(laws, from_shocks, strict=True)
            ]
        )
        if self._singly:
            for shock, counts in enumerate(shocks):
                self._add_losses(shock, counts, [losses for _, losses in laws], room, streams, block, pushes[0])
        for index, (frequency, losses) in enumerate(laws):
            own = Poisson(np.maximum(frequency.mean - from_shocks[index], 0)) if from_shocks[index] else frequency
            counts = counts_at(own, ranks[index])
            for shock in () if self._singly else np.flatnonzero(self._chances[:, index]).tolist():
                rng = streams.rng("hits", self._names[shock], self.scene.cells[index].name)
                counts = counts + rng.binomial(shocks[shock], self._chances[shock, index] * room[index])
            yield Conditions(counts, losses)

    def _add_losses(
        self, shock: int, counts: Ints, laws: list[Losses], room: Floats, streams: Streams, block: Years, push: Push
    ) -> None:
        size, rng = len(laws), streams.rng("shock", self._names[shock])
        cells, first = np.flatnonzero(self._chances[shock]), size * (shock + 1)
        own = (push.driver >= first) & (push.driver < first + size)
        year = np.append(push.years[own], np.repeat(np.arange(len(counts)), counts))
        if not len(cells):
            return
        driver, flow = push.driver[own] - first, self._rates[shock] * self._chances[shock]
        forced = Forced(np.arange(len(driver)), np.searchsorted(cells, driver), push.tail[own] / flow[driver])
        copula = self._copula.restricted(list(cells))
        positions, luck, days = (
            copula.sample(rng, len(cells), len(year), forced),
            rng.random((len(cells), len(year))),
            rng.random(len(year)),
        )
        luck[forced.coordinates, forced.draws] *= self._chances[shock, driver]
        for cell, position, own_luck in zip(cells, positions, luck, strict=True):
            aimed = own_luck < self._chances[shock, cell]
            for hits, edge in zip(
                block.hits[0], copula.position(push.stage.odds[:, first + cell] / flow[cell]), strict=True
            ):
                np.add.at(hits, year[aimed & (position >= edge)], 1)
            hit = own_luck < self._chances[shock, cell] * room[cell, year]
            block.add(self.scene, int(cell), laws[cell].severity, year[hit], copula.tail(position[hit]), days[hit])


@dataclass(frozen=True, eq=False)
class CommonShock(Dependence):
    shocks: Mapping[str, Shock]
    copula: Copula | None = None  # on the losses of one shock

    NAME = "common_shock"
    NEEDS = ("shocks",)
    MAY_HAVE = ("copula",)

    @classmethod
    def poisson_cells(cls, keys: Mapping[str, Any], names: Sequence[str]) -> Sequence[str]:
        return [name for name in names if any(shock.hits.get(name) for shock in keys["shocks"].values())]

    def check(self, cells: Sequence[Cell]) -> None:
        for cell in cells:
            supplied = sum(shock.rate * shock.hits.get(cell.name, 0) for shock in self.shocks.values())
            if supplied > cell.compound.count * (1 + 1e-9):
                raise ConfigError(
                    f"dependence.shocks: the shocks cause {supplied:.4g} losses a year in cell '{cell.name}', which "
                    f"has only {cell.compound.count:.4g} in all. Lower a shock's rate, or its chance of hitting that "
                    "cell."
                )

    def sampler(self, scene: Scene) -> Sampler:
        return _Shocks(scene, self.shocks, self.copula)
