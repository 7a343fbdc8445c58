"""The single losses behind an annual loss of a given rank, borrowed from a simulated year of that rank.

Each block has a stock of its own. Several of its years may borrow the same stock year, so they are not independent,
and the error of whatever depends on them must be measured between blocks.
"""

import numpy as np

from opcap.arrays import Floats, Ints
from opcap.portfolio.cell import Cell
from opcap.portfolio.dependence.counts import counts_at
from opcap.portfolio.largest import Events, Losses, draw_years
from opcap.streams import Streams

SIZE = 2048
# The ranks of the largest loss and of the count are evenly spread uniforms to these powers, to reach far into the tail.
_POWERS = np.array([[3.0], [1.5]])
_MARGIN = 0.8  # a loss a little under the floor may be scaled over it


class Stock:
    def __init__(self, cell: Cell, floor: float, singly: int) -> None:
        self.cell, self._floor, self._singly = cell, floor, singly
        self._steady = Losses(cell.compound.severity)

    def events_behind(self, totals: Floats, tails: Floats, streams: Streams) -> Events:
        """`tails` is the chance of a year worse than each total. The borrowed losses are scaled to that total."""
        size = max(len(totals), SIZE // 4)
        stock, weights, year, amounts = self._simulate(size, streams.rng())
        worst_first = np.argsort(-stock)
        beyond = np.cumsum(weights[worst_first])
        picked = worst_first[np.searchsorted(beyond[:-1] * (self.cell.compound.chance_of_loss / beyond[-1]), tails)]
        own = Events(year, amounts, np.zeros(len(year))).of_years(picked, size)
        kept = totals[own.year] > self._floor
        scaled = (own.amount * (totals / np.maximum(stock[picked], 1e-300))[own.year])[kept]
        return Events(own.year[kept], scaled, streams.rng("days").random(len(scaled)))

    def _simulate(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats, Ints, Floats]:
        """Years with at least one loss, and their weights."""
        frequency, severity = self.cell.yearly_laws(rng, size)
        uniforms = (rng.permuted(np.tile(np.arange(1, size + 1), (2, 1)), axis=1) - rng.random((2, size))) / size
        top, rank = uniforms**_POWERS
        some = np.ravel(frequency.sf(0))
        counts = np.maximum(counts_at(frequency, rank * some), 1)
        losses = self._steady if self.cell.weights is None else Losses(severity)
        totals, year, amounts = draw_years(losses, counts, top, self._singly, _MARGIN * self._floor, rng)
        return totals, np.prod(uniforms ** (_POWERS - 1), axis=0) * np.maximum(some, 1e-300), year, amounts
