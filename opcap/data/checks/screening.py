"""Signs that readable data is not what the config says: duplicates, and a threshold that is undeclared or moves.

All these tests are heuristics.
"""

import math
from statistics import NormalDist

import numpy as np
import pandas as pd

from opcap.data.formats.sheet import distinct
from opcap.data.ledger.account import Ledger
from opcap.data.ledger.table import Table
from opcap.data.values.labels import combine
from opcap.messages.phrases import counted, money
from opcap.numeric.arrays import TINY, Floats, Ints

_MOVE_CHANCE = 1e-4  # under this, the smallest losses before and after a new year are too unlike for one threshold
_LEAST_MOVE = 1.03  # and they must differ by this factor, since a smaller move changes no figure
_STRAY_SHARE = 0.05  # of the losses: more than this under an amount show that it is no threshold
_OVER_A_STEP, _STEEPNESS = 36, 18  # so many losses just over a threshold are so many times those just under it


def warn_of_duplicates(table: Table, ledger: Ledger) -> None:
    """Warn of rows that agree in every column.

    Under bare years or months that happens by chance, so half of the rows must then be repeats.
    """
    rough = table.gross.view(np.int64) ^ table.days
    ordered = np.sort(rough)
    suspects = table.take(pd.Series(rough).isin(ordered[1:][ordered[1:] == ordered[:-1]]).to_numpy())
    if not len(suspects):
        return
    headers = {
        header
        for source in table.sources
        for index, header in enumerate(source.sheet.headers)
        if header and index not in (source.roles.get("date"), source.roles["amount"])
    }
    columns = [suspects.days, suspects.gross, *(suspects.column(header, required=False) for header in headers)]
    codes = combine([distinct(column)[0] for column in columns])
    repeats = np.flatnonzero(pd.Series(codes).duplicated().to_numpy())
    if len(repeats) and (not (suspects.bare | suspects.bare_month)[repeats].all() or 2 * len(repeats) >= len(table)):
        original = int((codes == codes[repeats[0]]).argmax())
        ledger.warn(
            "duplicate_rows",
            f"The data has {counted(len(repeats), 'exact duplicate')}, worth {money(suspects.gross[repeats].sum())}: "
            f"{suspects.place(repeats[0])} repeats {suspects.place(original)}. All were kept; remove any that are "
            "not separate losses.",
        )


def apparent_threshold(amounts: Floats) -> float | None:
    """Return the round amount at which the losses seem cut off, or None unless they crowd against their minimum.

    On a log scale, complete data thins out towards its minimum. The lowest quarter is compared with the middle half,
    and must be far narrower than in a lognormal sample of that size.
    """
    amounts = amounts[amounts > 0]
    if len(amounts) < 20:
        return None
    amounts = np.sort(amounts)  # which is quicker than np.quantile's partitions
    places = (len(amounts) - 1) * np.array([0, 0.25, 0.75])
    under = places.astype(int)
    lowest, lower, upper = np.log(amounts[under] + (places - under) * (amounts[under + 1] - amounts[under]))
    usual = (-NormalDist().inv_cdf(0.6 / len(amounts)) - 0.674) / 1.349
    if lower - lowest >= 0.45 * usual * (upper - lower):
        return None
    return round_floor(amounts)


def threshold_over_strays(amounts: Floats) -> float | None:
    """Return the round amount at which all but a few small losses seem cut off, or None if there is none.

    It is the likeliest step in the density of the lowest log amounts. The losses must be far denser just over it than
    just under it, and crowd against it as they do against any threshold.
    """
    amounts = np.sort(amounts[amounts > 0])
    most = int(_STRAY_SHARE * len(amounts))
    if not most or len(amounts) < 2 * _OVER_A_STEP:
        return None
    logs, strays = np.log(amounts[: 2 * most + _OVER_A_STEP + 1]), np.arange(1, most + 1)
    under, over = (np.maximum(width, TINY) for width in (logs[strays] - logs[0], logs[-1] - logs[strays]))
    rest = len(logs) - 1 - strays
    likelihoods = strays * np.log(strays / under) + rest * np.log(rest / over)
    count = int(strays[np.where(strays / under < rest / over, likelihoods, -np.inf).argmax()])
    window = logs[count + _OVER_A_STEP] - logs[count]
    is_step = np.sum(logs[:count] >= logs[count] - window) <= _OVER_A_STEP / _STEEPNESS
    are_apart = logs[count] - logs[0] > window  # or else they are just the first losses over a lower threshold
    return apparent_threshold(amounts[count:]) if is_step and are_apart else None


def moving_threshold(amounts: Floats, years: Ints) -> dict[int, float] | None:
    """Return a threshold from each year in which it seems to have changed, or None if one serves throughout."""
    runs = _runs_under_one_threshold(amounts[amounts > 0], years[amounts > 0])
    pooled = list(runs.values())
    cut_off = [apparent_threshold(losses) is not None for losses in pooled]
    # Complete data that grows has a rising minimum too, but does not crowd against it.
    if len(runs) < 2 or np.average(cut_off, weights=[len(losses) for losses in pooled]) < 0.5:
        return None
    schedule = {year: round_floor(losses) for year, losses in runs.items()}
    return schedule if len(set(schedule.values())) > 1 else None


def _runs_under_one_threshold(amounts: Floats, years: Ints) -> dict[int, Floats]:
    """Return the losses of each run of years that seems to have one threshold, by its first year.

    The years are cut where one threshold is least likely, and each side is then cut in the same way.

    Under one threshold, the k smallest losses all lie on a side that has a share p of the losses with the chance p^k.
    """
    least, best_year = math.log(_MOVE_CHANCE), None
    for year in np.unique(years)[1:]:
        lower, higher = sorted((amounts[years < year], amounts[years >= year]), key=np.min)
        log_chance = np.sum(lower < higher.min()) * math.log(len(lower) / len(amounts))
        if higher.min() > _LEAST_MOVE * lower.min() and log_chance < least:
            least, best_year = log_chance, year
    if best_year is None:
        return {int(years.min()): amounts}
    earlier = years < best_year
    return _runs_under_one_threshold(amounts[earlier], years[earlier]) | _runs_under_one_threshold(
        amounts[~earlier], years[~earlier]
    )


def round_floor(amounts: Floats) -> float:
    """Return the roundest number at or under the smallest amount, and no further from it than the next few are."""
    nearest = np.sort(np.partition(amounts, min(7, len(amounts) - 1))[:8])
    smallest = float(nearest[0])
    for digits in range(1, 7):
        step = 10.0 ** (math.floor(math.log10(smallest)) + 1 - digits)
        candidate = float(f"{math.floor(smallest / step + 1e-9) * step:.12g}")
        if 0 <= smallest - candidate <= max(nearest[-1] - smallest, 0.001 * smallest):
            return candidate
    return smallest
