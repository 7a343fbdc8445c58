"""Each event's running total at each age, and the chain ladder's links from one age to the next.

An event's origin is the calendar year of its date. It is valued on each anniversary of the triangles' last day, and its
age there is that day's year less its origin. Over the origins that are older than a, the links from a to a + 1 are

    known(a)  = events that were booked by age a / events that were booked by age a + 1
    growth(a) = sum of running totals at a + 1 / sum of running totals at a, over the events that were recorded at a

so an event that comes late is in the first and not in the second. The links are the volume-weighted ones of Mack
(1993), "Distribution-free calculation of the standard error of chain ladder reserve estimates", ASTIN Bulletin. Their
variances come from the scatter of the single events.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import NamedTuple

import numpy as np

from opcap.data.ledger.period import Period, YearEnd, year_of
from opcap.data.ledger.selection import Selection
from opcap.data.ledger.timeline import reaches
from opcap.data.values.flags import CLOSED, NOT_STATED
from opcap.numeric.arrays import Flags, Floats, Ints, sums_by

_HUGE = 0.1  # of the sum of all smaller events: one that is larger would set the link by itself
_MOST_HUGE, _EVENTS_FOR_EACH = 5, 10  # that are scaled down: so many at most, and one for each so many events
_NO_CHANGE = 1e-9  # of a running total


@dataclass(frozen=True, eq=False)
class Running:
    """Some events, and how each has run so far."""

    totals: Floats  # by age and event, up to the oldest age at which anything was booked
    origin: Ints
    age: Ints  # on the triangles' last day
    floor: Floats  # the threshold that it had to reach
    status: Floats
    is_in_season: Flags  # it came no later in its year than the period ends in the last
    blind: tuple[int, ...]  # the years of valuation in which bookings were not seen as they came

    @classmethod
    def of(cls, chosen: Selection, gaps: Sequence[Period]) -> "Running":
        """Return the running totals of all the events.

        Cases are often closed before a recovery comes. So with a status, recoveries are no development, and each
        event's are spread over its charges.
        """
        table, event, rows = chosen.table, chosen.events.of_booking, chosen.bookings.rows
        valuation, origin = YearEnd.on(chosen.last_day), year_of(table.days - table.head_start)
        age = np.maximum(chosen.last_day.year - origin, 0)
        ages = np.clip(valuation.years_of(rows.booked) - origin[event], 0, age[event])
        amounts, width = rows.net * chosen.events.price_ratios, int(ages.max()) + 1
        if table.has("status"):
            charges = rows.gross * chosen.events.price_ratios
            net, gross = (sums_by(event, own, len(table)) for own in (amounts, charges))
            amounts = charges * np.divide(net, gross, out=np.ones(len(table)), where=gross > 0)[event]
        totals = sums_by(ages * len(table) + event, amounts, width * len(table)).reshape(width, -1)
        for later in range(1, width):
            totals[later] += totals[later - 1]
        is_in_season = YearEnd.on(chosen.period.last).years_of(table.days) == year_of(table.days)
        valued_from = chosen.bookings.valued_from or date.min
        blind = tuple(
            year
            for year in range(chosen.period.first.year, chosen.last_day.year + 1)
            if valuation.year(year).first <= valued_from or any(gap.days_shared(valuation.year(year)) for gap in gaps)
        )
        return cls(totals, origin, age, chosen.floors, table.status, is_in_season, blind)

    def __len__(self) -> int:
        return len(self.age)

    def take(self, index: Ints | Flags) -> "Running":
        if index.dtype == bool and index.all():
            return self
        chosen = np.flatnonzero(index) if index.dtype == bool else index
        columns = {name: own.take(chosen, axis=-1) for name, own in vars(self).items() if name != "blind"}
        return replace(self, **columns)

    @property
    def current(self) -> Floats:
        return np.asarray(self.totals[-1])

    @property
    def links(self) -> int:
        return len(self.totals) - 1

    def have_link(self, age: int) -> Flags:
        """Flag the events that were seen to go from this age to the next."""
        is_older = self.age > age
        return is_older & ~np.isin(self.origin + age + 1, self.blind) if self.blind else is_older

    def first_ages(self) -> Ints:
        return np.asarray(np.sum(~np.logical_or.accumulate(self.totals > 0), axis=0, dtype=np.int16))


class Links(NamedTuple):
    """One figure for each step from an age to the next."""

    value: Floats
    variance: Floats  # of its log
    events: Floats  # behind it

    @classmethod
    def of_rows(cls, rows: list[tuple[float, float, float]]) -> "Links":
        return cls(*np.array(rows, dtype=float).reshape(-1, 3).T)

    def to_ultimate(self, ages: Ints) -> Floats:
        """Return the product of the links from each age on. Beyond the triangle it is 1."""
        return np.append(np.cumprod(self.value[::-1])[::-1], 1.0)[np.minimum(ages, len(self.value))]


def growth_links(running: Running) -> Links:
    """Return the growth of the events that had reached their thresholds. Smaller ones are known only if they grew."""
    rows = []
    for age in range(running.links):
        before, after = running.totals[age : age + 2].compress(_recorded_at(running, age), axis=1)
        weights = _weights(np.maximum(before, after))
        before, after = before * weights, np.maximum(after, 0) * weights
        if not after.any():
            rows.append((1.0, 0.0, 0.0))
            continue
        link = float(after.sum() / before.sum())
        rows.append((link, float(np.sum((after - link * before) ** 2) / after.sum() ** 2), float(len(before))))
    return Links.of_rows(rows)


def known_links(running: Running, growth: Links) -> Links:
    """Return the share of the events of each age that were booked a year earlier.

    Only events count that would have been over their thresholds from the start. A smaller one may have come late
    because it grew past its threshold, and the growth of the threshold already allows for that.
    """
    most = max(float(growth.to_ultimate(np.arange(running.links + 1)).max()), 1.0)
    counts = (running.current > 0) & reaches(running.current * growth.to_ultimate(running.age), most * running.floor)
    first, rows = running.first_ages(), []
    for age in range(running.links):
        donors = first[counts & running.have_link(age)]
        before, after = int(np.sum(donors <= age)), int(np.sum(donors <= age + 1))
        link = max(before, 0.5) / after if after else 1.0  # half an event, where none has ever been so early
        rows.append((link, (1 - link) / (link * after) if after else 0.0, float(after)))
    return Links.of_rows(rows)


def open_shares(running: Running) -> tuple[Links, Links]:
    """Return the share of the events of each age that were evidently open then: by amount, and by number.

    They are those that have changed since, or are open still.
    """
    by_amount, by_number = [], []
    for age in range(running.links):
        own = running.take(_recorded_at(running, age))
        amounts = own.totals[age]
        has_changed = np.any(np.abs(own.totals[age:] - amounts) > _NO_CHANGE * amounts, axis=0)
        was_open = has_changed | (own.status != CLOSED)
        weighted = amounts * _weights(np.maximum(amounts, own.totals[age + 1]))
        by_amount.append((float(weighted @ was_open / weighted.sum()) if len(own) else 1.0, 0.0, float(len(own))))
        by_number.append((float(was_open.mean()) if len(own) else 0.0, 0.0, float(len(own))))
    return Links.of_rows(by_amount), Links.of_rows(by_number)


def has_status(running: Running) -> bool:
    return bool(np.any(running.status != NOT_STATED))


def _recorded_at(running: Running, age: int) -> Flags:
    """Flag the events that were over their thresholds at this age, and have been valued since."""
    totals = running.totals[age]
    return np.asarray(running.have_link(age) & (totals > 0) & reaches(totals, running.floor))


def _weights(sizes: Floats) -> Floats:
    """Return weights that scale the few huge events down to the size of the largest other. This is a heuristic."""
    most = min(_MOST_HUGE, len(sizes) // _EVENTS_FOR_EACH)
    if not most:
        return np.ones(len(sizes))
    split = np.partition(sizes, -most - 1)
    top = np.sort(split[-most - 1 :])
    smaller = split[: -most - 1].sum() + np.cumsum(top)[:-1]
    is_huge = top[1:] > _HUGE * smaller
    return np.minimum(top[is_huge.argmax()] / sizes, 1) if is_huge.any() else np.ones(len(sizes))


@dataclass(frozen=True)
class Triangle:
    """The usual picture: for each origin year, a figure at each age so far."""

    events: dict[int, list[int]]  # that had been booked
    amounts: dict[int, list[float]]  # the sum of their running totals

    @classmethod
    def of(cls, running: Running) -> "Triangle":
        found = cls({}, {})
        for year in np.unique(running.origin).tolist():
            own = running.take(running.origin == year)
            totals = own.totals[: own.age[0] + 1]
            found.events[year] = np.logical_or.accumulate(totals > 0, axis=0).sum(axis=1).tolist()
            found.amounts[year] = totals.sum(axis=1).tolist()
        return found
