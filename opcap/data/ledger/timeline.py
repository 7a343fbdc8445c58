"""What changes over the period: its thresholds, prices and exposures."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from opcap.config.loss_file import ByYear, Inflation, Threshold, first_day
from opcap.data.ledger.period import Period, nearest_year
from opcap.data.ledger.table import Table
from opcap.messages.errors import ConfigError
from opcap.messages.notices import Notice
from opcap.messages.phrases import listing
from opcap.numeric.arrays import Flags, Floats, Ints

_STEEPEST_FALL = 0.1  # of prices in one year: since the 1930s hardly any country has seen more
# An index that stays between 1 and this, and gives back so much in all, is a list of yearly factors such as 1.03.
_HIGHEST_FACTOR, _FALL_OF_FACTORS = 1.25, 0.03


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
    """Return the size of the business in each year of the period, relative to the coming year.

    That has the size of the calendar years that it covers, weighted by days.
    """
    if exposure is None:
        return np.ones(len(period.years))
    sizes = _by_year(exposure, period, f"The `exposure` of {owner}")
    later = period.coming_year.share_in(period.last.year + 1)
    return sizes[:-1] / float(later * sizes[-1] + (1 - later) * sizes[-2])


def _by_year(values: ByYear, period: Period, what: str) -> Floats:
    """Return a value for each year of the period and for the next, which is the last one's unless given."""
    if missing := [str(year) for year in period.years if year not in values]:
        raise ConfigError(f"{what} has no value for {listing(missing, 12)}. Give one for each year of the period.")
    coming = values.get(period.last.year + 1, values[period.last.year])
    return np.array([*(values[year] for year in period.years), coming], dtype=float)


def price_ratios(inflation: Inflation, booked: Ints, dated: Ints) -> Floats:
    """Return the factors from the money of the years `booked` to that of the years `dated`."""
    if inflation.index is None:
        return np.asarray((1 + (inflation.rate or 0.0)) ** (dated - booked))
    return nearest_year(inflation.index, dated) / nearest_year(inflation.index, booked)


def index_notices(inflation: Inflation | None) -> Iterator[Notice]:
    """Warn of an index that falls as prices hardly do, and as a list of yearly rates often does."""
    if not inflation or not inflation.index:
        return
    years = sorted(inflation.index)
    levels = np.array([inflation.index[year] for year in years])
    falls = np.maximum(1 - levels[1:] / levels[:-1], 0)
    are_factors = bool(np.all((levels > 1) & (levels < _HIGHEST_FACTOR)))
    if falls.sum() > (_FALL_OF_FACTORS if are_factors else np.inf) or falls.max(initial=0) > _STEEPEST_FALL:
        worst = int(falls.argmax())
        yield Notice(
            "index_suspected",
            f"`inflation.index` falls from {levels[worst]:g} in {years[worst]} to {levels[worst + 1]:g}, as yearly "
            "rates do and prices do not. Give the level of prices, such as 100, 102.5 and 104.3.",
        )
