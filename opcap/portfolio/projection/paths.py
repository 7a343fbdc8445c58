"""Quantiles of several years' loss from simulated paths, by the method of batch means.

The levels of a projection are moderate, so the years are plain ones, with no importance sampling. Each batch of paths
gives its own quantile. The estimate is the mean of those, and its error is Student's 95% half-width from their spread.
That holds however the years within a batch depend on each other.

For batched quantiles see Asmussen and Glynn (2007), "Stochastic Simulation: Algorithms and Analysis".
"""

import math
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
from opcap.portfolio.bank import Bank
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.projection.path_sampler import PathSampler, Term, simulated_together

Quantiles = tuple[Estimate, ...]  # at each of the levels

_FEWEST_BATCHES = 12  # from which their spread can be trusted
# A batch has so many paths at least, and enough for so many bad years beyond its quantile. The bias of a sample's
# quantile is then about 0.2% for a tail index of 2.
_FEWEST_PATHS, _BAD_YEARS = 4096, 200
_MOST_NUMBERS = 2**23  # that a batch holds at once, which is 64 MB
_BUDGET = 1 / 20  # of the years that a simulation for capital may take, since every stress has one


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
    """Return each term's quantiles at the levels, from simulated paths."""
    found = dict[Term, Quantiles]()
    for own in simulated_together(terms):
        found |= _Paths.of(calculation, banks, own, levels).run(calculation, aims)
    return found


@dataclass(frozen=True, eq=False)
class _Paths:
    sampler: PathSampler
    banks: Sequence[Bank]
    terms: Sequence[Term]
    levels: Floats
    size: int  # of a batch
    streams: Streams

    @classmethod
    def of(
        cls, calculation: Calculation, banks: Sequence[Bank], terms: Sequence[Term], levels: Sequence[float]
    ) -> "_Paths":
        sampler = PathSampler.of(calculation, banks, terms)
        wanted = max(_FEWEST_PATHS, _BAD_YEARS * len(banks) / (1 - max(levels)))
        if fixed := calculation.request.simulation.years:
            wanted = fixed / _FEWEST_BATCHES
        series = len({term.series for term in terms})
        affordable = _BUDGET * sampler.most_years / _FEWEST_BATCHES
        size = math.ceil(min(wanted, max(_MOST_NUMBERS / (series * len(banks)), 1024), max(affordable, 1024)))
        streams = calculation.request.streams.owned_by("paths", *sampler.names)
        return cls(sampler, banks, terms, np.array(levels), size, streams)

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
            most = max(int(_BUDGET * self.sampler.most_years / self.size / len(set(self.banks))), _FEWEST_BATCHES)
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
        drawn = self.sampler.draw(self.terms, self.size, self.streams.child(index))
        return np.array([[np.quantile(paths, self.levels, method="inverted_cdf") for paths, _ in drawn]])


def _mean_and_error(batches: Floats) -> tuple[Floats, Floats]:
    """Return the batches' mean and Student's 95% half-width. If all agree, as at an atom, the mean is exact."""
    count, offsets = len(batches), batches - batches[0]
    half_width = special.stdtrit(count - 1, 0.975) * offsets.std(axis=0, ddof=1) / math.sqrt(count)
    return batches[0] + offsets.mean(axis=0), half_width
