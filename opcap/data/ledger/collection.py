"""How a cell's losses came into the file: over which threshold, with which gaps, and how far they have developed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from opcap.data.ledger.period import Period
from opcap.data.ledger.timeline import Schedule
from opcap.numeric.arrays import Floats

_UNSEEN = 0.005  # a smaller change does not show in a table


@dataclass(frozen=True)
class YearDevelopment:
    known_share: float
    growth: float  # of the sum of its amounts
    events: int  # that are recorded
    amount: float  # their sum before growth, in the money of that year

    @property
    def is_finished(self) -> bool:
        return max(abs(self.known_share - 1), abs(self.growth - 1)) < _UNSEEN


class Doubt(NamedTuple):
    """What the triangles leave open: the standard deviations of the logs of a cell's rate and of its amounts."""

    rate: float
    amount: float


@dataclass(frozen=True, eq=False)
class Development:
    years: dict[int, YearDevelopment]
    threshold_growth: dict[int, float]  # by year: the geometric mean of its events' growth
    growth: Floats  # of each of the cell's losses
    doubt: Doubt


@dataclass(frozen=True, eq=False)
class Collection:
    schedule: Schedule
    gaps: Sequence[Period]
    development: Development | None = None
