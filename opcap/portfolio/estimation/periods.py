"""The cells' losses added up by calendar period, from which a copula is estimated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from opcap.fitting.record.history import History
from opcap.fitting.record.together import HALF_A_DAY, SharedTime
from opcap.numeric import special
from opcap.numeric.arrays import Floats, Ints, sums_by

FEWEST_PERIODS = 8
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_MOST_UNEVEN = 3  # times the losses of the emptiest month or quarter: beyond that, it is how they are booked
_SEASON_SIZE = 0.05  # of the test for seasons
_FEWEST_SEASONAL_YEARS = 3


@dataclass(frozen=True, eq=False)
class Periods:
    unit: str  # month, quarter or year
    values: Floats  # a row for each cell, of totals or counts; zeros for a cell with no data
    season: Ints  # of each period; all alike unless the cells share seasons

    @classmethod
    def of(cls, histories: Sequence[History | None], asked: str, of: str) -> "Periods":
        """Add up the losses by the period asked for, or by a longer one if the dates are too rough.

        `of` is `totals` or `counts`.
        """
        known = [history for history in histories if history]
        is_dated = all(history.dated for history in known)
        shorter = [unit for unit, months in _MONTHS.items() if is_dated and _MONTHS[asked] <= months < 12]
        unit = next((unit for unit in shorter if _is_even(known, _MONTHS[unit])), "year")
        months = _MONTHS[unit]
        periods = _whole_periods(known, months)
        blank = np.zeros(len(periods))
        values = np.array([_by_period(history, periods, months, of) if history else blank for history in histories])
        season = (periods - periods[:1]) % (12 // months)
        return cls(unit, values, season if _has_seasons(values, season) else 0 * season)

    @property
    def count(self) -> int:
        return cast(int, self.values.shape[1])

    @property
    def is_seasonal(self) -> bool:
        return bool(self.season.any())

    @property
    def varies(self) -> Ints:
        """The indices of the cells whose values are not the same in every period."""
        return np.flatnonzero(np.ptp(self.values, axis=1) > 0)

    def scores(self, rng: np.random.Generator) -> Floats:
        """Return the normal scores of the ranks, with each season's own level taken out and ties broken at random."""
        scores = normal_scores(self.values, rng)
        if not self.is_seasonal:
            return scores
        for season in np.unique(self.season):
            scores[..., self.season == season] -= scores[..., self.season == season].mean(axis=-1, keepdims=True)
        return normal_scores(scores, rng)


def normal_scores(values: Floats, rng: np.random.Generator) -> Floats:
    """Return Phi^-1(rank / (n + 1)) along the last axis, with ties broken at random."""
    ranks = np.argsort(np.lexsort((rng.random(values.shape), values)))
    return special.ndtri(np.arange(1, values.shape[-1] + 1) / (values.shape[-1] + 1))[ranks]


def _has_seasons(values: Floats, season: Ints) -> bool:
    """Return whether an F test at 5% finds seasons in the sum of the cells' ranks in each period."""
    sizes = np.bincount(season)
    if len(sizes) < 2 or sizes.min() < _FEWEST_SEASONAL_YEARS:
        return False
    ranks = np.sign(values[:, :, None] - values[:, None, :]).sum(axis=(0, 2))
    means = np.bincount(season, ranks) / sizes
    between, within = len(sizes) - 1, len(ranks) - len(sizes)  # degrees of freedom
    ratio = (sizes @ means**2 / between) / (np.sum((ranks - means[season]) ** 2) / within)
    return bool(special.fdtrc(between, within, ratio) < _SEASON_SIZE)


def _is_even(histories: Sequence[History], months: int) -> bool:
    """Return whether no calendar month or quarter has over three times the mean count of another, adding 1 to each.

    Losses that are booked at quarter or year ends leave the same periods empty in every cell.
    """
    periods = _whole_periods(histories, months)
    counts = np.sum([_by_period(history, periods, months, "counts") for history in histories], axis=0)
    season = periods % (12 // months)
    means = [np.mean(counts[season == own]) + 1 for own in np.unique(season)]
    return bool(max(means, default=1) <= _MOST_UNEVEN * min(means, default=1))


def days_of(times: Floats) -> np.ndarray:
    """Return the dates of times such as 2021.5."""
    year = (np.floor(times) - 1970).astype(np.int64).astype("datetime64[Y]")
    first, after = year.astype("datetime64[D]"), (year + np.timedelta64(1, "Y")).astype("datetime64[D]")
    return cast(np.ndarray, first + (times % 1 * (after - first).astype(int)).astype(np.int64).astype("timedelta64[D]"))


def _month(times: Floats) -> Ints:
    return days_of(times).astype("datetime64[M]").astype(np.int64)


def highest_threshold(history: History) -> float:
    return float(max(history.spans.threshold.max(), history.thresholds.max(initial=0)))


def _whole_periods(histories: Sequence[History], months: int) -> Ints:
    """Return the periods throughout which every cell was observed, numbered from the start of 1970."""
    shared = SharedTime.of(histories)
    before, after = _month(shared.start - HALF_A_DAY) // months, _month(shared.end + HALF_A_DAY) // months
    return np.concatenate([np.empty(0, dtype=np.int64), *map(np.arange, before + 1, after)])


def _by_period(history: History, periods: Ints, months: int, of: str) -> Floats:
    """Return the total or the count of each period, above the highest threshold and per unit of effective exposure.

    A change in the threshold or the exposure would otherwise move all the cells at once.
    """
    history = history.above(highest_threshold(history))
    period = _month(history.times) // months
    weights = (history.amounts if of == "totals" else np.ones(len(history))) / history.spans.relative_rate[history.span]
    inside = np.isin(period, periods)
    return sums_by(np.searchsorted(periods, period[inside]), weights[inside], len(periods))
