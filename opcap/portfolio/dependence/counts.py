"""A copula on the yearly counts, and the sampler shared by every model in which losses are independent given a year's
counts and conditions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opcap.arrays import Floats, Ints
from opcap.distributions.frequency import Frequency
from opcap.portfolio.copulas.base import Copula, Forced
from opcap.portfolio.copulas.elliptical import INDEPENDENT
from opcap.portfolio.dependence.base import Dependence, Sampler, Scene, Years
from opcap.portfolio.largest import Events, Losses, draw_years
from opcap.portfolio.tilting import Aim, Push, Stage, count_hits
from opcap.streams import Streams


@dataclass(frozen=True, eq=False)
class Conditions:
    """One cell's years, before their losses are drawn."""

    counts: Ints
    losses: Losses
    days: Floats | None = None  # of all the losses, year after year; independent and uniform if None


def counts_at(frequency: Frequency, tails: Floats) -> Ints:
    return frequency.isf(tails[:, None])[:, 0]


def pushed_copula(copula: Copula, rng: np.random.Generator, years: int, push: Push) -> tuple[Floats, Floats]:
    """Positions of the drivers of a stage, and their hits."""
    odds = push.stage.odds
    positions = copula.sample(rng, odds.shape[1], years, Forced(push.years, push.driver, push.tail))
    return positions, count_hits(positions, copula.position(odds))


class CountSampler(Sampler):
    """The first stage pushes a cell's largest loss, and the second whatever sets the year's conditions."""

    def __init__(self, scene: Scene, copula: Copula = INDEPENDENT) -> None:
        super().__init__(scene)
        self._copula = copula

    @property
    def work(self) -> float:
        return self.held + len(self.scene.cells) * (2 * self.scene.singly + 8)

    @cached_property
    def _steady(self) -> list[Losses]:
        """Kept from block to block, with their tables."""
        return [Losses(cell.compound.severity) for cell in self.scene.cells]

    def _laws(
        self, index: int, streams: Streams, years: int, profile: dict[str, Floats] | None = None
    ) -> tuple[Frequency, Losses]:
        cell = self.scene.cells[index]
        if cell.weights is None and not profile:
            return cell.compound.frequency, self._steady[index]
        frequency, severity = cell.yearly_laws(streams.rng("rows", cell.name), years, profile)
        return frequency, Losses(severity)

    def stages(self, aim: Aim) -> list[Stage]:
        return [Stage.of(self._large_loss_odds(aim)), Stage.of(aim.ladder * self._drivers(aim.focus), pushed=0.5)]

    def _drivers(self, focus: Floats) -> Floats:
        """How much each driver of the second stage is worth pushing, up to 1: here, by the variance its count adds."""
        parts = [cell.compound for cell in self.scene.cells]
        added = focus * [
            np.mean(own.frequency.variance * own.severity.limited_mean(own.severity.isf(0.01)) ** 2) for own in parts
        ]
        return np.asarray(focus * np.fmax(added / added.max(), 0.02))

    def _conditions(self, streams: Streams, block: Years, pushes: Sequence[Push]) -> Iterator[Conditions]:
        """For each cell in turn. Adds the second stage's hits to the block."""
        years = block.gross.shape[1]
        positions, block.hits[1] = pushed_copula(self._copula, streams.rng("counts"), years, pushes[1])
        for index, own in enumerate(positions):
            frequency, losses = self._laws(index, streams, years)
            yield Conditions(counts_at(frequency, self._copula.tail(own)), losses)

    def draw(self, streams: Streams, years: int, pushes: Sequence[Push]) -> Years:
        scene = self.scene
        tops = 1 - streams.rng("largest").random((len(scene.cells), years))
        block = Years(np.zeros(tops.shape), [pushes[0].force(tops), np.zeros((len(pushes[1].stage.odds), years))])
        for index, own in enumerate(self._conditions(streams, block, pushes)):
            rng = streams.rng("losses", scene.cells[index].name)
            totals, year, amounts = draw_years(
                own.losses, own.counts, tops[index], scene.singly, scene.floors[index], rng
            )
            block.gross[index] += totals
            if scene.floors[index] < np.inf:
                days = rng.random(len(year)) if own.days is None else _dealt(own.days, own.counts, year, rng)
                block.events.setdefault(index, []).append(Events(year, amounts, days))
        return block


def _dealt(days: Floats, counts: Ints, year: Ints, rng: np.random.Generator) -> Floats:
    """For each of the losses in `year`, a different one of its year's days, at random."""
    shuffled = days[np.argsort(np.repeat(np.arange(len(counts)), counts) + rng.random(len(days)))]
    order = np.argsort(year, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(year)) - np.searchsorted(year[order], year[order])
    return shuffled[(np.cumsum(counts) - counts)[year] + rank]


@dataclass(frozen=True, eq=False)
class Counts(Dependence):
    copula: Copula

    NAME = "counts"
    NEEDS = ("copula",)
    FITS_TO = "counts"

    def sampler(self, scene: Scene) -> Sampler:
        return CountSampler(scene, self.copula.restricted(scene.places))


class Independent(Dependence):
    NAME = "independent"
    RANK_CORRELATION = 0.0

    def sampler(self, scene: Scene) -> Sampler:
        return CountSampler(scene)
