"""The bootstrap: histories drawn from a fitted cell, or from its own losses, under its own thresholds, and refitted.

Shevchenko, "Implementing Loss Distribution Approach for Operational Risk", section 6.1.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from opcap.distributions.severity import Severity
from opcap.fitting.estimation.estimators import ESTIMATORS, minimum_distance
from opcap.fitting.estimation.mle import require_enough
from opcap.fitting.estimation.newton import Peak
from opcap.fitting.estimation.search import find_peak
from opcap.fitting.record.history import History
from opcap.fitting.record.likelihood import Likelihood
from opcap.fitting.result import CellFit
from opcap.messages.errors import CalculationError
from opcap.numeric.arrays import TINY, Floats, Ints

_USUAL_REFITS = 199  # p-values are then multiples of 0.005
_BUDGET = 4e6  # for that many, in losses times squared parameters: about a second
_OVERHEAD = 1000  # of a refit, in losses
_MOST_TRIES = 5  # for each history that is wanted
_FEWEST_YEARS = 5  # from which the counts are resampled too
_FEWEST_REFITS = 20  # from which a covariance is taken


def affordable(likelihood: Likelihood, wanted: int = _USUAL_REFITS) -> int:
    """Return the number of refits to make: `wanted`, or a half or a fifth of it where each is slow.

    The rule counts work, not time, so that results repeat.
    """
    each = (len(likelihood.sample) * likelihood.parameterisation.cost + _OVERHEAD) * max(likelihood.split, 2) ** 2
    budget = _BUDGET * wanted / _USUAL_REFITS
    return next((count for count in (wanted, wanted // 2) if count * each <= budget), wanted // 5)


def synthetic(fit: CellFit, rng: np.random.Generator, from_losses: bool = False) -> Likelihood:
    """Return the fit's likelihood on a history that its own model produced, or that is resampled from its data."""
    likelihood, history = fit.likelihood, fit.likelihood.history
    assert history is not None
    yearly = likelihood.yearly_counts(fit.values)
    if from_losses and len(likelihood.counts) >= _FEWEST_YEARS:
        counts = _resampled_counts(likelihood.counts, np.maximum(yearly.mean, TINY), rng)
    else:
        counts = yearly.isf(1 - rng.random(len(likelihood.counts)))
    if likelihood.spec.counts:
        return likelihood.on(None, None, tuple(counts))
    severity, spans = likelihood.parameterisation.build(fit.values), history.spans
    chances = spans.effective_exposure * np.exp(severity.logsf_inclusive(likelihood.conditioned_on(spans.threshold)))
    year = np.repeat(np.arange(len(counts)), counts)
    edges = np.append(0, np.cumsum(np.bincount(history.span_year, chances)))
    span = np.searchsorted(np.cumsum(chances), edges[year] + rng.random(len(year)) * np.diff(edges)[year], "right")
    span = np.minimum(span, len(chances) - 1)
    thresholds = spans.threshold[span]
    if history.by_row and len(history):
        for index, (count, known) in enumerate(zip(counts, history.thresholds_by_year, strict=True)):
            thresholds[year == index] = rng.choice(known, count)
    recorded, history = history, replace(history, thresholds=thresholds, times=spans.year[span] + 0.5, span=span)
    if from_losses:
        borrowed = likelihood.borrowed and _with_amounts_of(likelihood.borrowed, likelihood.borrowed, rng)
        return likelihood.on(_with_amounts_of(recorded, history, rng), borrowed, None)
    history = _with_new_amounts(history, likelihood, severity, rng)
    borrowed = likelihood.borrowed and _with_new_amounts(likelihood.borrowed, likelihood, severity, rng)
    return likelihood.on(history, borrowed, None)


def _resampled_counts(counts: Ints, means: Floats, rng: np.random.Generator) -> Ints:
    """Return counts in which each year takes a random year's Pearson residual.

    Years of unlike exposure can then stand in for each other.
    """
    residuals = (counts - means) / np.sqrt(means)
    residuals = (residuals - residuals.mean()) * np.sqrt(len(counts) / (len(counts) - 1))
    resampled = means + np.sqrt(means) * rng.choice(residuals, len(counts))
    return cast(Ints, np.floor(np.maximum(resampled, 0) + rng.random(len(counts))).astype(np.int64))


def _with_amounts_of(recorded: History, history: History, rng: np.random.Generator) -> History:
    """Return the history with, for each of its thresholds, a recorded loss that could have come under it."""
    picked = np.empty(len(history.thresholds), dtype=np.int64)
    for level in np.unique(history.thresholds):
        could = np.flatnonzero((recorded.amounts >= level) & (recorded.thresholds <= level * (1 + 1e-9)))
        if not len(could):
            raise CalculationError("No recorded loss can stand for one under that threshold.")
        picked[history.thresholds == level] = rng.choice(could, int(np.sum(history.thresholds == level)))
    inexact = recorded.inexact and recorded.inexact.take(picked)
    inexact = inexact and replace(inexact, low=np.maximum(inexact.low, history.thresholds))
    return replace(history, amounts=recorded.amounts[picked], inexact=inexact)


def _with_new_amounts(
    history: History, likelihood: Likelihood, severity: Severity, rng: np.random.Generator
) -> History:
    """Return the history with a simulated loss for each threshold, rounded and censored as the real ones were."""
    amounts = _amounts(likelihood, severity, history.thresholds, rng)
    if history.inexact is None:
        return replace(history, amounts=amounts)
    written, inexact = history.inexact.imitate(amounts, history.thresholds, rng)
    # An amount that rounds to nothing keeps its interval, and needs only a positive value to start a search from.
    return replace(history, amounts=np.where(written > 0, written, amounts), inexact=inexact)


def _amounts(likelihood: Likelihood, severity: Severity, thresholds: Floats, rng: np.random.Generator) -> Floats:
    """Draw one recorded loss from the severity for each of the thresholds."""
    levels, level = np.unique(likelihood.conditioned_on(thresholds), return_inverse=True)
    tails = (1 - rng.random(len(thresholds))) * np.exp(severity.logsf_inclusive(levels))[level]
    amounts = np.maximum(severity.isf(tails), levels[level])
    if likelihood.spec.truncation.fits_excesses:
        amounts = amounts + thresholds
    return np.asarray(np.maximum(amounts, TINY))


def refit(likelihood: Likelihood, start: Floats) -> Peak:
    require_enough(likelihood)
    if likelihood.spec.estimator in ESTIMATORS and likelihood.split:
        return minimum_distance(likelihood, start)
    return find_peak(likelihood, start)


def replicates(
    fit: CellFit, count: int, rng: np.random.Generator, from_losses: bool = False
) -> Iterator[tuple[Likelihood, Peak]]:
    """Yield up to `count` synthetic histories' likelihoods, each with its refit.

    A history too thin to fit is drawn again, since the real one was not.
    """
    made = 0
    for _ in range(_MOST_TRIES * count):
        if made == count:
            return
        try:
            likelihood = synthetic(fit, rng, from_losses)
            peak = refit(likelihood, fit.theta)
        except CalculationError:
            continue
        made += 1
        yield likelihood, peak


def bootstrap_thetas(fit: CellFit, count: int, rng: np.random.Generator, from_losses: bool = False) -> Floats:
    thetas = np.array([peak.at for _, peak in replicates(fit, count, rng, from_losses)]).reshape(-1, len(fit.theta))
    if len(thetas) < min(count, _FEWEST_REFITS):
        raise CalculationError("Too thin for the bootstrap: most histories drawn from the fit cannot be refitted.")
    return thetas
