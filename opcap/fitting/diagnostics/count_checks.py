"""Whether the yearly counts drift, or follow one another, once thresholds and exposure are allowed for.

Both are standard tests: a quasi-Poisson score test, and a permutation test.
"""

from dataclasses import dataclass

import numpy as np

from opcap.fitting.result import CellFit
from opcap.numeric import special

_LEAST_YEARS, _LEAST_LOSSES = 5, 10
_SHUFFLES = 999


@dataclass(frozen=True)
class Pattern:
    size: float
    p_value: float


def trend(fit: CellFit) -> Pattern | None:
    """Return the yearly growth of the rate, and its p-value by a score test that allows for extra dispersion."""
    likelihood, counts = fit.likelihood, fit.likelihood.counts
    if likelihood.history is None or len(counts) < _LEAST_YEARS or counts.sum() < _LEAST_LOSSES:
        return None
    seen = likelihood.seen(fit.values)
    expected = counts.sum() * seen / seen.sum()
    time = likelihood.history.years - np.average(likelihood.history.years, weights=expected)
    information = expected @ time**2
    slope = (counts - expected) @ time / information
    dispersion = np.sum((counts - expected * (1 + slope * time)) ** 2 / expected) / (len(counts) - 2)
    score = slope * np.sqrt(information / max(dispersion, 1))
    return Pattern(float(slope), float(2 * special.stdtr(len(counts) - 2, -abs(score))))


def serial_dependence(fit: CellFit, rng: np.random.Generator) -> Pattern | None:
    """Return the correlation of each year's residual with the next, and its one-sided permutation p-value."""
    likelihood, counts = fit.likelihood, fit.likelihood.counts
    if likelihood.history is None or len(counts) < _LEAST_YEARS or counts.sum() < _LEAST_LOSSES:
        return None
    seen = likelihood.seen(fit.values)
    residuals = (counts - counts.sum() * seen / seen.sum()) / np.sqrt(seen)
    residuals = residuals - residuals.mean()
    if not residuals.any():
        return None
    orders = np.vstack([residuals, rng.permuted(np.tile(residuals, (_SHUFFLES, 1)), axis=1)])
    lagged = np.sum(orders[:, 1:] * orders[:, :-1], axis=1) / (residuals @ residuals)
    return Pattern(float(lagged[0]), float(np.mean(lagged >= lagged[0] - 1e-12)))
