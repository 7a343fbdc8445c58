"""What a dependence model must do to be simulated."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from opcap.aggregate.grid.curve import Curve
from opcap.distributions.frequency import Frequency
from opcap.numeric.arrays import Floats, Ints, Values
from opcap.numeric.streams import Streams
from opcap.portfolio.cell import Cell
from opcap.portfolio.copulas.base import Copula
from opcap.portfolio.copulas.elliptical import INDEPENDENT
from opcap.portfolio.events import Events
from opcap.portfolio.simulation.importance import Forcing, Proposal, ProposalTarget
from opcap.portfolio.simulation.yearly_severity import SteadySeverity, VaryingSeverity, YearlySeverity

_NUMBERS_PER_CLAIM = 12  # held in memory while it is settled
_LEAST_PROBABILITY = 1e-13  # of a driver's worst part: a rarer one is lost to rounding


@dataclass(frozen=True, eq=False)
class SimulationSpec:
    """The cells to simulate, and what is needed of them."""

    cells: tuple[Cell, ...]
    places: tuple[int, ...]  # of each among all the bank's cells, which is its coordinate in a copula
    curves: tuple[Curve, ...]  # their annual losses, each on its own
    deductibles: tuple[float, ...]  # each cell's lowest: losses above it are needed one by one. Infinite if uninsured
    single_losses: int  # how many of each year's largest losses are drawn one by one in any case
    is_timed: bool = False  # whether the day of a loss matters
    keeps_totals: bool = True  # whether precise annual losses matter more than exact single ones

    def is_insured(self, cell: int) -> bool:
        return self.deductibles[cell] < np.inf

    @cached_property
    def rates(self) -> Floats:
        """Each cell's mean number of losses a year."""
        return np.array([cell.compound.count for cell in self.cells])

    def rates_above(self, amounts: Floats) -> Floats:
        """Return the yearly rate E[N] S(amount), with a column of `amounts` for each cell."""
        columns = []
        for cell, amount in zip(self.cells, amounts.T, strict=True):
            part = cell.compound
            rate = part.average(part.frequency.mean * part.severity.sf(np.where(amount < np.inf, amount, 0.0)))
            columns.append(np.where(amount < np.inf, rate, 0))
        return np.asarray(np.nan_to_num(np.array(columns, dtype=float).T))


@dataclass(eq=False)
class DrawnYears:
    """A block of years before insurance, as a sampler fills it in."""

    gross: Floats  # cells x years
    exceedances: list[Floats]  # for each proposal, levels x years
    events: dict[int, list[Events]] = field(default_factory=dict)  # the losses above its deductible, by cell

    def add(
        self, spec: SimulationSpec, cell: int, severity: YearlySeverity, year: Ints, tails: Floats, days: Floats
    ) -> None:
        """Add a cell's single losses, given by their tail probabilities, to its totals and its insured events."""
        amounts = severity.of_years(year).at_tail(tails)
        self.gross[cell] += np.bincount(year, amounts, self.gross.shape[1])
        if spec.is_insured(cell):
            claims = amounts > spec.deductibles[cell]
            self.events.setdefault(cell, []).append(Events(year[claims], amounts[claims], days[claims]))

    def likelihood_ratios(self, proposals: Sequence[Proposal]) -> list[Floats]:
        return [
            proposal.likelihood_ratios(counts) for proposal, counts in zip(proposals, self.exceedances, strict=True)
        ]


class Sampler:
    """A dependence model's generator of simulated years for some cells."""

    def __init__(self, spec: SimulationSpec, copula: Copula = INDEPENDENT) -> None:
        self.spec, self._copula = spec, copula

    def proposals(self, target: ProposalTarget) -> list[Proposal]:
        """Return the untuned proposals of importance sampling, one for each independent set of drivers."""
        raise NotImplementedError

    def draw(self, streams: Streams, years: int, forcings: Sequence[Forcing]) -> DrawnYears:
        """Draw a block of years before insurance. `forcings` has an entry for each proposal."""
        raise NotImplementedError

    def draw_under(self, proposals: Sequence[Proposal], streams: Streams, years: int) -> DrawnYears:
        forcings = [proposal.draw(streams.rng("push", index), years) for index, proposal in enumerate(proposals)]
        return self.draw(streams, years, forcings)

    @property
    def layout(self) -> Hashable:
        """Whatever two samplers with the same drivers must share, for one to draw under the other's proposals."""
        return None

    @property
    def memory(self) -> float:
        """How many numbers a year keeps at once, which sets the size of a block."""
        claims = self.spec.rates_above(np.array(self.spec.deductibles))
        return len(self.spec.cells) + _NUMBERS_PER_CLAIM * float(sum(claims))

    @property
    def work(self) -> float:
        """Roughly the random numbers that a year takes, which sets the most years that are run."""
        return self.memory

    @property
    def pool_size(self) -> int | None:
        """The most years in a block if they resample one pool, and so depend on each other; otherwise None."""
        return None

    @cached_property
    def _steady_severities(self) -> list[SteadySeverity]:
        return [SteadySeverity(cell.compound.severity) for cell in self.spec.cells]

    def _yearly_laws(
        self, index: int, streams: Streams, years: int, profile: Mapping[str, Values] | None = None
    ) -> tuple[Frequency, YearlySeverity]:
        """Return one cell's frequency and severity by year. `profile` has yearly values of some parameters."""
        cell = self.spec.cells[index]
        if not (cell.draws.VARY or profile):
            return cell.compound.frequency, self._steady_severities[index]
        frequency, severity = cell.yearly_laws(streams.lasting, years, profile)
        if np.ndim(severity.logsf(1.0)):
            return frequency, VaryingSeverity(severity)
        return frequency, self._steady_severities[index]

    def _laws_of_all(self, streams: Streams, years: int) -> tuple[list[Frequency], list[YearlySeverity]]:
        laws = [self._yearly_laws(index, streams, years) for index in range(len(self.spec.cells))]
        return [frequency for frequency, _ in laws], [severity for _, severity in laws]

    def _large_loss_probabilities(self, target: ProposalTarget) -> Floats:
        """Return the exceedance probabilities of each cell's largest loss, by level and cell.

        Some are by amount, which favours the cells that matter. The others are alike for all cells, for where the
        amounts mislead, but lower for a cell that seldom has a loss.
        """
        by_amount = self.spec.rates_above(np.outer(target.excesses, np.ones(len(target.focus))))
        alike = target.ladder * np.sqrt(np.minimum(self.spec.rates, 1))
        probabilities = np.minimum(np.vstack([by_amount, alike]), 0.5) * target.focus
        return np.where(probabilities > _LEAST_PROBABILITY, probabilities, 0.0)
