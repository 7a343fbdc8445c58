"""Stretches of days: the period, its gaps, the coming year, and years that end on any day."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from opcap.config.loss_file import FIRST_YEAR, LAST_YEAR, first_day, last_day
from opcap.numeric.arrays import Flags, Floats, Ints

NEW_YEARS = np.array([date(year, 1, 1).toordinal() for year in range(FIRST_YEAR, LAST_YEAR + 2)])
_YEAR_OF_DAY = np.repeat(np.arange(FIRST_YEAR, LAST_YEAR + 1), np.diff(NEW_YEARS))
_DAY = timedelta(1)


def year_of(days: Ints) -> Ints:
    return _YEAR_OF_DAY.take(days - int(NEW_YEARS[0]))


def days_in(years: Ints) -> Ints:
    return np.diff(NEW_YEARS)[years - FIRST_YEAR]


def nearest_year(values: Mapping[int, float], years: Ints) -> Floats:
    """Return each year's value. A year with none takes that of the last year before it, or else the first of all."""
    known = sorted(values)
    return np.array([values[year] for year in known])[np.maximum(np.searchsorted(known, years, side="right") - 1, 0)]


@dataclass(frozen=True, order=True)
class Period:
    first: date
    last: date

    @classmethod
    def of(cls, ends: tuple[int | str, int | str]) -> "Period":
        return cls(first_day(ends[0]), last_day(ends[1]))

    @property
    def years(self) -> range:
        return range(self.first.year, self.last.year + 1)

    @property
    def days(self) -> int:
        return (self.last - self.first).days + 1

    @property
    def ends_in_a_part_year(self) -> bool:
        return self.last != date(self.last.year, 12, 31)

    @property
    def coming_year(self) -> "Period":
        """The twelve months after it."""
        return YearEnd.on(self.last).year(self.last.year + 1)

    def share_in(self, year: int) -> float:
        return self.days_shared(Period(date(year, 1, 1), date(year, 12, 31))) / self.days

    def days_shared(self, other: "Period") -> int:
        return max((min(self.last, other.last) - max(self.first, other.first)).days + 1, 0)

    def holds(self, days: Ints) -> Flags:
        return (days >= self.first.toordinal()) & (days <= self.last.toordinal())

    def as_texts(self) -> list[str]:
        return [self.first.isoformat(), self.last.isoformat()]

    def __str__(self) -> str:
        return f"{self.first} to {self.last}"


def merged(gaps: Iterable[Period]) -> tuple[Period, ...]:
    """Return the gaps in order, with those that touch or overlap made one."""
    found: list[Period] = []
    for gap in sorted(gaps):
        if found and gap.first <= found[-1].last + _DAY:
            found[-1] = Period(found[-1].first, max(found[-1].last, gap.last))
        else:
            found.append(gap)
    return tuple(found)


@dataclass(frozen=True)
class YearEnd:
    """The day on which each of a run of years ends. A year is named by the calendar year of that day."""

    month: int = 12
    day: int = 31

    @classmethod
    def on(cls, day: date) -> "YearEnd":
        """Return the year end that falls on this day. The last of February stays the last in a leap year."""
        return cls(2, 29) if (day + _DAY).month == 3 and day.month == 2 else cls(day.month, day.day)

    def last_day(self, year: int) -> date:
        return date(year, 3, 1) - _DAY if (self.month, self.day) == (2, 29) else date(year, self.month, self.day)

    def year(self, name: int) -> Period:
        return Period(self.last_day(name - 1) + _DAY, self.last_day(name))

    def years_of(self, days: Ints) -> Ints:
        ends = np.array([self.last_day(year).toordinal() for year in range(FIRST_YEAR, LAST_YEAR + 1)])
        years = year_of(days)
        return years + (days > ends[years - FIRST_YEAR])

    def whole_years(self, period: Period) -> list[int]:
        return [name for name in period.years if period.days_shared(self.year(name)) == self.year(name).days]

    def __str__(self) -> str:
        return f"{self.month:02}-{self.day:02}"


def implied_year_end(period: Period) -> YearEnd:
    """Return the day on which a period of whole years ends, or else the last of December."""
    end = YearEnd.on(period.last)
    return end if end == YearEnd.on(period.first - _DAY) else YearEnd()
