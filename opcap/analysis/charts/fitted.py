"""A fitted cell against its own losses: the tail, the quantiles, the mean excess and the yearly counts.

Losses that had different thresholds are not one sample. Their tail is the Nelson-Aalen estimate, in which a loss is at
risk only from its own threshold up. Under one threshold that is the usual plot by rank. A censored loss is at risk up
to its amount, and gets no point.

Nelson (1972), "Theory and applications of hazard plotting for censored failure data", Technometrics.
"""

from dataclasses import dataclass

import numpy as np

from opcap.aggregate.estimate import Z95
from opcap.distributions.severity import Severity
from opcap.fitting.cell import FitTask
from opcap.fitting.record.history import History
from opcap.fitting.result import CellFit
from opcap.numeric import special
from opcap.numeric.arrays import Floats, Ints, Values

_ENDS = (0.025, 0.975)
_MOST_POINTS = 120
_LEAST_ABOVE = 3  # losses behind a mean excess


@dataclass(frozen=True, eq=False)
class Tail:
    """The share of the losses from `floor` up that exceed each amount."""

    floor: float
    amounts: Floats
    fitted: Floats
    band: tuple[Floats, Floats] | None  # 95%, from the errors of the parameters
    observed: tuple[Floats, Floats]  # amounts and shares
    stated: tuple[Floats, Floats]  # likewise, of the workshop's scenarios
    decisive: float | None  # the share that is reached about as often as the VaR
    members: list[Floats]  # an ensemble's, each like `fitted`
    alone: Floats | None  # likewise, without what it learns from other cells


@dataclass(frozen=True, eq=False)
class Quantiles:
    observed: Floats
    fitted: Floats
    band: tuple[Floats, Floats]  # holds each loss with a chance of 95%, if the fit is true


@dataclass(frozen=True, eq=False)
class MeanExcess:
    amounts: Floats
    observed: Floats
    fitted: Floats  # infinite where the mean is


@dataclass(frozen=True, eq=False)
class YearlyCounts:
    years: Ints
    observed: Ints
    expected: Floats
    band: tuple[Ints, Ints]  # holds each count with a chance of at least 95%, if the fit is true


def tail(fit: CellFit, task: FitTask, alone: Severity | None = None) -> Tail | None:
    """Return the fitted and the observed tail, or None for a severity that is a single amount.

    The scenarios are taken from the task, because a weighted fit keeps them apart.
    """
    severity, floor = fit.compound.severity, _floor(fit, task.history)
    losses, hazard, _ = _hazards(task.history, floor)
    reach = float(np.exp(severity.logsf_inclusive(floor)))
    yearly = fit.compound.count * reach
    decisive = (1 - task.level) / yearly if yearly > 1 - task.level else None
    least = min((decisive or 1e-3) / 3, 0.3 / max(len(losses), 30))
    low, high = severity.isf(reach * np.array([0.999 if floor or len(losses) else 0.9, least]))
    if not 0 < low * 1.001 < high < np.inf:
        return None
    amounts = np.geomspace(losses.min(initial=low), losses.max(initial=high), 60)
    fitted = _model_hazard(severity, amounts, floor)
    band = None
    if len(fit.theta) and len(fit.root) and not fit.unknown & set(fit.likelihood.parameterisation.free):
        # On the scale of the log hazard the band stays between 0 and 1.
        slopes = fit.slopes(lambda values: np.log(_model_hazard(fit.model.laws(values)[1], amounts, floor)))
        factor = np.exp(Z95 * np.sqrt(np.sum(slopes**2, axis=0)))
        band = (np.exp(-fitted * factor), np.exp(-fitted / factor)) if np.any(factor > 1.001) else None
    stated, years = (
        np.array([(statement.amount, statement.years) for statement in task.spec.statements]).reshape(-1, 2).T
    )
    shown = _thinned(len(losses))
    observed = losses[shown], np.exp(-hazard[shown])
    members = [np.exp(-_model_hazard(law, amounts, floor)) for _, law in fit.members.values()]
    if_alone = np.exp(-_model_hazard(alone, amounts, floor)) if alone else None
    scenarios = stated, 1 / (years * yearly)
    return Tail(floor, amounts, np.exp(-fitted), band, observed, scenarios, decisive, members, if_alone)


def quantiles(fit: CellFit, history: History | None) -> Quantiles | None:
    """Return the ranked losses with their fitted medians and 95% bands, or None without two distinct losses."""
    severity, floor = fit.compound.severity, _floor(fit, history)
    losses, hazard, variance = _hazards(history, floor)
    if len(losses) < 2 or losses[0] == losses[-1]:
        return None
    shown = _thinned(len(losses))
    # The hazard at a ranked loss is a sum of exponentials, taken as a gamma with the same mean and variance.
    shape, scale = (hazard**2 / variance)[shown], (variance / hazard)[shown]
    low, middle, high = (
        severity.isf(np.exp(severity.logsf_inclusive(floor) - scale * special.gammaincinv(shape, p)))
        for p in (_ENDS[0], 0.5, _ENDS[1])
    )
    return Quantiles(losses[shown], middle, (low, high))


def mean_excess(fit: CellFit, history: History | None) -> MeanExcess | None:
    """Return the observed and the fitted E[X - x | X > x], or None if losses are censored or too few.

    It runs from the highest threshold up, where no loss is missing.
    """
    if not history or history.recording.is_censored.any():
        return None
    severity = fit.compound.severity
    losses = np.sort(history.amounts[history.amounts >= history.thresholds.max()])
    amounts = np.unique(losses)
    amounts = amounts[len(losses) - losses.searchsorted(amounts, "right") >= _LEAST_ABOVE]
    if len(amounts) < 3:
        return None
    amounts = amounts[_thinned(len(amounts))]
    above = len(losses) - losses.searchsorted(amounts, "right")
    observed = np.cumsum(losses[::-1])[above - 1] / above - amounts
    return MeanExcess(amounts, observed, (severity.mean - severity.limited_mean(amounts)) / severity.sf(amounts))


def counts(fit: CellFit) -> YearlyCounts | None:
    """Return each year's recorded count with its fitted mean and 95% band, or None without yearly data."""
    likelihood = fit.likelihood
    if likelihood.history is None or not likelihood.history.yearly:
        return None
    law, ones = likelihood.yearly_counts(fit.values), np.ones(len(likelihood.counts))
    band = law.isf(_ENDS[1] * ones), law.isf(_ENDS[0] * ones)
    return YearlyCounts(likelihood.history.years, likelihood.counts, law.mean * ones, band)


def _floor(fit: CellFit, history: History | None) -> float:
    """Return the lowest amount that both the data and the model cover."""
    return max(fit.compared_from, float(history.thresholds.min())) if history else fit.likelihood.threshold


def _model_hazard(severity: Severity, amounts: Floats, floor: float) -> Values:
    return np.maximum(severity.logsf_inclusive(floor) - severity.logsf(amounts), 0)


def _hazards(history: History | None, floor: float) -> tuple[Floats, Floats, Floats]:
    """Return the uncensored losses in order, the cumulative hazard at each, and its variance."""
    if not history:
        return np.empty(0), np.empty(0), np.empty(0)
    history = history.above(floor)
    order = np.lexsort((history.recording.is_censored, history.amounts))
    losses, settled = history.amounts[order], ~history.recording.is_censored[order]
    at_risk = np.maximum(np.sort(history.thresholds).searchsorted(losses, "right") - np.arange(len(losses)), 1.0)
    return losses[settled], np.cumsum(1 / at_risk[settled]), np.cumsum(at_risk[settled] ** -2)


def _thinned(count: int) -> Ints:
    """Return the indices of the ranked points to draw: all the largest, and fewer and fewer of the rest."""
    if count <= _MOST_POINTS:
        return np.arange(count)
    return np.unique(count - np.geomspace(1, count, _MOST_POINTS).round().astype(np.int64))
