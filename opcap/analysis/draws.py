"""Draws each uncertain cell's model once, and joins those draws into whole banks.

Every range, upper bound and predictive figure of a study comes from here.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

from opcap.aggregate.approximate_var import VarComponents
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.request import Request
from opcap.fitting.cell import FitTask
from opcap.fitting.ensemble.hierarchy import Hierarchy
from opcap.fitting.result import CellFit
from opcap.fitting.uncertainty.draws import Draws
from opcap.fitting.uncertainty.pairing import Pairing, common_doubt
from opcap.fitting.uncertainty.range_draws import RangeDraws
from opcap.fitting.uncertainty.source import DrawSettings, Uncertainty
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Ints
from opcap.portfolio.bank import Bank
from opcap.portfolio.cell import Cell
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.predictive import Predictive, predictive
from opcap.portfolio.projection.horizon import Span
from opcap.portfolio.ranges import figures
from opcap.portfolio.ranges.draws import BankDraws, CellDraws
from opcap.portfolio.ranges.finder import RangeFinder

# Of joint draws. They leave an end of a 95% range an error of about 0.04 normal scores. A very large bank has fewer, to
# save memory.
_COUNT, _COUNT_FOR_MANY_CELLS, _MANY_CELLS = 12_288, 2048, 256


@dataclass(frozen=True, eq=False)
class Uncertain:
    """A cell that has something estimated or in doubt."""

    cell: Cell
    task: FitTask
    fit: CellFit  # with what a register adds to it


@dataclass(frozen=True, eq=False)
class _Ranged:
    drawn: RangeDraws
    ranks: Ints


@dataclass(eq=False)
class JointDraws:
    """The draws of a bank's cells. Nothing is drawn until it is asked for."""

    uncertain: Mapping[str, Uncertain]
    cells: tuple[Cell, ...]  # all of the bank's, at the estimates
    hierarchy: Hierarchy | None
    settings: DrawSettings
    request: Request
    earlier: "JointDraws | None" = None  # whose draws are taken over for each cell that is the very same

    @property
    def count(self) -> int:
        return _COUNT if len(self.cells) <= _MANY_CELLS else _COUNT_FOR_MANY_CELLS

    @cached_property
    def of_cells(self) -> dict[str, CellDraws]:
        """Each cell's model in each joint draw. A cell that cannot be drawn is left out, and has a notice."""
        return {name: own for name, own in self._ranged.items() if isinstance(own, CellDraws)}

    def notices(self) -> Iterator[Notice]:
        for name, own in self._ranged.items():
            yield from (notice.about(name) for notice in ([own] if isinstance(own, Notice) else own.drawn.notices))

    @cached_property
    def predictives(self) -> dict[str, Predictive]:
        """The predictive law of each uncertain cell, if that is asked for. Those of a hierarchy share its doubt."""
        if not self.settings.kind:
            return {}
        found = dict(self._apart)
        sharing = [name for name, own in self.uncertain.items() if own.task.learnt]
        if len(sharing) < 2:
            return found
        if self.earlier and self._taken_over("predictives").issuperset(sharing):
            return found | {name: self.earlier.predictives[name] for name in sharing}
        cdfs = common_doubt({name: self.of_cells[name].ranks for name in sharing})
        return found | {name: found[name].sharing_doubt(cdfs[name]) for name in sharing}

    @cached_property
    def _apart(self) -> dict[str, Predictive]:
        """Each cell's predictive law, with no regard to the others."""
        found = {name: self.earlier._apart[name] for name in self._taken_over("_apart") if self.earlier}
        todo = [name for name in self.uncertain if name not in found]
        drawn = self.request.runner.map(self._predict, todo, "Drawing parameters", are_long=True)
        found |= dict(zip(todo, drawn, strict=True))
        return {name: found[name] for name in self.uncertain}

    def _predict(self, name: str) -> Predictive:
        own = self.uncertain[name]
        try:
            source = Uncertainty.of(own.fit, self.request.streams.child(name), self.settings)
            return predictive(own.cell, source, self.request, self._others(name))
        except CalculationError as error:
            raise CalculationError(f"Cell '{name}': {error}") from None

    @cached_property
    def _ranged(self) -> dict[str, CellDraws | Notice]:
        found = {name: self.earlier._ranged[name] for name in self._taken_over("_ranged") if self.earlier}
        todo = [name for name in self.uncertain if name not in found]
        pools = {name: own.pool for name, own in self._apart.items()} if self.settings.kind else {}
        drawn = self.request.runner.map(partial(self._for_range, pools), todo, "Finding ranges")
        for name, own in zip(todo, drawn, strict=True):
            found[name] = (
                own if isinstance(own, Notice) else CellDraws.of(self.uncertain[name].fit, own.drawn, own.ranks)
            )
        return {name: found[name] for name in self.uncertain}

    def _for_range(self, pools: Mapping[str, Draws], name: str) -> _Ranged | Notice:
        own, streams = self.uncertain[name], self.request.streams
        try:
            drawn = RangeDraws.of(
                own.task, own.fit, self.count, streams.child("range", name), self._others(name), pools.get(name)
            )
        except CalculationError as error:
            return Notice("range_unreliable", f"It has no range, and the bank's range takes it as certain. {error}")
        return _Ranged(drawn, Pairing(self.count, streams, self.hierarchy).ranks(name, own.fit, drawn))

    def _taken_over(self, what: str) -> set[str]:
        """Return the cells that are the very same in the earlier draws, if those have worked this out already."""
        earlier = self.earlier
        if not earlier or what not in vars(earlier):
            return set()
        if (earlier.settings, earlier.request, earlier.count) != (self.settings, self.request, self.count):
            return set()
        return {
            name for name, own in self.uncertain.items() if own.cell is getattr(earlier.uncertain.get(name), "cell", 0)
        }

    def _others(self, name: str) -> float:
        """Return the approximate VaRs of all the other cells at the estimates, added up."""
        return sum(self._vars.values()) - self._vars[name]

    @cached_property
    def _vars(self) -> dict[str, float]:
        return {cell.name: VarComponents.of(cell.compound, self.request.tail).var.item() for cell in self.cells}

    def var_quantiles(self, own: Uncertain, probabilities: Sequence[float]) -> tuple[Estimate, ...] | None:
        """Return quantiles of the VaR of a variant of one of the cells, such as a refit, or None if it has no draws."""
        name, bank = own.cell.name, Bank((own.cell,))
        alone = JointDraws({name: own}, bank.cells, self.hierarchy, DrawSettings(), self.request)
        finder = RangeFinder(Calculation(bank, self.request), BankDraws(alone.count, alone.of_cells))
        figure = figures.of_span((bank,), Span((name,), range(1)), self.request.level)
        return finder.quantiles({name: figure}, probabilities).get(name)
