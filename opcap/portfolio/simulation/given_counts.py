"""The sampler of every model in which losses are independent once a year's counts and conditions are known."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from opcap.distributions.frequency import Frequency
from opcap.numeric.arrays import Floats, Ints
from opcap.numeric.streams import Streams
from opcap.portfolio.copulas.base import Forced
from opcap.portfolio.events import Events
from opcap.portfolio.simulation.importance import Forcing, Proposal, ProposalTarget, count_exceedances
from opcap.portfolio.simulation.largest import draw_annual_losses
from opcap.portfolio.simulation.sampler import DrawnYears, Sampler
from opcap.portfolio.simulation.yearly_severity import YearlySeverity
from opcap.portfolio.yearly import picked_draws

LARGE_LOSSES, CONDITIONS = 0, 1  # the places of the two proposals
_WORK_PER_YEAR = 8  # random numbers' worth, for a cell's count and its small losses
_LEAST_IMPORTANCE = 0.02  # of any cell's count, beside that of the cell whose count matters most


@dataclass(frozen=True, eq=False)
class Conditions:
    """One cell's years, before their losses are drawn."""

    counts: Ints
    severity: YearlySeverity
    days: Floats | None = None  # of all the losses, year after year; independent and uniform if None


def counts_at(frequency: Frequency, tails: Floats) -> Ints:
    """Return each year's count, from its upper tail probability."""
    return frequency.isf(tails[:, None])[:, 0]


class CountSampler(Sampler):
    """A sampler that draws each year's conditions, and then independent losses given those.

    The first proposal forces a cell's largest loss, and the second whatever sets the year's conditions.

    Here those are the counts, under a copula. Another model overrides `_conditions` and `_importance_of_drivers`.
    """

    @property
    def work(self) -> float:
        return self.memory + len(self.spec.cells) * (2 * self.spec.single_losses + _WORK_PER_YEAR)

    def proposals(self, target: ProposalTarget) -> list[Proposal]:
        conditions = target.ladder * self._importance_of_drivers(target.focus)
        return [Proposal.of(self._large_loss_probabilities(target)), Proposal.of(conditions, forced=0.5)]

    def _importance_of_drivers(self, focus: Floats) -> Floats:
        """Return a weight of up to 1 for each driver of the conditions.

        Here it is a heuristic, in proportion to Var(N) E[X]^2, the variance that a cell's count adds.
        """
        variances = np.zeros(len(focus))
        for index, cell in enumerate(self.spec.cells):
            frequency, severity = cell.compound.frequency, cell.compound.severity
            trimmed_mean = severity.limited_mean(severity.isf(0.01))  # which is finite for any tail
            variances[index] = focus[index] * np.mean(frequency.variance * trimmed_mean**2)
        return np.asarray(focus * np.fmax(variances / variances.max(), _LEAST_IMPORTANCE))

    def _conditions(self, streams: Streams, block: DrawnYears, forcings: Sequence[Forcing]) -> Iterator[Conditions]:
        """Yield each cell's counts and severity in turn, and put the second proposal's exceedances in the block."""
        years = block.gross.shape[1]
        for index, position in enumerate(self._draw_drivers(streams, "counts", block, forcings[CONDITIONS])):
            frequency, severity = self._yearly_laws(index, streams, years)
            yield Conditions(counts_at(frequency, self._copula.tail(position)), severity)

    def _draw_drivers(self, streams: Streams, purpose: str, block: DrawnYears, forcing: Forcing) -> Floats:
        """Return the positions of the conditions' drivers under the copula. Their exceedances go in the block."""
        years, probabilities = block.gross.shape[1], forcing.proposal.probabilities
        copula = self._copula.given(picked_draws(streams, years))
        forced = Forced(forcing.years, forcing.driver, forcing.tail)
        positions = copula.sample(streams.rng(purpose), probabilities.shape[1], years, forced)
        block.exceedances[CONDITIONS] = count_exceedances(positions, copula.position(probabilities))
        return positions

    def draw(self, streams: Streams, years: int, forcings: Sequence[Forcing]) -> DrawnYears:
        spec = self.spec
        tops = 1 - streams.rng("largest").random((len(spec.cells), years))
        none_yet = np.zeros((len(forcings[CONDITIONS].proposal.shares), years))
        block = DrawnYears(np.zeros(tops.shape), [forcings[LARGE_LOSSES].apply(tops), none_yet])
        for index, given in enumerate(self._conditions(streams, block, forcings)):
            rng = streams.rng("losses", spec.cells[index].name)
            totals, year, amount = draw_annual_losses(
                given.severity, given.counts, tops[index], spec.single_losses, spec.deductibles[index], rng
            )
            block.gross[index] += totals
            if spec.is_insured(index):
                days = rng.random(len(year)) if given.days is None else _dealt(given.days, given.counts, year, rng)
                block.events.setdefault(index, []).append(Events(year, amount, days))
        return block


def _dealt(days: Floats, counts: Ints, year: Ints, rng: np.random.Generator) -> Floats:
    """Return, for each of the losses in `year`, a different one of its year's days, at random."""
    shuffled = days[np.argsort(np.repeat(np.arange(len(counts)), counts) + rng.random(len(days)))]
    order = np.argsort(year, kind="stable")
    place_in_year = np.empty_like(order)
    place_in_year[order] = np.arange(len(year)) - np.searchsorted(year[order], year[order])
    starts = np.cumsum(counts) - counts
    return shuffled[starts[year] + place_in_year]
