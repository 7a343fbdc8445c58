"""What the dates say of when losses were collected: stray dates, empty stretches, and part years at the ends.

If n losses fall at random over a period, a given share g of it is empty with the chance (1 - g)^n.

The limits on that chance, and the rules for stray dates, are heuristics.
"""

import calendar
from dataclasses import dataclass
from datetime import date

import numpy as np

from opcap.data.columns.content import Content
from opcap.data.columns.roles import SAMPLE_ROWS
from opcap.data.formats.sheet import shown
from opcap.data.ledger.account import Ledger
from opcap.data.ledger.rows import Rows
from opcap.data.ledger.table import Table
from opcap.data.ledger.timeline import Period, year_of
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
_STRETCHED = 1.1  # times the other column's span


@dataclass(frozen=True)
class Gap:
    """A stretch with no loss between two days that have one."""

    after: date
    before: date


def long_gaps(table: Table) -> list[Gap]:
    """Return the gaps that hold a calendar year or `_LONG_GAP` days, and that chance does not explain."""
    if not len(table):
        return []
    counts = np.bincount(table.days - table.days.min())
    days = np.flatnonzero(counts) + table.days.min()
    slack = 365 if table.bare.any() else 0  # two bare years in a row may be a day apart
    lengths, span = np.diff(days) - slack, days[-1] - days[0] + slack
    is_long = (lengths >= _LONG_GAP) | (np.diff(year_of(days)) > 1)
    # Any of the n spacings might have been the long one.
    is_unlikely = len(table) * (1 - lengths / max(span, 1)) ** (len(table) - 1) < _GAP_CHANCE
    return [
        Gap(date.fromordinal(days[i]), date.fromordinal(days[i + 1])) for i in np.flatnonzero(is_long & is_unlikely)
    ]


def without_strays(table: Table) -> tuple[Table, list[str]]:
    """Return the losses without the strays, and the strays in words.

    Strays lie beyond a long gap, and are either few or all on a single day.
    """
    found, most = list[str](), _STRAY_SHARE * len(table)
    while True:
        sides = [
            side
            for gap in long_gaps(table)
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
    sheet, rows = source.sheet, np.flatnonzero(source.losses)
    rows = rows[:: max(len(rows) // _DATES_COMPARED, 1)]
    if "date" not in source.roles or not len(rows):
        return None
    own = source.dates.days[rows]
    for index in sheet.unused(source.roles.values()):
        if not Content(sheet.headers[index], list(sheet.columns[index][:SAMPLE_ROWS])).holds_dates:
            continue
        try:
            other = read_dates(sheet.columns[index][rows], str, None).days
        except DataError:
            continue
        if np.any(other == NO_DAY) or np.mean(other >= own) <= 0.9 or np.ptp(own) <= _STRETCHED * np.ptp(other):
            continue
        is_more_even = np.ptp(other) > _SHORTEST_GAP and _unevenness(own) > max(_UNEVEN, 1.5 * _unevenness(other))
        is_in_order = len(set(other)) >= _FEWEST_IN_ORDER and np.all(np.diff(other) >= 0)
        if is_more_even or (is_in_order and np.ptp(own) > 2 * np.ptp(other)):
            return sheet.headers[index]
    return None


def _unevenness(days: Ints) -> float:
    places = (np.sort(days) - days.min()) / max(np.ptp(days), 1)
    return float(np.abs(places - np.linspace(0, 1, len(days))).max() * np.sqrt(len(days)))


def warn_of_short_history(period: Period, ledger: Ledger) -> None:
    if (period.last - period.first).days + 1 < _SHORT_HISTORY:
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


def date_ranges(table: Table) -> tuple[Ints, Ints]:
    """Return the first and the last day that each loss's date may mean, which differ for a bare year or month."""
    if not table.bare.any() and not table.bare_month.any():
        return table.days, table.days
    epoch = date(1970, 1, 1).toordinal()
    moments, first, last = (table.days - epoch).astype("datetime64[D]"), table.days, table.days
    for partial, unit in ((table.bare, "datetime64[Y]"), (table.bare_month, "datetime64[M]")):
        whole = moments.astype(unit)
        first = np.where(partial, whole.astype("datetime64[D]").astype(np.int64) + epoch, first)
        last = np.where(partial, (whole + 1).astype("datetime64[D]").astype(np.int64) + epoch - 1, last)
    return first, last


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


def warn_of_gaps(table: Table, period: Period, ledger: Ledger) -> None:
    """Warn of days that count as free of losses, and more likely were not collected. They would lower every rate."""
    _warn_of_empty_ends(table, period, ledger)
    for source in table.sources:
        if header := collected_by(source):
            ledger.warn(
                "dates_suspected",
                f"The losses of {source.sheet.name} seem to have been collected by {shown(header)}, and are dated by "
                f"{shown(source.how['columns']['date'])}. Its first and last years are then incomplete, which lowers "
                "the rates. Name the other column in `columns.date`, or cut `period` to the complete years.",
            )
    if not long_gaps(table):
        return
    core, strays = without_strays(table)
    if strays:
        ledger.warn(
            "dates_suspected",
            f"Far from all the others, and perhaps misdated, are {'; '.join(strays)}. The years between "
            f"count as free of losses, which lowers the rates. Correct them, or cut `period` to "
            f"{covered_period(core)}.",
        )
    if gaps := long_gaps(core):
        longest = max(gaps, key=lambda gap: gap.before - gap.after)
        others = f", nor in {counted(len(gaps) - 1, 'other long gap')}" if len(gaps) > 1 else ""
        ledger.warn(
            "dates_suspected",
            f"There is no loss between {longest.after} and {longest.before}{others}, which chance does not explain. "
            "That time counts as free of losses, which lowers the rates. Supply it, or start `period` after it.",
        )


def _warn_of_empty_ends(table: Table, period: Period, ledger: Ledger) -> None:
    first, last = _ends(table)
    length = (period.last - period.first).days + 1
    for code, gap, fact, cure in (
        ("data_starts_late", (first - period.first).days, f"There is no loss before {first}", "start"),
        ("data_ends_early", (period.last - last).days, f"There is no loss after {last}", "end"),
    ):
        if gap >= _SHORTEST_GAP and (1 - gap / length) ** len(table) < _GAP_CHANCE:
            ledger.warn(
                code,
                f"{fact}, but the period runs from {period}. Those {gap:,} days count as free of losses, which "
                f"lowers the rates. If they were not collected, {cure} `period` where the data does.",
            )
