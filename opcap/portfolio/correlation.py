"""Correlation matrices: whether one is valid, the nearest one that is, and estimates from the losses."""

from dataclasses import dataclass

import numpy as np

from opcap.aggregate.estimate import Z95
from opcap.arrays import Floats

ROUNDING = 1e-9
FEWEST_PERIODS = 8


def smallest_eigenvalue(matrix: Floats) -> float:
    return float(np.linalg.eigvalsh(matrix)[0])


def nearest_correlation(matrix: Floats) -> Floats:
    """Nearest in the Frobenius norm, by Higham's alternating projections."""
    current, correction = matrix, np.zeros_like(matrix)
    for _ in range(500):
        values, eigenvectors = np.linalg.eigh(current - correction)
        valid = (eigenvectors * np.maximum(values, 0)) @ eigenvectors.T
        correction = valid - (current - correction)
        current = valid + np.diag(1 - np.diag(valid))
        if np.abs(np.diag(valid) - 1).max() < ROUNDING:
            break
    scale = np.sqrt(np.diag(valid))
    return np.asarray(np.clip(valid / np.outer(scale, scale), -1, 1))


@dataclass(frozen=True, eq=False)
class Kendall:
    """Matrices of Kendall's tau. `raw` and its interval are NaN for a pair with no data."""

    raw: Floats
    low: Floats
    high: Floats
    shrunk: Floats
    target: float
    shrinkage: float  # the weight of the target
    periods: int


def estimate_kendall(series: Floats) -> Kendall | None:
    """From one row of totals or counts for each cell; None if no pair varies.

    A few dozen periods leave each tau with an error as large as itself, so each is shrunk by empirical Bayes: towards
    the average over the pairs, as far as their spread is explained by noise. With under six pairs that spread cannot
    be measured, and the prior is 0 with a standard deviation of 0.3.
    """
    n = series.shape[1]
    first, second = np.triu_indices(n, 1)
    signs = np.sign(series[:, first] - series[:, second])
    norms = np.sqrt(np.sum(signs**2, axis=1))
    raw = np.clip(signs @ signs.T / np.outer(norms, norms), -1, 1)
    pairs = raw[np.triu_indices(len(raw), 1)]
    pairs = pairs[np.isfinite(pairs)]
    if not len(pairs):
        return None
    noise = 2 * (2 * n + 5) / (9 * n * (n - 1))
    target, spread = (pairs.mean(), max(pairs.var(ddof=1) - noise, 0)) if len(pairs) >= 6 else (0.0, 0.09)
    shrinkage = noise / (noise + spread)
    shrunk = np.where(np.isfinite(raw), shrinkage * target + (1 - shrinkage) * raw, pairs.mean())
    np.fill_diagonal(shrunk, 1)
    low, high = (np.tanh(np.arctanh(raw) + side * Z95 * np.sqrt(noise)) for side in (-1, 1))
    return Kendall(raw, low, high, shrunk, float(target), float(shrinkage), n)
