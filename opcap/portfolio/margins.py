"""Each cell's own annual loss, computed once and remembered, for the totals and scenarios that are built on it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from opcap.aggregate.annual import Compound, Figures
from opcap.aggregate.curve import Curve
from opcap.aggregate.draw_errors import DrawErrors
from opcap.aggregate.lattice import Lattice
from opcap.aggregate.methods import METHODS
from opcap.aggregate.on_grid import by_fft
from opcap.aggregate.request import Request
from opcap.errors import CalculationError
from opcap.portfolio.cell import Cell
from opcap.portfolio.insurance.per_event import net_of
from opcap.portfolio.insurance.policy import Policy


@dataclass(eq=False)
class Margin:
    """A cell's annual loss, gross or net of per-event covers."""

    name: str
    part: Compound
    request: Request

    @cached_property
    def by_fft(self) -> tuple[Figures, Lattice | None]:
        request = replace(self.request.for_draws(), grid=None) if self.part.draws.VARY else self.request
        return by_fft((self.part,), request)

    @cached_property
    def figures(self) -> Figures:
        """By the method asked for, except that a mixture over parameter draws is always by FFT."""
        request = self.request
        try:
            if request.method == "fft" or self.part.draws.VARY:
                return self.by_fft[0]
            return METHODS[request.method](self.part, replace(request, streams=request.streams.child(self.name)))
        except CalculationError as error:
            raise CalculationError(f"Cell '{self.name}': {error}") from None

    @cached_property
    def curve(self) -> Curve:
        return Curve.of((self.part,), self.by_fft[1], self.request.tail, by_row=self.part.draws.VARY)

    @cached_property
    def draw_errors(self) -> DrawErrors:
        return DrawErrors.of(self.part, *self.by_fft, self.request.tail)


@dataclass(eq=False)
class Margins:
    known: dict[tuple[Cell, tuple[Policy, ...], Request], Margin] = field(default_factory=dict)

    def of(self, cell: Cell, request: Request, policies: tuple[Policy, ...] = ()) -> Margin:
        key = cell, policies, request
        if key not in self.known:
            part = net_of(cell.compound, policies) if policies else cell.compound
            self.known[key] = Margin(cell.name, part, request)
        return self.known[key]

    def prepare(self, cells: Sequence[Cell], request: Request, curves: bool) -> None:
        """Work out many gross margins side by side."""
        todo = [cell for cell in cells if (cell, (), request) not in self.known]
        if len(todo) > 1 and request.method != "mc":  # which has parallel work of its own
            margins = [self.of(cell, request) for cell in todo]
            done = request.runner.map(partial(_worked_out, curves), margins, "Aggregating cells")
            self.known |= {(cell, (), request): margin for cell, margin in zip(todo, done, strict=True)}


def _worked_out(curves: bool, margin: Margin) -> Margin:
    """With its cached properties filled in, so that they travel back from the worker."""
    _ = margin.figures
    if curves:
        _ = margin.curve
    return margin
