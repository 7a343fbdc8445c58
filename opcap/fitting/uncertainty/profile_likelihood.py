"""Draws weighted by their profile likelihood, for a severity that has a long ridge and no prior.

A vague prior gives a ridge weight for its length alone: a truncated lognormal's range would then lie above the truth 6%
of the time. The profile likelihood of a VaR v is the best likelihood among the models whose VaR is v. With r the signed
root of twice its fall from the peak, the draws are weighted so that P(VaR <= v) = Phi(r).

The normal law of the signed root is a standard result of likelihood theory. Reading the profile off the draws is a
heuristic.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from opcap.aggregate.approximate_var import approximate_var
from opcap.aggregate.compound import Compound
from opcap.aggregate.estimate import Z95
from opcap.execution import limits
from opcap.fitting.bayes.target import Target
from opcap.fitting.estimation.newton import maximise
from opcap.fitting.result import CellFit
from opcap.fitting.uncertainty.draws import Draws
from opcap.numeric import special
from opcap.numeric.arrays import Floats

_FEW_PARAMETERS = 2  # of a severity: with more, the best of the draws falls well short of the profile
_STARTS = 40  # of a search for an end of the 95% contour
_SLACK = 0.08  # how much further than that contour the search may let the likelihood fall
_MOST_ROOT = 6.0  # a fall is counted up to this r, past any level that a range can be asked for
_LAST_DRAWS = 5  # whose spread is the error of an end that the draws stop short of


def has_vague_ridge(fit: CellFit) -> bool:
    """Return whether the severity has no prior, and a likelihood with a long ridge from truncation or no losses."""
    return any(map(_is_vague, fit.sources)) and not any(source.COVERS_FAMILY for source in fit.sources)


def _is_vague(fit: CellFit) -> bool:
    likelihood = fit.likelihood
    if fit.refits is not None or likelihood.spec.severity.all_beliefs():
        return False
    return fit.method == "scenarios" or (likelihood.split > 1 and likelihood.sample.threshold > 0)


def _log_likelihood(fit: CellFit) -> Callable[[Floats], Floats]:
    """Return the log-likelihood as a function of rows of coordinates, with stated priors and without vague ones."""
    sources = [source for source in (fit.sources) if len(source.theta)]
    targets = [Target(source.likelihood, source.theta) for source in sources]
    offsets = np.cumsum([len(source.theta) for source in sources])[:-1]

    def total(thetas: Floats) -> Floats:
        parts = zip(targets, np.split(thetas, offsets, axis=1), strict=True)
        return np.asarray(sum(target.at_mode(rows) for target, rows in parts))

    return total


def along_profile(fit: CellFit, draws: Draws, tail: float) -> Draws:
    """Return the draws resampled so that P(VaR <= v) = Phi(r).

    The profile at v is taken as the best likelihood among the models whose VaR is at least as far from the peak's. Each
    level then takes the draw whose VaR is nearest to the profile's, so what the VaR does not depend on still varies.
    """
    log_likelihood = _log_likelihood(fit)
    heights, at_estimate = log_likelihood(draws.thetas), float(log_likelihood(fit.theta[None])[0])
    peak = max(float(heights.max()), at_estimate) if fit.posterior else at_estimate  # a posterior mean is no peak
    further = [draws.thetas[heights.argmax()] if peak > at_estimate else fit.theta]
    if fit.likelihood.split > _FEW_PARAMETERS:
        inside = draws.thetas[heights > peak - Z95**2 / 2]
        starts = np.vstack([fit.theta, inside[np.linspace(0, len(inside) - 1, min(_STARTS, len(inside))).astype(int)]])
        further += [_end_of_contour(fit, starts, peak, way, tail) for way in (-1, 1)]
    ranked = Draws.ranked(fit, np.vstack([draws.thetas, *further]), draws.effective_size, tail)
    roots = np.minimum(np.sqrt(2 * np.maximum(peak - log_likelihood(ranked.thetas), 0)), _MOST_ROOT)
    centre = int(np.abs(ranked.thetas - further[0]).sum(axis=1).argmin())
    under, over = np.minimum.accumulate(roots[:centre]), np.minimum.accumulate(roots[centre:][::-1])[::-1]
    rows = np.flatnonzero(roots == np.append(under, over))
    signed, logs = np.append(-under, over)[rows], np.log(ranked.approximate_vars)
    low_error = float(logs[_LAST_DRAWS] - logs[0]) if signed[0] > -Z95 else 0.0
    high_error = float(logs[-1] - logs[-1 - _LAST_DRAWS]) if signed[-1] < Z95 else 0.0
    wanted = np.interp(special.ndtri((np.arange(len(draws)) + 0.5) / len(draws)), signed, logs[rows])
    nearest = np.minimum(np.searchsorted((logs[1:] + logs[:-1]) / 2, wanted), len(logs) - 1)
    return replace(
        ranked.take(nearest), left_out=draws.left_out, notices=draws.notices, end_errors=(low_error, high_error)
    )


def _end_of_contour(fit: CellFit, starts: Floats, peak: float, way: int, tail: float) -> Floats:
    """Find the model with the lowest or the highest VaR on the 95% contour, by Newton's method with a log barrier."""
    log_likelihood = _log_likelihood(fit)

    def log_var(thetas: Floats) -> Floats:
        return np.log(approximate_var(Compound(*fit.laws_at(thetas)), tail))

    reach = max(float(np.ptp(np.nan_to_num(log_var(starts), posinf=50))) / 2, 1e-3)

    def objective(thetas: Floats) -> Floats:
        fall = 2 * (peak - log_likelihood(thetas)) / Z95**2
        gain = way * log_var(thetas) / reach + _SLACK / 2 * np.log(1 + _SLACK - fall)
        is_model = np.ravel(fit.model.laws(fit.values_at(thetas))[0].mean <= limits.RATE)
        return np.where((gain < np.inf) & is_model, 0.1 * gain, -np.inf)

    # Not far past the draws, where the vague priors have all but ruled a model out.
    return maximise(objective, starts, starts.min(axis=0) - 2, starts.max(axis=0) + 2).at
