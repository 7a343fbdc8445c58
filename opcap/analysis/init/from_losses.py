"""Looks at a loss file and drafts its section of a config, with each guess marked as one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from opcap.analysis.init.draft import (
    Ask,
    Section,
    key_lines,
    relative_path,
    table_settings,
    unused_in,
)
from opcap.config.basel_names import ROLES
from opcap.config.loss_file import ExternalFile, LossFile, first_day, last_day
from opcap.config.table_file import NO_COLUMN
from opcap.data.checks.coverage import collected_by, covered_period, kept_by_earlier, without_slips
from opcap.data.checks.screening import apparent_threshold, moving_threshold, threshold_over_strays
from opcap.data.columns.headers import rank
from opcap.data.columns.roles import SeveralColumnsError
from opcap.data.development.cells import developed
from opcap.data.formats.sheet import distinct, shown
from opcap.data.ledger.matching import POOLED, CellRule
from opcap.data.ledger.period import Period, YearEnd, implied_year_end, year_of
from opcap.data.ledger.selection import Selection, select
from opcap.data.ledger.table import Table
from opcap.data.values.currencies import resolve
from opcap.messages.errors import DataError
from opcap.messages.phrases import counted, listing, money

_WHOLE_FILE = [CellRule("all", "rest")]
_MOST_OTHERS = 6  # columns that are named beside the one that was taken
_ANSWERED = ("period_assumed", "threshold_suspected", "thin_cells_pooled")  # by the draft itself


@dataclass(frozen=True)
class LossDraft(Section):
    roles: list[str]  # the Basel labels that the file has
    choose_split: Callable[[list[str]], tuple[list[str], str]]  # among such labels, with a sentence that says why


def draft_losses(
    file: Path, config: Path, overrides: Mapping[str, Any], ask: Ask | None, section: str = "losses"
) -> LossDraft:
    """Draft the `losses` or the `external` of a config. `overrides` are `currency` and keys of that section."""
    keys = {key: value for key, value in overrides.items() if value is not None and key != "file"}
    reader = _Reader(file, section)
    whole, doubts = reader.read_whole(keys, ask)
    draft = _Guesses(keys, {"columns": " ".join(doubts)} if doubts else {}, [*_layout(file, whole), *doubts])
    if (stated := whole.table.sources[0].units.whole) and "unit" not in keys:
        scale, text = stated
        draft.guess("unit", scale, f"A guess, from {shown(text)}.", f"An amount of 1 is taken to mean {scale:,.10g}.")
    if "period" not in keys:
        _guess_period(whole.table, draft)
    if draft.comments.keys() & {"unit", "period"}:
        whole = reader.select(keys, [])
    if "threshold" not in keys and not whole.table.has("threshold"):
        _guess_threshold(whole.table.take(whole.inside), whole.period, draft)
    if whole.bookings.have_days_of_their_own:
        whole = _guess_ledger(reader, whole, draft)
    _guess_year_end(reader.settings(keys), draft)
    if whole.table.has("size") and "own_size" not in keys:
        comment = "The banks' sizes are not used. To scale by them, remove `size: none` and give `own_size`."
        draft.guess("columns", {**keys.get("columns", {}), "size": NO_COLUMN}, comment, comment)
    draft.findings.extend(notice.message for notice in whole.notices if notice.code not in _ANSWERED)
    written = {"file": relative_path(file, config), **{key: keys[key] for key in keys if key != "currency"}}
    lines = [f"{section}:", *key_lines(written, draft.comments)]
    roles = [role for role in ROLES if whole.table.has(role)]
    return LossDraft(lines, draft.findings, _currency(whole, keys), roles, partial(_choose_split, reader, keys, whole))


@dataclass(frozen=True)
class _Guesses:
    keys: dict[str, Any]  # of `losses`
    comments: dict[str, str]  # beside those keys
    findings: list[str]  # for the terminal

    def guess(self, key: str, value: Any, comment: str, finding: str) -> None:
        self.keys[key], self.comments[key] = value, comment
        self.findings.append(finding)


def _layout(losses: Path, whole: Selection) -> list[str]:
    columns = whole.summary["files"][0]["columns"]
    roles = ", ".join(f"{role} is {shown(header)}" for role, header in columns.items())
    findings = [f"{losses.name} has {counted(whole.summary['rows'], 'row')}. Columns: {roles}."]
    if len(sheets := [file["sheet"] for file in whole.summary["files"] if "sheet" in file]) > 1:
        findings.append(f"It has a sheet for each year, and all are used: {listing(map(shown, sheets), 12)}.")
    return findings + unused_in(whole.summary["files"][0], "Give one a role under `columns`, or `split_by` it.")


def _guess_period(table: Table, draft: _Guesses) -> None:
    core, strays = without_slips(table)
    period = covered_period(core)
    first = period.first.year if period.first == first_day(period.first.year) else period.first.isoformat()
    last = period.last.year if period.last == last_day(period.last.year) else period.last.isoformat()
    comment = "A guess: the time that the data spans. State when losses were collected."
    draft.guess("period", [first, last], comment, f"The period is taken as {period}.")
    if strays:
        draft.findings.append(f"That leaves out {'; '.join(strays)}: those dates are placeholders, or impossible.")


def _guess_ledger(reader: "_Reader", whole: Selection, draft: _Guesses) -> Selection:
    """Guess `as_of` and `development` for a file whose money has days of its own, and return it as read with them."""
    if "as_of" not in draft.keys:
        booked = whole.bookings.rows.booked
        last = np.max(booked, where=booked <= date.today().toordinal(), initial=whole.period.last.toordinal())
        day, comment = date.fromordinal(int(last)), "A guess: the last day in the file. State when the books closed."
        draft.guess("as_of", day.isoformat(), comment, f"The books are taken as closed on {day}.")
    whole = reader.select(draft.keys, [])
    if "development" not in draft.keys:
        notices = developed(whole, reader.settings(draft.keys))[0].notices
        if short := [notice.message for notice in notices if notice.code == "recent_years_incomplete"]:
            comment, finding = "Events come late, or grow.", short[0].replace("Set `", "So the config has `")
            draft.guess("development", "chain_ladder", comment, finding)
            try:
                return reader.select(draft.keys, [])
            except DataError:  # only the status is newly read
                comment = "The status does not always say open or closed, so it is not used, and every event may grow."
                draft.guess("columns", {**draft.keys.get("columns", {}), "status": NO_COLUMN}, comment, comment)
    return whole


def _guess_year_end(settings: LossFile, draft: _Guesses) -> None:
    if settings.period and not settings.year_end and (end := implied_year_end(Period.of(settings.period))) != YearEnd():
        comment = "A guess, from the period: the last day of the financial year. Only `basel` uses it."
        draft.guess("year_end", str(end), comment, f"The financial year is taken to end on {end}.")


def _guess_threshold(table: Table, period: Period, draft: _Guesses) -> None:
    if not (table.gross > 0).any():
        return
    if schedule := moving_threshold(table.gross, year_of(table.days)):
        first, *later = schedule
        steps = {period.first.year: schedule[first]} | {year: schedule[year] for year in later}
        comment = "A guess: it seems to move. State the collection thresholds."
        moves = listing((f"{money(amount)} from {year}" for year, amount in steps.items()), 6)
        draft.guess("threshold", steps, comment, f"The losses seem cut off at a threshold that moves: {moves}.")
        return
    threshold = threshold_over_strays(table.gross) or apparent_threshold(table.gross)
    smallest = money(table.gross[table.gross > 0].min())
    sign = f"seem cut off at {money(threshold)}" if threshold else "show no clear threshold"
    comment = f"A guess: the smallest loss is {smallest}. State the collection threshold."
    draft.guess("threshold", threshold or 0, comment, f"The losses {sign}; the smallest is {smallest}.")


@dataclass(frozen=True)
class _Reader:
    file: Path
    section: str

    def settings(self, keys: Mapping[str, Any]) -> LossFile:
        own = {key: value for key, value in keys.items() if key != "currency"} | {"file": self.file.name}
        return table_settings(LossFile if self.section == "losses" else ExternalFile, self.section, own)

    def select(self, keys: Mapping[str, Any], split_by: list[str]) -> Selection:
        currency, rules = keys.get("currency"), [] if split_by else _WHOLE_FILE
        return select(
            self.settings(keys), rules, split_by, folder=self.file.parent, currency=currency and str(currency)
        )

    def read_whole(self, keys: dict[str, Any], ask: Ask | None) -> tuple[Selection, list[str]]:
        """Read the file as one cell, and return it with a sentence for each column that was guessed.

        Where several columns could play a role, the chosen one goes into `keys`.
        """
        given, doubts = dict(keys.get("columns", {})), dict[str, str]()

        def choose(role: str, header: str, doubt: str) -> None:
            keys["columns"], doubts[role] = {**keys.get("columns", {}), role: header}, doubt

        while True:
            try:
                whole = self.select(keys, [])
            except SeveralColumnsError as error:
                role, headers = error.role, error.headers
                if role == "date":
                    headers = self._accounting_date_first(keys, headers)
                if error.has_favourite:
                    others = listing(map(shown, headers[1:]), _MOST_OTHERS)
                    choose(role, headers[0], f"A guess: the {role} is {shown(headers[0])}, not {others}.")
                elif ask:
                    choose(
                        role, headers[ask(f"Which column of {self.file.name} holds the {role}?", error.examples)], ""
                    )
                else:
                    raise
                continue
            source = whole.table.sources[0]
            taken = source.how["columns"].get("date", "")
            earlier = kept_by_earlier(source) if "date" in doubts and rank("booked", taken) else None
            if "date" in given or not (header := earlier or collected_by(source)):
                return whole, list(filter(None, doubts.values()))
            given["date"], why = header, "by which the losses seem to have been collected"
            choose("date", header, f"A guess: the date is {shown(header)}, {why}, not {shown(taken)}.")

    def _accounting_date_first(self, keys: Mapping[str, Any], headers: list[str]) -> list[str]:
        """Return the headers with that of an accounting date first, if the file can be read by it."""
        for header in (header for header in headers if rank("booked", header)):
            try:
                self.select({**keys, "columns": {**keys.get("columns", {}), "date": header}}, [])
            except SeveralColumnsError:
                pass  # of another role, which comes next
            except DataError:
                continue
            return [header, *(other for other in headers if other != header)]
        return headers


def _choose_split(
    reader: _Reader, keys: Mapping[str, Any], whole: Selection, roles: list[str]
) -> tuple[list[str], str]:
    """Return the Basel labels to split the cells by, and a sentence that says why.

    As a heuristic, it is the finest split that leaves most losses out of the pool, and enough in it to be fitted.
    """
    needed = keys.get("min_losses", LossFile().min_losses)
    for split_by in [roles, roles[1:], roles[:1]] if len(roles) == 2 else [roles] if roles else []:
        cells = reader.select(keys, split_by).cells
        counts = np.array([len(cell.losses) for cell in cells if not cell.rule.any_of])
        pooled = sum(len(cell.losses) for cell in cells if cell.rule.any_of)
        if len(counts) >= 2 and pooled <= counts.sum() and not 0 < pooled < min(5, int(needed)):
            rest = f"; {counted(pooled, 'loss')} in thinner ones go to the cell `{POOLED}`" if pooled else ""
            return split_by, f"By {' and '.join(split_by)}, {len(counts)} cells have {needed} or more losses{rest}."
    reason = "There are too few losses to split" if roles else "There is no business line or event type"
    return [], f"{reason}, so one cell holds all {counted(whole.summary['losses'], 'loss')}."


def _currency(whole: Selection, keys: Mapping[str, Any]) -> str | None:
    marks = whole.table.sources[0].currency
    if marks is None or keys.get("rates"):
        return None
    found = {resolve(mark, None, {}) for mark in distinct(marks[whole.table.origin])[1] if mark}
    return found.pop() if len(found) == 1 else None
