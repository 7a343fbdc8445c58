"""Takes losses from the files to their cells, entering each one that drops out in the ledger."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opcap.config.loss_file import ExternalFile, LossFile, last_day
from opcap.data.checks.coverage import warn_of_gaps, warn_of_short_history
from opcap.data.checks.ties import recording_notices
from opcap.data.checks.truncation import warn_of_truncation
from opcap.data.formats.sheet import shown
from opcap.data.ledger.account import Ledger
from opcap.data.ledger.bookings import Bookings, booked_after
from opcap.data.ledger.collection import Collection
from opcap.data.ledger.events import Events, merge_events
from opcap.data.ledger.matching import NO_CELL, CellRule, Matcher, check_names, keys_of
from opcap.data.ledger.period import Period, merged
from opcap.data.ledger.placing import gaps_of, out_of_gaps, period_of, place_in, schedule_of
from opcap.data.ledger.reading import read_table
from opcap.data.ledger.table import Table, describe_files
from opcap.data.ledger.timeline import index_notices, reaches
from opcap.data.values.labels import combine, groups
from opcap.messages.notices import Notice
from opcap.messages.phrases import counted, money
from opcap.numeric.arrays import Flags, Floats, Ints

# Files often hold a few losses under the threshold. Past this share the threshold, or its unit, is in doubt.
_TOLERATED_BELOW = 0.1
_JUST_UNDER_HALF = 0.5 - 1e-6  # an interval that ends at the threshold lies under it
_TELLING = 50  # losses from which one cell among many can be suspected of a threshold of its own


@dataclass(frozen=True, eq=False)
class Selected:
    """One cell's losses, as positions in the table."""

    rule: CellRule
    collection: Collection
    losses: Ints
    labels: dict[str, str]


@dataclass(frozen=True, eq=False)
class Selection:
    bookings: Bookings
    events: Events  # all of them, used or not
    inside: Flags  # those in the period
    floors: Floats  # the threshold that each had to reach
    left_out: dict[str, Flags]  # the events, by reason
    period: Period
    last_day: date  # that the books cover
    cells: list[Selected]
    summary: dict[str, Any]
    digests: dict[str, str]
    notices: tuple[Notice, ...]
    of_reading: tuple[Notice, ...]  # those of the notices that hold whatever the cells and the thresholds are

    @property
    def table(self) -> Table:
        return self.events.table

    @cached_property
    def row_thresholds(self) -> Floats:
        """The thresholds that the events in the period state themselves, or a single zero if no column has them."""
        return self.table.threshold[self.inside] if self.table.has("threshold") else np.zeros(1)

    @cached_property
    def usual_threshold(self) -> float:
        """The median of the rows' own thresholds, which stands for them where there are no rows."""
        return float(np.median(self.row_thresholds))


def select(
    settings: LossFile,
    rules: Sequence[CellRule],
    split_by: Sequence[str],
    *,
    folder: Path,
    currency: str | None,
    frame: pd.DataFrame | None = None,
    events_span_cells: bool = False,
    adjusted: Mapping[str, CellRule] | None = None,
) -> Selection:
    """Read the losses, add up each event's rows, and give each cell those in the period that reach its threshold.

    `adjusted` has the threshold, exposure and gaps of cells that `split_by` makes.
    """
    ledger, adjusted = Ledger(), adjusted or {}
    label_keys = list(dict.fromkeys([*keys_of(rules), *split_by]))
    read = read_table(settings, ledger, label_keys, folder=folder, currency=currency, frame=frame)
    bookings = Bookings.of(read, settings, ledger)
    period = period_of(settings, bookings, ledger)
    apart = _cells_of(bookings.rows, rules, split_by) if events_span_cells else None
    events = merge_events(bookings, period, settings.inflation, label_keys, ledger, apart)
    table, inside = place_in(period, events.table)
    if not settings.is_undated:
        stated = [*settings.gaps, *(gap for rule in (*rules, *adjusted.values()) for gap in rule.gaps or ())]
        warn_of_gaps(table.take(inside), period, merged(map(Period.of, stated)), ledger)
    of_reading = tuple(ledger.notices)
    ledger.notices += index_notices(settings.inflation)
    sorting = _Sorting(table, inside, period, settings, ledger)
    cells = sorting.cells(list(rules), split_by, adjusted)
    events, used = replace(events, table=sorting.table), sorting.live
    if settings.as_of is None and bookings.have_days_of_their_own:
        _warn_of_later_money(bookings.rows, used[events.of_booking], period, ledger)
    summary = ledger.summary(int(table.rows[used].sum()), int(used.sum()), float(table.net[used].sum()))
    summary |= {"period": period.as_texts(), "files": describe_files(table)}
    last = max(period.last, date.fromordinal(int(bookings.rows.booked.max())))
    return Selection(
        bookings,
        events,
        inside,
        sorting.floors,
        sorting.left_out,
        period,
        last_day(settings.as_of) if settings.as_of else last,
        cells,
        summary,
        read.digests,
        tuple(ledger.notices),
        of_reading,
    )


class _Sorting:
    """The events on their way to the cells. `live` flags those that have not dropped out."""

    def __init__(self, table: Table, inside: Flags, period: Period, settings: LossFile, ledger: Ledger) -> None:
        self.table, self.period, self.settings, self.ledger = table, period, settings, ledger
        self.live, self.left_out = np.ones(len(table), bool), dict[str, Flags]()
        is_positive = table.net > 1e-12 * np.abs(table.gross)
        if settings.rounded_to:  # a loss that was rounded to 0 is still a loss
            is_positive |= (table.gross == 0) & (table.recovery == 0)
        self._leave_out("outside_period", ~inside, f"The period is {period}.")
        self._leave_out("zero_or_negative", ~is_positive, "Losses must be positive amounts.")
        schedule = schedule_of(settings.threshold, period, table.take(self.live), settings, "the file")
        self.general = Collection(schedule, gaps_of(settings.gaps, period, "the file"))
        self.floors = np.array(schedule.for_losses(table))

    def _leave_out(self, reason: str, losses: Flags, advice: str | None) -> None:
        losses, table = losses & self.live, self.table
        warning = None if advice is None else f"The first is {table.place(int(losses.argmax()))}. {advice}".strip()
        self.ledger.leave_out(reason, int(table.rows[losses].sum()), float(table.net[losses].sum()), warning)
        self.left_out[reason], self.live = losses, self.live & ~losses

    @property
    def _reached(self) -> Flags:
        """A rounded amount may lie under a threshold that the loss itself reached. It counts if its interval does."""
        return reaches(self.table.net + _JUST_UNDER_HALF * (self.settings.rounded_to or 0.0), self.floors)

    def cells(self, rules: list[CellRule], split_by: Sequence[str], adjusted: Mapping[str, CellRule]) -> list[Selected]:
        matcher, settings, ledger = Matcher(self.table), self.settings, self.ledger
        cell = matcher.assign(rules, self.live)
        is_external = isinstance(settings, ExternalFile)  # other banks' files are expected to hold other cells
        if not is_external:
            warn_of_short_history(self.period, ledger)
            matcher.warn_of_absent_values(rules, ledger)
            matcher.warn_of_misspellings(rules, ledger)
        if split_by:
            in_gap = out_of_gaps(self.table, self.general.gaps, self.period, settings.is_undated)[1]
            free = self.live & self._reached & ~in_gap & (cell == NO_CELL)
            made, position = matcher.split(split_by, free, settings.min_losses, ledger)
            cell[free] = len(rules) + position
            rules += [rule.with_terms_of(adjusted.get(rule.name, rule)) for rule in made]
            check_names(rules)
            if any(rule.name in adjusted for rule in made):  # which may take what the file's terms leave out
                cell = matcher.assign(rules, self.live)
        else:
            advice = (
                "Add a cell with `match: rest`, or `split_by`, to take them." if rules and not is_external else None
            )
            self._leave_out("in_no_cell", cell == NO_CELL, advice)
        matcher.warn_of_guessed_letters(ledger)
        collections = [self._collection(rule, cell, index) for index, rule in enumerate(rules)]
        self._leave_out_gaps(collections, cell)
        is_deliberate = np.array([*(rule.threshold is not None for rule in rules), False])[cell]
        below, usual = ~self._reached, self.live & ~is_deliberate
        in_doubt = (below & usual).sum() > _TOLERATED_BELOW * usual.sum()
        advice = "Check that `threshold` is meant, and in the file's unit." if in_doubt else None
        self._leave_out("below_threshold", below, advice)
        members = groups(np.where(self.live, cell, len(rules)), len(rules) + 1)[:-1]
        cells = [
            Selected(rule, collection, losses, matcher.basel_labels(rule, losses))
            for rule, collection, losses in zip(rules, collections, members, strict=True)
        ]
        self._warn_of_amounts(cells, self.live & ~is_deliberate, is_external)
        return cells

    def _collection(self, rule: CellRule, cell: Ints, index: int) -> Collection:
        """Return the cell's threshold and gaps, and give its events their floors."""
        found, owner = self.general, f"the cell {shown(rule.name)}"
        if rule.threshold is not None:
            own = self.table.take(cell == index)
            found = replace(found, schedule=schedule_of(rule.threshold, self.period, own, self.settings, owner))
            self.floors[cell == index] = found.schedule.for_losses(own)
        return found if rule.gaps is None else replace(found, gaps=gaps_of(rule.gaps, self.period, owner))

    def _leave_out_gaps(self, collections: Sequence[Collection], cell: Ints) -> None:
        by_cell = [*(tuple(own.gaps) for own in collections), tuple(self.general.gaps)]  # the last is for NO_CELL
        if not any(by_cell):
            return
        days, in_gap = self.table.days.copy(), np.zeros(len(cell), bool)
        for gaps in set(by_cell):
            have = np.array([own == gaps for own in by_cell])[cell] & self.live
            days[have], in_gap[have] = out_of_gaps(self.table.take(have), gaps, self.period, self.settings.is_undated)
        self.table = replace(self.table, days=days)
        self._leave_out("in_gap", in_gap, "If losses were collected then, shorten the gap.")

    def _warn_of_amounts(self, cells: Sequence[Selected], usual: Flags, is_external: bool) -> None:
        table, settings, ledger = self.table, self.settings, self.ledger
        if not table.has("threshold") and not warn_of_truncation(table.gross[usual], settings, ledger):
            for own in cells:
                if own.rule.threshold is None and len(own.losses) >= _TELLING and not is_external:
                    warn_of_truncation(table.gross[own.losses], settings, ledger, own.rule.name)
        for own in cells:
            ledger.notices += [notice.about(own.rule.name) for notice in recording_notices(table, own.losses, settings)]


def _cells_of(rows: Table, rules: Sequence[CellRule], split_by: Sequence[str]) -> Ints:
    """Return a code for the cell that each row would go to on its own."""
    matcher = Matcher(rows)
    cell = matcher.assign(rules, np.ones(len(rows), bool))
    return combine([cell - NO_CELL, *(np.where(cell == NO_CELL, matcher.labels(key).codes, 0) for key in split_by)])


def _warn_of_later_money(rows: Table, is_used: Flags, period: Period, ledger: Ledger) -> None:
    later = rows.take(is_used & booked_after(rows, period.last) & (rows.net != 0))
    if len(later):
        ledger.warn(
            "booked_after_period",
            f"The model has {counted(len(later), 'booking')} from after {period.last}, worth {money(later.net.sum())}, "
            f"the largest at {later.place(int(np.abs(later.net).argmax()))}. Set `as_of` to the day on which the books "
            "closed, so that a later file gives the same figure.",
        )
