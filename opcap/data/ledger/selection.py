"""Takes losses from the files to their cells, entering each one that drops out in the ledger."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opcap.config.loss_file import ExternalFile, LossFile, Threshold, first_day, last_day
from opcap.data.checks.coverage import date_ranges, warn_of_gaps, warn_of_short_history
from opcap.data.checks.screening import apparent_threshold, warn_of_duplicates
from opcap.data.checks.ties import recording_notices
from opcap.data.formats.sheet import shown
from opcap.data.ledger.account import Ledger
from opcap.data.ledger.events import merge_events
from opcap.data.ledger.matching import NO_CELL, CellRule, Matcher, check_names, keys_of
from opcap.data.ledger.table import Table, describe_files, read_table
from opcap.data.ledger.timeline import Period, Schedule, reaches
from opcap.data.values.labels import combine, groups
from opcap.messages.errors import DataError
from opcap.messages.notices import Notice
from opcap.messages.phrases import money
from opcap.numeric.arrays import Flags, Floats, Ints

# Files often hold a few losses under the threshold. Past this share the threshold, or its unit, is in doubt.
_TOLERATED_BELOW = 0.1
_JUST_UNDER_HALF = 0.5 - 1e-6  # an interval that ends at the threshold lies under it
_TELLING = 50  # losses from which one cell among many can be suspected of a threshold of its own


@dataclass(frozen=True, eq=False)
class Selected:
    """One cell's losses, as positions in the table."""

    rule: CellRule
    schedule: Schedule
    losses: Ints
    labels: dict[str, str]


@dataclass(frozen=True, eq=False)
class Selection:
    rows: Table  # before the rows of an event are added up
    table: Table  # all events, used or not
    inside: Flags  # those in the period
    period: Period
    cells: list[Selected]
    summary: dict[str, Any]
    digests: dict[str, str]
    notices: tuple[Notice, ...]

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
) -> Selection:
    """Read the losses, add up each event's rows, and give each cell those in the period that reach its threshold."""
    ledger = Ledger()
    label_keys = list(dict.fromkeys([*keys_of(rules), *split_by]))
    rows, digests = read_table(settings, ledger, label_keys, folder=folder, currency=currency, frame=frame)
    warn_of_duplicates(rows.as_written, ledger)
    table = merge_events(rows, label_keys, ledger, _cells_of(rows, rules, split_by) if events_span_cells else None)
    period = _period(settings, table, ledger)
    table, inside = _place_in(period, table)
    if not settings.is_undated:
        warn_of_gaps(table.take(inside), period, ledger)
    net = table.net

    def leave_out(reason: str, losses: Flags, advice: str | None) -> None:
        warning = None if advice is None else f"The first is {table.place(int(losses.argmax()))}. {advice}".strip()
        ledger.leave_out(reason, int(table.rows[losses].sum()), float(net[losses].sum()), warning)

    live = inside & (net > 1e-12 * np.abs(table.gross))
    if settings.rounded_to:  # a loss that was rounded to 0 is still a loss
        live |= inside & (table.gross == 0) & (table.recovery == 0)
    leave_out("outside_period", ~inside, f"The period is {period}.")
    leave_out("zero_or_negative", inside & ~live, "Losses must be positive amounts.")

    matcher = Matcher(table)
    cell = matcher.assign(rules, live)
    general = _schedule(settings.threshold, period, table.take(live), settings, "the file")
    # A rounded amount may lie under a threshold that the loss itself reached. It counts if its interval does.
    upper = net + _JUST_UNDER_HALF * settings.rounded_to if settings.rounded_to else net
    reached = live & reaches(upper, general.for_losses(table))
    schedules = [general] * len(rules)
    deliberate = np.zeros(len(table), bool)  # in a cell that sets its own threshold
    for index, rule in enumerate(rules):
        if rule.threshold is not None:
            in_cell = cell == index
            schedules[index] = _schedule(
                rule.threshold, period, table.take(in_cell), settings, f"the cell {shown(rule.name)}"
            )
            reached[in_cell] = reaches(upper[in_cell], schedules[index].for_losses(table.take(in_cell)))
            deliberate |= in_cell

    is_external = isinstance(settings, ExternalFile)  # other banks' files are expected to hold other cells
    if not is_external:
        warn_of_short_history(period, ledger)
        matcher.warn_of_absent_values(rules, ledger)
        matcher.warn_of_misspellings(rules, ledger)
    if split_by:
        free = reached & (cell == NO_CELL)
        made, position = matcher.split(split_by, free, settings.min_losses, ledger)
        cell[free] = len(rules) + position
        rules, schedules = [*rules, *made], schedules + [general] * len(made)
        check_names(rules)
    else:
        advice = "Add a cell with `match: rest`, or `split_by`, to take them." if rules and not is_external else None
        leave_out("in_no_cell", live & (cell == NO_CELL), advice)
        live &= cell != NO_CELL
    matcher.warn_of_guessed_letters(ledger)
    used, below = live & reached, live & ~reached
    in_doubt = (below & ~deliberate).sum() > _TOLERATED_BELOW * (live & ~deliberate).sum()
    leave_out(
        "below_threshold", below, "Check that `threshold` is meant, and in the file's unit." if in_doubt else None
    )

    members = groups(np.where(used, cell, len(rules)), len(rules) + 1)[:-1]
    cells = [
        Selected(rule, schedule, losses, matcher.basel_labels(rule, losses))
        for rule, schedule, losses in zip(rules, schedules, members, strict=True)
    ]
    if not table.has("threshold") and not _warn_of_truncation(table.gross[used & ~deliberate], settings, ledger):
        for placed in cells:
            if placed.rule.threshold is None and len(placed.losses) >= _TELLING and not is_external:
                _warn_of_truncation(table.gross[placed.losses], settings, ledger, placed.rule.name)
    for selected in cells:
        ledger.notices += [
            notice.about(selected.rule.name) for notice in recording_notices(table, selected.losses, settings)
        ]
    summary = ledger.summary(int(table.rows[used].sum()), int(used.sum()), float(net[used].sum()))
    summary |= {"period": [period.first.isoformat(), period.last.isoformat()], "files": describe_files(table)}
    return Selection(rows, table, inside, period, cells, summary, digests, tuple(ledger.notices))


def _cells_of(rows: Table, rules: Sequence[CellRule], split_by: Sequence[str]) -> Ints:
    """Return a code for the cell that each row would go to on its own."""
    matcher = Matcher(rows)
    cell = matcher.assign(rules, np.ones(len(rows), bool))
    return combine([cell - NO_CELL, *(np.where(cell == NO_CELL, matcher.labels(key).codes, 0) for key in split_by)])


def _period(settings: LossFile, table: Table, ledger: Ledger) -> Period:
    if settings.period is not None:
        return Period(first_day(settings.period[0]), last_day(settings.period[1]))
    first, last = (date.fromordinal(int(day)).year for day in (table.days.min(), table.days.max()))
    ledger.warn(
        "period_assumed",
        f"No `period` is given, so the whole calendar years that the data spans are used: [{first}, {last}]. "
        "Rates are losses per year of it, so state the period in which losses were really collected.",
    )
    return Period(first_day(first), last_day(last))


def _schedule(threshold: Threshold, period: Period, losses: Table, settings: LossFile, owner: str) -> Schedule:
    """Return the schedule of a threshold, refusing a change that some loss's date is too rough to be placed around."""
    schedule = Schedule.of(threshold, period, owner)
    changes = [day for day in schedule.starts.tolist() if period.first.toordinal() < day <= period.last.toordinal()]
    if changes and settings.is_undated:
        raise DataError(f"The threshold of {owner} changes, but the losses have no dates. Use the highest throughout.")
    earliest, latest = date_ranges(losses)
    for day in changes:
        if (unsure := (earliest < day) & (day <= latest)).any():
            loss = int(unsure.argmax())
            unit = "year" if losses.bare[loss] else "month"
            raise DataError(
                f"The threshold of {owner} changes on {date.fromordinal(day)}, but {losses.place(loss)} is dated only "
                f"by {unit}, so it is not known which applied. Use the higher one for that whole {unit}."
            )
    return schedule


def _place_in(period: Period, table: Table) -> tuple[Table, Flags]:
    """Return the table and flags for the losses that lie in the period.

    A bare year or month does if any part of it does, and its day is then moved into the period.
    """
    first, last = period.first.toordinal(), period.last.toordinal()
    if table.bare.any() or table.bare_month.any():
        earliest_day, latest_day = date_ranges(table)
        overlaps = (latest_day >= first) & (earliest_day <= last)
        table = replace(table, days=np.where(overlaps, np.clip(table.days, first, last), table.days))
    inside = (table.days >= first) & (table.days <= last)
    if not inside.any():
        earliest, latest = (date.fromordinal(int(day)) for day in (table.days.min(), table.days.max()))
        raise DataError(
            f"No loss in {table.sources[0].sheet.name} lies in the period {period}: they run from {earliest} to "
            f"{latest}. Correct `period`, or check that this is the right file."
        )
    return table, inside


def _warn_of_truncation(amounts: Floats, settings: LossFile, ledger: Ledger, cell: str | None = None) -> bool:
    """Warn if the losses seem cut off at a threshold that the config lacks, and return whether they do.

    That is where no threshold is given, or one so far under the losses that it may be a slip. An outright 0 is
    believed.
    """
    given = settings.threshold
    lowest = min(given.values()) if isinstance(given, dict) else given
    stated = "threshold" in settings.model_fields_set
    if (stated and not lowest) or (threshold := apparent_threshold(amounts)) is None or threshold < 3 * lowest:
        return False
    cure = " in this cell, or give it the file's to confirm that" if cell else ", or `threshold: 0` if none applied"
    ledger.warn(
        "threshold_suspected",
        f"{f'The threshold is given as {money(lowest)}' if stated else 'No `threshold` is given'}, but the losses "
        f"seem cut off at {money(threshold)}. Fitting them as if they were complete biases the result. Set "
        f"`threshold: {threshold:.12g}`{cure}.",
        cell,
    )
    return True
