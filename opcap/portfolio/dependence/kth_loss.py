"""A copula between the cells' kth losses of the year. Every loss is simulated, so the cost grows with the rates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opcap.numeric.arrays import Floats, Ints
from opcap.numeric.streams import Streams
from opcap.portfolio.copulas.base import Copula, Forced
from opcap.portfolio.dependence.base import Dependence
from opcap.portfolio.simulation.given_counts import (
    CONDITIONS,
    LARGE_LOSSES,
    counts_at,
)
from opcap.portfolio.simulation.importance import Forcing, Proposal, ProposalTarget
from opcap.portfolio.simulation.sampler import DrawnYears, Sampler, SimulationSpec
from opcap.portfolio.yearly import picked_draws

_FIRST_BAND = 8  # values of k that are drawn together; each later band ends half as far out again


@dataclass(frozen=True, eq=False)
class KthLoss(Dependence):
    copula: Copula

    NAME = "kth_loss"
    NEEDS = ("copula",)

    def sampler(self, spec: SimulationSpec) -> Sampler:
        return _KthLossSampler(spec, self.copula.restricted(spec.places))


class _KthLossSampler(Sampler):
    """A sampler that draws every loss, with the cells' kth losses tied by the copula.

    The first proposal forces one of a cell's losses, picked at random, to a tail under p / max(rate, 1). So each loss
    that far out is max(rate, 1) / count of an exceedance, and a cell with no loss that year counts as plain. The second
    forces a count.
    """

    def __init__(self, spec: SimulationSpec, copula: Copula) -> None:
        super().__init__(spec, copula)
        self._usual_rates = np.maximum(spec.rates, 1)

    @property
    def memory(self) -> float:
        return super().memory + 2 * float(np.sum(self.spec.rates + 2))

    def proposals(self, target: ProposalTarget) -> list[Proposal]:
        counts = target.ladder * target.focus
        return [Proposal.of(self._large_loss_probabilities(target)), Proposal.of(counts, forced=0.5)]

    def draw(self, streams: Streams, years: int, forcings: Sequence[Forcing]) -> DrawnYears:
        spec, forcing = self.spec, forcings[LARGE_LOSSES]
        probabilities = forcing.proposal.probabilities
        frequencies, severities = self._laws_of_all(streams, years)
        tails = 1 - streams.rng("counts").random((len(spec.cells), years))
        count_exceedances = forcings[CONDITIONS].apply(tails)
        counts = np.array([counts_at(frequency, tail) for frequency, tail in zip(frequencies, tails, strict=True)])
        loss_exceedances = probabilities @ (counts == 0)
        block = DrawnYears(np.zeros(counts.shape), [loss_exceedances, count_exceedances])

        forced_counts = counts[forcing.driver, forcing.years]
        forced_k = np.floor(streams.rng("place").random(years)[forcing.years] * forced_counts).astype(int)
        forced_k[forced_counts == 0] = -1
        days = [self._days(index, row, streams) for index, row in enumerate(counts)]
        first, picked = 0, picked_draws(streams, years)
        while first < counts.max():  # in bands of k, each with only the cells that get that far
            end = max(_FIRST_BAND, first + first // 2)
            cells = np.flatnonzero(counts.max(axis=1) > first)
            depth = np.clip(counts[cells].max(axis=0), first, end) - first  # each year's draws in this band
            starts, year = np.cumsum(depth) - depth, np.repeat(np.arange(years), depth)
            k = first + np.arange(len(year)) - starts[year]

            in_band = (forced_k >= first) & (forced_k < end)
            driver = forcing.driver[in_band]
            forced_draws = starts[forcing.years[in_band]] + forced_k[in_band] - first
            forced = Forced(
                forced_draws, np.searchsorted(cells, driver), forcing.tail[in_band] / self._usual_rates[driver]
            )
            copula = self._copula.restricted(list(cells)).given(picked[year])
            sample = copula.sample(streams.rng("losses", first), len(cells), len(year), forced)

            for cell, row in zip(cells.tolist(), sample, strict=True):
                happens = np.flatnonzero(k < counts[cell, year])
                loss_year, positions, usual_rate = year[happens], row[happens], self._usual_rates[cell]
                edges = copula.position(probabilities[:, cell] / usual_rate)
                for exceedances, edge in zip(loss_exceedances, edges, strict=True):
                    rare_years = loss_year[positions >= edge]
                    np.add.at(exceedances, rare_years, usual_rate / counts[cell, rare_years])
                place = (np.cumsum(counts[cell]) - counts[cell])[loss_year] + k[happens]
                loss_days = days[cell][place] if len(days[cell]) else np.zeros(len(happens))
                block.add(spec, cell, severities[cell], loss_year, copula.tail(positions), loss_days)
            first = end
        return block

    def _days(self, index: int, counts: Ints, streams: Streams) -> Floats:
        """Draw the days of a cell's losses, sorted within each year, since the kth loss is the kth in time.

        The array is empty where the days do not matter.
        """
        if not (self.spec.is_timed and self.spec.is_insured(index)):
            return np.empty(0)
        year = np.repeat(np.arange(len(counts)), counts)
        return np.sort(year + streams.rng("days", self.spec.cells[index].name).random(len(year))) % 1
