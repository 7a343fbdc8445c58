"""The single losses behind an annual loss of a given rank, resampled from a pool of simulated years.

Each block has a pool of its own. Several of its years may take the same year of the pool, so they are not independent,
and the error of whatever depends on them must be measured between blocks.

The pool's year of a rank has a total a little off the exact one. For a VaR its losses are scaled to that total, which
keeps the table's precision. But scaling blurs the losses, and would invent claims where they bunch near a deductible.
So for the payments themselves, and for such a severity, the pool's year is taken as it is.
"""

import numpy as np

from opcap.arrays import Floats
from opcap.portfolio.cell import Cell
from opcap.portfolio.events import Events
from opcap.portfolio.simulation.given_counts import counts_at
from opcap.portfolio.simulation.largest import AnnualLosses, YearlySeverity, draw_annual_losses
from opcap.streams import Streams

POOL_SIZE = 2048  # years: neighbours in rank are then within a few percent of each other, also far out
SMALLEST_POOL = POOL_SIZE // 4  # for a short block
# The tail probabilities of the largest loss and of the count are evenly spread uniforms to these powers, so that the
# pool reaches far into the tail. A year's weight is then the product of u^(power - 1).
_POWERS = np.array([[3.0], [1.5]])
_UNDER_DEDUCTIBLE = 0.8  # losses are kept from this share of it, since scaling may take them over it


class ResamplingPool:
    def __init__(self, cell: Cell, deductible: float, single_losses: int, keeps_totals: bool) -> None:
        self._scales_losses = keeps_totals and not cell.compound.rough
        self.cell, self._deductible, self._single_losses = cell, deductible, single_losses
        self._steady_severity = YearlySeverity(cell.compound.severity)

    def years_at(self, totals: Floats, tails: Floats, streams: Streams) -> tuple[Floats, Events]:
        """The totals and the large losses of years like these. `tails` is the chance of a year worse than each."""
        size, chance_of_loss = max(len(totals), SMALLEST_POOL), self.cell.compound.chance_of_loss
        pool, weights = self._simulate(size, streams.rng())
        worst_first = np.argsort(-pool.totals)
        exceedance = np.cumsum(weights[worst_first])
        exceedance *= chance_of_loss / exceedance[-1]
        picked = worst_first[np.searchsorted(exceedance[:-1], tails)]
        copied = Events(pool.year, pool.amount, np.zeros(len(pool.year))).of_years(picked, size)
        amounts = copied.amount
        if self._scales_losses:
            amounts = amounts * (totals / np.maximum(pool.totals[picked], 1e-300))[copied.year]
        else:
            totals = np.where(tails < chance_of_loss, pool.totals[picked], 0.0)
        kept = totals[copied.year] > self._deductible
        return totals, Events(copied.year[kept], amounts[kept], streams.rng("days").random(int(kept.sum())))

    def _simulate(self, size: int, rng: np.random.Generator) -> tuple[AnnualLosses, Floats]:
        """Years with at least one loss, by Latin hypercube, and their weights."""
        frequency, severity = self.cell.yearly_laws(rng, size)
        strata = rng.permuted(np.tile(np.arange(1, size + 1), (2, 1)), axis=1)
        uniforms = (strata - rng.random((2, size))) / size
        tail_of_largest, tail_of_count = uniforms**_POWERS
        chance_of_loss = np.ravel(frequency.sf(0))
        counts = np.maximum(counts_at(frequency, tail_of_count * chance_of_loss), 1)
        yearly = YearlySeverity(severity) if self.cell.draws.VARY else self._steady_severity
        lowest = _UNDER_DEDUCTIBLE * self._deductible
        pool = draw_annual_losses(yearly, counts, tail_of_largest, self._single_losses, lowest, rng)
        return pool, np.prod(uniforms ** (_POWERS - 1), axis=0) * np.maximum(chance_of_loss, 1e-300)
