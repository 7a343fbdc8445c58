"""Maximises a smooth function of a few coordinates that can be evaluated at many points in one call.

A call's overhead outweighs its arithmetic, so Newton's method with all its finite differences in one call, and all
its trial steps in another, beats methods that need fewer points but more calls. The differences are taken along the
eigenvectors of the last Hessian, each step sized to its eigenvalue, which keeps them accurate on the long narrow ridges
of truncated likelihoods. Minus the last Hessian is the observed information.

Nocedal and Wright (2006), "Numerical Optimization", section 3.4, describes Newton's method with modified eigenvalues.
The trial steps and the stopping rules are heuristics.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from opcap.numeric.arrays import TINY, Flags, Floats, Ints, Values

Objective = Callable[[Floats], Floats]  # from points in rows to their values; -inf rules a point out

_FRACTIONS = np.array([2.0, 1.0, 0.5, 0.2, 0.04])[:, None]  # of Newton's step, tried first
_DAMPINGS = 10.0 ** np.arange(-6, 3)[:, None]  # of Levenberg's steps, tried if none of those gains
_LONGEST = 3.0  # step: coordinates are mostly logs, and a quadratic says little about a factor of 20
_MOST_STEPS = 150
# A finite difference is this share of a standard error, within limits set by rounding and by the third derivative.
_DIFFERENCE, _SHORTEST_DIFFERENCE, _LONGEST_DIFFERENCE, _FIRST_DIFFERENCE = 0.01, 1e-7, 1e-3, 1e-4
_LEAST_EIGENVALUE = 1e-9  # added to each, so that a flat direction has a finite step
_SETTLED, _ROUNDING = 1e-11, 1e-15  # of the gain that Newton's step predicts: absolute, and relative to the value
# On a ridge that rises for ever, the search stops after so many steps of so little gain. More coordinates crawl longer.
_MOST_CRAWLS, _CRAWL, _CRAWL_OF_MANY = 5, 2e-5, 5e-4
_NEARLY_SETTLED = 0.01  # a search that stops with no more predicted gain than this has converged


@dataclass(frozen=True, eq=False)
class Peak:
    at: Floats
    value: float
    information: Floats  # minus the Hessian; NaN where it could not be taken
    converged: bool
    pinned: Flags  # True for each coordinate that ended on the edge of the box

    def curvatures(self) -> tuple[Floats, Floats]:
        """Return the sizes of the information's eigenvalues, and its eigenvectors. What is not finite counts as 0."""
        eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(self.information, posinf=0, neginf=0))
        return np.abs(eigenvalues), eigenvectors


def finite_or_ruled_out(values: Floats) -> Floats:
    """Replace each value that is infinite or not a number by -inf, which rules its point out."""
    return np.where(values < np.inf, values, -np.inf)


def maximise(objective: Objective, starts: Floats, low: Floats, high: Floats, tries: int = 1) -> Peak:
    """Climb from the best `tries` of the starts, and return the highest peak."""
    starts = np.clip(starts, low, high)
    values = objective(starts)
    best = np.argsort(-values, kind="stable")[:tries]
    peaks = [
        _climb(objective, starts[i], float(values[i]), low, high) for i in best if i == best[0] or values[i] > -np.inf
    ]
    # A spike that no search can settle on, such as a mixture's component shrinking onto one loss, is no maximum.
    return max(peaks, key=lambda peak: (bool(np.all(np.isfinite(peak.information))), peak.value))


def _climb(objective: Objective, x: Floats, value: float, low: Floats, high: Floats) -> Peak:
    """Climb from x by Newton's method, with the Hessian's eigenvalues taken as negative so that each step goes up."""
    count = len(x)
    eigenvectors, lengths = np.eye(count), np.full(count, _FIRST_DIFFERENCE)
    information = np.full((count, count), np.nan)
    converged, crawls = count == 0, 0
    for _ in range(_MOST_STEPS if count and value > -np.inf else 0):
        gradient, information = _derivatives(objective, x, value, eigenvectors, lengths)
        if not np.all(np.isfinite(information)):
            break
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        lengths = np.clip(_DIFFERENCE / np.sqrt(np.abs(eigenvalues) + TINY), _SHORTEST_DIFFERENCE, _LONGEST_DIFFERENCE)

        is_free = ~(((x <= low) & (gradient < 0)) | ((x >= high) & (gradient > 0)))  # not pressed against the box
        basis = eigenvectors
        if not is_free.all():
            eigenvalues, of_free = np.linalg.eigh(information[np.ix_(is_free, is_free)])
            basis = np.eye(count)[:, is_free] @ of_free
        slopes, eigenvalues = gradient @ basis, np.abs(eigenvalues) + _LEAST_EIGENVALUE
        predicted_gain = float(np.sum(slopes**2 / eigenvalues)) / 2  # half the squared Newton decrement
        if predicted_gain < _SETTLED + _ROUNDING * abs(value):
            converged = True
            break

        newton_steps = _FRACTIONS * _shortened(slopes / eigenvalues)
        damped_steps = slopes / (eigenvalues + _DAMPINGS * eigenvalues.max())
        for steps in (newton_steps, damped_steps):
            trials = np.clip(x + _shortened(steps) @ basis.T, low, high)
            values = objective(trials)
            if values.max() > value:
                break
        gain = float(values.max()) - value
        if gain > 0:
            x, value = trials[values.argmax()], float(values.max())
        crawls = crawls + 1 if gain < (_CRAWL if count < 3 else _CRAWL_OF_MANY) else 0
        if gain <= 0 or crawls > _MOST_CRAWLS:
            converged = predicted_gain < _NEARLY_SETTLED
            break
    return Peak(x, value, information, converged, (x <= low) | (x >= high))


def _shortened(steps: Floats) -> Floats:
    return np.asarray(steps / np.maximum(np.sqrt((steps**2).sum(axis=-1, keepdims=True)) / _LONGEST, 1))


@cache
def stencil(count: int) -> tuple[Floats, tuple[Ints, Ints]]:
    """Return steps along each axis and each pair of axes, and which pairs those are."""
    first, second = np.triu_indices(count, 1)
    forward = np.vstack([np.eye(count), np.eye(count)[first] + np.eye(count)[second]])
    return np.vstack([forward, -forward]), (first, second)


def _derivatives(objective: Objective, x: Floats, value: float, axes: Floats, lengths: Floats) -> tuple[Floats, Floats]:
    """Return the gradient and minus the Hessian, by central differences of these lengths along these axes."""
    steps, _ = stencil(len(x))
    for shrink in (1.0, 1e-2, 1e-4):  # the edge of the support may be nearer than the step
        values = objective(x + steps @ (axes * lengths * shrink).T)
        if values.min() > -np.inf:
            break
    first_differences, second_differences = differences(value, values, len(x))
    back = axes / (lengths * shrink)
    return back @ first_differences, back @ second_differences @ back.T


def differences(centre: Values, around: Floats, count: int, length: float = 1.0) -> tuple[Floats, Floats]:
    """Return the gradient and minus the Hessian, from the values at a stencil of this length along the last axis."""
    steps, (first, second) = stencil(count)
    ahead, behind = around[..., : len(steps) // 2], around[..., len(steps) // 2 :]
    bends = (2 * centre - ahead - behind) / length**2
    along_axes, along_pairs = bends[..., :count], bends[..., count:]
    matrix = along_axes[..., None] * np.eye(count)
    mixed = (along_pairs - along_axes[..., first] - along_axes[..., second]) / 2
    matrix[..., first, second] = matrix[..., second, first] = mixed
    return (ahead - behind)[..., :count] / (2 * length), matrix
