"""A copula on the annual losses. Each cell's year is looked up in its FFT table, so no event is simulated for it.

Insurance needs the events behind an annual loss. For an insured cell they are resampled from a pool of simulated years
of that cell alone. With draws of the parameters, the copula acts given each year's draw.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from opcap.aggregate.grid.curve import Curve
from opcap.numeric.arrays import TINY, Floats, Ints
from opcap.numeric.streams import Streams
from opcap.portfolio.cell import Cell
from opcap.portfolio.copulas.base import Copula, Forced, look_up
from opcap.portfolio.copulas.elliptical import COMONOTONE
from opcap.portfolio.dependence.base import Coupling, Dependence
from opcap.portfolio.simulation.importance import Forcing, Proposal, ProposalTarget, count_exceedances
from opcap.portfolio.simulation.pool import POOL_SIZE, ResamplingPool
from opcap.portfolio.simulation.sampler import DrawnYears, Sampler, SimulationSpec
from opcap.portfolio.yearly import picked_draws

_STRIDE_UNDER_DRAWS = 8  # a table for each draw takes memory, so those have only every eighth position
_LARGEST_SINGLE_PRECISION = 1e37
_ROUNDING = 1 + 1e-12  # so that a forced year counts as an exceedance of its own level
_WORK_PER_POOL_YEAR = 20  # random numbers' worth, beside its single losses


@dataclass(frozen=True, eq=False)
class AnnualLossCopula(Dependence):
    copula: Copula

    NAME = "annual_loss"
    NEEDS = ("copula",)
    FITS_TO = "totals"

    def sampler(self, spec: SimulationSpec) -> Sampler:
        return _TableSampler(spec, self.copula.restricted(spec.places))


class Sum(Dependence):
    """Basel's rule that the cells' VaRs are added, as if all had their bad years together.

    Cells that share a policy's limit are simulated as comonotone too.
    """

    NAME = "sum"
    COUPLING = Coupling.COMONOTONE

    def sampler(self, spec: SimulationSpec) -> Sampler:
        return _TableSampler(spec, COMONOTONE)


class _QuantileTable:
    """A cell's annual loss at the copula's positions, with a row for each draw of its parameters."""

    def __init__(self, cell: Cell, curve: Curve, copula: Copula) -> None:
        self._stride = _STRIDE_UNDER_DRAWS if cell.draws.VARY else 1
        self._tails = copula.tails[:: self._stride]
        self._amounts: np.ndarray = curve.row_quantiles(self._tails)
        if cell.draws.VARY:
            self._amounts = np.minimum(self._amounts, _LARGEST_SINGLE_PRECISION).astype(np.float32)

    def is_for(self, copula: Copula) -> bool:
        return np.array_equal(self._tails, copula.tails[:: self._stride])

    def amounts_at(self, positions: Floats, draws: Ints | None) -> Floats:
        if draws is not None:
            positions = positions / self._stride + draws * self._amounts.shape[1]
        return look_up(self._amounts.ravel(), positions)

    def exceedance(self, amounts: Floats) -> Floats:
        """Return P(Z > amount) by amount and parameter draw, capped at a half, and 0 beyond the table."""
        reached = np.array([np.searchsorted(row, amounts) for row in self._amounts]).T
        chances = np.minimum(self._tails[np.maximum(reached - 1, 0)], 0.5)
        return np.where(reached < len(self._tails) - 1, chances, 0.0)


_tables: WeakKeyDictionary[Curve, _QuantileTable] = WeakKeyDictionary()  # the latest of each curve that is in use


def _table_for(cell: Cell, curve: Curve, copula: Copula) -> _QuantileTable:
    """Return the cell's quantile table, which is cached so that a scenario tables only the cells that it changes."""
    if curve not in _tables or not _tables[curve].is_for(copula):
        _tables[curve] = _QuantileTable(cell, curve, copula)
    return _tables[curve]


class _TableSampler(Sampler):
    """A sampler that reads each cell's annual loss from its quantile table. The drivers are those losses."""

    def __init__(self, spec: SimulationSpec, copula: Copula) -> None:
        super().__init__(spec, copula)
        self._tables = [_table_for(*pair, copula) for pair in zip(spec.cells, spec.curves, strict=True)]

    @cached_property
    def _pools(self) -> dict[int, ResamplingPool]:
        spec = self.spec
        return {
            index: ResamplingPool(cell, spec.deductibles[index], spec.single_losses, spec.keeps_totals)
            for index, cell in enumerate(spec.cells)
            if spec.is_insured(index)
        }

    @property
    def pool_size(self) -> int | None:
        return POOL_SIZE if self._pools else None

    @property
    def work(self) -> float:
        return self.memory + len(self._pools) * (2 * self.spec.single_losses + _WORK_PER_POOL_YEAR)

    def proposals(self, target: ProposalTarget) -> list[Proposal]:
        ranks = target.ladder[:, 0] if target.for_each_cell else np.empty(0)
        probabilities, by_draw = np.zeros((len(target.excesses) + len(ranks), len(target.focus))), {}
        for index in np.flatnonzero(target.focus).tolist():
            draws, quantiles = self.spec.cells[index].draws, self.spec.curves[index].quantile(np.append(0.5, ranks))
            chances = self._tables[index].exceedance(np.append(quantiles[0] + target.excesses, quantiles[1:]))
            probabilities[:, index] = chances @ draws.weights
            if draws.VARY:
                by_draw[index] = chances
        return [Proposal.of(probabilities, by_draw)]

    def draw(self, streams: Streams, years: int, forcings: Sequence[Forcing]) -> DrawnYears:
        (forcing,) = forcings
        copula, proposal = self._copula, forcing.proposal
        draws, forced_tails = self._parameter_draws(streams, years, forcing)
        forced = Forced(forcing.years, forcing.driver, forced_tails)
        positions = copula.given(picked_draws(streams, years)).sample(
            streams.rng("ranks"), len(self._tables), years, forced
        )

        edges = copula.position(proposal.probabilities)
        edges[:, list(proposal.by_draw)] = np.inf  # their edges differ from year to year
        exceedances = count_exceedances(positions, edges)
        for index, chances in proposal.by_draw.items():
            exceedances += copula.tail(positions[index]) < chances.take(draws[index], axis=1) * _ROUNDING

        block = DrawnYears(positions, [exceedances])  # to save memory, each row is overwritten by its losses
        for index, table in enumerate(self._tables):
            totals = table.amounts_at(positions[index], draws.get(index))
            if pool := self._pools.get(index):
                pool_streams = streams.child("stock", pool.cell.name)
                if index in draws:
                    tails = _tails_among_all(self.spec.curves[index], totals, pool_streams.rng("ranks of ties"))
                else:
                    tails = copula.tail(positions[index])
                totals, events = pool.years_at(totals, tails, pool_streams)
                block.events[index] = [events]
            block.gross[index] = totals
        return block

    def _parameter_draws(self, streams: Streams, years: int, forcing: Forcing) -> tuple[dict[int, Ints], Floats]:
        """Return each uncertain cell's parameter draw in each year, and the forced tails, given those draws.

        A forced cell is bad either by its draw or by its luck, so the two are forced together: its exceedance
        probabilities are laid out draw after draw, and the place of the forced tail along them gives both.
        """
        drawn = {index: cell for index, cell in enumerate(self.spec.cells) if cell.draws.VARY}
        sharing = [cell.draws for cell in drawn.values() if cell.draws.given_class is not None]
        classes = sharing[0].classes(streams.lasting, years) if sharing else None
        tails, forced_draws = forcing.tail.copy(), np.zeros(len(forcing.years), dtype=np.int64)
        for index, cell in drawn.items():
            is_forced, weights = forcing.driver == index, cell.draws.weights
            for level in np.unique(forcing.level[is_forced]).tolist():
                forced = np.flatnonzero(is_forced & (forcing.level == level))
                chances = forcing.proposal.by_draw[index][level]
                ends = np.cumsum(chances * weights)
                forced_draws[forced] = draw = np.searchsorted(ends, np.minimum(tails[forced], ends[-1]))
                tails[forced] = np.clip((ends[draw] - tails[forced]) / weights[draw], TINY, chances[draw])
            if classes is not None and cell.draws.given_class is not None:  # a bad draw speaks of the other cells' too
                rng = streams.rng("classes", cell.name)
                classes[forcing.years[is_forced]] = cell.draws.classes_given(forced_draws[is_forced], rng)
        draws = {index: cell.draws.pick(streams.lasting, cell.name, years, classes) for index, cell in drawn.items()}
        for index, picked in draws.items():
            picked[forcing.years[forcing.driver == index]] = forced_draws[forcing.driver == index]
        return draws, tails


def _tails_among_all(curve: Curve, totals: Floats, rng: np.random.Generator) -> Floats:
    """Return each total's tail probability over all parameter draws, not given its own draw.

    Equal totals are spread uniformly over the probability of their atom.
    """
    above, at_or_above = curve.survival(totals * (1 + 1e-6)), curve.survival(totals * (1 - 1e-6))
    return np.where(totals > 0, above + rng.random(len(totals)) * (at_or_above - above), 1.0)
