"""Stochastic risk profiles: parameters that are drawn afresh each year, tied by a copula.

See Shevchenko, "Implementing Loss Distribution Approach for Operational Risk", section 8.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from opcap.aggregate.estimate import Z95, Estimate
from opcap.distributions.domains import Domain
from opcap.fitting.bayes.priors import Prior
from opcap.fitting.models.model import reaches_infinite_mean
from opcap.numeric.arrays import Floats, Ints, Values
from opcap.numeric.streams import Streams
from opcap.portfolio.cell import Cell
from opcap.portfolio.copulas.base import Copula, look_up
from opcap.portfolio.copulas.elliptical import INDEPENDENT
from opcap.portfolio.dependence.base import Dependence
from opcap.portfolio.simulation.given_counts import CONDITIONS, Conditions, CountSampler, counts_at
from opcap.portfolio.simulation.importance import Forcing
from opcap.portfolio.simulation.sampler import DrawnYears, Sampler, SimulationSpec
from opcap.portfolio.yearly import DRAWS, at, at_each, picked_draws

_MEAN_DRAWS = 2**17  # for the mean of a cell with several profiles: about 0.3% of their relative spread
_QUADRATURE_ERROR = 1e-5  # relative, of the mean over the copula's table of one profile
_WORK_PER_PROFILE = 40  # random numbers' worth, since each year then has laws of its own


@dataclass(frozen=True, eq=False)
class Profiles(Dependence):
    profiles: Mapping[tuple[str, str], Prior]  # by cell and parameter, in the order of the copula
    copula: Copula | None = None
    # Draws of the parameters that were fitted together with the profiles: from their estimates, on the real line.
    offsets: Mapping[str, Mapping[str, Values]] = field(default_factory=dict)

    NAME = "profiles"
    NEEDS = ("profiles",)
    MAY_HAVE = ("copula",)

    @cached_property
    def joint(self) -> Copula:
        return self.copula or INDEPENDENT

    @cached_property
    def tables(self) -> list[Floats | None]:
        """Each profile's value at the copula's positions; None if its own parameters are uncertain."""
        return [None if _is_drawn(profile) else profile.isf(self.joint.tails) for profile in self.profiles.values()]

    def yearly_values(self, cell: Cell, positions: Floats, picked: Ints) -> dict[str, Values]:
        """Return a column of yearly values for each of the cell's parameters that varies.

        `positions` has a row for each of the cell's profiles.
        """
        columns: dict[str, Values] = {}
        for (parameter, place), row in zip(self.places_of(cell.name).items(), positions, strict=True):
            if (table := self.tables[place]) is not None:
                columns[parameter] = look_up(table, row)[:, None]
            else:
                profile = _under(self.profiles[cell.name, parameter], picked)
                columns[parameter] = profile.isf(self.joint.tail(row))[:, None]
        for parameter, offsets in self.offsets.get(cell.name, {}).items():
            domain = cell.model.domains()[parameter]
            offset = offsets[picked, None] if isinstance(offsets, np.ndarray) else offsets
            columns[parameter] = domain.from_line(domain.to_line(cell.values[parameter]) + offset)
        return columns

    def places_of(self, name: str) -> dict[str, int]:
        """Return the cell's parameters that have a profile, each with its place in the copula."""
        return {parameter: place for place, (cell, parameter) in enumerate(self.profiles) if cell == name}

    @staticmethod
    def fault_of(parameter: str, support: tuple[float, float], domains: Mapping[str, Domain]) -> str | None:
        """Return why a profile with this support cannot serve a cell with these domains, or None if it can."""
        varying = {name: domain for name, domain in domains.items() if not domain.whole}
        if parameter not in varying:
            return f"that cell has no such parameter that can vary. It has: {', '.join(varying)}"
        if support[0] < varying[parameter].low or support[1] > varying[parameter].high:
            return f"{parameter} must be {varying[parameter].wording}. Choose a family that stays there"
        return None

    def under_draw(self, draw: int) -> "Profiles":
        return Profiles(
            {key: _under(profile, draw) for key, profile in self.profiles.items()},
            self.copula and self.copula.under_draw(draw),
            {name: at_each(offsets, draw) for name, offsets in self.offsets.items()},
        )

    def alters_marginal(self, cell: Cell) -> bool:
        return bool(self.places_of(cell.name))

    def mean(self, cell: Cell) -> Estimate:
        """Return the mean of E[N] E[X] over the year's parameters: by quadrature for one, by draws for several."""
        places = self.places_of(cell.name)
        if not places:
            return Estimate(cell.compound.mean)
        ranges = {parameter: self.profiles[cell.name, parameter].support for parameter in places}
        ranges |= dict.fromkeys(self.offsets.get(cell.name, ()), (0, np.inf))
        if cell.keeps_tail and (cell.draws.has_infinite_mean or reaches_infinite_mean(cell.model, cell.values, ranges)):
            return Estimate(np.inf)
        streams, copula = Streams(0).child(cell.name), self.joint.restricted(list(places.values()))
        is_known = all(self.tables[place] is not None for place in places.values()) and cell.name not in self.offsets
        if len(places) == 1 and is_known and not cell.draws.VARY:
            midpoints = np.arange(0.5, len(copula.tails) - 1, dtype=float)[None]
            means = self._means_at(cell, midpoints, np.zeros(midpoints.shape[1], dtype=int), streams)
            mean = float(np.average(means, weights=-np.diff(copula.tails)))
            return Estimate(mean, _QUADRATURE_ERROR * mean)
        picked, batches = np.arange(DRAWS), [streams.child(batch) for batch in range(_MEAN_DRAWS // DRAWS)]
        positions = (copula.given(picked).sample(own.rng(), len(places), DRAWS) for own in batches)
        means = np.concatenate(
            [self._means_at(cell, at, picked, own) for at, own in zip(positions, batches, strict=True)]
        )
        return Estimate(float(means.mean()), Z95 * float(means.std()) / np.sqrt(_MEAN_DRAWS))

    def _means_at(self, cell: Cell, positions: Floats, picked: Ints, streams: Streams) -> Floats:
        frequency, severity = cell.yearly_laws(streams, positions.shape[1], self.yearly_values(cell, positions, picked))
        return np.broadcast_to(np.ravel(frequency.mean * severity.mean), positions.shape[1])

    def sampler(self, spec: SimulationSpec) -> Sampler:
        return _ProfileSampler(spec, self)


def _is_drawn(profile: Prior) -> bool:
    return any(np.ndim(getattr(profile, name)) for name in profile.DOMAINS)


def _under(profile: Prior, picked: int | Ints) -> Prior:
    return cast(
        Prior, replace(cast(Any, profile), **{name: at(getattr(profile, name), picked) for name in profile.DOMAINS})
    )


class _ProfileSampler(CountSampler):
    """A sampler that draws each year's parameters first. The drivers of the conditions are the profiles."""

    def __init__(self, spec: SimulationSpec, model: Profiles) -> None:
        places = [model.places_of(cell.name).values() for cell in spec.cells]
        super().__init__(spec, model.joint.restricted([place for of_cell in places for place in of_cell]))
        self._owners = np.repeat(np.arange(len(places)), [len(of_cell) for of_cell in places])  # each profile's cell
        self._model = model

    @property
    def work(self) -> float:
        return super().work + _WORK_PER_PROFILE * len(self._owners)

    def _importance_of_drivers(self, focus: Floats) -> Floats:
        return focus[self._owners]

    def _conditions(self, streams: Streams, block: DrawnYears, forcings: Sequence[Forcing]) -> Iterator[Conditions]:
        size, years = block.gross.shape
        values: list[dict[str, Values]] = [{} for _ in range(size)]
        if len(self._owners):
            positions = self._draw_drivers(streams, "profiles", block, forcings[CONDITIONS])
            picked = picked_draws(streams, years)
            for index, cell in enumerate(self.spec.cells):
                values[index] = self._model.yearly_values(cell, positions[self._owners == index], picked)
        for index, tails in enumerate(1 - streams.rng("counts").random((size, years))):
            frequency, severity = self._yearly_laws(index, streams, years, values[index])
            yield Conditions(counts_at(frequency, tails), severity)
