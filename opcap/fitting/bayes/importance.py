"""Adaptive importance sampling, for posteriors of a few parameters.

Points are drawn from a proposal q and weighted by w = p / q, where p is the unnormalised posterior. The weighted points
then shape the next proposal. A few vectorised calls do what chains need thousands of small steps for, and the mean of
the weights is the marginal likelihood. Proposals are mixtures of laws with t tails, which keep the weights bounded.

The points come from a shifted Kronecker sequence. It fills the unit cube more evenly than random numbers do, so errors
that are worked out from the effective sample size, (sum w)^2 / sum w^2, are on the safe side.

For adaptive mixtures, see Cappe, Douc, Guillin, Marin and Robert (2008), "Adaptive importance sampling in general
mixture classes", Statistics and Computing. The way in which the components are laid along a ridge here is a heuristic.
The limit of 0.7 on the weights' tail is from Vehtari, Simpson, Gelman, Yao and Gabry (2024), "Pareto smoothed
importance sampling", Journal of Machine Learning Research.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opcap.fitting.estimation.newton import Objective
from opcap.numeric import special
from opcap.numeric.arrays import TINY, Floats, Ints

_LOG_T4_AT_ZERO = np.log(3 / 8)
# A t law with four degrees of freedom has twice the variance of its scale. This leaves it a little wider than the
# points that it is fitted to, which is the safe side.
_FEWEST_IN_TAIL = 5  # weights, to which a shape can be fitted
_SCALE_OF_T4 = 0.85
_FEWEST_EFFECTIVE = 12  # points a dimension from which a covariance is trusted; with fewer the weights are flattened
# The components at a ridge's ends are this many times as wide as their points, which stop where the last proposal did.
# On a curved test ridge, 4 makes the error of a 99% quantile a twentieth of what 1 leaves, for as many points.
_REACH_OF_ENDS = 4


def in_chunks(rows: Floats) -> list[Floats]:
    """Split the rows into chunks, so that what is worked out for a million draws is never in memory at once."""
    return np.array_split(rows, len(rows) // 8192 + 1)


def even_points(count: int, dimensions: int, rng: np.random.Generator) -> Floats:
    """Return points that fill the unit cube evenly.

    They are the fractional parts of n / phi^j, with phi the generalised golden ratio, all moved by one random shift.
    """
    phi = 2.0
    for _ in range(40):
        phi = (1 + phi) ** (1 / (dimensions + 1))
    steps = phi ** -np.arange(1.0, dimensions + 1)
    return np.clip((rng.random(dimensions) + np.arange(count)[:, None] * steps) % 1, 1e-12, 1 - 1e-12)


@dataclass(frozen=True, eq=False)
class WeightedSample:
    points: Floats  # one to a row
    log_weights: Floats  # log p - log q

    @cached_property
    def weights(self) -> Floats:
        """The weights, scaled to add up to 1."""
        return np.asarray(special.softmax(self.log_weights))

    @property
    def log_evidence(self) -> float:
        """The log of the integral of p."""
        return float(special.logsumexp(self.log_weights) - np.log(len(self.log_weights)))

    @property
    def effective_size(self) -> float:
        return effective_size(self.weights) if self.log_weights.max() > -np.inf else 0.0

    @property
    def pareto_k(self) -> float:
        """The shape k of the GPD that fits the largest 3 sqrt(n) weights, or the largest fifth if that is fewer.

        From 0.5 their variance is infinite, and from about 0.7 no practical number of points is enough.
        """
        ordered = np.sort(self.log_weights)
        count = int(np.ceil(min(len(ordered) / 5, 3 * np.sqrt(len(ordered)))))
        if not np.isfinite(ordered[-1]):
            return np.inf
        largest = np.exp(ordered[-count - 1 :] - ordered[-1])
        excesses = largest[largest > largest[0]] - largest[0]
        if len(excesses) < _FEWEST_IN_TAIL:
            return np.inf if len(excesses) else -np.inf  # a few weights are all that counts, or the largest all tie
        return float(np.nan_to_num(_gpd_shape(excesses), nan=np.inf))


def _gpd_shape(excesses: Floats) -> float:
    """Return the shape of a GPD for these rising values, by the estimator that Pareto smoothing uses.

    Given b = -shape / scale, the likeliest shape is the mean of log(1 - b x). b is averaged over a grid by its profile
    likelihood, as in Zhang and Stephens (2009), "A new and efficient estimation method for the generalized Pareto
    distribution", Technometrics 51. The shape is then drawn towards 0.5 with the weight of ten values.
    """
    count, points = len(excesses), 30 + int(np.sqrt(len(excesses)))
    quartile = excesses[int(count / 4 + 0.5) - 1]
    grid = 1 / excesses[-1] + (1 - np.sqrt(points / np.arange(0.5, points))) / (3 * quartile)
    shapes = np.log1p(-grid[:, None] * excesses).mean(axis=1)
    b = special.softmax(count * (np.log(-grid / shapes) - shapes - 1)) @ grid
    return float((count * np.log1p(-b * excesses).mean() + 10 * 0.5) / (count + 10))


def effective_size(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def resample(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Return `count` indices by systematic resampling, in random order.

    Each index comes about `count` times its share of the weights.
    """
    cumulative = np.cumsum(weights)
    marks = (rng.random() + np.arange(count)) / count * cumulative[-1]
    return rng.permutation(np.minimum(np.searchsorted(cumulative, marks), len(weights) - 1))


@dataclass(frozen=True, eq=False)
class Envelope:
    """A mixture, in equal shares, of the laws centre + root t, where t has independent t(4) coordinates."""

    centres: Floats  # components x dimensions
    roots: Floats  # components x dimensions x dimensions, each lower triangular

    @classmethod
    def around(cls, centre: Floats, covariance: Floats) -> "Envelope":
        return cls(centre[None], _SCALE_OF_T4 * np.linalg.cholesky(covariance)[None])

    def sample(self, log_density: Objective, count: int, rng: np.random.Generator) -> WeightedSample:
        components, dimensions = self.centres.shape
        each = -(-count // components)
        noise = (_t4_quantile(even_points(each, dimensions, rng)) for _ in range(components))
        points = np.vstack([c + t @ root.T for c, root, t in zip(self.centres, self.roots, noise, strict=True)])
        return WeightedSample(
            points, np.concatenate([log_density(rows) - self.log_density(rows) for rows in in_chunks(points)])
        )

    def log_density(self, points: Floats) -> Floats:
        whitened = (points - self.centres[:, None]) @ np.linalg.inv(self.roots).transpose(0, 2, 1)
        log_volumes = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        logs = np.sum(_LOG_T4_AT_ZERO - 2.5 * np.log1p(whitened**2 / 4), axis=2) - log_volumes[:, None]
        return np.asarray(np.logaddexp.reduce(logs, axis=0) - np.log(len(self.centres)))

    def adapted(self, sample: WeightedSample, slices: int = 0) -> "Envelope":
        """Fit a proposal with one component for the whole sample, and one for each stretch of its long axis.

        There are `slices` overlapping stretches and, unless that is 0, one more at either end.

        The stretches follow a curved ridge, as truncated likelihoods have.
        """
        if not sample.effective_size:
            return Envelope(self.centres, self.roots / 3)  # every point fell outside the support
        points, weights = sample.points, _flattened(sample)
        # A trace of the old spread keeps a covariance positive definite when few points carry the weight.
        whole = _covariance(points, weights) + 1e-6 * self.roots[0] @ self.roots[0].T
        centres, covariances = [weights @ points], [whole]
        if slices:
            covariances[0] = 1.5 * whole  # it is now there to cover what the stretches miss
            for inside in _stretches(points, weights, whole, slices):
                share = inside / inside.sum()
                centres.append(share @ points)
                covariances.append(_covariance(points, share) + 1e-3 * whole)
            covariances[-2:] = [_REACH_OF_ENDS**2 * covariance for covariance in covariances[-2:]]
        return Envelope(np.array(centres), _SCALE_OF_T4 * np.linalg.cholesky(np.array(covariances)))

    def adapted_to_parts(self, sample: WeightedSample, memberships: Floats) -> "Envelope":
        """Return one component for the whole sample, and one for each column of `memberships`.

        A part with few effective points is drawn towards the whole, and then serves that instead.
        """
        points, weights = sample.points, sample.weights
        size, wanted = sample.effective_size, _FEWEST_EFFECTIVE * points.shape[1] / 4
        old = np.mean(self.roots @ self.roots.transpose(0, 2, 1), axis=0) / _SCALE_OF_T4**2
        centre, whole = weights @ points, (size * _covariance(points, weights) + wanted * old) / (size + wanted)
        centres, covariances = [centre], [1.5 * whole]
        for inside in memberships.T * weights:
            trust = size * inside.sum() / (size * inside.sum() + _FEWEST_EFFECTIVE / 4)
            share = trust * inside / max(inside.sum(), TINY) + (1 - trust) * weights
            count = effective_size(share)
            centres.append(share @ points)
            covariances.append((count * _covariance(points, share) + wanted * whole) / (count + wanted))
        return Envelope(np.array(centres), _SCALE_OF_T4 * np.linalg.cholesky(np.array(covariances)))


def along_ridge(points: Floats, covariance: Floats) -> Floats:
    """Return each point's place on the first principal component of the correlations, which runs along any ridge."""
    spread = np.sqrt(np.diag(covariance))
    axis = np.linalg.eigh(covariance / np.outer(spread, spread))[1][:, -1]
    # An eigenvector's sign is left to rounding, and would make a seed's draws differ from one processor to another.
    return np.asarray((points / spread) @ axis * np.copysign(1, axis[0]))


def _stretches(points: Floats, weights: Floats, covariance: Floats, slices: int) -> list[Floats]:
    """Return each point's weight within each stretch of equal probability, and within the outer 5% at either end."""
    order = np.argsort(along_ridge(points, covariance))
    upper = np.empty(len(points))
    upper[order] = np.cumsum(weights[order])
    width = 1 / (slices + 1)
    ranges = [*((index * width, (index + 2) * width) for index in range(slices)), (0, 0.05), (0.95, 1)]
    return [np.maximum(np.minimum(upper, high) - np.maximum(upper - weights, low), 0) for low, high in ranges]


def _covariance(points: Floats, weights: Floats) -> Floats:
    centred = points - weights @ points
    return np.asarray(centred.T @ (centred * weights[:, None]))


def _flattened(sample: WeightedSample) -> Floats:
    """Return the weights, raised to a power under 1 if that is needed for enough of the points to count."""
    wanted = _FEWEST_EFFECTIVE * sample.points.shape[1]
    for power in 0.5 ** np.arange(30):
        weights = special.softmax(power * sample.log_weights)
        if effective_size(weights) >= wanted:
            break
    return np.asarray(weights)


def _t4_quantile(p: Floats) -> Floats:
    """Return the quantile of Student's t with four degrees of freedom, by its standard closed form."""
    root = 2 * np.sqrt(p * (1 - p))
    return np.asarray(2 * np.sign(p - 0.5) * np.sqrt(np.maximum(np.cos(np.arccos(root) / 3) / root - 1, 0)))
