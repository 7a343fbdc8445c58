"""Quantiles of several years' loss from simulated paths, by the method of batch means.

The levels of a projection are moderate, so the years are plain ones, with no importance sampling. Each batch of paths
gives its own quantile. The estimate is the mean of those, and its error is Student's 95% half-width from their spread.
That holds however the years within a batch depend on each other.

Years that are alike share one sample, each shifted against the last. Under parameter draws that would give a path
several draws, so each year is then simulated afresh, with the draws of the first.

For batched quantiles see Asmussen and Glynn (2007), "Stochastic Simulation: Algorithms and Analysis". The shifting is a
heuristic.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from opcap.aggregate.estimate import Estimate
from opcap.aggregate.sampling.rounds import run_blocks, run_until
from opcap.numeric import special
from opcap.numeric.arrays import Floats, Values
from opcap.numeric.streams import Streams
from opcap.portfolio.bank import Bank, Names
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.simulators import simulator_for
from opcap.portfolio.simulation.simulator import Simulator

Quantiles = tuple[Estimate, ...]  # at each of the levels

_FEWEST_BATCHES = 12  # from which their spread can be trusted
# A batch has so many paths at least, and enough for so many bad years beyond its quantile. The bias of a sample's
# quantile is then about 0.2% for a tail index of 2.
_FEWEST_PATHS, _BAD_YEARS = 6144, 200
_MOST_NUMBERS = 2**23  # that a batch holds at once, which is 64 MB
_BUDGET = 1 / 20  # of the years that a simulation for capital may take, since every stress has one


class Term(NamedTuple):
    """Some cells of one unit, over the years that these banks stand for."""

    names: Names
    banks: tuple[Bank, ...]
    is_net: bool


class PrecisionTarget(NamedTuple):
    """A figure that must meet the tolerance: the sum of these terms, and of an exact part at each level."""

    terms: Sequence[Term]
    exact: Values


def simulated_quantiles(
    calculation: Calculation,
    banks: Sequence[Bank],
    terms: Sequence[Term],
    aims: Sequence[PrecisionTarget],
    levels: Sequence[float],
) -> dict[Term, Quantiles]:
    """Return each term's quantiles at the levels, from simulated paths.

    Groups whose VaRs are added are simulated one at a time, and otherwise all the cells together.
    """
    first, found = banks[0], dict[Term, Quantiles]()
    for unit in first.units if first.has_groups else [tuple(first.by_name)]:
        cells = set(unit)
        if own := [term for term in terms if term.names[0] in cells]:
            found |= _Paths.of(calculation, banks, own, levels).run(calculation, aims)
    return found


@dataclass(frozen=True, eq=False)
class _Paths:
    simulators: dict[Bank, Simulator]  # for each kind of year, in the order in which they come
    banks: Sequence[Bank]
    terms: Sequence[Term]
    levels: Floats
    size: int  # of a batch
    streams: Streams

    @classmethod
    def of(
        cls, calculation: Calculation, banks: Sequence[Bank], terms: Sequence[Term], levels: Sequence[float]
    ) -> "_Paths":
        names = banks[0].in_order({name for term in terms for name in term.names})
        simulators = {bank: simulator_for(calculation.for_bank(bank), names, "paths") for bank in dict.fromkeys(banks)}
        wanted = max(_FEWEST_PATHS, _BAD_YEARS * len(banks) / (1 - max(levels)))
        if fixed := calculation.request.simulation.years:
            wanted = fixed / _FEWEST_BATCHES
        series = len({(term.names, term.is_net) for term in terms})
        affordable = _most_years(simulators) / _FEWEST_BATCHES
        size = math.ceil(min(wanted, max(_MOST_NUMBERS / (series * len(banks)), 1024), max(affordable, 1024)))
        streams = calculation.request.streams.owned_by("paths", *names)
        return cls(simulators, banks, terms, np.array(levels), size, streams)

    def run(self, calculation: Calculation, aims: Sequence[PrecisionTarget]) -> dict[Term, Quantiles]:
        """Return every term's quantiles. An aim that involves few of the cells is met by a run of those alone."""
        request, label, ours = calculation.request, "Simulating paths", set(self.terms)
        by_cells: dict[frozenset[str], list[PrecisionTarget]] = {}
        for aim in aims:
            by_cells.setdefault(frozenset(n for term in ours & set(aim.terms) for n in term.names), []).append(aim)
        everything = {name for term in self.terms for name in term.names}
        narrow = [own for cells, own in by_cells.items() if len(cells) <= len(everything) / 2]
        broad = [aim for cells, own in by_cells.items() if len(cells) > len(everything) / 2 for aim in own]
        if fixed := request.simulation.years:
            batches = run_blocks(self._batch, np.vstack, range(math.ceil(fixed / self.size)), request.runner, label)
        else:
            most = max(int(_most_years(self.simulators) / self.size / len(self.simulators)), _FEWEST_BATCHES)
            needed = partial(self._growth_needed, broad, request.simulation.tolerance)
            batches, _ = run_until(self._batch, np.vstack, needed, _FEWEST_BATCHES, most, request.runner, label)
        values, errors = _mean_and_error(batches)
        found = {
            term: tuple(map(Estimate, *own))
            for term, *own in zip(self.terms, values.tolist(), errors.tolist(), strict=True)
        }
        for own in () if fixed else narrow:
            terms = list(dict.fromkeys(term for aim in own for term in aim.terms if term in ours))
            if terms and self._growth_needed(own, request.simulation.tolerance, batches) > 1:
                found |= _Paths.of(calculation, self.banks, terms, self.levels.tolist()).run(calculation, own)
        return found

    def _growth_needed(self, aims: Sequence[PrecisionTarget], tolerance: float, batches: Floats) -> float:
        values, errors = _mean_and_error(batches)
        places, factors = {term: place for place, term in enumerate(self.terms)}, [0.0]
        for aim in aims:
            rows = [places[term] for term in aim.terms if term in places]
            allowed = tolerance * (values[rows].sum(axis=0) + aim.exact)
            factors.append(float(np.max((errors[rows].sum(axis=0) / np.where(allowed > 0, allowed, 1)) ** 2)))
        return max(factors)

    def _batch(self, index: int) -> Floats:
        """Simulate one batch, and return its quantiles as an array of 1 x terms x levels."""
        series = list(dict.fromkeys((term.names, term.is_net) for term in self.terms))
        samples: dict[tuple[Bank, int], Floats] = {}

        def year(bank: Bank, repeat: int) -> Floats:
            """Return each series in the bank's year, which has come so many times before on the path."""
            if (bank, repeat) not in samples:
                if repeat and not self.banks[0].has_draws:
                    samples[bank, repeat] = np.roll(year(bank, 0), repeat * repeat + repeat, axis=1)
                else:
                    streams = self.streams.child(index).in_year(list(self.simulators).index(bank), repeat)
                    samples[bank, repeat] = self._sample(bank, series, streams)
            return samples[bank, repeat]

        quantiles = []
        for term in self.terms:
            row, repeats = series.index((term.names, term.is_net)), Counter(term.banks)
            paths = sum(year(bank, repeat)[row] for bank, count in repeats.items() for repeat in range(count))
            quantiles.append(np.quantile(paths, self.levels, method="inverted_cdf"))
        return np.array([quantiles])

    def _sample(self, bank: Bank, series: Sequence[tuple[Names, bool]], streams: Streams) -> Floats:
        """Simulate one batch of the bank's years, with a row for each series.

        Every kind of year is cut into the same blocks, so that a path meets the same draws in each.
        """
        simulator, step = self.simulators[bank], min(own.block_size for own in self.simulators.values())
        places = {name: place for place, name in enumerate(simulator.names)}
        rows = [[places[name] for name in names] for names, _ in series]
        blocks = []
        for start in range(0, self.size, step):
            years = simulator.plain_block(min(step, self.size - start), streams.child(start))
            sides = (years.net if is_net else years.gross for _, is_net in series)
            blocks.append([side[own].sum(axis=0) for side, own in zip(sides, rows, strict=True)])
        return np.hstack(blocks)


def _most_years(simulators: dict[Bank, Simulator]) -> float:
    """Return how many years a run may simulate, by the budget of its costliest kind of year."""
    return _BUDGET * min(simulator.most_years for simulator in simulators.values())


def _mean_and_error(batches: Floats) -> tuple[Floats, Floats]:
    """Return the batches' mean and Student's 95% half-width. If all agree, as at an atom, the mean is exact."""
    count, offsets = len(batches), batches - batches[0]
    half_width = special.stdtrit(count - 1, 0.975) * offsets.std(axis=0, ddof=1) / math.sqrt(count)
    return batches[0] + offsets.mean(axis=0), half_width
