"""The single losses behind an annual loss of a given rank, resampled from a pool of simulated years.

Each block has a pool of its own. Several of its years may take the same year of the pool, so they are not independent,
and the error of whatever depends on them must be measured between blocks.

The pool's year of a rank has a total a little off the exact one. For a VaR its losses are scaled to that total, which
keeps the table's precision. But scaling blurs the losses, and would invent claims where they bunch near a deductible.
So for the payments themselves, and for such a severity, the pool's year is taken as it is.

A cell's pool for the nth block is the same in every simulation, and is kept while there is room. So a scenario draws
pools only for the cells that it changes, and cells that share a limit draw each other's once.

Resampling by rank is a heuristic.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from opcap.distributions.frequency import Frequency
from opcap.distributions.rows import take_rows
from opcap.distributions.severity import Severity
from opcap.numeric.arrays import TINY, Floats, Ints, Values
from opcap.numeric.streams import Streams
from opcap.portfolio.cell import Cell
from opcap.portfolio.events import Events, copied_years
from opcap.portfolio.simulation.given_counts import counts_at
from opcap.portfolio.simulation.largest import draw_annual_losses
from opcap.portfolio.simulation.yearly_severity import SteadySeverity, VaryingSeverity

POOL_SIZE = 2048  # years: neighbours in rank are then within a few percent of each other, also far out
SMALLEST_POOL = POOL_SIZE // 4  # for a short block
# The tail probabilities of the largest loss and of the count are evenly spread uniforms to these powers, so that the
# pool reaches far into the tail. A year's weight is then the product of u^(power - 1).
_POWERS = np.array([[3.0], [1.5]])
_UNDER_DEDUCTIBLE = 0.8  # losses are kept from this share of it, since scaling may take them over it
# Where a year is scaled to its table's total, its small losses set only the scale. So few are drawn singly, beside
# those that can claim.
_SINGLE_LOSSES_IF_SCALED = 5
_MOST_KEPT = 2**23  # numbers, or 64 MB, in all the pools that a process keeps


@dataclass(frozen=True, eq=False)
class _Pool:
    """Years with at least one loss, the worst first."""

    totals: Floats
    exceedance: Floats  # the chance of a year as bad as each
    starts: Ints  # of each year's losses among the amounts, and then their end
    amounts: Floats

    @property
    def numbers(self) -> int:
        return 3 * len(self.totals) + len(self.amounts)


@dataclass(eq=False)
class _Kept:
    """One cell's cached pools, which last as long as that cell is in use."""

    severity: SteadySeverity
    pools: dict[Hashable, _Pool] = field(default_factory=dict)
    numbers: int = 0


_kept: WeakKeyDictionary[Cell, _Kept] = WeakKeyDictionary()


class ResamplingPool:
    def __init__(self, cell: Cell, deductible: float, single_losses: int, keeps_totals: bool) -> None:
        self._scales_losses = keeps_totals and not cell.compound.is_lumpy
        self.cell, self._deductible = cell, deductible
        self._single_losses = min(single_losses, _SINGLE_LOSSES_IF_SCALED) if self._scales_losses else single_losses

    def years_at(self, totals: Floats, tails: Floats, streams: Streams) -> tuple[Floats, Events]:
        """Return the totals and the large losses of the pool's years of these ranks.

        `tails` is the chance of a year worse than each. The totals are the given ones where losses are scaled to them.
        """
        pool = self._pool(max(len(totals), SMALLEST_POOL), streams.owned_by())
        if self._scales_losses:
            large = np.flatnonzero(totals > self._deductible)  # no other year has a claim
            picked = np.searchsorted(pool.exceedance[:-1], tails[large])
        else:
            large, picked = np.arange(len(totals)), np.searchsorted(pool.exceedance[:-1], tails)
            totals = np.where(tails < self.cell.compound.chance_of_loss, pool.totals[picked], 0.0)
        starts = pool.starts[picked]
        among_large, places = copied_years(starts, pool.starts[picked + 1] - starts)
        year = large[among_large]
        amounts = pool.amounts[places] * (totals[large] / np.maximum(pool.totals[picked], TINY))[among_large]
        is_claim = (amounts > self._deductible) & (totals[year] > self._deductible)
        return totals, Events(year[is_claim], amounts[is_claim], streams.rng("days").random(int(is_claim.sum())))

    def _pool(self, size: int, streams: Streams) -> _Pool:
        kept = _kept.setdefault(self.cell, _Kept(SteadySeverity(self.cell.compound.severity)))
        key = self._deductible, self._single_losses, size, streams
        if key in kept.pools:
            return kept.pools[key]
        pool = self._simulate(size, kept.severity, streams)
        if pool.numbers + sum(of_cell.numbers for of_cell in list(_kept.values())) <= _MOST_KEPT:
            kept.pools[key] = pool
            kept.numbers += pool.numbers
        return pool

    def _simulate(self, size: int, steady: SteadySeverity, streams: Streams) -> _Pool:
        """Simulate a pool of years with at least one loss, by a Latin hypercube in the count and the largest loss.

        See McKay, Beckman and Conover (1979), Technometrics 21.
        """
        rng, (frequency, severity, draw_weights) = streams.rng(), self._laws(size, streams)
        strata = np.stack([np.arange(1, size + 1), rng.permutation(size) + 1])
        uniforms = (strata - rng.random((2, size))) / size
        tail_of_largest, tail_of_count = uniforms**_POWERS
        chance_of_loss = np.ravel(frequency.sf(0))
        counts = np.maximum(counts_at(frequency, tail_of_count * chance_of_loss), 1)
        yearly = VaryingSeverity(severity) if self.cell.draws.VARY and np.ndim(severity.logsf(1.0)) else steady
        lowest = _UNDER_DEDUCTIBLE * self._deductible
        totals, year, amounts = draw_annual_losses(yearly, counts, tail_of_largest, self._single_losses, lowest, rng)
        weights = draw_weights * np.prod(uniforms ** (_POWERS - 1), axis=0) * np.maximum(chance_of_loss, TINY)

        worst_first = np.argsort(-totals)
        exceedance = np.cumsum(weights[worst_first])
        exceedance *= self.cell.compound.chance_of_loss / exceedance[-1]
        rank = np.empty(size, dtype=np.int16)  # so narrow that NumPy sorts it in linear time
        rank[worst_first] = np.arange(size)
        starts = np.append(0, np.cumsum(np.bincount(rank[year], minlength=size)))
        return _Pool(totals[worst_first], exceedance, starts, amounts[np.argsort(rank[year], kind="stable")])

    def _laws(self, size: int, streams: Streams) -> tuple[Frequency, Severity, Values]:
        """Return each pool year's frequency and severity, and the importance weight of its parameter draw.

        With uncertain parameters the worst years are those of rare draws, so those are picked more often.
        """
        cell = self.cell
        if not cell.draws.VARY:
            return cell.compound.frequency, cell.compound.severity, 1.0
        proposal = cell.draws.evened()
        picked = proposal.pick(streams, cell.name, size)
        frequency, severity = take_rows((cell.compound.frequency, cell.compound.severity), picked)
        return frequency, severity, cell.draws.weights[picked] / proposal.weights[picked]
