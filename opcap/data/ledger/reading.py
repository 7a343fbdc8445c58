"""Joins the rows of all files into one table, and warns of what the files say about themselves."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from opcap.config.loss_file import LossFile
from opcap.data.columns.headers import MONEY_DATES
from opcap.data.columns.roles import SAMPLE_ROWS, amount_is_a_guess, is_aggregate, overlooked
from opcap.data.formats.sheet import check_row_count, shown
from opcap.data.formats.sources import open_sheets
from opcap.data.ledger.account import Ledger
from opcap.data.ledger.exchange import Exchange
from opcap.data.ledger.rows import FAULTS_SHOWN, Rows, read_rows
from opcap.data.ledger.table import Table, bare_name, joined, place_in
from opcap.data.ledger.valuations import with_valuations_settled
from opcap.data.values.flags import NOT_STATED
from opcap.messages.errors import DataError
from opcap.messages.phrases import counted, money
from opcap.numeric.arrays import Floats


class Read(NamedTuple):
    rows: Table  # the readable ones, each in its own currency
    exchange: Exchange
    dropped: dict[str, Table]  # the others, by the reason for which they are left out, in the config's currency
    digests: dict[str, str]  # each file's SHA-256


def read_table(
    settings: LossFile,
    ledger: Ledger,
    label_keys: Sequence[str],
    *,
    folder: Path,
    currency: str | None,
    frame: pd.DataFrame | None = None,
) -> Read:
    """Read the files. The rows that are no losses are entered in the ledger."""
    sheets, digests = open_sheets(settings, folder, frame)
    sources = [read_rows(sheet, settings, label_keys) for sheet in sheets]
    _stop_at_faults(sources, settings)
    of_all = partial(joined, sources)
    table, losses = _table_of(sources, settings), of_all(lambda source: source.losses)
    counts = of_all(lambda source: source.figures.get("count", 1.0))
    exchange, dropped = Exchange.of(table, losses, settings, currency, ledger), {}
    ledger.rows = sum(source.how["rows"] for source in sources)
    first_fault = next((s.faults[0].replace(s.sheet.name, bare_name(s), 1) for s in sources if s.faults), "")
    for reason, rows, warning in (
        ("skipped", of_all(lambda source: source.unreadable), f"The first: {first_fault}."),
        ("totals_row", of_all(lambda source: source.totals | source.subtotals), None),
        ("not_a_loss", of_all(lambda source: source.notes), None),
        ("no_amount", of_all(lambda source: source.unpriced), "They count as no loss, under `blank_amounts: skip`."),
        ("zero_count", losses & (counts == 0), None),
    ):
        if rows.any():
            own = exchange.converted(table.take(rows))
            gross = np.nan_to_num(own.gross) * (reason != "zero_count")
            dropped[reason] = replace(own, gross=gross, recovery=np.zeros(len(own)))
            ledger.leave_out(reason, len(own), float(gross.sum()), warning)
    for source in sources:
        _check_source(source, settings, ledger)
    readable = _repeated(table, np.where(losses, counts, 0)) if table.has("count") else table.take(losses)
    readable = replace(readable, sources=with_valuations_settled(readable, settings, ledger))
    return Read(readable, exchange, dropped, digests)


def _table_of(sources: Sequence[Rows], settings: LossFile) -> Table:
    """Return every row of the sheets, as if each were an event that was booked on its date."""
    of_all, size = partial(joined, sources), sum(len(source.sheet) for source in sources)

    def figure(role: str, default: float = 0.0) -> Floats:
        return np.asarray(of_all(lambda source: source.figures.get(role, default)))

    def in_money(role: str) -> Floats:
        return figure(role) * settings.unit if settings.unit else figure(role)

    return Table(
        sources,
        origin=np.arange(size, dtype=np.int64),
        rows=np.broadcast_to(np.int64(1), size),
        days=of_all(lambda source: source.dates.days),
        delay=np.broadcast_to(np.int64(0), size),
        bare=of_all(lambda source: source.dates.bare_year),
        bare_month=of_all(lambda source: source.dates.bare_month),
        grouped=of_all(lambda source: source.figures.get("count", 1.0) != 1),
        gross=in_money("amount"),
        recovery=in_money("recovery"),
        insurance=in_money("insurance_recovery"),
        threshold=in_money("threshold"),
        size=figure("size"),
        censored=of_all(lambda source: source.figures.get("censored", 0.0) == 1),
        status=figure("status", NOT_STATED),
        head_start=np.broadcast_to(np.int64(0), size),
        repricing=np.broadcast_to(1.0, size),
        growth=np.broadcast_to(1.0, size),
    )


def _repeated(table: Table, counts: Floats) -> Table:
    """Return the table with each row repeated as often as its count says."""
    check_row_count("With each row repeated by its count, the data", int(counts.sum()))
    if not counts.any():
        raise DataError("Every row has a count of 0, so there are no losses. Check `columns.count`.")
    index = np.repeat(np.arange(len(table)), counts.astype(np.int64))
    return replace(table.take(index), rows=(np.diff(index, prepend=-1) > 0).astype(np.int64))


def _stop_at_faults(sources: Sequence[Rows], settings: LossFile) -> None:
    count = sum(int(source.unreadable.sum()) for source in sources)
    any_loss = any(source.losses.any() for source in sources)
    if count and (settings.bad_rows == "error" or not any_loss):
        faults = [fault for source in sources for fault in source.faults][:FAULTS_SHOWN]
        more = [f"and {count - len(faults):,} more"] if count > len(faults) else []
        cure = (
            "Correct the file, or set `bad_rows: skip` to go on without such rows."
            if any_loss
            else "No row is readable: check `columns`, `date_format`, `decimal` and `delimiter`."
        )
        raise DataError("\n  ".join([f"{counted(count, 'row')} cannot be read:", *faults, *more]) + f"\n{cure}")
    if not any_loss:
        names = ", ".join(source.sheet.name for source in sources)
        raise DataError(f"There are no losses under the header of {names}. Check the export that writes it.")


def _check_source(source: Rows, settings: LossFile, ledger: Ledger) -> None:
    """Warn of what a file says about itself: stray quotes, a unit in the header, a total that disagrees."""
    sheet = source.sheet
    if source.swallowing is not None:
        ledger.warn(
            "rows_inside_quotes",
            f"{place_in(source, source.swallowing)} has a quoted field that runs over several lines and seems "
            "to hold other rows, which were then not read as losses. If so, remove the stray quotes.",
        )
    header = sheet.headers[source.roles["amount"]]
    ledger.notices += source.units.notices("unit")
    for notice in source.money_dates.notices:
        ledger.warn(notice.code, notice.message.replace(sheet.name, bare_name(source), 1))
    if is_aggregate(header, settings):
        ledger.warn(
            "words_not_understood",
            f"The header {shown(header)} of {bare_name(source)} speaks of a period or an average, and each row is "
            "taken as one whole loss. If that is right, name the column in `columns.amount`.",
        )
    if amount_is_a_guess(header, settings) and source.currency is None:
        ledger.warn(
            "amount_assumed",
            f"No header of {bare_name(source)} speaks of money, so {shown(header)} is taken as the amount: it is the "
            "only column that could be. Confirm it in `columns.amount`.",
        )
    for role, unused in overlooked(sheet.headers, sheet.sample(SAMPLE_ROWS), source.roles, settings):
        meaning = "how many losses the row stands for" if role == "count" else f"the {role} of the amount"
        meaning = "the day of the row's money" if role in MONEY_DATES else meaning
        ledger.warn(
            "column_not_used",
            f"The column {shown(unused)} of {bare_name(source)} is not used. If it is {meaning}, name it in "
            f"`columns.{role}`; if not, set that to `none`.",
        )
    amounts = source.figures["amount"]
    is_unexplained = source.totals & ~source.subtotals & ~np.isnan(amounts)
    stated = amounts[is_unexplained]
    if not len(stated) or source.unreadable.any():
        return
    total = float(amounts[source.losses].sum())
    counted_total = float((amounts * source.figures.get("count", 1.0))[source.losses].sum())
    if not np.isclose(stated[:, None], [total, counted_total], rtol=1e-3).any():
        ledger.warn(
            "total_differs",
            f"{place_in(source, int(is_unexplained.argmax()))} was left out as a total. It says {money(stated[0])}, "
            f"but the rows add up to {money(total)}. Check that the export is complete.",
        )
