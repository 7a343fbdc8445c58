"""The Clayton Levy copula, for any number of cells. Every event is simulated for every cell.

An event has a rarity x(j) in each cell: the yearly number of that cell's losses at least as large. It causes a loss
there if x(j) is under the cell's rate. Like an Archimedean copula this one has a frailty: x(j)^theta = V / E(j), with
E(j) exponential, and given one cell's x, V / x^theta is gamma of shape 1 + 1 / theta. Each event is drawn from the
first cell that it hits.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from opcap.arrays import Floats, Ints
from opcap.distributions.severity import Severity
from opcap.portfolio.dependence.base import Dependence, Sampler, Scene, Years
from opcap.portfolio.tilting import Aim, Push, Stage
from opcap.streams import Streams


class _Jumps(Sampler):
    def __init__(self, scene: Scene, theta: float) -> None:
        super().__init__(scene)
        self._theta = theta
        # A push forces a tail of odds / usual, which is a loss even in a year whose rate is drawn low.
        self._usual = np.maximum([cell.compound.count for cell in scene.cells], 1)
        self._order = np.argsort([-cell.compound.count for cell in scene.cells], kind="stable")

    @property
    def held(self) -> float:
        return super().held + 4 * max(cell.compound.count for cell in self.scene.cells)

    @property
    def work(self) -> float:
        return self.held + len(self._order) * sum(cell.compound.count for cell in self.scene.cells) / 2

    def stages(self, aim: Aim) -> list[Stage]:
        counts = np.array([cell.compound.count for cell in self.scene.cells])
        return [Stage.of(np.minimum(self._large_loss_odds(aim) * self._usual / np.maximum(counts, 1e-300), 0.9))]

    def draw(self, streams: Streams, years: int, pushes: Sequence[Push]) -> Years:
        (push,), cells = pushes, self.scene.cells
        laws = [cell.yearly_laws(streams.rng("rows", cell.name), years) for cell in cells]
        rates = np.array([np.ravel(frequency.mean) * np.ones(years) for frequency, _ in laws])
        block = Years(np.zeros(rates.shape), [np.zeros((len(push.stage.odds), years))])
        severities = [severity for _, severity in laws]
        for done, source in enumerate(self._order):
            rng = streams.rng("events", cells[source].name)
            year = np.repeat(np.arange(years), rng.poisson(rates[source]))
            rarity = rates[source, year] * (1 - rng.random(len(year)))
            frailty = self._log_frailty(rarity, rng)
            for earlier in self._order[:done]:
                new = self._rarity(frailty, rng) >= rates[earlier, year]
                year, rarity, frailty = year[new], rarity[new], frailty[new]
            days = rng.random(len(year))
            for cell in self._order[done:]:
                own = rarity if cell == source else self._rarity(frailty, rng)
                self._record(block, push, cell, severities[cell], year, own, rates[cell], days)
        rng = streams.rng("pushed")  # a pushed year has one event more
        rarity = push.tail / self._usual[push.driver] * rates[push.driver, push.years]
        frailty, days = self._log_frailty(rarity, rng), rng.random(len(push.years))
        for cell in range(len(cells)):
            own = np.where(push.driver == cell, rarity, self._rarity(frailty, rng))
            self._record(block, push, cell, severities[cell], push.years, own, rates[cell], days)
        return block

    def _log_frailty(self, rarity: Floats, rng: np.random.Generator) -> Floats:
        return np.asarray(np.log(rng.standard_gamma(1 + 1 / self._theta, len(rarity))) + self._theta * np.log(rarity))

    def _rarity(self, log_frailty: Floats, rng: np.random.Generator) -> Floats:
        return np.exp((log_frailty - np.log(rng.standard_exponential(len(log_frailty)))) / self._theta)

    def _record(
        self,
        block: Years,
        push: Push,
        cell: int,
        severity: Severity,
        year: Ints,
        rarity: Floats,
        rates: Floats,
        days: Floats,
    ) -> None:
        tails = rarity / rates[year]
        hit = np.flatnonzero(tails < 1)
        year, tails = year[hit], np.maximum(tails[hit], 1e-300)
        usual = self._usual[cell]
        for hits, odds in zip(block.hits[0], push.stage.odds[:, cell], strict=True):
            rare = year[tails <= odds / usual]
            np.add.at(hits, rare, usual / rates[rare])
        block.add(self.scene, cell, severity, year, tails, days[hit])


@dataclass(frozen=True, eq=False)
class Levy(Dependence):
    theta: float

    NAME = "levy"
    NEEDS = ("theta",)

    @classmethod
    def poisson_cells(cls, keys: Mapping[str, Any], names: Sequence[str]) -> Sequence[str]:
        return names

    def sampler(self, scene: Scene) -> Sampler:
        return _Jumps(scene, self.theta)
