"""Where the tail begins: mean excess, Hill's estimate and the GPD's shape, above each of a range of points.

Hill (1975), "A simple general approach to inference about the tail of a distribution", Annals of Statistics. The rule
that picks a splice point from the table is a heuristic.
"""

from dataclasses import dataclass, replace

import numpy as np

from opcap.fitting.estimation.information import covariance_of
from opcap.fitting.estimation.mle import WAYS_OUT
from opcap.fitting.estimation.newton import maximise
from opcap.fitting.estimation.search import severity_starts
from opcap.fitting.models.spec import CellSpec, DistributionSpec
from opcap.fitting.record.history import History
from opcap.fitting.record.likelihood import Likelihood
from opcap.messages.errors import CalculationError

_FEWEST = 20  # losses in a tail
_LARGEST_SHARE = 0.3  # of all the losses
_POINTS = 8


@dataclass(frozen=True)
class TailRow:
    at: float
    losses: int
    mean_excess: float
    hill: float
    xi: float
    xi_se: float | None


def tail_table(history: History) -> list[TailRow]:
    """Return the tail's statistics above up to eight points, from the top 30% of the losses to the last twenty.

    The table is empty if the top 30% are fewer than twenty.
    """
    order = np.argsort(history.amounts)[::-1]
    ordered = history.amounts[order]
    most = min(int(_LARGEST_SHARE * len(ordered)), int(np.sum(ordered > history.thresholds.max(initial=0))) - 1)
    if most < _FEWEST:
        return []
    rows = []
    for at in np.unique(ordered[np.geomspace(_FEWEST, most, _POINTS).round().astype(int)]):
        above = ordered[ordered > at]
        if len(np.unique(above)) < _FEWEST // 2:
            continue
        spec = CellSpec(DistributionSpec("poisson", {"rate": 1.0}), DistributionSpec("gpd", {"location": at}))
        tail = History.of_years(above, np.zeros(len(above), dtype=int), 0, 0)
        inexact = history.inexact and history.inexact.take(order[: len(above)]).cut_at(at)
        likelihood = Likelihood(spec, replace(tail, inexact=inexact))
        starts = severity_starts(likelihood)
        peak = maximise(likelihood.severity_part, starts, *likelihood.box(starts[0]))
        covariance, _ = covariance_of(peak, likelihood.names)
        excess, hill = float(np.mean(above - at)), float(np.mean(np.log(above / at)))
        xi, xi_se = float(peak.at[0]), float(np.sqrt(covariance[0, 0]))
        rows.append(TailRow(float(at), len(above), excess, hill, xi, xi_se or None))
    return rows


def splice_point(table: list[TailRow], losses: int) -> tuple[float, str]:
    """Return the lowest point from which the GPD's shape is stable, and the reason in words.

    Where the GPD holds, estimates above two points differ with the difference of their variances.
    """
    if not table:
        raise CalculationError(
            f"{losses} losses are too few to choose a splice point, which needs {_FEWEST} in a tail of at most 30% of "
            f"them. Give `at`, or use one family. {WAYS_OUT}"
        )

    def agrees(row: TailRow, higher: TailRow) -> bool:
        spread = (1 + max(row.xi, 0)) * np.sqrt(1 / higher.losses - 1 / row.losses)
        return bool(abs(higher.xi - row.xi) <= 2 * spread)

    row = next(row for index, row in enumerate(table) if all(agrees(row, higher) for higher in table[index + 1 :]))
    if row is table[-1] and len(table) > 1:
        return row.at, f"The tail's shape never settles, so the splice is at the highest point tried, {row.at:,.6g}."
    return row.at, (
        f"The splice is at {row.at:,.6g}, the lowest point tried from which the tail's shape ({row.xi:.2f}, from "
        f"{row.losses} losses) stays within two standard errors at every higher point."
    )
