"""Distances between losses and a severity, each loss judged by the law given its own threshold.

Anderson and Darling (1954), "A test of goodness of fit", Journal of the American Statistical Association. The forms for
truncated losses, and the upper-tail one, are those of Chernobai, Rachev and Fabozzi (2005), "Composite goodness-of-fit
tests for left-truncated loss samples".
"""

from typing import cast

import numpy as np

from opcap.distributions.severity import Severity
from opcap.numeric.arrays import Floats


def conditional_log_survival(severity: Severity, amounts: Floats, thresholds: Floats) -> Floats:
    """Return log P(X > amount | X >= threshold), falling along the last axis.

    Under the model these are the logs of sorted uniforms.
    """
    levels, index = np.unique(thresholds, return_inverse=True)
    return -np.sort(np.maximum(severity.logsf_inclusive(levels)[..., index] - severity.logsf(amounts), 0), axis=-1)


def kolmogorov_smirnov(log_survival: Floats) -> Floats:
    """Return the largest gap between the empirical cdf and the model's."""
    n = log_survival.shape[-1]
    return cast(Floats, np.max(np.abs(-np.expm1(log_survival) - (np.arange(n) + 0.5) / n), axis=-1) + 0.5 / n)


def anderson_darling(log_survival: Floats) -> Floats:
    """Return the Anderson-Darling statistic, -n - sum (2 i - 1) (log F(i) + log S(n + 1 - i)) / n.

    A loss on the threshold has a cdf of 0 and would make this infinite, so such ties are spread evenly below the first
    loss that is above it.
    """
    n = log_survival.shape[-1]
    cdf, ranks = -np.expm1(log_survival), np.arange(n) + 0.5
    tied = cdf < 1e-12
    if tied.any():
        first = np.where(tied, 1, cdf).min(axis=-1, keepdims=True)
        cdf = np.where(tied, first * ranks / np.maximum(tied.sum(axis=-1, keepdims=True), 1), cdf)
    return cast(Floats, -n - 2 / n * (np.log(cdf) @ ranks + log_survival @ ranks[::-1]))


def anderson_darling_upper(log_survival: Floats) -> Floats:
    """Return the Anderson-Darling statistic with the weight 1 / (1 - F)^2, so that the largest losses decide."""
    n = log_survival.shape[-1]
    return cast(Floats, 2 * log_survival.sum(axis=-1) + 2 / n * np.exp(-log_survival) @ (np.arange(n, 0, -1) - 0.5))


DISTANCES = {
    "kolmogorov_smirnov": kolmogorov_smirnov,
    "anderson_darling": anderson_darling,
    "anderson_darling_upper": anderson_darling_upper,
}
