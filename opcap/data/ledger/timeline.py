"""The period of observation: its thresholds, prices and exposures, and a cell's losses placed in it."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np

from opcap.config.loss_file import FIRST_YEAR, LAST_YEAR, ByYear, Inflation, LossFile, Threshold, first_day
from opcap.data.ledger.table import Table
from opcap.fitting.record.censoring import CensoringIntervals
from opcap.fitting.record.history import History, Spans
from opcap.messages.errors import ConfigError
from opcap.messages.phrases import listing
from opcap.numeric.arrays import Flags, Floats, Ints

_NEW_YEARS = np.array([date(year, 1, 1).toordinal() for year in range(FIRST_YEAR, LAST_YEAR + 2)])
_YEAR_OF_DAY = np.repeat(np.arange(FIRST_YEAR, LAST_YEAR + 1), np.diff(_NEW_YEARS))


def year_of(days: Ints) -> Ints:
    return _YEAR_OF_DAY.take(days - date(FIRST_YEAR, 1, 1).toordinal())


def _days_in(years: Ints) -> Ints:
    return np.diff(_NEW_YEARS)[years - FIRST_YEAR]


@dataclass(frozen=True)
class Period:
    first: date
    last: date

    @property
    def years(self) -> range:
        return range(self.first.year, self.last.year + 1)

    @property
    def whole_years(self) -> list[int]:
        return [year for year in self.years if self.first <= date(year, 1, 1) and date(year, 12, 31) <= self.last]

    def __str__(self) -> str:
        return f"{self.first} to {self.last}"


@dataclass(frozen=True, eq=False)
class Schedule:
    """Thresholds in the money of their day, each applying from its start."""

    starts: Ints
    amounts: Floats

    @classmethod
    def of(cls, threshold: Threshold, period: Period, owner: str) -> "Schedule":
        if not isinstance(threshold, Mapping):
            return cls(np.zeros(1, np.int64), np.array([threshold], dtype=float))
        steps = sorted((first_day(key), amount) for key, amount in threshold.items())
        if steps[0][0] > period.first:
            raise ConfigError(
                f"The threshold of {owner} applies from {steps[0][0]}, but the period starts on {period.first}. "
                "Add the threshold that applied then, or start `period` later."
            )
        steps = [step for index, step in enumerate(steps) if index == 0 or step[1] != steps[index - 1][1]]
        return cls(np.array([day.toordinal() for day, _ in steps]), np.array([a for _, a in steps], dtype=float))

    def on(self, days: Ints) -> Floats:
        if len(self.amounts) == 1:
            return np.broadcast_to(self.amounts, len(days))
        return self.amounts[np.searchsorted(self.starts, days, side="right") - 1]

    def for_losses(self, losses: Table) -> Floats:
        """Return what each loss had to reach: the higher of the schedule's threshold and its row's own."""
        return np.maximum(self.on(losses.days), losses.threshold)


def reaches(amounts: Floats, thresholds: Floats | float) -> Flags:
    """Flag the amounts that are at or above their thresholds, or fall short only by rounding, as a sum may."""
    return amounts >= thresholds * (1 - 1e-12)


def money_year(inflation: Inflation | None, period: Period, wanted: int | None = None) -> int | None:
    """Return the year whose money amounts are brought to, or None if there is no inflation.

    It is the first of `inflation.to`, `wanted` and the coming year that the index has, or else the period's last.
    """
    if inflation is None:
        return None
    years = (inflation.to, wanted, period.last.year + 1)
    reachable = (year for year in years if year and (inflation.index is None or year in inflation.index))
    return next(reachable, period.last.year)


def price_factors(inflation: Inflation | None, period: Period, target: int | None) -> Floats:
    """Return the factors that bring each year of the period, and then the coming year, to the money of `target`."""
    if inflation is None or target is None:
        return np.ones(len(period.years) + 1)
    if inflation.index is None:
        return np.array([(1 + (inflation.rate or 0.0)) ** (target - y) for y in (*period.years, period.last.year + 1)])
    index = _by_year(inflation.index, period, "`inflation.index`")
    return float(inflation.index[target]) / index


def exposure_factors(exposure: ByYear | None, period: Period, owner: str) -> Floats:
    """Return the size of the business in each year of the period, relative to the coming year."""
    if exposure is None:
        return np.ones(len(period.years))
    sizes = _by_year(exposure, period, f"The `exposure` of {owner}")
    return sizes[:-1] / float(sizes[-1])


def _by_year(values: ByYear, period: Period, what: str) -> Floats:
    """Return a value for each year of the period and for the coming year, which is the last one's unless given."""
    if missing := [str(year) for year in period.years if year not in values]:
        raise ConfigError(f"{what} has no value for {listing(missing, 12)}. Give one for each year of the period.")
    coming = values.get(period.last.year + 1, values[period.last.year])
    return np.array([*(values[year] for year in period.years), coming], dtype=float)


def build_history(
    losses: Table,
    period: Period,
    schedule: Schedule,
    prices: Floats,
    exposures: Floats,
    usual: float,
    settings: LossFile,
) -> History:
    """Return a cell's history: its losses and thresholds at the given prices, in spans of one year and one threshold.

    `losses` lie in the period and reach their thresholds. `prices` and `exposures` go by year, as `price_factors` and
    `exposure_factors` give them. `usual` stands for the rows' own threshold if there are no rows.
    """
    first, end = period.first.toordinal(), period.last.toordinal() + 1
    cuts = np.concatenate([[first], _NEW_YEARS, schedule.starts])
    starts = np.unique(cuts[(cuts >= first) & (cuts < end)])
    years = year_of(starts)
    by_row = losses.has("threshold")
    lowest = float(losses.threshold.min()) if len(losses) else usual
    spans = Spans(
        year=years,
        start=years + (starts - _NEW_YEARS[years - FIRST_YEAR]) / _days_in(years),
        length=np.diff(starts, append=end) / _days_in(years),
        completeness=np.ones(len(starts)),
        exposure=exposures[years - period.first.year],
        threshold=np.maximum(schedule.on(starts), lowest) * prices[years - period.first.year],
    )
    span = np.repeat(np.arange(len(starts)), np.diff(starts, append=end))[losses.days - first]
    year = years[span]
    into_year = (losses.days - _NEW_YEARS[year - FIRST_YEAR] + 0.5) / _days_in(year)
    thresholds, price = schedule.for_losses(losses), prices[year - period.first.year]
    middle_of_zero = (settings.rounded_to or 0.0) / 4  # of the interval that an amount rounded to 0 stands for
    history = History(
        amounts=np.maximum(np.where(losses.net > 0, losses.net, middle_of_zero), thresholds) * price,
        thresholds=thresholds * price,
        times=year.astype(float) + np.where(losses.bare, 0.5, into_year),
        span=span,
        spans=spans,
        threshold=float(max(schedule.on(np.array([end]))[0], lowest) * prices[-1]),
        dated=not any(source.dates.bare_year.any() for source in losses.sources),
        by_row=by_row,
        inexact=_recording(losses, thresholds, price, settings),
    )
    return history.as_one_observation() if settings.is_undated else history


def _recording(losses: Table, thresholds: Floats, price: Floats, settings: LossFile) -> CensoringIntervals | None:
    """Return the intervals that rounded or censored amounts stand for, or None if all amounts are exact.

    Rounding and caps act on gross amounts in the money of their day, so recoveries and prices move the intervals.
    """
    capped = reaches(losses.gross, settings.censored_at or np.inf)
    censored = capped | losses.censored
    if not len(losses) or not (settings.rounded_to or censored.any()):
        return None
    step = (settings.rounded_to or 0.0) * price
    cap = np.maximum((settings.censored_at or np.inf) - losses.recovery, thresholds) * price
    return CensoringIntervals.of(losses.net * price, thresholds * price, step, cap, censored)
