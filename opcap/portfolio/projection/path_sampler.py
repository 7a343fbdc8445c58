"""Simulated paths: the loss of some cells, added up over several years.

Years that are alike share one sample, each shifted against the last. Under parameter draws that would give a path
several draws, so each year is then simulated afresh, with the draws of the first. The shifting is a heuristic.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opcap.numeric.arrays import Floats, Values
from opcap.numeric.streams import Streams
from opcap.portfolio.bank import Bank, Names
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.simulators import excess_ladder, simulator_for
from opcap.portfolio.insurance.policy import PolicyNames
from opcap.portfolio.simulation.importance import Proposal
from opcap.portfolio.simulation.simulator import Simulator

# Of the paths that are aimed at a tail, about so many have a forced year. A path's weight is the product of its years',
# and is then at most 2.5.
_FORCED_SHARE = 0.6

Series = tuple[Names, bool, PolicyNames]  # a term, whatever its years


class Term(NamedTuple):
    """Some cells of one unit, over the years that these banks stand for."""

    names: Names
    banks: tuple[Bank, ...]
    is_net: bool
    without: PolicyNames = frozenset()  # the policies that a net loss does not count on

    @property
    def series(self) -> Series:
        return self.names, self.is_net, self.without

    @property
    def gross(self) -> "Term":
        return Term(self.names, self.banks, is_net=False)

    @property
    def bearing(self) -> Names:
        """The cells that its loss depends on, which for a net loss include those that can use up its cover."""
        return self.banks[0].in_order(self.banks[0].bearing_on(self.names)) if self.is_net else self.names


def simulated_together(terms: Sequence[Term]) -> list[list[Term]]:
    """Split the terms among runs. Groups whose VaRs are added are simulated one at a time, and otherwise all cells."""
    runs: dict[Names, list[Term]] = {}
    for term in terms:
        bank = term.banks[0]
        runs.setdefault(bank.units_of(term.names)[0] if bank.has_groups else (), []).append(term)
    return list(runs.values())


@dataclass(frozen=True, eq=False)
class PathSampler:
    names: Names
    simulators: dict[Bank, Simulator]  # for each kind of year, in the order in which they come
    proposals: dict[Bank, list[Proposal]]

    @classmethod
    def of(
        cls, calculation: Calculation, banks: Sequence[Bank], terms: Sequence[Term], tail: float | None = None
    ) -> "PathSampler":
        """Set up the simulation of the terms' cells in these years, aimed at any `tail` of their sum."""
        names, simulators, proposals = banks[0].in_order({name for term in terms for name in term.names}), {}, {}
        for bank in dict.fromkeys(banks):
            own = calculation.for_bank(bank)
            simulators[bank] = simulator = simulator_for(own, names, "paths")
            if tail:
                ladder = excess_ladder(own, names, tail / len(banks))
                proposals[bank] = simulator.untuned_proposals(ladder, tail / len(banks), _FORCED_SHARE / len(banks))
            else:
                proposals[bank] = simulator.plain_proposals
        return cls(names, simulators, proposals)

    @property
    def most_years(self) -> float:
        """How many years a run may simulate, by the budget of its costliest kind of year."""
        return min(simulator.most_years for simulator in self.simulators.values())

    def draw(self, terms: Sequence[Term], size: int, streams: Streams) -> Iterator[tuple[Floats, Values]]:
        """Yield each term's loss on so many paths, and the paths' importance weights."""
        series, samples = list(dict.fromkeys(term.series for term in terms)), dict[tuple[Bank, int], Floats]()

        def year(bank: Bank, repeat: int) -> Floats:
            """Return the sample of the bank's year, which has come so many times before on the path."""
            if (bank, repeat) not in samples:
                if repeat and not bank.has_draws:
                    samples[bank, repeat] = np.roll(year(bank, 0), repeat * repeat + repeat, axis=1)
                else:
                    in_year = streams.in_year(list(self.simulators).index(bank), repeat)
                    samples[bank, repeat] = self._sample(bank, series, size, in_year)
            return samples[bank, repeat]

        for term in terms:
            years = [year(bank, repeat) for bank, count in Counter(term.banks).items() for repeat in range(count)]
            row = series.index(term.series)
            yield np.sum([own[row] for own in years], axis=0), math.prod(own[-1] for own in years)

    def _sample(self, bank: Bank, series: Sequence[Series], size: int, streams: Streams) -> Floats:
        """Simulate the bank's years, with a row for each series and a last one of weights.

        Every kind of year is cut into the same blocks, so that a path meets the same draws in each.
        """
        simulator, step = self.simulators[bank], min(own.block_size for own in self.simulators.values())
        places = {name: place for place, name in enumerate(simulator.names)}
        rows = [np.array([places[name] for name in names]) for names, *_ in series]
        sample = np.empty((len(series) + 1, size))
        for start in range(0, size, step):
            years = simulator.block(self.proposals[bank], min(step, size - start), streams.child(start))
            block = sample[:, start : start + step]
            block[-1] = years.weights
            for losses, own, (_, is_net, without) in zip(block, rows, series, strict=False):
                losses[:] = (years.net if is_net else years.gross)[own].sum(axis=0)
                if without and years.settlement:
                    losses += years.settlement.lost_without(without, own)
        return sample
