"""A copula on the annual losses. Each cell's year is looked up in its FFT table, so no event is simulated for it.

Insurance needs the events behind an annual loss. For an insured cell, each block simulates a stock of whole years of
that cell alone, and each of the copula's years borrows the large losses of a stock year of the same rank.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opcap.arrays import Floats, Ints
from opcap.portfolio.copulas.base import Copula, Forced, look_up
from opcap.portfolio.copulas.elliptical import COMONOTONE
from opcap.portfolio.dependence.base import Dependence, Sampler, Scene, Years
from opcap.portfolio.dependence.stock import SIZE as STOCK_SIZE
from opcap.portfolio.dependence.stock import Stock
from opcap.portfolio.tilting import Aim, Push, Stage, count_hits
from opcap.streams import Streams

_SPARSE = 8  # a cell with draws of its parameters has a table for each, at every eighth position


class _Tables(Sampler):
    def __init__(self, scene: Scene, copula: Copula) -> None:
        super().__init__(scene)
        self._copula = copula
        self._tables = [
            curve.row_quantiles(copula.tails)
            if cell.weights is None
            else _sparse(curve.row_quantiles(copula.tails[::_SPARSE]))
            for cell, curve in zip(scene.cells, scene.curves, strict=True)
        ]

    @cached_property
    def _stocks(self) -> dict[int, Stock]:
        scene = self.scene
        return {j: Stock(scene.cells[j], floor, scene.singly) for j, floor in enumerate(scene.floors) if floor < np.inf}

    @property
    def batch(self) -> int | None:
        return STOCK_SIZE if self._stocks else None

    @property
    def work(self) -> float:
        return self.held + len(self._stocks) * (2 * self.scene.singly + 20)

    def stages(self, aim: Aim) -> list[Stage]:
        excesses, focus = aim.excesses, aim.focus
        odds, by_row = np.zeros((len(excesses), len(focus))), {}
        for index in np.flatnonzero(focus):
            weights, table = self.scene.cells[index].weights, self._tables[index]
            amounts = self.scene.curves[index].quantile(np.array([0.5])) + excesses
            tails = np.append(self._copula.tails[:: 1 if weights is None else _SPARSE], 0)
            reached = np.array([np.searchsorted(row, amounts) for row in table]).T
            own = np.where(reached < table.shape[1] - 1, np.minimum(tails[np.maximum(reached - 1, 0)], 0.5), 0)
            odds[:, index] = own[:, 0] if weights is None else own @ weights
            if weights is not None:
                by_row[int(index)] = own
        return [Stage.of(odds, by_row)]

    def _rows(self, streams: Streams, years: int, push: Push) -> tuple[dict[int, Ints], Floats]:
        """Each year's draw of the uncertain cells' parameters, and the forced tails.

        A pushed cell is bad either by its draw or by its luck, so the two are forced together: its odds are laid out
        draw after draw, and the place of the forced tail along them gives both.
        """
        rows, tails = {}, push.tail.copy()
        for index, cell in enumerate(self.scene.cells):
            if cell.weights is not None:
                rows[index] = cell.rows(streams.rng("rows", cell.name), years)
                own = np.flatnonzero(push.driver == index)
                if len(own):
                    odds = push.stage.by_row[index][push.level[own]]
                    ends = np.cumsum(odds * cell.weights, axis=1)
                    row = np.sum(ends < np.minimum(tails[own, None], ends[:, -1:]), axis=1)
                    picked = np.arange(len(own)), row
                    tails[own] = np.clip((ends[picked] - tails[own]) / cell.weights[row], 1e-300, odds[picked])
                    rows[index][push.years[own]] = row
        return rows, tails

    def draw(self, streams: Streams, years: int, pushes: Sequence[Push]) -> Years:
        (push,), copula, stage = pushes, self._copula, pushes[0].stage
        rows, tails = self._rows(streams, years, push)
        positions = copula.sample(
            streams.rng("ranks"), len(self._tables), years, Forced(push.years, push.driver, tails)
        )
        edges = copula.position(stage.odds)
        edges[:, list(stage.by_row)] = np.inf
        block = Years(positions, [count_hits(positions, edges)])  # each row of positions is replaced by its losses
        for index, table in enumerate(self._tables):
            position = positions[index]
            if index in stage.by_row:
                block.hits[0] += position >= copula.position(stage.by_row[index]).take(rows[index], axis=1)
            ranks = copula.tail(position) if index in self._stocks else position
            if index in rows:
                position = position / _SPARSE + rows[index] * table.shape[1]
            block.gross[index] = look_up(table.ravel(), position)
            if stock := self._stocks.get(index):
                totals, own = block.gross[index], streams.child("stock", stock.cell.name)
                # With draws of the parameters, a year's rank among all years is not its rank given its own draw.
                ranks = self.scene.curves[index].survival(totals * (1 - 1e-9)) if index in rows else ranks
                block.events[index] = [stock.events_behind(totals, ranks, own)]
        return block


def _sparse(table: Floats) -> np.ndarray:
    return np.minimum(table, 1e37).astype(np.float32)


@dataclass(frozen=True, eq=False)
class AnnualLoss(Dependence):
    copula: Copula

    NAME = "annual_loss"
    NEEDS = ("copula",)
    FITS_TO = "totals"

    def sampler(self, scene: Scene) -> Sampler:
        return _Tables(scene, self.copula.restricted(scene.places))


class Sum(Dependence):
    """Basel's rule: the cells' figures are added, as if all had their bad years together. That is also how they meet
    when they share a policy's limit."""

    NAME = "sum"
    RANK_CORRELATION = 1.0

    def sampler(self, scene: Scene) -> Sampler:
        return _Tables(scene, COMONOTONE)
