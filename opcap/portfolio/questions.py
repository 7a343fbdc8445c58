"""The two things that are simulated: the bad years of a total, and what its policies pay in all years."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from opcap.aggregate.tally import Tally, bits_for
from opcap.arrays import Floats
from opcap.portfolio.simulation import Block, Question, Summary

_ALLOCATION_BITS = 7
_ORDINARY = 1 / 64  # of the VaR: years under this are not told apart for the allocation


class Detail(IntEnum):
    """How much is wanted of a total. It never changes the random numbers, nor the VaR."""

    TOTAL = 0
    CELLS = 1  # and the allocation
    FULL = 2  # and the net mean, and the total without each policy


@dataclass(frozen=True, eq=False)
class BadYears(Question):
    """Tallies: the gross total; the same by cell; and with insurance both again, net, and the net total without each
    policy. Sums: each cell's gross loss above each of its `far_points`, whose exact means steady the shortfalls."""

    tail: float
    tolerance: float
    detail: Detail
    cover: Floats  # the most that each cell's limited policies pay for one loss

    def far_points(self, marks: tuple[float, ...]) -> Floats:
        """From where a cell's gross loss alone takes the gross total, and the net total, past its VaR."""
        return np.array([np.full(len(self.cover), marks[0]), marks[1] + self.cover])

    def suits(self, summary: Summary, marks: tuple[float, ...], fixed: bool) -> bool:
        var = float(summary.tallies[0].quantile(self.tail))
        return super().suits(summary, marks, fixed) and marks[0] / 5 <= var <= 5 * marks[0]

    def importance(self, pilot: Block) -> tuple[Floats, tuple[float, ...]]:
        totals = pilot.gross.sum(axis=0), pilot.net.sum(axis=0)
        marks = [float(Tally.of(total, pilot.weights, 12).quantile(self.tail)) for total in totals]
        # From a little under the quantile, since the pilot's is rough and the interval reaches below it.
        edges = [Tally.of(total, pilot.weights, 12).quantile(1.3 * self.tail) for total in totals]
        gross, net = (((total >= edge) & (total > 0)) * 1.0 for total, edge in zip(totals, edges, strict=True))
        squares = pilot.weights**2
        overlap = squares @ (gross * net) / max(np.sqrt((squares @ gross) * (squares @ net)), 1e-300)
        # Each relative to its own chance, which an atom at the edge can make far larger than the tail.
        relative = np.sum([own / max(own @ pilot.weights, 1e-100) ** 2 for own in (gross, net)], axis=0)
        return relative, (*marks, float(overlap))

    def summarise(self, block: Block, marks: tuple[float, ...]) -> Summary:
        bits, weights, tallies = bits_for(self.tolerance), block.weights, []
        sides = [(block.gross, marks[0]), *([(block.net, marks[1])] if block.settlement else [])]
        for cells, var in sides:
            total = cells.sum(axis=0)
            ordinary = total < _ORDINARY * var
            by_cell = None if self.detail == Detail.TOTAL or len(cells) == 1 else cells
            tallies += [
                Tally.of(total, weights, bits),
                Tally.of(np.where(ordinary, 0, total), weights, _ALLOCATION_BITS, by_cell),
            ]
        if block.settlement and self.detail == Detail.FULL:
            tallies += [Tally.of(total + marginal, weights, bits) for marginal in block.settlement.marginal]
        if block.is_batch:
            tallies[2] = tallies[2].as_batch(weights * (total >= marks[1]))
        points = self.far_points(marks)[:, :, None]
        far = np.flatnonzero(block.gross.max(axis=0) > points.min())
        return Summary(tuple(tallies), (np.maximum(block.gross[:, far], points) - points) @ weights[far])

    def lacking(self, summary: Summary) -> float:
        gross, *net = summary.tallies[0:3:2]
        lacking = gross.lacking(self.tail, self.tolerance)
        for own in net:
            # Where cover leaves next to nothing, there is a limit to what a share of that is worth waiting for.
            small = 0.1 * gross.quantile(self.tail) / max(own.quantile(self.tail), 1e-300) if own.years > 1e6 else 1
            lacking = max(lacking, own.lacking(self.tail, self.tolerance * float(np.clip(small, 1, 1e6))))
        return lacking


@dataclass(frozen=True, eq=False)
class Payments(Question):
    """Tallies: what each policy pays. Sums: each policy's exhaustion, then each cell's net loss less the share of its
    gross loss that it keeps in the far tail, which is a quantity with no heavy tail."""

    tolerance: float
    retained: Floats

    def importance(self, pilot: Block) -> tuple[Floats, tuple[float, ...]]:
        assert pilot.settlement
        paid = pilot.settlement.by_policy
        return np.sum((paid / np.maximum(paid @ pilot.weights, 1e-300)[:, None]) ** 2, axis=0), ()

    def summarise(self, block: Block, marks: tuple[float, ...]) -> Summary:
        assert block.settlement
        tallies = tuple(Tally.of(paid, block.weights, 10) for paid in block.settlement.by_policy)
        if block.is_batch:
            tallies = tuple(
                own.as_batch(block.weights * paid)
                for own, paid in zip(tallies, block.settlement.by_policy, strict=True)
            )
        kept = block.net - self.retained[:, None] * block.gross
        if np.all(self.retained == 1):
            kept = -block.settlement.by_cell  # the same, without the rounding of huge losses
        return Summary(tallies, np.vstack([block.settlement.exhausted, kept]) @ block.weights)

    def lacking(self, summary: Summary) -> float:
        if summary.tallies[0].years >= 1 / self.tolerance**2 * 25:
            return 1.0  # a mean that is still unsure has a heavy tail, and more years would do little for it
        return min(
            max((t.mean_half_width / (self.tolerance * t.mean)) ** 2 if t.mean else 0 for t in summary.tallies), 25.0
        )
