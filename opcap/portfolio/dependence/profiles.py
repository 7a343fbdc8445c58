"""Stochastic risk profiles: parameters that are drawn afresh each year, tied by a copula."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opcap.aggregate.estimate import Z95, Estimate
from opcap.arrays import Floats
from opcap.errors import ConfigError
from opcap.fitting.bayes.priors import Prior
from opcap.fitting.model import reaches_infinite_mean
from opcap.portfolio.cell import Cell
from opcap.portfolio.copulas.base import Copula, look_up
from opcap.portfolio.copulas.elliptical import INDEPENDENT
from opcap.portfolio.dependence.base import Dependence
from opcap.portfolio.simulation.given_counts import (
    CONDITIONS,
    Conditions,
    CountSampler,
    counts_at,
    forced_copula,
)
from opcap.portfolio.simulation.importance import Forcing
from opcap.portfolio.simulation.sampler import DrawnYears, Sampler, SimulationSpec
from opcap.streams import Streams

_MEAN_DRAWS = 2**17  # for the mean of a cell with several profiles: about 0.3% of their relative spread
_AT_ONCE = 4096  # of those, in memory
_QUADRATURE_ERROR = 1e-5  # relative, of the mean over the copula's table of one profile
_WORK_PER_PROFILE = 40  # random numbers' worth, since each year then has laws of its own


@dataclass(frozen=True, eq=False)
class Profiles(Dependence):
    profiles: Mapping[tuple[str, str], Prior]  # by cell and parameter, in the order of the copula
    copula: Copula | None = None

    NAME = "profiles"
    NEEDS = ("profiles",)
    MAY_HAVE = ("copula",)
    TIES = "profiles"

    @cached_property
    def joint(self) -> Copula:
        return self.copula or INDEPENDENT

    @cached_property
    def tables(self) -> list[Floats]:
        """Each profile's value at the copula's positions."""
        return [np.asarray(profile.isf(self.joint.tails)) for profile in self.profiles.values()]

    def places_of(self, name: str) -> dict[str, int]:
        """The cell's parameters that have a profile, each with its place in the copula."""
        return {parameter: place for place, (cell, parameter) in enumerate(self.profiles) if cell == name}

    def check(self, cells: Sequence[Cell]) -> None:
        for cell in cells:
            domains = {name: domain for name, domain in cell.model.domains().items() if not domain.whole}
            for parameter in self.places_of(cell.name):
                key, domain = f"dependence.profiles.{cell.name}.{parameter}", domains.get(parameter)
                if domain is None:
                    known = ", ".join(domains)
                    raise ConfigError(f"{key}: that cell has no such parameter that can vary. It has: {known}.")
                low, high = self.profiles[cell.name, parameter].support
                if low < domain.low or high > domain.high:
                    raise ConfigError(f"{key}: {parameter} must be {domain.wording}. Choose a family that stays there.")

    def centres(self, name: str) -> dict[str, float]:
        """Each profile's mean, or its median if it has none."""
        centres = {}
        for parameter in self.places_of(name):
            profile = self.profiles[name, parameter]
            mean, _ = profile.moments
            centres[parameter] = float(mean if mean < np.inf else profile.isf(0.5))
        return centres

    def alters_marginal(self, cell: Cell) -> bool:
        return bool(self.places_of(cell.name))

    def mean(self, cell: Cell) -> Estimate:
        """The mean of E[N] E[X] over the year's parameters: by quadrature for one, and over draws for several."""
        places = self.places_of(cell.name)
        if not places:
            return Estimate(cell.compound.mean)
        ranges = {parameter: self.profiles[cell.name, parameter].support for parameter in places}
        if not cell.maximum and (
            cell.draws.has_infinite_mean or reaches_infinite_mean(cell.model, cell.values, ranges)
        ):
            return Estimate(np.inf)
        rng, copula = Streams(0).rng(cell.name), self.joint.restricted(list(places.values()))
        if len(places) == 1 and not cell.draws.VARY:
            midpoints = np.arange(0.5, len(copula.tails) - 1, dtype=float)[None]
            mean = float(np.average(self._means_at(cell, midpoints, rng), weights=-np.diff(copula.tails)))
            return Estimate(mean, _QUADRATURE_ERROR * mean)
        batches = np.split(copula.sample(rng, len(places), _MEAN_DRAWS), _MEAN_DRAWS // _AT_ONCE, axis=1)
        means = np.concatenate([self._means_at(cell, positions, rng) for positions in batches])
        return Estimate(float(means.mean()), Z95 * float(means.std()) / np.sqrt(_MEAN_DRAWS))

    def _means_at(self, cell: Cell, positions: Floats, rng: np.random.Generator) -> Floats:
        """`positions` has a row for each of the cell's profiles, and a column for each year."""
        rows = zip(self.places_of(cell.name).items(), positions, strict=True)
        columns = {parameter: look_up(self.tables[place], row)[:, None] for (parameter, place), row in rows}
        frequency, severity = cell.yearly_laws(rng, positions.shape[1], columns)
        return np.broadcast_to(np.ravel(frequency.mean * severity.mean), positions.shape[1])

    def sampler(self, spec: SimulationSpec) -> Sampler:
        return _ProfileSampler(spec, self)


class _Profile(NamedTuple):
    cell: int  # among those that are simulated
    parameter: str
    place: int  # in the copula


class _ProfileSampler(CountSampler):
    """The drivers of the conditions are the profiles."""

    def __init__(self, spec: SimulationSpec, model: Profiles) -> None:
        self._profiles = [
            _Profile(index, parameter, place)
            for index, cell in enumerate(spec.cells)
            for parameter, place in model.places_of(cell.name).items()
        ]
        super().__init__(spec, model.joint.restricted([profile.place for profile in self._profiles]))
        self._tables = model.tables

    @property
    def work(self) -> float:
        return super().work + _WORK_PER_PROFILE * len(self._profiles)

    def _importance_of_drivers(self, focus: Floats) -> Floats:
        return focus[[profile.cell for profile in self._profiles]]

    def _conditions(self, streams: Streams, block: DrawnYears, forcings: Sequence[Forcing]) -> Iterator[Conditions]:
        size, years = block.gross.shape
        values: list[dict[str, Floats]] = [{} for _ in range(size)]
        if self._profiles:
            positions, block.exceedances[CONDITIONS] = forced_copula(
                self._copula, streams.rng("profiles"), years, forcings[CONDITIONS]
            )
            for profile, position in zip(self._profiles, positions, strict=True):
                values[profile.cell][profile.parameter] = look_up(self._tables[profile.place], position)[:, None]
        for index, tails in enumerate(1 - streams.rng("counts").random((size, years))):
            frequency, severity = self._yearly_laws(index, streams, years, values[index])
            yield Conditions(counts_at(frequency, tails), severity)
