"""Puts the cells' events to the chain ladder, or says what leaving that out costs."""

from dataclasses import replace

import numpy as np

from opcap.config.loss_file import LossFile
from opcap.data.development.chain_ladder import Ladder
from opcap.data.development.triangle import Running
from opcap.data.ledger.matching import NO_CELL, Matcher
from opcap.data.ledger.period import Period, year_of
from opcap.data.ledger.selection import Selection
from opcap.data.values.labels import groups
from opcap.messages.errors import DataError


def developed(chosen: Selection, settings: LossFile) -> tuple[Selection, Running | None]:
    """Return the selection with each cell's development and each loss's growth, and the events of the bank's triangle.

    Events that have been reversed, or are under their thresholds, are in the triangles. Those from before the period
    are not.
    """
    if not settings.develops and not chosen.bookings.have_days_of_their_own:
        return chosen, None
    table, period, last_day = chosen.table, chosen.period, chosen.last_day
    if table.bare.any() and period.ends_in_a_part_year:
        if not settings.develops:
            return chosen, None
        raise DataError(
            f"{table.place(int(table.bare.argmax()))} is dated only by year, so the part year to {period.last} cannot "
            "be compared with earlier ones. End `period` with a whole year, or set `development: none`."
        )
    running = Running.of(chosen, list(map(Period.of, settings.gaps)))
    is_donor = chosen.inside & (table.head_start == 0) & ~chosen.left_out.get("in_no_cell", np.False_)
    is_donor &= ~chosen.left_out.get("in_gap", np.False_)
    bank = Ladder(running.take(is_donor))
    if not settings.develops:
        return replace(chosen, notices=(*chosen.notices, *bank.incomplete(period, last_day))), None
    cell = Matcher(table).assign([own.rule for own in chosen.cells], is_donor)
    donors = groups(np.where(cell == NO_CELL, len(chosen.cells), cell), len(chosen.cells) + 1)
    growth, cells = np.ones(len(table)), []
    for own, members in zip(chosen.cells, donors, strict=False):
        ladder = Ladder(running.take(members), bank) if len(members) < len(bank.running) else bank
        losses = ladder.running if np.array_equal(members, own.losses) else running.take(own.losses)
        found = ladder.develop(losses, year_of(table.days[own.losses]), period, last_day)
        growth[own.losses] = found.growth
        cells.append(replace(own, collection=replace(own.collection, development=found)))
    events = replace(chosen.events, table=replace(table, growth=growth))
    notices = (*chosen.notices, *bank.unfinished(), *bank.closed_too_soon())
    return replace(chosen, events=events, cells=cells, notices=notices), bank.running
