"""Backtest: each year against the forecast from the years before it, comparing only what lies above the threshold."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.aggregate.draws import KNOWN, ParameterDraws
from opcap.aggregate.on_grid import OnGrid
from opcap.aggregate.request import Request
from opcap.analysis.validate.subject import PASS, Finding, Subject, by_p_value
from opcap.distributions.truncated import Truncated
from opcap.fitting.history import History
from opcap.fitting.result import CellFit
from opcap.fitting.uncertainty import Uncertainty
from opcap.messages.errors import CalculationError
from opcap.numeric.streams import Streams

_LEAST_YEARS, _LEAST_LOSSES = 2, 10
_DRAWS, _STRATA = 256, np.linspace(0, 1, 49)  # behind a forecast, which one draw from each stratum stands for
_BAD_YEAR = 0.05  # the draws are ranked by the loss that has this chance, since a backtest sees no rarer years
_LEAST_SEEN = 1e-200  # of a draw's losses: along a ridge some leave the data altogether, and cannot be truncated
_FORECAST = Request(level=0.99, tolerance=1e-2)  # no p-value needs more
_WHAT = {"count": "number of losses", "total": "total", "largest": "largest loss"}


def backtest(subject: Subject) -> Iterator[Finding]:
    history, rows = subject.task.history, []
    if not history:
        return
    for year in history.years[_LEAST_YEARS:].tolist():
        before = history.before(year)
        if (len(before) >= _LEAST_LOSSES or subject.fit.posterior) and (fit := subject.refit(before)):
            if fit.unknown & set(fit.likelihood.parameterisation.free):
                continue  # too few losses yet for this severity: its forecast would have no error
            try:
                rows.append(
                    _place(history, year, fit, subject.request.streams.child("backtest", subject.cell.name, year))
                )
            except CalculationError:
                continue
    if not rows:
        return
    surprises = [(row[what]["p_value"], row["year"], what, row[what]["percentile"]) for row in rows for what in _WHAT]
    least, year, what, percentile = min(surprises)
    p = 1 - (1 - least) ** len(surprises)  # the chance of so great a surprise somewhere, were the model true
    status = by_p_value(p)
    verdict = "within their forecasts" if status == PASS else "not all within their forecasts"
    exceeded = 1 - subject.request.level ** len(rows)
    beyond = "" if 1e-4 <= percentile <= 1 - 1e-4 else " or beyond"
    message = (
        f"The {len(rows)} years tested are {verdict}: the greatest surprise is the {_WHAT[what]} of {year}, at the "
        f"{np.clip(100 * percentile, 0.01, 99.99):.4g}% point{beyond} (p = {p:.2g}); but so few years say almost "
        f"nothing about the {100 * subject.request.level:.10g}% point, which a true model exceeds in them with a "
        f"chance of only {exceeded:.1%}."
    )
    yield Finding("backtest", status, message, {"p_value": p, "years": rows})


def _place(history: History, year: int, fit: CellFit, streams: Streams) -> dict[str, Any]:
    spans = history.spans
    of_year = spans.year == year
    in_year = of_year[history.span]
    threshold = float(max(spans.threshold[of_year].max(), history.thresholds[in_year].max(initial=0)))
    threshold = max(threshold, fit.likelihood.threshold if not fit.likelihood.spec.truncation.counts_unseen else 0)
    for level in (fit.likelihood.sample.threshold, history.before(year).lowest_threshold):
        if fit.compound.severity.logsf_inclusive(level) > -1e-12:  # the earlier fit knows of no smaller loss
            threshold = max(threshold, level)
    amounts = history.amounts[in_year & (history.amounts >= threshold)]
    part = _forecast(
        fit,
        threshold,
        float(spans.length[of_year].sum()),
        float(np.average(spans.exposure[of_year], weights=spans.length[of_year])),
        streams,
    )
    count, total, largest = len(amounts), float(amounts.sum()), float(amounts.max(initial=0))
    forecast = OnGrid((part,), _FORECAST)

    def beyond_largest(survival: Any) -> float:
        return float(part.average(-part.frequency.pgf_less_one(-survival)))

    over = {
        "count": float(part.average(part.frequency.sf(count))),
        "total": forecast.sf(total).value if count else forecast.chance_of_loss,
        "largest": beyond_largest(part.severity.sf(largest)),
    }
    at_least = {
        "count": float(part.average(part.frequency.sf(count - 1))) if count else 1.0,
        "total": over["total"] if count else 1.0,
        "largest": beyond_largest(np.exp(part.severity.logsf_inclusive(largest))) if count else 1.0,
    }
    row: dict[str, Any] = {"year": year, "threshold": threshold}
    for what, observed in (("count", count), ("total", total), ("largest", largest)):
        p = min(1.0, 2 * at_least[what], 2 * (1 - over[what]))
        row[what] = {"observed": observed, "percentile": 1 - (over[what] + at_least[what]) / 2, "p_value": max(p, 0.0)}
    row["total"]["forecast"] = dict(
        zip(("0.05", "0.5", "0.95"), forecast.quantiles(np.array([0.95, 0.5, 0.05])), strict=True)
    )
    return row


def _forecast(fit: CellFit, threshold: float, length: float, exposure: float, streams: Streams) -> Compound:
    """Returns the predictive law of a year. Without the estimates' error it would be surprised too often."""
    values, draws = fit.values, KNOWN
    if len(fit.theta):
        pool = Uncertainty.of(fit, streams).draw(_DRAWS, _BAD_YEAR, streams.rng("draws"))
        rows, sizes = pool.strata(_STRATA)
        sees_any = fit.model.laws(fit.values_at(pool.thetas[rows]))[1].logsf_inclusive(threshold) > np.log(_LEAST_SEEN)
        kept = np.broadcast_to(np.ravel(sees_any), len(rows))
        values, draws = fit.values_at(pool.thetas[rows[kept]]), ParameterDraws(sizes[kept] / sizes[kept].sum())
    frequency, severity = fit.model.laws(values)
    seen = np.exp(severity.logsf_inclusive(threshold))
    return Compound(
        frequency.thinned(seen * exposure, length), Truncated(severity, threshold) if threshold else severity, draws
    )
