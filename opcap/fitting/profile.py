"""Draws weighted by their profile likelihood, for a severity that has a long ridge and no prior.

A vague prior gives a ridge weight for its length alone: a truncated lognormal's range would then lie above the truth 6%
of the time. The profile likelihood of a VaR v is the best likelihood among the models whose VaR is v. With r the signed
root of twice its fall from the peak, the draws are weighted so that P(VaR <= v) = Phi(r).
"""

import itertools
from collections.abc import Callable

import numpy as np

from opcap import limits, special
from opcap.aggregate.estimate import Z95
from opcap.arrays import Floats
from opcap.fitting.bayes.target import Target
from opcap.fitting.ensemble.fit import EnsembleFit
from opcap.fitting.newton import maximise
from opcap.fitting.result import CellFit
from opcap.fitting.single_loss import rough_var

_STRATA = special.ndtr(np.concatenate([[-np.inf], np.linspace(-2.8, 2.8, 41), [np.inf]]))  # edges, as shares of draws
_SCORES = np.linspace(-3.5, 3.5, 141)  # at which the result is tabled
_FEW_PARAMETERS = 2  # of a severity: with more, the best of some dozens of draws falls well short of the profile
_SLACK = 0.08  # how much further than the 95% contour a search for its end may let the likelihood fall
_SMALLEST = 1e-200


def has_vague_ridge(fit: CellFit) -> bool:
    """Whether the severity has no prior, and a likelihood that truncation or a lack of losses makes a long ridge of."""
    if fit.IS_BLEND:
        sources = fit.sources
        return any(map(has_vague_ridge, sources)) and not any(isinstance(source, EnsembleFit) for source in sources)
    likelihood = fit.likelihood
    if fit.refits is not None or likelihood.spec.severity.all_beliefs():
        return False
    return fit.method == "scenarios" or (likelihood.split > 1 and likelihood.sample.threshold > 0)


def _log_likelihood(fit: CellFit) -> Callable[[Floats], Floats]:
    """Of all that is known, with any stated priors and without the vague ones."""
    sources = [source for source in (fit.sources) if len(source.theta)]
    targets = [Target(source.likelihood, source.theta) for source in sources]
    offsets = np.cumsum([len(source.theta) for source in sources])[:-1]

    def total(thetas: Floats) -> Floats:
        parts = zip(targets, np.split(thetas, offsets, axis=1), strict=True)
        return np.asarray(sum(target.at_mode(rows) for target, rows in parts))

    return total


def along_profile(fit: CellFit, ordered: Floats, tail: float) -> Floats:
    """From draws in order of their VaR, the likeliest of each stratum. The estimate comes last."""
    log_likelihood = _log_likelihood(fit)
    heights = log_likelihood(ordered)
    edges = np.unique(np.rint(len(ordered) * _STRATA).astype(int))
    picked = ordered[[low + int(heights[low:high].argmax()) for low, high in itertools.pairwise(edges)]]
    if fit.likelihood.split > _FEW_PARAMETERS:
        peak = _peak_height(fit, log_likelihood(np.vstack([picked, fit.theta])))
        inside = np.vstack([fit.theta, picked[log_likelihood(picked) > peak - Z95**2 / 2]])
        ends = [_end_of_contour(fit, inside, peak, way, tail) for way in (-1, 1)]
        picked = np.vstack([picked, *ends])
    return np.vstack([picked, fit.theta])


def _peak_height(fit: CellFit, heights: Floats) -> float:
    """The estimate's height, which is the last; unless the estimate is a posterior mean, and no peak."""
    return float(heights.max() if fit.posterior else heights[-1])


def _end_of_contour(fit: CellFit, starts: Floats, peak: float, way: int, tail: float) -> Floats:
    """The model with the lowest or the highest VaR on the 95% contour, by Newton's method behind a log barrier."""
    log_likelihood = _log_likelihood(fit)

    def log_var(thetas: Floats) -> Floats:
        return np.log(rough_var(fit.model, fit.values_at(thetas), tail))

    reach = max(float(np.ptp(np.nan_to_num(log_var(starts), posinf=50))) / 2, 1e-3)

    def objective(thetas: Floats) -> Floats:
        fall = 2 * (peak - log_likelihood(thetas)) / Z95**2
        gain = way * log_var(thetas) / reach + _SLACK / 2 * np.log(1 + _SLACK - fall)
        is_model = np.ravel(fit.model.laws(fit.values_at(thetas))[0].mean <= limits.RATE)
        return np.where((gain < np.inf) & is_model, 0.1 * gain, -np.inf)

    # Not far past the draws, where the vague priors have all but ruled a model out.
    return maximise(objective, starts, starts.min(axis=0) - 2, starts.max(axis=0) + 2).at


def confidence_weights(fit: CellFit, picked: Floats, var: Floats) -> tuple[Floats, Floats]:
    """Amounts and their weights, from the models that `along_profile` picked and the VaR of each.

    The profile at v is taken as the best likelihood among the models whose VaR is at least as far from the peak's.
    """
    heights = _log_likelihood(fit)(picked)
    falls = np.nan_to_num(np.maximum(_peak_height(fit, heights) - heights, 0), posinf=1e3)
    order = np.argsort(var)
    peak = int(np.flatnonzero(order == (heights.argmax() if fit.posterior else len(picked) - 1))[0])
    var, falls = var[order], falls[order]
    below, above = np.minimum.accumulate(falls[:peak]), np.minimum.accumulate(falls[peak:][::-1])[::-1]
    on_profile = falls == np.append(below, above)
    roots = np.append(-np.sqrt(2 * below), np.sqrt(2 * above))[on_profile]
    logs = np.interp(_SCORES, roots, np.log(var[on_profile].clip(_SMALLEST)))
    levels = special.ndtr((_SCORES[1:] + _SCORES[:-1]) / 2)
    return np.where(logs > np.log(_SMALLEST), np.exp(logs), 0), np.diff(levels, prepend=0, append=1)
