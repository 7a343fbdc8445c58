"""The Clayton Levy copula, for any number of cells. Every event is simulated for every cell.

An event has a rarity x(j) in each cell: the yearly number of that cell's losses at least as large. It causes a loss
there if x(j) is under the cell's rate. Like an Archimedean copula this one has a frailty: x(j)^theta = V / E(j), with
E(j) exponential, and given one cell's x, V / x^theta is gamma of shape 1 + 1 / theta. Each event is drawn from the
first cell that it hits.

For the model see Böcker and Klüppelberg (2008), "Modelling and measuring multivariate operational risk with Lévy
copulas", Journal of Operational Risk 3.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from opcap.numeric.arrays import TINY, Floats, Ints, Values
from opcap.numeric.streams import Streams
from opcap.portfolio.dependence.base import Dependence
from opcap.portfolio.simulation.importance import Forcing, Proposal, ProposalTarget
from opcap.portfolio.simulation.sampler import DrawnYears, Sampler, SimulationSpec
from opcap.portfolio.yearly import at, picked_draws

_NUMBERS_PER_EVENT = 4  # held in memory
_MOST_FORCED = 0.9  # of a cell's losses may count as large


@dataclass(frozen=True, eq=False)
class Levy(Dependence):
    theta: Values

    NAME = "levy"
    NEEDS = ("theta",)

    @classmethod
    def poisson_cells(cls, keys: Mapping[str, Any], names: Sequence[str]) -> Sequence[str]:
        return names

    def under_draw(self, draw: int) -> "Levy":
        return Levy(at(self.theta, draw))

    def sampler(self, spec: SimulationSpec) -> Sampler:
        return _JumpSampler(spec, self.theta)


class _JumpSampler(Sampler):
    """A sampler that draws every event, and its loss in each cell that it hits.

    A forced year has one event more, whose loss in the forced cell has a tail probability under p / max(rate, 1).

    That is a loss even in a year whose rate is drawn low. Such losses come at a rate of p times the year's rate over
    max(rate, 1), so each counts as the inverse of that ratio among the exceedances.
    """

    def __init__(self, spec: SimulationSpec, theta: Values) -> None:
        super().__init__(spec)
        self._theta = theta
        self._usual_rates = np.maximum(spec.rates, 1)
        self._busiest_first = np.argsort(-spec.rates, kind="stable").tolist()

    @property
    def memory(self) -> float:
        return super().memory + _NUMBERS_PER_EVENT * float(self.spec.rates.max())

    @property
    def work(self) -> float:
        return self.memory + len(self.spec.cells) * float(self.spec.rates.sum()) / 2

    def proposals(self, target: ProposalTarget) -> list[Proposal]:
        probabilities = self._large_loss_probabilities(target) * self._usual_rates / np.maximum(self.spec.rates, TINY)
        return [Proposal.of(np.minimum(probabilities, _MOST_FORCED))]

    def draw(self, streams: Streams, years: int, forcings: Sequence[Forcing]) -> DrawnYears:
        (forcing,) = forcings
        cells, probabilities = self.spec.cells, forcing.proposal.probabilities
        frequencies, severities = self._laws_of_all(streams, years)
        rates = np.array([np.broadcast_to(np.ravel(frequency.mean), years) for frequency in frequencies], dtype=float)
        exceedances = np.zeros((len(probabilities), years))
        block = DrawnYears(np.zeros(rates.shape), [exceedances])
        thetas = at(self._theta, picked_draws(streams, years))

        def record(cell: int, year: Ints, rarity: Floats, days: Floats) -> None:
            """Add to the block those of the events that cause a loss in the cell, and count their exceedances."""
            tails, usual_rate = rarity / rates[cell, year], self._usual_rates[cell]
            hit = np.flatnonzero(tails < 1)
            year, tails = year[hit], np.maximum(tails[hit], TINY)
            for counts, probability in zip(exceedances, probabilities[:, cell], strict=True):
                rare_years = year[tails <= probability / usual_rate]
                np.add.at(counts, rare_years, usual_rate / rates[cell, rare_years])
            block.add(self.spec, cell, severities[cell], year, tails, days[hit])

        for done, source in enumerate(self._busiest_first):
            rng = streams.rng("events", cells[source].name)
            year = np.repeat(np.arange(years), rng.poisson(rates[source]))
            rarity = rates[source, year] * (1 - rng.random(len(year)))
            log_frailty = _log_frailty(at(thetas, year), rarity, rng)
            for earlier in self._busiest_first[:done]:
                is_new = _rarity(at(thetas, year), log_frailty, rng) >= rates[earlier, year]
                year, rarity, log_frailty = year[is_new], rarity[is_new], log_frailty[is_new]
            days = rng.random(len(year))
            for cell in self._busiest_first[done:]:
                record(cell, year, rarity if cell == source else _rarity(at(thetas, year), log_frailty, rng), days)

        rng = streams.rng("pushed")
        rarity = forcing.tail / self._usual_rates[forcing.driver] * rates[forcing.driver, forcing.years]
        theta = at(thetas, forcing.years)
        log_frailty, days = _log_frailty(theta, rarity, rng), rng.random(len(forcing.years))
        for cell in range(len(cells)):
            record(
                cell, forcing.years, np.where(forcing.driver == cell, rarity, _rarity(theta, log_frailty, rng)), days
            )
        return block


def _log_frailty(theta: Values, rarity: Floats, rng: np.random.Generator) -> Floats:
    """Draw each event's log V, given its rarity x in one cell: V / x^theta is gamma of shape 1 + 1 / theta."""
    return np.log(rng.standard_gamma(1 + 1 / theta, len(rarity))) + theta * np.log(rarity)


def _rarity(theta: Values, log_frailty: Floats, rng: np.random.Generator) -> Floats:
    """Draw each event's rarity in another cell, (V / E)^(1 / theta), with E exponential."""
    return np.exp((log_frailty - np.log(rng.standard_exponential(len(log_frailty)))) / theta)
