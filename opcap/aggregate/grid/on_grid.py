"""The sum of independent annual losses by FFT, on whichever grids the questions to it need."""

import copy
import math
from functools import cached_property, lru_cache

from opcap.aggregate.annual_loss import FURTHEST, AnnualLoss
from opcap.aggregate.compound import Compound, chance_of_any_loss
from opcap.aggregate.draws.errors import DrawErrors
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.grid import fft
from opcap.aggregate.grid.atoms import exceedance, var_at_atom
from opcap.aggregate.grid.curve import Curve
from opcap.aggregate.grid.lattice import Lattice
from opcap.aggregate.grid.refinement import MOST_NODES, Refined, nodes_for_each_row, refine
from opcap.aggregate.request import Request
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats

_FEWEST_SIDE_NODES = 512  # of a grid for other levels: more than one quantile needs, so that it serves several
_MOST_SIDE_NODES = 2**18  # a point beside an atom never settles, and is given with its error


class OnGrid(AnnualLoss):
    """The sum of independent annual losses, computed by FFT.

    Nothing is worked out until it is asked for. No answer depends on what was asked before.
    """

    def __init__(self, parts: tuple[Compound, ...], request: Request) -> None:
        mean = Estimate.sum_of(Estimate(part.mean, part.mean_error) for part in parts)
        super().__init__(request.tail, mean, "fft", request.tail / FURTHEST)
        self.parts, self.request = parts, request
        self.has_draws = any(part.draws.VARY for part in parts)
        self.chance_of_loss = chance_of_any_loss(parts)
        self._active = tuple(part for part in parts if part.chance_of_loss > 0)
        self._tolerance = (request.for_draws() if self.has_draws else request).tolerance

    @property
    def part(self) -> Compound:
        """The only compound law of a single cell's loss."""
        (part,) = self.parts
        return part

    def with_curve(self, curve: Curve | None) -> "OnGrid":
        """Return it with a curve that was worked out elsewhere, if there is one."""
        if curve:
            vars(self)["curve"] = curve
        return self

    def for_part(self, part: Compound) -> "OnGrid":
        """Return a single cell's loss with all that it has worked out, for a law that has the same annual loss."""
        twin = copy.copy(self)
        twin.parts = (part,)
        return twin

    def var(self, tail: float | None = None, tolerance: float | None = None) -> Estimate:
        if not tail:
            return self._var_at_level
        if tolerance and self.has_draws and len(self.parts) == 1 and not self.part.is_lumpy:
            read = self.curve.var(tail)  # which is there already, where a new grid would cost a row for each draw
            if 0 < read.error <= tolerance * read.value:
                return read
        return self._var_from(self._grid_for(tail, tolerance or self._tolerance))

    def es(self, tail: float | None = None) -> Estimate:
        """Return the expected shortfall. Where any loss is rarer than the tail, the VaR is 0 and ES is E[Z] / tail."""
        found = self._grid_for(tail or self.tail, self._tolerance)
        return found.es(self.mean.value) if found else Estimate.bounded(self.mean.value / (tail or self.tail))

    def sf(self, amount: float) -> Estimate:
        if not self._active:
            return Estimate.bounded(0.0)
        return exceedance(self._active, amount, self._tolerance, nodes_for_each_row(self._active, _MOST_SIDE_NODES))

    def quantiles(self, tails: Floats) -> Floats:
        return self.curve.quantile(tails)

    @property
    def notices(self) -> tuple[Notice, ...]:
        return self._at_level.notices(self._tolerance) if self._at_level and self.var().error else ()

    @property
    def lattice(self) -> Lattice | None:
        """The lattice that gave the VaR at the level, or None where that VaR is 0."""
        return self._at_level.lattice if self._at_level else None

    @cached_property
    def curve(self) -> Curve:
        return Curve.of(self.parts, self.lattice, self.tail, by_row=self.has_draws and len(self.parts) == 1)

    @cached_property
    def draw_errors(self) -> DrawErrors:
        """The errors from parameter draws in a single cell's VaR and ES at the level. `var` and `es` leave them out."""
        return DrawErrors.of(self.part, self.var().value, self.es().value, self.lattice, self.tail)

    @cached_property
    def _var_at_level(self) -> Estimate:
        return self._var_from(self._at_level)

    def _var_from(self, found: Refined | None) -> Estimate:
        return (var_at_atom(self._active, found) or found.var) if found else Estimate.bounded(0.0)

    def _is_rarer_than(self, tail: float) -> bool:
        return self.chance_of_loss <= tail * (1 + 1e-12)

    @cached_property
    def _at_level(self) -> Refined | None:
        if self._is_rarer_than(self.tail):
            return None
        return refine(self._active, self.tail, self._tolerance, fft.solve, nodes_for_each_row(self._active, MOST_NODES))

    def _grid_for(self, tail: float, tolerance: float) -> Refined | None:
        """Return the quantile at `tail` with the grids that gave it, or None where it is 0.

        The level's grid is tried first, then that of the next rarer power of ten. Only then is one refined for this
        tail.
        """
        if tail == self.tail:
            return self._at_level
        if self._is_rarer_than(tail):
            return None
        if self._at_level and (found := self._at_level.read_at(tail, self._active, tolerance)):
            return found
        shared = _side_grid(self._active, 10.0 ** math.floor(math.log10(tail) + 1e-9), tolerance)
        return shared.read_at(tail, self._active, tolerance) or _side_grid(self._active, tail, tolerance)


@lru_cache(maxsize=4)
def _side_grid(parts: tuple[Compound, ...], tail: float, tolerance: float) -> Refined:
    return refine(parts, tail, tolerance, fft.solve, nodes_for_each_row(parts, _MOST_SIDE_NODES), _FEWEST_SIDE_NODES)


def var_of(part: Compound, level: float, tolerance: float = Request.tolerance) -> float:
    """Return one cell's VaR, for a comparison that has no use for its error."""
    return OnGrid((part,), Request(level, tolerance=tolerance)).var().value
