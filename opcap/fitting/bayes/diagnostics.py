"""Whether chains can be trusted: split R-hat and the effective sample size. Draws are steps x chains x coordinates."""

import numpy as np

from opcap.arrays import Floats


def _halves(draws: Floats) -> Floats:
    half = len(draws) // 2
    return np.concatenate([draws[:half], draws[half : 2 * half]], axis=1)


def _variances(draws: Floats) -> tuple[Floats, Floats]:
    """Within the chains, and of the posterior as all of them together estimate it."""
    within = draws.var(axis=0, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / len(draws)) + draws.mean(axis=0).var(axis=0, ddof=1)


def split_r_hat(draws: Floats) -> Floats:
    within, total = _variances(_halves(draws))
    return np.sqrt(total / within)


def effective_size(draws: Floats) -> Floats:
    """Autocorrelations are summed in pairs while those stay positive and falling (Geyer's initial sequence)."""
    draws = _halves(draws)
    steps, chains, _ = draws.shape
    power = np.abs(np.fft.rfft(draws - draws.mean(axis=0), 2 * steps, axis=0)) ** 2
    covariance = np.fft.irfft(power.mean(axis=1), axis=0)[: steps - steps % 2] / steps
    within, total = _variances(draws)
    correlation = 1 - (within - covariance) / total
    pairs = np.minimum.accumulate(np.maximum(correlation[::2] + correlation[1::2], 0), axis=0)
    return np.asarray(steps * chains / np.maximum(2 * pairs.sum(axis=0) - 1, 1))
