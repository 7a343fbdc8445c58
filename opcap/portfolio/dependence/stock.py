"""The single losses behind a given annual loss, borrowed from a simulated year with nearly the same total."""

import numpy as np

from opcap.arrays import Floats, Ints
from opcap.portfolio.cell import Cell
from opcap.portfolio.dependence.counts import counts_at
from opcap.portfolio.largest import Events, Losses, draw_years
from opcap.portfolio.tilting import Stage, weights_of
from opcap.streams import Streams

# The stock reaches far into the tail by a large loss, and by a high count, so that every total has close neighbours.
_STAGES = (
    Stage.of(5.0 ** -np.arange(1, 9, dtype=np.float64)[:, None], pushed=0.6),
    Stage.of(10.0 ** -np.arange(1, 6, dtype=np.float64)[:, None], pushed=0.25),
)
_NEIGHBOURS = 8  # on each side
_LEAST_STOCK = 2048
_MARGIN = 0.9  # a loss a little under the floor may be scaled over it


class Stock:
    def __init__(self, cell: Cell, floor: float, singly: int) -> None:
        self.cell, self._floor, self._singly = cell, floor, singly
        self._steady = Losses(cell.compound.severity)

    def events_behind(self, totals: Floats, streams: Streams) -> Events:
        rng, size = streams.rng(), max(len(totals), _LEAST_STOCK)
        stock, weights, year, amounts = self._simulate(size, rng)
        order = np.argsort(stock)
        ends = np.append(0, np.cumsum(weights[order]))
        # Among the nearest totals, one is picked by its weight, which undoes the tilt.
        place = np.searchsorted(stock[order], totals)
        low, high = ends[np.maximum(place - _NEIGHBOURS, 0)], ends[np.minimum(place + _NEIGHBOURS, size)]
        point = low + streams.rng("pick").random(len(totals)) * (high - low)
        picked = order[np.minimum(np.searchsorted(ends[1:], point, side="right"), size - 1)]

        by_year = np.argsort(year, kind="stable")
        counts = np.bincount(year, minlength=size)
        taken = counts[picked] * (totals > self._floor)
        own_year = np.repeat(np.arange(len(totals)), taken)
        source = (
            np.arange(len(own_year)) + ((np.cumsum(counts) - counts)[picked] - (np.cumsum(taken) - taken))[own_year]
        )
        scaled = amounts[by_year[source]] * (totals / np.maximum(stock[picked], 1e-300))[own_year]
        return Events(own_year, scaled, streams.rng("days").random(len(own_year)))

    def _simulate(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats, Ints, Floats]:
        """Years with at least one loss, and their weights."""
        frequency, severity = self.cell.yearly_laws(rng, size)
        drivers = 1 - rng.random((2, 1, size))
        ratios = [stage.ratios(stage.push(rng, size).force(own)) for stage, own in zip(_STAGES, drivers, strict=True)]
        some = np.ravel(frequency.sf(0))
        counts = np.maximum(counts_at(frequency, drivers[1, 0] * some), 1)
        losses = self._steady if self.cell.weights is None else Losses(severity)
        totals, year, amounts = draw_years(losses, counts, drivers[0, 0], self._singly, _MARGIN * self._floor, rng)
        return totals, weights_of(_STAGES, ratios) * np.maximum(some, 1e-300), year, amounts
