"""Which cells were hit together: by rows that share an event's id, or else by losses on the same day.

Both are *occasions*, each with a count for every cell and a duration in which losses could coincide by chance. An id is
an occasion of next to no duration. A day's duration is weighted by how busy such days are in all the cells, so that
weekends, month ends, seasons and trends are not taken for shocks.

That weighting is a heuristic.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opcap.fitting.record.history import History
from opcap.fitting.record.together import HALF_A_DAY, SharedTime
from opcap.numeric.arrays import Flags, Floats, Ints
from opcap.portfolio.estimation.periods import days_of, highest_threshold

_INSTANT = 1e-7  # years: the duration of an event with an id
_KINDS_OF_DAY = 8  # by how busy they are, so that alike days can be counted together
_RAKINGS = 5
_MOST_ON_ONE_DAY = 0.5  # of the losses on one day of the month: then the dates give only the month


@dataclass(frozen=True, eq=False)
class Occasions:
    counts: Floats  # a row for each kind of occasion, a column for each cell
    durations: Floats  # in years, at the coming year's exposure
    times: Floats  # how many such occasions there were
    by: str  # `event_id` or `date`

    @classmethod
    def of(cls, histories: Sequence[History], events: Sequence[Ints] | None) -> "Occasions":
        """Return the occasions by event id if some id spans two cells, and otherwise by date.

        `events` has a code for each loss of each history. A ValueError is raised if nothing shows coincidences.
        """
        shared = SharedTime.of(histories)
        if not len(shared.start):
            raise ValueError("the cells were never observed at the same time. Give a value or a prior")
        kept = [(history.amounts >= highest_threshold(history)) & shared.holds(history) for history in histories]
        years = shared.exposure(histories[0])
        if events is not None:
            codes = [of_cell[is_kept] for of_cell, is_kept in zip(events, kept, strict=True)]
            distinct = np.unique(np.concatenate(codes))
            counts = np.column_stack([np.isin(distinct, of_cell) for of_cell in codes]).astype(float)
            if (counts.sum(axis=1) > 1).any():
                patterns, times = np.unique(counts, axis=0, return_counts=True)
                patterns, times = np.vstack([patterns, 0 * patterns[0]]), np.append(times, years / _INSTANT)
                return cls(patterns, np.full(len(times), _INSTANT), times.astype(float), "event_id")
        return cls._by_date(histories, kept, shared, years)

    @classmethod
    def _by_date(
        cls, histories: Sequence[History], kept: Sequence[Flags], shared: SharedTime, years: float
    ) -> "Occasions":
        first_days, last_days = days_of(shared.start + HALF_A_DAY), days_of(shared.end - HALF_A_DAY)
        calendar = np.concatenate(list(map(np.arange, first_days, last_days + 1)))
        days = [
            np.searchsorted(calendar, days_of(h.times[is_kept])) for h, is_kept in zip(histories, kept, strict=True)
        ]
        counts = np.column_stack([np.bincount(of_cell, minlength=len(calendar)) for of_cell in days]).astype(float)
        day_of_month = (calendar - calendar.astype("datetime64[M]")).astype(int)
        is_rough = np.bincount(day_of_month, counts.sum(axis=1)).max() > _MOST_ON_ONE_DAY * counts.sum()
        if is_rough or not all(history.dated and history.yearly for history in histories):
            raise ValueError(
                "no event hits two cells by its `event_id`, and the dates do not give the day, so nothing shows which "
                "losses came together. Give a value or a prior"
            )
        busy = _how_busy(calendar, counts.sum(axis=1))
        kind = np.searchsorted(np.geomspace(busy.mean() / 8, busy.max(), _KINDS_OF_DAY), busy)
        durations = (np.bincount(kind, busy) / np.maximum(np.bincount(kind), 1))[kind] * years / busy.sum()
        rows, times = np.unique(np.column_stack([counts, durations])[durations > 0], axis=0, return_counts=True)
        return cls(rows[:, :-1], rows[:, -1], times.astype(float), "date")

    @property
    def years(self) -> float:
        return float(self.times @ self.durations)

    @property
    def rates(self) -> Floats:
        return self.times @ self.counts / self.years


def _how_busy(calendar: np.ndarray, losses: Floats) -> Floats:
    """Return each day's expected losses, as a product of effects of its year, month, weekday and place in the month.

    The effects are found by the standard iterative proportional fitting.
    """
    month = calendar.astype("datetime64[M]")
    place = np.where(calendar == month, 0, np.where((calendar + 1).astype("datetime64[M]") > month, 1, 2))
    year = calendar.astype("datetime64[Y]").astype(int)
    effects = [year - year[0], month.astype(int) % 12, calendar.astype(int) % 7, place]
    expected = np.ones(len(calendar))
    for _ in range(_RAKINGS):
        for level in effects:
            expected *= np.nan_to_num(np.bincount(level, losses) / np.bincount(level, expected))[level]
    return expected
