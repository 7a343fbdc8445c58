"""Estimators of the severity other than maximum likelihood: moments, quantiles and the Anderson-Darling distance.

Each works on the law given the threshold. The frequency is then fitted by likelihood, given that severity. Fisher's
information does not describe these estimators, so their errors come from the bootstrap.

All three are standard minimum-distance estimators.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from opcap.distributions.severity import Severity
from opcap.distributions.truncated import Truncated
from opcap.fitting.estimation.distances import anderson_darling, conditional_log_survival
from opcap.fitting.estimation.newton import Peak, finite_or_ruled_out, maximise
from opcap.fitting.estimation.search import add_frequency, severity_starts
from opcap.fitting.record.likelihood import Likelihood
from opcap.numeric.arrays import Floats, Values

_SHARPNESS = 1e4  # multiplies squared log ratios, so that the search's absolute tolerances are fine enough
_MATCHED = 0.01  # of that distance, which is a miss of 0.1%

Distance = Callable[[Severity], Values]


def _above_highest(likelihood: Likelihood) -> tuple[Floats, float]:
    """Return the losses that reach the highest threshold, and so share one conditional law, and that threshold."""
    top = float(likelihood.thresholds.max())
    return likelihood.sample.amounts[likelihood.sample.amounts >= top], top


def _moments(likelihood: Likelihood) -> Distance:
    amounts, top = _above_highest(likelihood)
    orders = range(1, likelihood.split + 1)
    observed = [np.mean(amounts**order) for order in orders]

    def distance(severity: Severity) -> Values:
        law = Truncated(severity, top) if top else severity
        return _SHARPNESS * sum(np.log(law.moment(k) / m) ** 2 for k, m in zip(orders, observed, strict=True))

    return distance


def _quantiles(likelihood: Likelihood) -> Distance:
    amounts, top = _above_highest(likelihood)
    count = likelihood.split
    levels = np.array(likelihood.spec.quantiles or np.linspace(1 / max(count, 2), 0.9, count))
    observed = np.quantile(amounts, levels)
    return lambda severity: (
        _SHARPNESS * np.sum(np.log(Truncated(severity, top).isf(1 - levels) / observed) ** 2, axis=-1)
    )


def _anderson_darling(likelihood: Likelihood) -> Distance:
    amounts, thresholds = likelihood.sample.amounts, likelihood.thresholds
    return lambda severity: anderson_darling(conditional_log_survival(severity, amounts, thresholds))


ESTIMATORS = {"moments": _moments, "quantiles": _quantiles, "anderson_darling": _anderson_darling}


def minimum_distance(likelihood: Likelihood, start: Floats) -> Peak:
    """Fit the severity by the spec's estimator, and then the frequency given it.

    The search begins at `start`, such as the likelihood's maximum. The result is not `converged` if what should match
    exactly does not.
    """
    distance, split = ESTIMATORS[likelihood.spec.estimator](likelihood), likelihood.split

    def objective(rows: Floats) -> Floats:
        return finite_or_ruled_out(-np.ravel(distance(likelihood.severity(rows))))

    low, high = likelihood.box(start)
    starts = np.vstack([start[:split], severity_starts(likelihood)])
    peak = maximise(objective, starts, low[:split], high[:split])
    exact = likelihood.spec.estimator != "anderson_darling" and len(likelihood.spec.quantiles or ()) <= split
    if peak.value == -np.inf or (exact and peak.value < -_MATCHED):
        peak = replace(peak, converged=False)
    return add_frequency(likelihood, peak, low, high, jointly=False)
