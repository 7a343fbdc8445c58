"""What the dates say of when losses were collected: stray dates, empty stretches, and part years at the ends.

If n losses fall at random over a period, a given share g of it is empty with the chance (1 - g)^n.

The limits on that chance, and the rules for stray dates, are heuristics.
"""

import calendar
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

import numpy as np

from opcap.data.columns.content import Content
from opcap.data.columns.roles import SAMPLE_ROWS
from opcap.data.formats.sheet import shown
from opcap.data.ledger.account import Ledger
from opcap.data.ledger.period import Period, year_of
from opcap.data.ledger.rows import Rows
from opcap.data.ledger.table import Table, date_ranges
from opcap.data.values.dates import NO_DAY, read_dates
from opcap.messages.errors import DataError
from opcap.messages.phrases import counted
from opcap.numeric.arrays import Ints

_SHORTEST_GAP = 45  # days at an end of the period: holidays and month-end booking leave shorter ones
_GAP_CHANCE = 1e-3  # under this, an empty stretch is warned of
_PART_YEAR_CHANCE = 0.01  # under this, an empty end of a calendar year is taken to lie outside the collection
_LONG_GAP = 550  # days between two losses: more than booking everything once a year leaves
_STRAY_SHARE = 0.1  # of the losses: more than this beyond a gap are a record of their own, and no slip
_IMPOSSIBLE_GAP = 40 * 365  # days from all other losses: no record has such a gap, and a mistyped century has more
_PLACEHOLDERS = [date(year, 1, 1).toordinal() for year in (1900, 1901, 1904, 1970, 1980, 2000)]
_SHORT_HISTORY = 3 * 365  # days
_DATES_COMPARED = 2000  # rows at most, evenly spaced, by which two columns of dates are compared
_UNEVEN = 1.63  # Kolmogorov's statistic times the root of the count: evenly spread dates pass it once in 100
_FEWEST_IN_ORDER = 6  # different dates: chance puts so many in order once in 720 times
_TELLING_EARLY, _TOO_FEW_EARLY = 8, 0.35  # early events that are due, and the share of them under which they are missed
_STRETCHED = 1.1  # times the other column's span


@dataclass(frozen=True)
class Gap:
    """A stretch with no loss between two days that have one."""

    after: date
    before: date


def long_gaps(table: Table, stated: Sequence[Period] = ()) -> list[Gap]:
    """Return the gaps that hold a calendar year or `_LONG_GAP` days, and that neither chance nor `stated` explains."""
    if not len(table):
        return []
    counts = np.bincount(table.days - table.days.min())
    days = np.flatnonzero(counts) + table.days.min()
    slack = 365 if table.bare.any() else 0  # two bare years in a row may be a day apart
    collected = _without(stated, days)
    lengths, span = np.diff(collected) - slack, collected[-1] - collected[0] + slack
    is_long = (lengths >= _LONG_GAP) | ((np.diff(year_of(days)) > 1) & (np.diff(collected) == np.diff(days)))
    # Any of the n spacings might have been the long one.
    is_unlikely = len(table) * (1 - lengths / max(span, 1)) ** (len(table) - 1) < _GAP_CHANCE
    return [
        Gap(date.fromordinal(days[i]), date.fromordinal(days[i + 1])) for i in np.flatnonzero(is_long & is_unlikely)
    ]


def _without(gaps: Sequence[Period], days: Ints) -> Ints:
    """Return the days as they would be numbered if those in the gaps were not counted."""
    return days - sum(np.clip(days - gap.first.toordinal(), 0, gap.days) for gap in gaps)


def without_strays(table: Table, stated: Sequence[Period] = ()) -> tuple[Table, list[str]]:
    """Return the losses without the strays, and the strays in words.

    Strays lie beyond a long gap, and are either few or all on a single day.
    """
    found, most = list[str](), _STRAY_SHARE * len(table)
    while True:
        sides = [
            side
            for gap in long_gaps(table, stated)
            for side in (table.days <= gap.after.toordinal(), table.days >= gap.before.toordinal())
            if 2 * side.sum() < len(table) and (side.sum() <= most or _is_one_day(table.take(side)))
        ]
        if not sides:
            return table, found
        strays = max(sides, key=np.sum)
        found.append(f"{counted(int(strays.sum()), 'loss')} dated {_span(table.take(strays))}")
        table, most = table.take(~strays), most - strays.sum()


def without_slips(table: Table) -> tuple[Table, list[str]]:
    """Return the losses less the strays whose dates are placeholders or impossible, and those strays in words."""
    core, _ = without_strays(table)
    first, last, today = core.days.min(), core.days.max(), date.today().toordinal()
    is_stray = (table.days < first) | (table.days > last)
    is_impossible = (table.days < first - _IMPOSSIBLE_GAP) | (table.days > min(last + _IMPOSSIBLE_GAP, today))
    is_slip, found = is_stray & (is_impossible | np.isin(table.days, _PLACEHOLDERS)), []
    for side in (is_slip & (table.days < first), is_slip & (table.days > last)):
        if side.any():
            share = np.abs(table.gross[side]).sum() / (np.abs(table.gross).sum() or 1)
            found.append(
                f"{counted(int(side.sum()), 'loss')} dated {_span(table.take(side))}, with {share:.1%} of the money"
            )
    return table.take(~is_slip), found


def collected_by(source: Rows) -> str | None:
    """Return the header of other dates by which the losses seem to have been collected, if there are such.

    Claims that were settled within a period have their settlements spread evenly over it. Their incidents begin long
    before it, and thin out at both ends, so a period that holds them all has years that were not collected whole.
    Where the rows are too few to show that, it is enough that the file is in the order of far closer, later dates.
    """
    rows = np.flatnonzero(source.losses)
    rows = rows[:: max(len(rows) // _DATES_COMPARED, 1)]
    if "date" not in source.roles or not len(rows):
        return None
    own = source.dates.days[rows]
    for header, other in _other_dates(source, rows):
        if np.mean(other >= own) <= 0.9 or np.ptp(own) <= _STRETCHED * np.ptp(other):
            continue
        is_more_even = np.ptp(other) > _SHORTEST_GAP and _unevenness(own) > max(_UNEVEN, 1.5 * _unevenness(other))
        is_in_order = len(set(other)) >= _FEWEST_IN_ORDER and np.all(np.diff(other) >= 0)
        if is_more_even or (is_in_order and np.ptp(own) > 2 * np.ptp(other)):
            return header
    return None


def kept_by_earlier(source: Rows) -> str | None:
    """Return the header of earlier dates by which the losses were evidently collected, if there are such.

    A file that was kept by its own dates starts with events that began before its first day: as many as come in their
    mean delay. Where hardly any began so early, the file started with the earlier date.
    """
    rows, shares = np.flatnonzero(source.losses), {}
    own = source.dates.days[rows]
    for header, other in _other_dates(source, rows):
        expected = len(own) * np.mean(np.clip(own - other, 0, np.ptp(own))) / max(np.ptp(own), 1)
        if expected >= _TELLING_EARLY:
            shares[header] = np.sum(other < own.min()) / expected
    return min((header for header in shares if shares[header] < _TOO_FEW_EARLY), key=shares.__getitem__, default=None)


def _other_dates(source: Rows, rows: Ints) -> Iterator[tuple[str, Ints]]:
    """Yield the header and the days of each other column that has a date in all these rows."""
    sheet = source.sheet
    for index in sheet.unused(index for role, index in source.roles.items() if role != "booked"):
        if Content(sheet.headers[index], list(sheet.columns[index][:SAMPLE_ROWS])).holds_dates:
            with suppress(DataError):
                days = read_dates(sheet.columns[index][rows], str, None).days
                if np.all(days != NO_DAY):
                    yield sheet.headers[index], days


def _unevenness(days: Ints) -> float:
    places = (np.sort(days) - days.min()) / max(np.ptp(days), 1)
    return float(np.abs(places - np.linspace(0, 1, len(days))).max() * np.sqrt(len(days)))


def warn_of_short_history(period: Period, ledger: Ledger) -> None:
    if period.days < _SHORT_HISTORY:
        ledger.warn(
            "short_history",
            f"The losses span under three years ({period}). That says little of a rate, and nothing of how years "
            "differ. Add older losses, or scenarios.",
        )


def _is_one_day(table: Table) -> bool:
    return not np.ptp(table.days) and not table.bare.any()


def _span(table: Table) -> str:
    first, last = (date.fromordinal(int(day)) for day in (table.days.min(), table.days.max()))
    ends = (first.year, last.year) if table.bare.all() else (first, last)
    return " to ".join(dict.fromkeys(map(str, ends))) + f" (the first at {table.place(0)})"


def _ends(table: Table) -> tuple[date, date]:
    """Return the first and the last day that the losses' dates may stand for."""
    earliest, latest = date_ranges(table)
    return date.fromordinal(int(earliest.min())), date.fromordinal(int(latest.max()))


def covered_period(table: Table) -> Period:
    """Return the period that the losses seem to cover.

    Each end goes out to that of its year, or else of its month, if the days that this adds could well be empty.
    """
    first, last = _ends(table)
    length = (last - first).days + 1

    def is_plausible(end: date, edge: date) -> bool:
        added = abs((end - edge).days)
        return bool((length / (length + added)) ** len(table) >= _PART_YEAR_CHANCE)

    month_end = last.replace(day=calendar.monthrange(last.year, last.month)[1])
    start = next(end for end in (date(first.year, 1, 1), first.replace(day=1), first) if is_plausible(end, first))
    return Period(start, next(end for end in (date(last.year, 12, 31), month_end, last) if is_plausible(end, last)))


def warn_of_gaps(table: Table, period: Period, stated: Sequence[Period], ledger: Ledger) -> None:
    """Warn of days that count as free of losses, and more likely were not collected. They would lower every rate."""
    _warn_of_empty_ends(table, period, stated, ledger)
    for source in table.sources:
        if (header := collected_by(source)) and header != source.how["columns"].get("booked"):  # which is allowed for
            ledger.warn(
                "dates_suspected",
                f"The losses of {source.sheet.name} seem to have been collected by {shown(header)}, and are dated by "
                f"{shown(source.how['columns']['date'])}. Its first and last years are then incomplete, which lowers "
                "the rates. Name the other column in `columns.date`, or cut `period` to the complete years.",
            )
    if not long_gaps(table, stated):
        return
    core, strays = without_strays(table, stated)
    if strays:
        ledger.warn(
            "dates_suspected",
            f"Far from all the others, and perhaps misdated, are {'; '.join(strays)}. The years between "
            f"count as free of losses, which lowers the rates. Correct them, or cut `period` to "
            f"{covered_period(core)}.",
        )
    if gaps := long_gaps(core, stated):
        longest = max(gaps, key=lambda gap: gap.before - gap.after)
        others = f", nor in {counted(len(gaps) - 1, 'other long gap')}" if len(gaps) > 1 else ""
        ledger.warn(
            "dates_suspected",
            f"There is no loss between {longest.after} and {longest.before}{others}, which chance does not explain. "
            "That time counts as free of losses, which lowers the rates. Supply it, or list it under `gaps`.",
        )


def _warn_of_empty_ends(table: Table, period: Period, stated: Sequence[Period], ledger: Ledger) -> None:
    first, last = _ends(table)
    ends = _without(stated, np.array([day.toordinal() for day in (period.first, first, last, period.last)]))
    before, _, after = np.diff(ends).tolist()
    length = int(ends[-1] - ends[0]) + 1
    for code, gap, fact, cure in (
        ("data_starts_late", before, f"There is no loss before {first}", "start"),
        ("data_ends_early", after, f"There is no loss after {last}", "end"),
    ):
        if gap >= _SHORTEST_GAP and (1 - gap / length) ** len(table) < _GAP_CHANCE:
            ledger.warn(
                code,
                f"{fact}, but the period runs from {period}. Those {gap:,} days count as free of losses, which "
                f"lowers the rates. If they were not collected, {cure} `period` where the data does.",
            )
