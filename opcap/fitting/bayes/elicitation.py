"""Turns an expert's interval or quantiles into a prior. If no prior fits them, a ValueError is raised."""

from collections.abc import Mapping

import numpy as np

from opcap.fitting.bayes.priors import NormalPrior, Prior
from opcap.fitting.estimation.newton import finite_or_ruled_out, maximise
from opcap.numeric import special
from opcap.numeric.arrays import Floats, Values
from opcap.numeric.roots import root_between

_RELATIVE_DEVIATIONS = np.geomspace(1e-9, 1e3, 500)  # standard deviations, as multiples of the interval's width
_SHARPNESS = 1e4  # multiplies the squared misses, so that the search's absolute tolerances are fine enough
_WORST_MISS = 0.05  # in probability, beyond which the family does not fit the quantiles


def from_interval(family: type[Prior], mean: float, between: tuple[float, float], probability: float) -> Prior:
    """Return the narrowest prior with this mean that leaves only `probability` inside the interval."""
    low, high = between
    if not low < mean < high:
        raise ValueError(f"the mean {mean:g} must lie inside the interval from {low:g} to {high:g}")

    def surplus(sd: Values) -> Values:
        prior = family.from_moments(mean, sd)
        return prior.cdf(high) - prior.cdf(low) - probability

    # A skewed family can regain the probability as it widens further, so the first crossing is looked for.
    deviations = (high - low) * _RELATIVE_DEVIATIONS
    too_wide = np.flatnonzero(surplus(deviations) < 0)
    if not len(too_wide) or too_wide[0] == 0:
        raise ValueError(
            f"no {family.NAME} prior with mean {mean:g} has probability {probability:g} between {low:g} and "
            f"{high:g}. Widen or narrow the interval, or give a cv"
        )
    narrow, wide = deviations[too_wide[0] - 1], deviations[too_wide[0]]
    return family.from_moments(mean, root_between(lambda sd: float(surplus(sd)), narrow, wide, 1e-12 * narrow))


def from_quantiles(family: type[Prior], quantiles: Mapping[float, float]) -> Prior:
    """Return the prior with these quantiles: exactly for two, and by least squares in normal scores for more."""
    levels, values = np.array(sorted(quantiles.items())).T
    if len(levels) < 2 or np.any(np.diff(values) <= 0):
        raise ValueError("give two or more quantiles, whose values rise with their probabilities")
    scores, real = special.ndtri(levels), family is NormalPrior
    if not real and values[0] <= 0:
        raise ValueError(f"the quantiles of a {family.NAME} prior must be above 0")
    width, middle = (values[-1] - values[0]) / (scores[-1] - scores[0]), float(np.median(values))

    def prior(theta: Floats) -> Prior:
        shift, stretch = theta[..., :1], np.exp(theta[..., 1:])
        return family.from_moments(middle + width * shift if real else middle * np.exp(shift), width * stretch)

    def fit(theta: Floats) -> Floats:
        misses = np.sum((special.ndtri(prior(theta).cdf(values)) - scores) ** 2, axis=1)
        return finite_or_ruled_out(-_SHARPNESS * misses)

    starts = np.array([(shift, stretch) for shift in (0, -1, 1) for stretch in (0, -1, -3, 1)], dtype=float)
    best = prior(maximise(fit, starts, np.full(2, -30.0), np.full(2, 30.0)).at)
    reached = best.cdf(values)
    worst = int(np.argmax(np.abs(reached - levels)))
    if not abs(reached[worst] - levels[worst]) < _WORST_MISS:
        raise ValueError(
            f"no {family.NAME} prior fits these quantiles: the nearest puts {values[worst]:g} at {reached[worst]:.2f}, "
            f"not {levels[worst]:g}. Name another family, or give a histogram"
        )
    return family.from_moments(*(float(np.ravel(moment)[0]) for moment in best.moments))
