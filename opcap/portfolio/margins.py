"""Each cell's own annual loss, computed once and remembered, for the totals and scenarios that are built on it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from opcap.aggregate.annual_loss import AnnualLoss
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.aggregate.methods import METHODS
from opcap.aggregate.request import Request
from opcap.messages.errors import CalculationError
from opcap.portfolio.cell import Cell
from opcap.portfolio.insurance.per_event import net_of
from opcap.portfolio.insurance.policy import Policy


@dataclass(eq=False)
class Margins:
    """A cache of the cells' own annual losses, gross or net of per-event covers."""

    on_grid: dict[tuple[Cell, tuple[Policy, ...], Request], OnGrid] = field(default_factory=dict)
    _by_method: dict[OnGrid, AnnualLoss] = field(default_factory=dict)

    def branch(self) -> "Margins":
        return Margins(dict(self.on_grid), dict(self._by_method))

    def exact(self, cell: Cell, request: Request, policies: tuple[Policy, ...] = ()) -> OnGrid:
        key = cell, policies, request
        if key not in self.on_grid:
            part = net_of(cell.compound, policies) if policies else cell.compound
            self.on_grid[key] = OnGrid((part,), replace(request, streams=request.streams.child(cell.name)))
        return self.on_grid[key]

    def by_method(self, name: str, exact: OnGrid) -> AnnualLoss:
        if exact not in self._by_method:
            self._by_method[exact] = _worked_out(False, (name, exact))[1]
        return self._by_method[exact]

    def prepare(self, cells: Sequence[Cell], request: Request, curves: bool) -> None:
        """Compute in parallel the gross margins that are not yet cached."""
        todo = [cell for cell in cells if (cell, (), request) not in self.on_grid]
        if len(todo) > 1 and request.method != "mc":  # which has parallel work of its own
            named = [(cell.name, self.exact(cell, request)) for cell in todo]
            done = request.runner.map(partial(_worked_out, curves), named, "Aggregating cells")
            self.on_grid |= {(cell, (), request): exact for cell, (exact, _) in zip(todo, done, strict=True)}
            self._by_method |= dict(done)


def _worked_out(curves: bool, named: tuple[str, OnGrid]) -> tuple[OnGrid, AnnualLoss]:
    """Apply the method that was asked for, except that a mixture over parameter draws is always by FFT.

    The grid is returned too, so that what it has worked out travels back from a worker.
    """
    name, exact = named
    try:
        loss = exact if exact.has_draws else METHODS[exact.request.method](exact)
        loss.var()
    except CalculationError as error:
        raise CalculationError(f"Cell '{name}': {error}") from None
    if curves:
        _ = exact.curve
    return exact, loss
