"""Common shocks: events that hit several cells at once. They are part of each cell's rate, not an addition to it.

Each kind of shock is a Poisson process, and causes a loss in each cell with a given chance. A cell's other losses are
Poisson at whatever rate is left. A copula may tie the amounts of one shock's losses.

See Lindskog and McNeil (2003), "Common Poisson shock models", ASTIN Bulletin 33.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opcap.distributions.frequency import Poisson
from opcap.messages.errors import ConfigError
from opcap.numeric.arrays import TINY, Floats, Ints, Values
from opcap.numeric.streams import Streams
from opcap.portfolio.cell import Cell
from opcap.portfolio.copulas.base import Copula, Forced
from opcap.portfolio.copulas.elliptical import INDEPENDENT
from opcap.portfolio.dependence.base import Dependence
from opcap.portfolio.simulation.given_counts import (
    CONDITIONS,
    LARGE_LOSSES,
    Conditions,
    CountSampler,
    counts_at,
)
from opcap.portfolio.simulation.importance import Forcing, Proposal, ProposalTarget
from opcap.portfolio.simulation.sampler import DrawnYears, Sampler, SimulationSpec
from opcap.portfolio.simulation.yearly_severity import YearlySeverity
from opcap.portfolio.yearly import at, at_each, picked_draws

_MOST_FORCED = 0.5  # of a shock's losses in a cell: the worse half, at most, counts as large
_NUMBERS_PER_HIT = 3  # held in memory where a shock's losses are drawn one by one


@dataclass(frozen=True)
class Shock:
    rate: Values
    hits: Mapping[str, Values]  # the chance that it causes a loss in each cell

    def under(self, draws: int | Ints) -> "Shock":
        return Shock(at(self.rate, draws), at_each(self.hits, draws))


@dataclass(frozen=True, eq=False)
class CommonShock(Dependence):
    shocks: Mapping[str, Shock]
    copula: Copula | None = None  # on the losses of one shock

    NAME = "common_shock"
    NEEDS = ("shocks",)
    MAY_HAVE = ("copula",)

    @classmethod
    def poisson_cells(cls, keys: Mapping[str, Any], names: Sequence[str]) -> Sequence[str]:
        return [name for name in names if any(shock.may_hit(name) for shock in keys["shocks"].values())]

    def check(self, cells: Sequence[Cell]) -> None:
        for cell in cells:
            supplied = sum(shock.rate * shock.hits.get(cell.name, 0) for shock in self.shocks.values())
            if not np.ndim(supplied) and supplied > cell.compound.count * (1 + 1e-9):
                raise ConfigError(
                    f"dependence.shocks: the shocks cause {supplied:.4g} losses a year in cell '{cell.name}', which "
                    f"has only {cell.compound.count:.4g} in all. Lower a shock's rate, or its chance of hitting that "
                    "cell."
                )

    def for_part_of_a_year(self, length: float) -> "CommonShock":
        return replace(self, shocks={name: replace(own, rate=length * own.rate) for name, own in self.shocks.items()})

    def under_draw(self, draw: int) -> "CommonShock":
        shocks = {name: shock.under(draw) for name, shock in self.shocks.items()}
        return CommonShock(shocks, self.copula and self.copula.under_draw(draw))

    def sampler(self, spec: SimulationSpec) -> Sampler:
        return _ShockSampler(spec, self.shocks, self.copula)


class _ShockSampler(CountSampler):
    """A sampler of each cell's own losses and of those that shocks cause.

    Where only the counts tie the cells, a shock's losses join the cell's others. Where its amounts or its day do, they
    are drawn one by one, and a proposal can force one more shock with a large loss in some cell.

    The drivers of large losses are then the cells, and after them the cells again for each shock. The drivers of the
    conditions are the cells' own counts, and then the shocks' counts.
    """

    def __init__(self, spec: SimulationSpec, shocks: Mapping[str, Shock], copula: Copula | None) -> None:
        super().__init__(spec, copula.restricted(spec.places) if copula else INDEPENDENT)
        self._names = list(shocks)
        self._shocks = list(shocks.values())
        # The proposals go by the means of uncertain parameters.
        self._rates = np.array([np.mean(shock.rate) for shock in self._shocks])
        self._chances = np.array([[np.mean(shock.hits.get(c.name, 0.0)) for c in spec.cells] for shock in self._shocks])
        self._hit_rates = self._rates[:, None] * self._chances  # shocks x cells
        self._draws_singly = copula is not None or spec.is_timed

    @property
    def memory(self) -> float:
        if not self._draws_singly:
            return super().memory
        return super().memory + _NUMBERS_PER_HIT * float((self._rates + 1) @ (self._chances > 0).sum(axis=1))

    @property
    def layout(self) -> Hashable:
        return (self._hit_rates > 0).tobytes(), self._draws_singly  # a hit that never happens cannot be forced

    def proposals(self, target: ProposalTarget) -> list[Proposal]:
        large_losses = self._large_loss_probabilities(target)
        if self._draws_singly:
            shares = self._hit_rates / np.maximum(self.spec.rates, TINY)
            of_shocks = [
                np.minimum(large_losses * share, _MOST_FORCED * rates)
                for share, rates in zip(shares, self._hit_rates, strict=True)
            ]
            large_losses = np.hstack([large_losses * np.maximum(1 - shares.sum(axis=0), 0), *of_shocks])
        counts = target.ladder * np.append(target.focus, self._chances @ target.focus > 0)
        return [Proposal.of(large_losses), Proposal.of(counts, forced=0.5)]

    def _conditions(self, streams: Streams, block: DrawnYears, forcings: Sequence[Forcing]) -> Iterator[Conditions]:
        size, years = block.gross.shape
        tails = 1 - streams.rng("counts").random((size + len(self._rates), years))
        block.exceedances[CONDITIONS] = forcings[CONDITIONS].apply(tails)
        picked = picked_draws(streams, years)
        shocks = [shock.under(picked) for shock in self._shocks]
        shock_counts = [counts_at(_poisson(shock.rate), tail) for shock, tail in zip(shocks, tails[size:], strict=True)]
        frequencies, severities = self._laws_of_all(streams, years)
        supplied = [sum(shock.rate * shock.hits.get(cell.name, 0.0) for shock in shocks) for cell in self.spec.cells]
        # A year whose rate is drawn under what the shocks supply keeps only a share of their hits, and so its rate.
        rates = [np.ravel(frequency.mean) if np.ndim(frequency.mean) else frequency.mean for frequency in frequencies]
        kept = np.ones((size, years))
        for share, rate, of_shocks in zip(kept, rates, supplied, strict=True):
            share[:] = np.minimum(rate / np.maximum(of_shocks, TINY), 1)
        if self._draws_singly:
            for shock, counts in enumerate(shock_counts):
                self._add_losses(shock, counts, severities, kept, streams, block, forcings[LARGE_LOSSES])
        for index, frequency in enumerate(frequencies):
            if np.any(supplied[index]):
                frequency = _poisson(np.maximum(rates[index] - supplied[index], 0))
            counts = counts_at(frequency, tails[index])
            if not self._draws_singly:
                for shock in np.flatnonzero(self._chances[:, index]).tolist():
                    rng = streams.rng("hits", self._names[shock], self.spec.cells[index].name)
                    chance = shocks[shock].hits[self.spec.cells[index].name] * kept[index]
                    counts = counts + rng.binomial(shock_counts[shock], chance)
            yield Conditions(counts, severities[index])

    def _add_losses(
        self,
        shock: int,
        counts: Ints,
        severities: Sequence[YearlySeverity],
        kept: Floats,
        streams: Streams,
        block: DrawnYears,
        forcing: Forcing,
    ) -> None:
        """Draw the losses of one kind of shock, and add them to the block.

        The forced shocks come first, and are extra points of its Poisson process.

        A forced probability is a number of losses a year at a usual hit rate. Where a year's own rate is another, each
        of its exceedances counts as the usual over that rate.
        """
        chances = self._chances[shock]
        cells = np.flatnonzero(chances)
        if not len(cells):
            return
        first_driver = len(chances) * (shock + 1)
        probabilities = forcing.proposal.probabilities[:, first_driver : first_driver + len(chances)]
        # The proposal may be another model's, whose shock hit more often than this one's does at all.
        usual_rates = np.maximum(self._hit_rates[shock], probabilities.max(axis=0, initial=0) / _MOST_FORCED)
        is_forced = (forcing.driver >= first_driver) & (forcing.driver < first_driver + len(chances))
        forced_cell = forcing.driver[is_forced] - first_driver
        forced_tails = forcing.tail[is_forced] / usual_rates[forced_cell]
        forced = Forced(np.arange(len(forced_cell)), np.searchsorted(cells, forced_cell), forced_tails)
        year = np.append(forcing.years[is_forced], np.repeat(np.arange(len(counts)), counts))

        picked = picked_draws(streams, len(counts))[year]
        events = self._shocks[shock].under(picked)
        hits = np.array([np.broadcast_to(events.hits[self.spec.cells[cell].name], len(year)) for cell in cells])
        rng, copula = streams.rng("shock", self._names[shock]), self._copula.restricted(list(cells)).given(picked)
        positions = copula.sample(rng, len(cells), len(year), forced)
        uniforms = rng.random((len(cells), len(year)))  # a shock hits a cell if its uniform is under the chance
        uniforms[forced.coordinates, forced.draws] *= hits[forced.coordinates, forced.draws]
        days = rng.random(len(year))
        for cell, position, uniform, chance in zip(cells.tolist(), positions, uniforms, hits, strict=True):
            could_hit, worth = uniform < chance, usual_rates[cell] / (events.rate * chance)
            edges = copula.position(probabilities[:, cell] / usual_rates[cell])
            for exceedances, edge in zip(block.exceedances[LARGE_LOSSES], edges, strict=True):
                is_beyond = could_hit & (position >= edge)
                np.add.at(exceedances, year[is_beyond], worth[is_beyond])
            hit = uniform < chance * kept[cell, year]
            block.add(self.spec, cell, severities[cell], year[hit], copula.tail(position[hit]), days[hit])


def _poisson(rate: Values) -> Poisson:
    """Return one Poisson law, or one for each year if `rate` is an array."""
    return Poisson(np.reshape(rate, (-1, 1)) if np.ndim(rate) else rate)
