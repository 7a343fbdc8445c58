"""Stochastic risk profiles: parameters that are drawn afresh each year, tied by a copula."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opcap.arrays import Floats
from opcap.errors import ConfigError
from opcap.fitting.bayes.priors import Prior
from opcap.fitting.recipe import reaches_infinite_mean
from opcap.portfolio.cell import Cell
from opcap.portfolio.copulas.base import Copula, look_up
from opcap.portfolio.copulas.elliptical import INDEPENDENT
from opcap.portfolio.dependence.base import Dependence, Sampler, Scene, Years
from opcap.portfolio.dependence.counts import Conditions, CountSampler, counts_at, pushed_copula
from opcap.portfolio.tilting import Push
from opcap.streams import Streams

_MEAN_DRAWS = 2**17


@dataclass(frozen=True, eq=False)
class Profiles(Dependence):
    profiles: Mapping[tuple[str, str], Prior]  # by cell and parameter, in the order of the copula
    copula: Copula | None = None

    NAME = "profiles"
    NEEDS = ("profiles",)
    MAY_HAVE = ("copula",)

    @cached_property
    def joint(self) -> Copula:
        return self.copula or INDEPENDENT

    @cached_property
    def tables(self) -> list[Floats]:
        return [law.isf(self.joint.tails) for law in self.profiles.values()]

    def of(self, name: str) -> dict[str, int]:
        """The cell's parameters that have a profile, each with its place in the copula."""
        return {parameter: place for place, (cell, parameter) in enumerate(self.profiles) if cell == name}

    def check(self, cells: Sequence[Cell]) -> None:
        for cell in cells:
            for parameter, place in self.of(cell.name).items():
                key, domain = f"dependence.profiles.{cell.name}.{parameter}", cell.model.domains().get(parameter)
                if domain is None or domain.whole:
                    known = ", ".join(name for name, own in cell.model.domains().items() if not own.whole)
                    raise ConfigError(f"{key}: that cell has no such parameter that can vary. It has: {known}.")
                low, high = list(self.profiles.values())[place].support
                if low < domain.low or high > domain.high:
                    raise ConfigError(f"{key}: {parameter} must be {domain.wording}. Choose a family that stays there.")

    def centres(self, name: str) -> dict[str, float]:
        laws = {parameter: law for (cell, parameter), law in self.profiles.items() if cell == name}
        return {key: float(law.moments[0] if law.moments[0] < np.inf else law.isf(0.5)) for key, law in laws.items()}

    def changes(self, cell: Cell) -> bool:
        return bool(self.of(cell.name))

    def mean(self, cell: Cell) -> float:
        """By quadrature over one profile, and over draws of several."""
        own, laws = self.of(cell.name), list(self.profiles.values())
        if not own:
            return cell.compound.mean
        ranges = {name: laws[place].support for name, place in own.items()}
        if cell.unbounded or reaches_infinite_mean(cell.model, cell.values, ranges):
            return np.inf
        rng, copula = Streams(0).rng(cell.name), self.joint.restricted(list(own.values()))
        if len(own) == 1 and cell.weights is None:
            positions, weights = np.arange(len(copula.tails) - 1)[None] + 0.5, -np.diff(copula.tails)
        else:
            positions, weights = copula.sample(rng, len(own), _MEAN_DRAWS), np.ones(_MEAN_DRAWS)
        total = 0.0
        for part in np.array_split(np.arange(len(weights)), len(weights) // 4096):
            columns = {
                name: look_up(self.tables[own[name]], row[part])[:, None]
                for name, row in zip(own, positions, strict=True)
            }
            frequency, severity = cell.yearly_laws(rng, len(part), columns)
            total += float(np.sum(weights[part, None] * frequency.mean * severity.mean))
        return total / float(weights.sum())

    def sampler(self, scene: Scene) -> Sampler:
        return _Profiled(scene, self)


class _Profiled(CountSampler):
    def __init__(self, scene: Scene, model: Profiles) -> None:
        self._owners = [
            (index, name, place)
            for index, cell in enumerate(scene.cells)
            for name, place in model.of(cell.name).items()
        ]
        super().__init__(scene, model.joint.restricted([place for _, _, place in self._owners]))
        self._tables = model.tables

    @property
    def work(self) -> float:
        return super().work + 40 * len(self._owners)

    def _drivers(self, focus: Floats) -> Floats:
        return focus[[index for index, _, _ in self._owners]]

    def _conditions(self, streams: Streams, block: Years, pushes: Sequence[Push]) -> Iterator[Conditions]:
        size, years = block.gross.shape
        profiles: list[dict[str, Floats]] = [{} for _ in range(size)]
        if self._owners:
            positions, block.hits[1] = pushed_copula(self._copula, streams.rng("profiles"), years, pushes[1])
            for (index, name, place), own in zip(self._owners, positions, strict=True):
                profiles[index][name] = look_up(self._tables[place], own)[:, None]
        for index, ranks in enumerate(1 - streams.rng("counts").random((size, years))):
            frequency, losses = self._laws(index, streams, years, profiles[index])
            yield Conditions(counts_at(frequency, ranks), losses)
