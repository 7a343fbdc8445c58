"""Backtest: each year against the forecast from the years before it, comparing only what lies above the threshold."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.aggregate.draws.parameters import ParameterDraws
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.analysis.validate.subject import PASS, Finding, Subject, by_p_value
from opcap.fitting.diagnostics.experience import FOR_A_P_VALUE, PastYear
from opcap.fitting.record.history import History
from opcap.fitting.result import CellFit
from opcap.fitting.uncertainty.overlaid_fit import with_overlay
from opcap.fitting.uncertainty.source import Uncertainty
from opcap.messages.errors import CalculationError
from opcap.numeric import special
from opcap.numeric.arrays import Floats
from opcap.numeric.streams import Streams

_LEAST_YEARS, _LEAST_LOSSES = 2, 10
_DRAWS, _STRATA = 256, np.linspace(0, 1, 49)  # behind a forecast, which one draw from each stratum stands for
_BAD_YEAR = 0.05  # the draws are ranked by the loss that has this chance, since a backtest sees no rarer years
_LEAST_SEEN = 1e-200  # of a draw's losses: along a ridge some leave the data altogether, and cannot be truncated
SHOWN = np.array([0.05, 0.5, 0.95])  # levels of the forecast total
SCORES = np.linspace(-4.5, 4.5, 181)  # normal scores, at which the bank's backtest gets each forecast
_LEAST_SHOWN = 0.01  # in percent: a forecast is not worked out finely enough to name a smaller chance
_WHAT = {"count": "number of losses", "total": "total", "largest": "largest loss"}


@dataclass(frozen=True, eq=False)
class Backtest:
    """One cell's backtest. The bank's own backtest adds up its `totals`."""

    findings: list[Finding]
    totals: dict[int, tuple[float, Floats]]  # by year: what was recorded, and the forecast's quantiles at `SCORES`


def backtest(subject: Subject) -> Backtest:
    """Refit the cell to the years before each year, and test that year against the forecast."""
    history, rows, totals = subject.task.history, [], {}
    for index, year in list(enumerate(history.years.tolist()))[_LEAST_YEARS:] if history else ():
        assert history
        before = history.before(year)
        if (len(before) >= _LEAST_LOSSES or subject.fit.posterior) and (fit := subject.refit(before)):
            if fit.unknown & set(fit.likelihood.parameterisation.free):
                continue  # too few losses yet for this severity: its forecast would have no error
            streams = subject.request.streams.child("backtest", subject.cell.name, year)
            with suppress(CalculationError):
                past = _forecast(history, index, with_overlay(fit, subject.cell.overlay), streams)
                forecast = OnGrid((past.model,), FOR_A_P_VALUE)
                row, table = _places(past, forecast), forecast.quantiles(special.ndtr(-SCORES))
                rows.append(row)
                totals[year] = past.total, table
    if not (rows and history):
        return Backtest([], totals)
    finding = verdict_on(rows, subject.request.level)
    if missed := [year for year in history.years.tolist() if year > min(totals) and year not in totals]:
        finding = replace(
            finding, message=f"{finding.message} No forecast could be made for {', '.join(map(str, missed))}."
        )
    return Backtest([finding], totals)


def verdict_on(rows: list[dict[str, Any]], level: float) -> Finding:
    """Return the backtest's finding, with p = 1 - (1 - least)^k from the least of its k p-values.

    That is the standard identity for the least of independent p-values (Šidák's correction).

    Each row has a year, and the place in its forecast of some of the things in `_WHAT`.
    """
    surprises = [
        (row[what]["p_value"], row["year"], what, row[what]["percentile"])
        for row in rows
        for what in _WHAT
        if what in row
    ]
    least, year, what, percentile = min(surprises)
    p = 1 - (1 - least) ** len(surprises)  # the chance of so great a surprise somewhere, were the model true
    status = by_p_value(p)
    verdict = "within their forecasts" if status == PASS else "not all within their forecasts"
    end = "lowest" if percentile < 0.5 else "highest"
    share = max(100 * min(percentile, 1 - percentile), _LEAST_SHOWN)
    message = (
        f"The {len(rows)} years tested are {verdict} (p = {p:.2g}). The greatest surprise is the {_WHAT[what]} of "
        f"{year}, which is among the {end} {share:.2g}% that were forecast. So few years say almost nothing about the "
        f"{100 * level:.10g}% level, which a true model exceeds in them with a chance of only "
        f"{1 - level ** len(rows):.1%}."
    )
    return Finding("backtest", status, message, {"p_value": p, "years": rows})


def placed(observed: float, over: float, at_least: float) -> dict[str, Any]:
    """Return the mid-percentile and the two-sided p-value, from the chances of more and of as much or more."""
    p = float(np.clip(2 * min(at_least, 1 - over), 0, 1))
    return {"observed": observed, "percentile": 1 - (over + at_least) / 2, "p_value": p}


def _forecast(history: History, index: int, fit: CellFit, streams: Streams) -> PastYear:
    """Return a year with its predictive law. Without the estimates' error it would be surprised too often."""
    likelihood, coming = fit.likelihood, Compound(*fit.laws_at(fit.theta))
    floor = 0.0 if likelihood.spec.truncation.counts_unseen else likelihood.threshold
    for level in (likelihood.sample.threshold, history.before(history.years[index]).lowest_threshold):
        if fit.compound.severity.logsf_inclusive(level) > -1e-12:  # the earlier fit knows of no smaller loss
            floor = max(floor, level)
    if len(fit.theta):
        pool = Uncertainty.of(fit, streams).draw(_DRAWS, _BAD_YEAR, streams.rng("draws"))
        rows, sizes = pool.strata(_STRATA)
        threshold = PastYear.of(history, index, coming, floor).threshold
        sees_any = fit.laws_at(pool.thetas[rows])[1].logsf_inclusive(threshold) > np.log(_LEAST_SEEN)
        kept = np.broadcast_to(np.ravel(sees_any), len(rows))
        draws = ParameterDraws(sizes[kept] / sizes[kept].sum())
        coming = Compound(*fit.laws_at(pool.thetas[rows[kept]]), draws)
    return PastYear.of(history, index, coming, floor)


def _places(year: PastYear, forecast: OnGrid) -> dict[str, Any]:
    """Return where the year's count, total and largest loss fall in its forecast."""
    part, count, largest = year.model, len(year.amounts), float(year.amounts.max(initial=0))
    beyond: dict[str, tuple[float, Callable[[float], float]]] = {
        "count": (count, lambda number: float(part.average(part.frequency.sf(np.floor(number))))),
        "total": (year.total, lambda amount: forecast.sf(amount).value if amount else forecast.chance_of_loss),
        "largest": (largest, part.chance_of_one_over),
    }
    row: dict[str, Any] = {"year": year.year, "threshold": year.threshold}
    for what, (observed, chance_beyond) in beyond.items():
        over = chance_beyond(observed)
        at_least = 1.0 if not count else over if what == "total" else chance_beyond(np.nextafter(observed, 0))
        row[what] = placed(observed, over, at_least)
    row["total"]["forecast"] = dict(zip(map(str, SHOWN), forecast.quantiles(1 - SHOWN), strict=True))
    return row
