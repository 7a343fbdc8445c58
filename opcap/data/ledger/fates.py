"""The fate of every row and of every event, by which the model can be tied to the ledger."""

from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np

from opcap.data.formats.sheet import Column
from opcap.data.ledger.ids import first_of_each, ids_of
from opcap.data.ledger.largest import date_text
from opcap.data.ledger.selection import Selection
from opcap.data.ledger.table import Table, bare_name, joined
from opcap.data.values.dates import NO_DAY
from opcap.fitting.record.history import History
from opcap.numeric.arrays import Floats, Ints, sums_by

Rows = list[dict[str, Any]]


def event_fates(chosen: Selection) -> Rows:
    """Return a row for each event: its cell, or why it is in none, and its amount after direct recoveries."""
    table = chosen.table
    dates = [date_text(table, index) for index in range(len(table))]
    columns = ids_of(table), *_cells_and_reasons(chosen), dates, table.net.tolist()
    names = "event_id", "cell", "left_out", "date", "amount"
    return [dict(zip(names, values, strict=True)) for values in zip(*columns, strict=True)]


def row_fates(chosen: Selection, histories: Mapping[str, History]) -> Rows:
    """Return a line for each row of the files, in their order.

    A recovery that has a day of its own and another fate than its row gets a further line, which counts as no row.
    """
    table, event = chosen.table, chosen.events.of_booking
    cells, reasons = _cells_and_reasons(chosen)
    developed = np.zeros(len(table))
    for own in chosen.cells:
        developed[own.losses] = histories[own.rule.name].amounts
    indexed = _shared_out(developed / table.growth, chosen)
    lines: dict[tuple[int, str | None], dict[str, Any]] = {}
    _enter(lines, chosen.bookings.rows, cells[event], reasons[event], indexed, indexed * table.growth[event])
    for reason, rows in chosen.bookings.dropped.items():
        nothing = np.zeros(len(rows))
        _enter(lines, rows, np.full(len(rows), None), np.full(len(rows), reason), nothing, nothing)
    return [lines[key] for key in sorted(lines, key=lambda key: (key[0], -lines[key]["rows"]))]


def _cells_and_reasons(chosen: Selection) -> tuple[Column, Column]:
    cells, reasons = np.full((2, len(chosen.table)), None)
    for own in chosen.cells:
        cells[own.losses] = own.rule.name
    for reason, events in chosen.left_out.items():
        reasons[events] = reason
    return cells, reasons


def _shared_out(amounts: Floats, chosen: Selection) -> Floats:
    """Return each booking's part in its event's amount, by its worth. An event of no worth is all in its first."""
    event, worth = chosen.events.of_booking, chosen.bookings.rows.net * chosen.events.price_ratios
    totals = sums_by(event, worth, len(amounts))
    parts = worth * np.divide(amounts, totals, out=np.zeros(len(amounts)), where=totals > 0)[event]
    parts[first_of_each(event, np.zeros(len(event)))] += np.where(totals > 0, 0.0, amounts)
    return parts


def _enter(
    lines: dict[tuple[int, str | None], dict[str, Any]],
    rows: Table,
    cells: Column,
    reasons: Column,
    indexed: Floats,
    developed: Floats,
) -> None:
    """Add each booking to the line of its row and its fate."""

    def as_read(role: str) -> list[float | None]:
        values = joined(rows.sources, lambda own: own.figures.get(role, np.nan))[rows.origin]
        return [None if np.isnan(value) else value for value in values.tolist()]

    marks = joined(rows.sources, lambda own: np.array("", object) if own.currency is None else own.currency)
    described = {
        "file": joined(rows.sources, lambda own: np.array(bare_name(own), object))[rows.origin],
        "line": joined(rows.sources, lambda own: own.sheet.lines)[rows.origin].tolist(),
        "event_id": ids_of(rows),
        "booked": _days(rows.booked),
        "cell": cells,
        "left_out": [reason and str(reason) for reason in reasons],
        "currency": [mark or None for mark in marks[rows.origin]],
    }
    written = {role: as_read(role) for role in ("amount", "recovery")}
    added = {"rows": rows.rows.tolist(), "converted": rows.net.tolist()}
    added |= {"indexed": indexed.tolist(), "developed": developed.tolist()}
    for index, origin in enumerate(rows.origin.tolist()):
        key = origin, described["left_out"][index]
        if key not in lines:
            is_row = bool(added["rows"][index])
            lines[key] = {name: values[index] for name, values in described.items()}
            lines[key] |= {name: values[index] if is_row else None for name, values in written.items()}
            lines[key] |= dict.fromkeys(added, 0)
        for name, values in added.items():
            lines[key][name] += values[index]


def _days(days: Ints) -> list[str | None]:
    texts = {day: date.fromordinal(day).isoformat() if day != NO_DAY else None for day in np.unique(days).tolist()}
    return [texts[day] for day in days.tolist()]
