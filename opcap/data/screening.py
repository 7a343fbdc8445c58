"""Signs that readable data is not what the config says: duplicates, missing months, an undeclared threshold."""

import math
from datetime import date
from statistics import NormalDist

import numpy as np
import pandas as pd

from opcap.arrays import Floats
from opcap.data.labels import combine
from opcap.data.ledger import Ledger, counted, money
from opcap.data.sheet import distinct
from opcap.data.table import Table
from opcap.data.timeline import Period

_SHORTEST_GAP = 45  # days
_GAP_CHANCE = 1e-3


def warn_of_duplicates(table: Table, ledger: Ledger) -> None:
    """Rows that agree in every column. Under bare years that happens by chance, so half of them must be repeats."""
    rough = table.gross.view(np.int64) ^ table.days
    ordered = np.sort(rough)
    suspects = table.take(pd.Series(rough).isin(ordered[1:][ordered[1:] == ordered[:-1]]).to_numpy())
    if not len(suspects):
        return
    headers = {
        header
        for source in table.sources
        for index, header in enumerate(source.sheet.headers)
        if header and index not in (source.roles["date"], source.roles["amount"])
    }
    columns = [suspects.days, suspects.gross, *(suspects.column(header, required=False) for header in headers)]
    codes = combine([distinct(column)[0] for column in columns])
    repeats = np.flatnonzero(pd.Series(codes).duplicated().to_numpy())
    if len(repeats) and (not suspects.bare[repeats].all() or 2 * len(repeats) >= len(table)):
        original = int((codes == codes[repeats[0]]).argmax())
        ledger.warn(
            "duplicate_rows",
            f"The data has {counted(len(repeats), 'exact duplicate')}, worth {money(suspects.gross[repeats].sum())}: "
            f"{suspects.place(repeats[0])} repeats {suspects.place(original)}. All were kept; remove any that are "
            "not separate losses.",
        )


def warn_of_gaps(table: Table, period: Period, ledger: Ledger) -> None:
    """A stretch with no loss at either end of the period, too long to be chance. It would lower every rate."""
    first, last = date.fromordinal(int(table.days.min())), date.fromordinal(int(table.days.max()))
    if table.bare.any():
        first, last = date(first.year, 1, 1), date(last.year, 12, 31)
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


def apparent_threshold(amounts: Floats) -> float | None:
    """The round amount at which the losses seem cut off, if they crowd against their minimum.

    On a log scale, complete data thins out towards its minimum. The lowest quarter is compared with the middle half,
    and must be far narrower than in a lognormal sample of that size.
    """
    amounts = amounts[amounts > 0]
    if len(amounts) < 20:
        return None
    lowest, lower, upper = np.log(np.quantile(amounts, [0, 0.25, 0.75]))
    usual = (-NormalDist().inv_cdf(0.6 / len(amounts)) - 0.674) / 1.349
    if lower - lowest >= 0.45 * usual * (upper - lower):
        return None
    return round_floor(amounts)


def round_floor(amounts: Floats) -> float:
    """The roundest number at or under the smallest amount, and no further from it than the next few are."""
    nearest = np.sort(np.partition(amounts, min(7, len(amounts) - 1))[:8])
    smallest = float(nearest[0])
    for digits in range(1, 7):
        step = 10.0 ** (math.floor(math.log10(smallest)) + 1 - digits)
        candidate = float(f"{math.floor(smallest / step + 1e-9) * step:.12g}")
        if 0 <= smallest - candidate <= max(nearest[-1] - smallest, 0.001 * smallest):
            return candidate
    return smallest
