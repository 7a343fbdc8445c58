"""Horizontal bars on one scale, for the `bars` macro: the bridge, the allocation and the tornado are all these."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Bar:
    label: str
    start: float
    end: float
    figures: tuple[str, ...]  # printed after it
    style: str = ""
    note: str = ""  # printed under the label


@dataclass(frozen=True)
class Bars:
    headers: tuple[str, ...]  # over the labels, and over each of the figures
    bars: Sequence[Bar]
    origin: float = 0.0  # where the upright line stands

    def placed(self) -> list[tuple[Bar, float, float, float]]:
        """Each bar with its left end, its width and the origin, in percent of the room."""
        ends = [self.origin, *(end for bar in self.bars for end in (bar.start, bar.end))]
        low, span = min(ends), (max(ends) - min(ends)) or 1.0

        def share(amount: float) -> float:
            return round(100 * (amount / span), 2)

        return [
            (bar, share(min(bar.start, bar.end) - low), share(abs(bar.end - bar.start)), share(self.origin - low))
            for bar in self.bars
        ]


def direction(change: float) -> str:
    return "up" if change > 0 else "down"
