"""The way into this package: from the settings of a loss file to each cell's history."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opcap.config.loss_file import ExternalFile, LossFile
from opcap.data.development.cells import developed
from opcap.data.development.triangle import Running, Triangle
from opcap.data.formats.sheet import shown
from opcap.data.ledger import fates
from opcap.data.ledger.banks import find_banks, reporting_periods
from opcap.data.ledger.collection import Development
from opcap.data.ledger.ids import event_codes
from opcap.data.ledger.largest import LargeLoss, largest_losses
from opcap.data.ledger.loss_table import Books
from opcap.data.ledger.matching import CellRule
from opcap.data.ledger.record import build_history
from opcap.data.ledger.selection import Selection, select
from opcap.data.ledger.table import Table
from opcap.data.ledger.timeline import exposure_factors, money_year, price_factors
from opcap.data.values.labels import amounts_by_labels, groups
from opcap.fitting.record.history import History
from opcap.messages.notices import Notice
from opcap.messages.phrases import listing
from opcap.numeric.arrays import Ints

__all__ = ["CellRule", "ExternalData", "LossData", "load_cells", "load_external"]


@dataclass(frozen=True, eq=False)
class LossData:
    histories: dict[str, History]
    rules: dict[str, CellRule]
    labels: dict[str, dict[str, str]]
    summary: dict[str, Any]
    digests: dict[str, str]
    notices: tuple[Notice, ...]
    money_year: int | None  # None if amounts are in the money of their day
    highest_row_threshold: float  # in the money of its day
    selection: Selection
    books: Books
    running: Running | None  # the events of the whole bank's triangle, under `development`
    last_price: float  # what brings an amount of the last year to the money of the histories
    events: dict[str, Ints] | None  # by cell, a code for each loss's event, if an event may hit several cells
    losses: dict[str, Table]  # each cell's, in the order of its history

    @cached_property
    def triangle(self) -> Triangle | None:
        return None if self.running is None else Triangle.of(self.running)

    @cached_property
    def developments(self) -> dict[str, Development]:
        return {own.rule.name: own.collection.development for own in self.selection.cells if own.collection.development}

    @cached_property
    def labelled_amounts(self) -> dict[str, dict[tuple[str, ...], float]]:
        """Each cell's recorded amount by its business line and event type. A label that is not given is empty."""
        return {name: amounts_by_labels(table, self.histories[name].amounts) for name, table in self.losses.items()}

    def row_fates(self) -> fates.Rows:
        return fates.row_fates(self.selection, self.histories)

    def event_fates(self) -> fates.Rows | None:
        """Return a row for each event, or None if events have no ids to know them by in a later file."""
        return fates.event_fates(self.selection) if self.selection.table.has("event_id") else None

    def largest(self, count: int, indexed: bool = False) -> dict[str, list[LargeLoss]]:
        """Return each cell's largest losses, as recorded or in the money of the coming year."""
        return {
            name: largest_losses(table, self.histories[name], count, indexed) for name, table in self.losses.items()
        }


@dataclass(frozen=True, eq=False)
class ExternalData:
    histories: dict[str, dict[str, History]]  # by cell, then by bank
    summary: dict[str, Any]
    digests: dict[str, str]
    notices: tuple[Notice, ...]


def load_cells(
    settings: LossFile,
    rules: Sequence[CellRule],
    split_by: Sequence[str],
    *,
    folder: Path,
    currency: str | None,
    frame: pd.DataFrame | None = None,
    events_span_cells: bool = False,
    adjusted: Mapping[str, CellRule] | None = None,
) -> LossData:
    """Read the bank's own losses into a history for each rule, and then for each cell that `split_by` makes."""
    chosen = select(
        settings,
        rules,
        split_by,
        folder=folder,
        currency=currency,
        frame=frame,
        events_span_cells=events_span_cells,
        adjusted=adjusted,
    )
    chosen, running = developed(chosen, settings)
    period, money = chosen.period, money_year(settings.inflation, chosen.period)
    prices = price_factors(settings.inflation, period, money)
    histories, usual = {}, chosen.usual_threshold
    losses = {cell.rule.name: chosen.table.take(cell.losses) for cell in chosen.cells}
    for cell in chosen.cells:
        owner = f"the cell {shown(cell.rule.name)}" if cell.rule.exposure else "the file"
        exposures = exposure_factors(cell.rule.exposure or settings.exposure, period, owner)
        histories[cell.rule.name] = build_history(
            losses[cell.rule.name], period, cell.collection, prices, exposures, usual, settings
        )
    codes = event_codes(chosen.table) if events_span_cells and chosen.table.has("event_id") else None
    return LossData(
        histories,
        {cell.rule.name: cell.rule for cell in chosen.cells},
        {cell.rule.name: cell.labels for cell in chosen.cells},
        chosen.summary | ({"development": settings.development} if settings.develops else {}),
        chosen.digests,
        (*chosen.notices, *_assumed(chosen, [name for name, history in histories.items() if not history])),
        money,
        float(chosen.row_thresholds.max()),
        chosen,
        Books(chosen.bookings, period, settings),
        running,
        float(prices[-2]),
        None if codes is None else {cell.rule.name: codes[cell.losses] for cell in chosen.cells},
        losses,
    )


def load_external(
    settings: ExternalFile,
    rules: Iterable[CellRule] | Mapping[str, CellRule],
    *,
    folder: Path,
    currency: str | None,
    our_money: int | None = None,
) -> ExternalData:
    """Read other banks' losses into our cells, under the file's own threshold, scaled to our size and year's money."""
    listed = rules.values() if isinstance(rules, Mapping) else rules
    ours = [replace(rule, threshold=None, gaps=None) for rule in listed]
    chosen, _ = developed(select(settings, ours, (), folder=folder, currency=currency), settings)
    table, period = chosen.table, chosen.period
    banks = find_banks(table, period, settings)
    money = money_year(settings.inflation, period, our_money)
    prices = price_factors(settings.inflation, period, money)
    exposures = exposure_factors(settings.exposure, period, "the external file")
    reporting, of_periods = reporting_periods(
        table.take(chosen.inside), banks.codes[chosen.inside], banks.names, period, settings
    )
    histories: dict[str, dict[str, History]] = {}
    usual = chosen.usual_threshold
    for cell in chosen.cells:
        histories[cell.rule.name] = by_bank = {}
        members = groups(banks.codes[cell.losses], len(banks.names))
        for name, size, of_bank in zip(banks.names, banks.sizes, members, strict=True):
            scale = np.append(size, size[-1]) ** -settings.severity_exponent
            losses = table.take(cell.losses[of_bank])
            own = reporting[name]
            years = np.array(own.years) - period.first.year
            own_prices = (prices * scale)[np.append(years, -1)]
            history = build_history(
                losses, own, cell.collection, own_prices, (exposures * size)[years], usual, settings
            )
            by_bank[name] = history
    silent = [
        f"{bank} in {name}"
        for name, by_bank in histories.items()
        if any(by_bank.values())
        for bank in by_bank
        if not by_bank[bank]
    ]
    said = [*chosen.notices, *of_periods, *_assumed(chosen, silent)]
    if money != our_money:
        message = (
            f"Its amounts are in the money of {money or 'their day'}, and the bank's own in that of "
            f"{our_money or 'their day'}. Give both files an `inflation` that reaches the same year."
        )
        said.append(Notice("prices_differ", message))
    notices = tuple(replace(notice, message=f"External file: {notice.message}") for notice in said)
    return ExternalData(histories, {**chosen.summary, "banks": len(banks.names)}, chosen.digests, notices)


def _assumed(chosen: Selection, silent: list[str]) -> list[Notice]:
    if not silent or not np.ptp(chosen.row_thresholds):
        return []
    message = (
        f"With no loss for {listing(silent, 8)}, the threshold column cannot say what "
        f"applied there, so the file's median of {chosen.usual_threshold:,.10g} is assumed."
    )
    return [Notice("threshold_assumed", message)]
