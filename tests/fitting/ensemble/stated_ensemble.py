"""The ensemble as its manual states it, integrated by other means than opcap's: SciPy's laws, and Sobol points."""

from typing import ClassVar

import numpy as np
from scipy import special, stats

WEIGHTS = {"lognormal": 0.3, "gpd": 0.35, "weibull": 0.1, "bent_lognormal": 0.25}
# The median, the spread and the bounds of each log-Student prior.
INDEX = 1, 0.6, 1e-3, 1e3
SHAPES = {"lognormal": (2, 0.25, 0.02, 8), "gpd": (0.62, 0.28, 0.02, 3), "weibull": (0.25, 0.45, 0.02, 20)}
_Z = np.sinh(np.linspace(-3, 8, 20_001))
_LOG_NORMAL_HAZARD = stats.norm.logpdf(_Z) - stats.norm.logsf(_Z)


def from_score(scores, median, spread, low, high):
    ends = special.stdtr(5, np.log(np.array([low, high]) / median) / spread)
    table = np.linspace(-7, 7, 2001)
    logs = spread * special.stdtrit(5, ends[0] + (ends[1] - ends[0]) * special.ndtr(table))
    return median * np.exp(np.interp(scores, table, logs))


class Laws:
    """Of loss / start, for rows of four normal scores: of the index, the shape, the knot and the factor."""

    def __init__(self, member, scores):
        family, (index, shape, knot, factor) = member.removeprefix("bent_"), scores.T[..., None]
        index, shape = from_score(index, *INDEX), from_score(shape, *SHAPES[family])
        if family == "lognormal":
            z = np.interp(np.log(index * shape), _LOG_NORMAL_HAZARD, _Z)
            self.hazard = lambda x: special.log_ndtr(-z) - special.log_ndtr(-z - np.log(x) / shape)
            self.inverse = lambda hazard: -shape * (z + special.ndtri_exp(special.log_ndtr(-z) - hazard))
        elif family == "gpd":
            law = stats.genpareto(shape, loc=1, scale=1 / index)
            self.hazard, self.inverse = lambda x: -law.logsf(x), lambda hazard: np.log(law.isf(np.exp(-hazard)))
        else:
            self.hazard = lambda x: index / shape * (x**shape - 1)
            self.inverse = lambda hazard: np.log1p(hazard * shape / index) / shape
        is_bent = member.startswith("bent_")
        self.knot, self.factor = 0.5 + 6 * special.ndtr(knot), np.exp(0.5 * factor * is_bent)

    def bent_hazard(self, x):
        straight = self.hazard(x)
        return straight + (self.factor - 1) * np.maximum(straight - self.knot, 0)

    def log_likelihood(self, x):
        low, high = self.bent_hazard(x), self.bent_hazard(x * (1 + 1e-5))
        return np.nan_to_num(np.sum(np.log(high - low) - low, axis=1), nan=-np.inf, posinf=-np.inf)

    def log_quantile(self, hazard):
        return self.inverse(hazard + (1 / self.factor - 1) * np.maximum(hazard - self.knot, 0))[:, 0]


def _integral(member, x, points):
    """The laws at weighted points of the posterior, and the log of the marginal likelihood."""
    centre, covariance = np.zeros(4), np.eye(4)
    for seed, (power, count) in enumerate([(min(20 / len(x), 1), 1024), (1, 1024), (1, 1024), (1, points)]):
        noise = stats.logistic.ppf(stats.qmc.Sobol(4, seed=seed).random(count))
        root = 0.7 * np.linalg.cholesky(covariance)
        scores = centre + noise @ root.T
        laws, log_proposal = (
            Laws(member, scores),
            stats.logistic.logpdf(noise).sum(axis=1) - np.log(np.diag(root)).sum(),
        )
        logs = power * laws.log_likelihood(x) + stats.norm.logpdf(scores).sum(axis=1) - log_proposal
        weights = special.softmax(logs)
        centre, covariance = weights @ scores, np.cov(scores.T, aweights=weights, bias=True) + 0.02 * covariance
    return laws, weights, special.logsumexp(logs) - np.log(points)


def mean_log_quantile(amounts, threshold, tail, points=2**13):
    """The posterior mean of the log of the loss that a share `tail` exceed, for losses with no hump and no ties."""
    ordered, means = np.sort(amounts), []
    for size in (300, 90, 30):
        start = np.sqrt(ordered[-size] * ordered[-size - 1]) if size < len(ordered) else threshold
        under_start = np.sum(1 / np.arange(len(ordered), size, -1))  # Nelson and Aalen's hazard
        with np.errstate(all="ignore"):
            integrals = [_integral(member, ordered[-size:] / start, points) for member in WEIGHTS]
            logs = [
                w @ np.nan_to_num(laws.log_quantile(-np.log(tail) - under_start), posinf=0) for laws, w, _ in integrals
            ]
        shares = special.softmax(np.log(list(WEIGHTS.values())) + [evidence for *_, evidence in integrals])
        means.append(np.log(start) + shares @ logs)
    return np.mean(means)


class FixedXi:
    """The posterior of one GPD tail from `start` with xi = 0.5, which leaves only the local index to integrate over."""

    SEVERITY: ClassVar = {"members": "gpd", "xi": 0.5}

    def __init__(self, amounts, thresholds, start):
        index = from_score(special.ndtri((np.arange(4000) + 0.5) / 4000), *INDEX)[:, None]
        self.law = stats.genpareto(0.5, loc=start, scale=start / index)
        self.logs = np.sum(self.law.logpdf(np.asarray(amounts)) - self.law.logsf(thresholds), axis=1)

    @property
    def weights(self):
        return special.softmax(self.logs)

    def log_quantiles(self, tail):
        return np.log(self.law.isf(tail))[:, 0]

    def central(self, tail):
        return np.exp(self.weights @ self.log_quantiles(tail))
