"""The joint draws of a bank's model, each of which is one whole bank."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.aggregate.draws.parameters import ParameterDraws
from opcap.distributions.frequency import Frequency
from opcap.distributions.severity import Severity
from opcap.fitting.result import CellFit
from opcap.fitting.uncertainty.pairing import ranks_of
from opcap.fitting.uncertainty.range_draws import RangeDraws
from opcap.numeric import special
from opcap.numeric.arrays import TINY, Floats, Ints
from opcap.portfolio.bank import Names
from opcap.portfolio.cell import Cell
from opcap.portfolio.dependence.base import Dependence
from opcap.portfolio.yearly import DRAWS

# The edges of the bands of a cell's rank by which its part in an end is measured. They are a tenth of a normal score
# apart, so that a lone cell explains nearly all of its own end.
_BAND_SCORES = np.linspace(-3, 3, 61)


class _Source(NamedTuple):
    """The draws of one fit of a cell."""

    fit: CellFit
    thetas: Floats
    is_own: bool
    unseen: float


@dataclass(frozen=True, eq=False)
class CellDraws:
    """One cell's model in each joint draw. It serves that cell under any multipliers, and over any part of a year."""

    drawn: RangeDraws
    sources: tuple[_Source, ...]
    rows: Ints  # for each joint draw, among the sources' laid end to end
    ranks: Ints  # of each joint draw, by this cell's VaR
    _laws: dict[object, list[tuple[Cell, tuple[Frequency, Severity]]]] = field(default_factory=dict)

    @classmethod
    def of(cls, fit: CellFit, drawn: RangeDraws, ranks: Ints) -> "CellDraws":
        sources = (_Source(own.rival or fit, own.draws.thetas, not own.rival, own.unseen) for own in drawn.parts)
        return cls(drawn, tuple(sources), drawn.rising(len(ranks))[ranks], ranks)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_laws": {}}  # which are quicker to build again than to send

    def moved(self, step_of: Callable[[CellFit], Floats]) -> "CellDraws":
        """Return the draws with each fit's coordinates moved by its step."""
        sources = (own._replace(thetas=own.thetas + step_of(own.fit)) for own in self.sources)
        return CellDraws(self.drawn, tuple(sources), self.rows, self.ranks)

    def cells(self, cell: Cell, draws: Ints) -> Iterator[tuple[Ints, Cell]]:
        """Yield the cell with a row of parameters for each of these joint draws, in one piece for each source.

        Each piece comes with its places among the draws.
        """
        rows = self.rows[draws]
        for source in self.sources:
            if len(places := np.flatnonzero((rows >= 0) & (rows < len(source.thetas)))):
                yield places, _under(cell, source, source.thetas[rows[places]])
            rows = rows - len(source.thetas)

    def compounds(self, cell: Cell) -> Iterator[Compound]:
        """Yield the cell's law under all the draws of each source. Its dear part, before any multiplier, is kept."""
        key = tuple(cell.values.items())
        if key not in self._laws:
            pieces = (_under(cell, source, source.thetas) for source in self.sources)
            self._laws[key] = [(own, own.overlay.laws(*own.model.laws(own.values), own.values)) for own in pieces]
        for own, laws in self._laws[key]:
            yield Compound(*cell.multiplied(*laws, own.values), own.draws)

    def in_joint_order(self, by_source: list[Floats]) -> Floats:
        """Return, for each joint draw, its entry in figures that were worked out from `compounds`."""
        pairs = zip(by_source, self.sources, strict=True)
        return np.concatenate([np.broadcast_to(own, len(source.thetas)) for own, source in pairs])[self.rows]

    def unseen(self, cell: Cell) -> Floats:
        """Return, for each joint draw, the mean loss under the threshold that its law leaves out."""
        multiplier = cell.scale * cell.rate_factor * cell.length
        return self.in_joint_order([np.array([multiplier * source.unseen]) for source in self.sources])


def _under(cell: Cell, source: _Source, thetas: Floats) -> Cell:
    """Return the cell with these rows of coordinates. What they leave fixed keeps any value that a stress gave it."""
    values = source.fit.values_at(thetas)
    if source.is_own:
        values = {**cell.values, **{name: column for name, column in values.items() if np.ndim(column)}}
    return replace(cell, model=source.fit.model, values=values, draws=ParameterDraws.equal(len(thetas)))


@dataclass(frozen=True, eq=False)
class DependenceDraws:
    """The draws of the dependence's parameters, which the joint draws go through in turn.

    Each has approximate factors on the VaRs, by which it is ranked.
    """

    model: Dependence
    total: Floats  # on the VaR of several cells together
    cells: Mapping[str, Floats]  # on that of each cell whose own annual loss the model alters

    def factors(self, names: Names) -> Floats | None:
        return self.total if len(names) > 1 else self.cells.get(names[0])


class _Doubt(NamedTuple):
    """One cell's draws, or those of the dependence, as the error of an end sees them."""

    bands: Ints  # of each joint draw, by its rank
    effective_size: float
    end_errors: Floats


@dataclass(frozen=True, eq=False)
class BankDraws:
    count: int
    cells: Mapping[str, CellDraws]  # of those that have anything uncertain
    dependence: DependenceDraws | None = None
    comonotonic_weight: float = 0.0  # of the quick formula for cells that the dependence ties together

    def error_of_end(self, names: Names, beyond: Ints, is_upper: bool) -> tuple[float, float]:
        """Return how many independent draws an end is worth, and its relative error where the draws stop short of it.

        `beyond` are the joint draws past that end of a figure of these cells. Let r(j) be the share of the variance of
        that event which the rank of cell j explains. Ranks are a Latin hypercube, so the largest r(j) costs the pairing
        nothing, and each cell's own finite pool counts by its r(j):

            1 / n = (1 - max r) / count + sum of r(j) / pool(j)

        What no rank explains is shared among the pools in proportion to r(j) squared. See Stein (1987), "Large sample
        properties of simulations using Latin hypercube sampling", Technometrics 29.
        """
        doubts = [self._doubts[name] for name in (*names, None) if name in self._doubts]
        chance = len(beyond) / self.count
        hits = np.array([np.bincount(own.bands[beyond], minlength=len(self._band_sizes)) for own in doubts])
        scatter = np.sum(hits * (hits - 1) / np.maximum(self._band_sizes - 1, 1), axis=1) / self.count - chance**2
        explained = np.clip(scatter / (chance * (1 - chance)), 0, 1) + TINY
        shares = explained / explained.sum()
        of_pools = (explained + max(1 - explained.sum(), 0) * shares**2) @ [1 / own.effective_size for own in doubts]
        short = np.linalg.norm(shares * [own.end_errors[int(is_upper)] for own in doubts])
        return 1 / float((1 - explained.max()) / self.count + of_pools), float(short)

    @cached_property
    def _band_of_rank(self) -> Ints:
        return np.searchsorted(self.count * special.ndtr(_BAND_SCORES), np.arange(self.count))

    @cached_property
    def _band_sizes(self) -> Ints:
        return np.bincount(self._band_of_rank, minlength=len(_BAND_SCORES) + 1)

    @cached_property
    def _doubts(self) -> dict[str | None, _Doubt]:
        doubts: dict[str | None, _Doubt] = {
            name: _Doubt(self._band_of_rank[own.ranks], own.drawn.effective_size, own.drawn.end_errors)
            for name, own in self.cells.items()
        }
        if self.dependence:
            ranks = ranks_of(np.resize(self.dependence.total, self.count))
            doubts[None] = _Doubt(self._band_of_rank[ranks], DRAWS, np.zeros(2))
        return doubts
