"""A whole annual-loss distribution, from ordinary years to the far tail, pieced from grids of several scales.

The choice of grids is a heuristic. Beyond the last, P(Z > x) falls in proportion to E[N] P(X > x), as in the
single-loss approximation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opcap.aggregate.compound import Compound, chance_of_any_loss, rough_quantile
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.grid import fft
from opcap.aggregate.grid.lattice import USABLE, Grid, Lattice
from opcap.numeric.arrays import TINY, Flags, Floats, Values, censored

_RATIO = 8  # between the steps of neighbouring grids
_NODES, _ROW_NODES = 512, 256  # of a grid; fewer where there is one for each of many draws
_BEYOND = np.geomspace(1, 1e6, 400)  # times the last amount: where the extension by single losses is tabled
_LIGHT = 2  # standard deviations of the year: a bad year's largest loss is under this if the tail is light
_NOISE = 1e-9  # survival probabilities under this are rounding


@dataclass(frozen=True, eq=False)
class Curve:
    """P(Z > amount), with a row for each row of parameters. Past the last amount a bad year is one large loss."""

    parts: tuple[Compound, ...]
    amounts: Floats
    rows: Floats

    @classmethod
    def of(cls, parts: tuple[Compound, ...], lattice: Lattice | None, tail: float, by_row: bool = False) -> "Curve":
        """Build the curve outwards from the lattice that met the tolerance.

        `by_row` keeps the rows of a single part apart.
        """

        nodes = _ROW_NODES if by_row else _NODES
        first = int(USABLE * nodes) // _RATIO  # under this node a grid is too coarse, and the next finer one takes over

        count = parts[0].draws.count if by_row else 1  # even if no parameter differs between the draws

        def solve(grid: Grid) -> Floats:
            survival = fft.row_survival(parts[0], grid) if by_row else fft.solve(parts, grid).survival
            return np.broadcast_to(survival, (count, grid.usable))

        def average(survival: Floats) -> float:
            return float(parts[0].average(survival[:, None]) if by_row else survival[0])

        chance = np.full((1, 1), chance_of_any_loss(parts))
        if chance.item() == 0:
            return cls(parts, np.zeros(1), np.zeros((count, 1)))
        grid = lattice.grid if lattice else Grid(2 * (rough_quantile(parts, tail)[0] or 1.0) / nodes, nodes)
        main = lattice.survival[None] if lattice and not by_row else solve(grid)
        if by_row:
            chance = np.broadcast_to(-parts[0].frequency.pgf_less_one(-parts[0].severity.sf(0.0)), (len(main), 1))
        amounts, rows = grid.step * (np.arange(main.shape[1]) + 0.5), main
        if lattice and lattice.exact:  # a staircase: two points for each step
            amounts = (amounts[:, None] + grid.step * np.array([-0.5, 0.5 - 1e-9])).ravel()
            rows = np.repeat(main, 2, axis=1)
        else:
            step = grid.step
            for _ in range(5):
                if average(rows[:, first]) > 0.98 * average(chance[:, 0]):
                    break
                step /= _RATIO
                finer = slice(0, first * _RATIO)
                amounts = np.concatenate([step * (np.arange(nodes)[finer] + 0.5), amounts[first:]])
                rows = np.concatenate([solve(Grid(step, nodes))[:, finer], rows[:, first:]], axis=1)
        top, is_light = grid.top, _has_light_tail(parts[0], tail) if by_row else False
        while average(rows[:, -1]) > 2e-3 * tail and top < 1e8 * grid.top:
            # A light tail is soon at its end, and would be swamped by the blur of a much coarser grid.
            light = average(rows[:, np.searchsorted(amounts, amounts[-1] / 2)]) > 30 * average(rows[:, -1])
            light |= average(rows[:, -1] * is_light) > 2e-3 * tail  # a draw whose ordinary years lie further out
            top *= 2 if light else _RATIO
            size = max(nodes, grid.size) if light else nodes
            coarser = Grid(top / size, size)
            further = coarser.step * (np.arange(coarser.usable) + 0.5)
            new = further > amounts[-1]
            amounts, rows = np.append(amounts, further[new]), np.concatenate([rows, solve(coarser)[:, new]], axis=1)
        rows = np.minimum.accumulate(np.concatenate([chance, np.nan_to_num(rows, nan=1.0)], axis=1), axis=1)
        return cls(parts, np.append(0.0, amounts), np.maximum(rows, 0))

    def under(self, draw: int, part: Compound) -> "Curve":
        """Return the curve of one draw, whose law is `part`."""
        return Curve((part,), self.amounts, self.rows[draw : draw + 1])

    @cached_property
    def mixed(self) -> Floats:
        return np.atleast_1d(self.parts[0].average(self.rows)) if len(self.rows) > 1 else self.rows[0]

    def survival(self, x: Values) -> Floats:
        """Return P(Z > x) for the mixture over the rows, extended past the last amount by the severities' tails."""
        last = self.amounts[-1]
        inside = np.interp(x, self.amounts, self.mixed)
        beyond = np.ravel(x) > last
        if not beyond.any():
            return np.asarray(inside)
        survival, at_last = np.array(inside).ravel(), self._large_losses(last)
        survival[beyond] *= self._large_losses(np.ravel(x)[beyond]) / at_last if at_last else 0
        return survival.reshape(np.shape(x))

    def _large_losses(self, x: Values) -> Values:
        return sum(part.average(part.frequency.mean * part.severity.sf(x)) for part in self.parts)

    def quantile(self, tails: Floats) -> Floats:
        """Return the quantiles of the mixture over the rows at these tail probabilities."""
        inside, reached = _inverse(self.amounts, self.mixed, tails)
        if self.mixed[-1] <= _NOISE or np.all(tails >= reached):
            return inside
        further = self.amounts[-1] * _BEYOND
        return np.where(tails >= reached, inside, _inverse(further, self.survival(further), tails)[0])

    def var(self, tail: float) -> Estimate:
        """Return a smooth law's quantile, with half of the step there as its error. That is infinite off the grids."""
        amount = self.quantile(np.array([tail])).item()
        after = int(np.searchsorted(self.amounts, amount))
        step = self.amounts[after] - self.amounts[after - 1] if 0 < after < len(self.amounts) else np.inf
        return Estimate.bounded(amount, float(step) / 2)

    def row_quantiles(self, tails: Floats) -> Floats:
        """Return each row's quantiles at these tail probabilities, however far out, for a single part."""
        (part,) = self.parts
        found = [_inverse(self.amounts, row, tails) for row in self.rows]
        inside, reached = np.array([x for x, _ in found]), np.array([[q] for _, q in found])
        count = np.maximum(part.frequency.mean, TINY)
        far = np.flatnonzero(tails < reached.max())
        if len(far):
            jumps = part.severity.isf(np.minimum(np.minimum(tails[far], reached) / count, 1))
            last_jump = part.severity.isf(np.minimum(reached / count, 1))
            inside[:, far] += np.nan_to_num(jumps - last_jump, posinf=np.inf)
        return censored(inside)

    def stop_loss(self, x: float) -> float:
        """Return E[max(Z - x, 0)] for a single part with a finite mean, consistent with `row_quantiles`."""
        (part,) = self.parts
        within, last_amount, last_chance = np.zeros((3, len(self.rows), 1))
        for index, row in enumerate(self.rows):
            end = max(int(np.count_nonzero(row > _NOISE)), 1)
            amounts, row = self.amounts[:end], row[:end]
            last_amount[index], last_chance[index] = amounts[-1], row[-1]
            if x < amounts[-1]:
                points = np.append(x, amounts[amounts > x])
                within[index] = np.trapezoid(np.interp(points, amounts, row), points)
        count, severity = np.maximum(part.frequency.mean, TINY), part.severity
        start = severity.isf(np.clip(last_chance / count, TINY, 1)) + np.maximum(x - last_amount, 0)
        beyond = np.where(last_chance > 0, count * np.maximum(severity.mean - severity.limited_mean(start), 0), 0)
        return float(np.sum(part.average(within + beyond)))


def _has_light_tail(part: Compound, tail: float) -> Flags:
    """Return for each row whether a bad year comes from many losses, and not from one."""
    largest, _, spread = part.sketch(tail)
    return np.ravel(largest < _LIGHT * spread)


def _inverse(amounts: Floats, survival: Floats, tails: Floats) -> tuple[Floats, float]:
    """Return quantiles by interpolation in log survival, and the last survival that is more than rounding."""
    end = max(int(np.count_nonzero(survival > _NOISE)), 1)
    hazard = -np.log(np.maximum(survival[: end + 1], _NOISE))  # one point more, where a bounded law ends
    return np.interp(-np.log(tails), hazard, amounts[: end + 1]), max(float(survival[end - 1]), TINY)
