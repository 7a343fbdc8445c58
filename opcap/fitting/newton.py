"""Maximises a smooth function of a few coordinates that can be evaluated at many points in one call.

A call's overhead outweighs its arithmetic, so Newton's method with all its finite differences in one call, and all
its trial steps in another, beats methods that need fewer points but more calls. The differences are taken along the
axes of the last curvature, each step sized to its axis, which keeps them accurate on the long narrow ridges of
truncated likelihoods. The last curvature is the observed information.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from opcap.arrays import Flags, Floats, Ints

Objective = Callable[[Floats], Floats]  # from points in rows to their values; -inf rules a point out

_FRACTIONS = np.array([2.0, 1.0, 0.5, 0.2, 0.04])[:, None]
_DAMPINGS = 10.0 ** np.arange(-6, 3)[:, None]
_LONGEST = 3.0
_MOST_STEPS = 150


@dataclass(frozen=True, eq=False)
class Peak:
    at: Floats
    value: float
    curvature: Floats  # minus the Hessian; NaN where it could not be taken
    converged: bool
    pinned: Flags  # True for each coordinate that ended on the edge of the box


def maximise(objective: Objective, starts: Floats, low: Floats, high: Floats, tries: int = 1) -> Peak:
    """Climbs from the best `tries` of the starts, and returns the highest peak."""
    starts = np.clip(starts, low, high)
    values = objective(starts)
    best = np.argsort(-values, kind="stable")[:tries]
    peaks = [
        _climb(objective, starts[i], float(values[i]), low, high) for i in best if i == best[0] or values[i] > -np.inf
    ]
    # A spike that no search can settle on, such as a mixture's component shrinking onto one loss, is no maximum.
    return max(peaks, key=lambda peak: (bool(np.all(np.isfinite(peak.curvature))), peak.value))


def _climb(objective: Objective, x: Floats, value: float, low: Floats, high: Floats) -> Peak:
    count = len(x)
    axes, lengths = np.eye(count), np.full(count, 1e-4)
    curvature, converged, crawling = np.full((count, count), np.nan), count == 0, 0
    for _ in range(_MOST_STEPS if count and value > -np.inf else 0):
        gradient, curvature = _derivatives(objective, x, value, axes, lengths)
        if not np.all(np.isfinite(curvature)):
            break
        strengths, axes = np.linalg.eigh(curvature)
        lengths = np.clip(0.01 / np.sqrt(np.abs(strengths) + 1e-300), 1e-7, 1e-3)
        loose = ~(((x <= low) & (gradient < 0)) | ((x >= high) & (gradient > 0)))
        basis = axes
        if not loose.all():
            strengths, reduced = np.linalg.eigh(curvature[np.ix_(loose, loose)])
            basis = np.eye(count)[:, loose] @ reduced
        slopes, strengths = gradient @ basis, np.abs(strengths) + 1e-9
        promised = float(np.sum(slopes**2 / strengths)) / 2
        if promised < 1e-11 + 1e-15 * abs(value):
            converged = True
            break
        for steps in (_FRACTIONS * _shortened(slopes / strengths), slopes / (strengths + _DAMPINGS * strengths.max())):
            trials = np.clip(x + _shortened(steps) @ basis.T, low, high)
            values = objective(trials)
            if values.max() > value:
                break
        gain = float(values.max()) - value
        if gain > 0:
            x, value = trials[values.argmax()], float(values.max())
        # On a ridge that rises for ever, stop once the rest of the rise is of no consequence.
        crawling = crawling + 1 if gain < (2e-5 if count < 3 else 5e-4) else 0
        if gain <= 0 or crawling > 5:
            converged = promised < 0.01
            break
    return Peak(x, value, curvature, converged, (x <= low) | (x >= high))


def _shortened(steps: Floats) -> Floats:
    return np.asarray(steps / np.maximum(np.sqrt((steps**2).sum(axis=-1, keepdims=True)) / _LONGEST, 1))


@cache
def _stencil(count: int) -> tuple[Floats, tuple[Ints, Ints]]:
    """Steps along each axis and each pair of axes, and which pairs those are."""
    first, second = np.triu_indices(count, 1)
    forward = np.vstack([np.eye(count), np.eye(count)[first] + np.eye(count)[second]])
    return np.vstack([forward, -forward]), (first, second)


def _derivatives(objective: Objective, x: Floats, value: float, axes: Floats, lengths: Floats) -> tuple[Floats, Floats]:
    count = len(x)
    stencil, (first, second) = _stencil(count)
    for shrink in (1.0, 1e-2, 1e-4):  # the edge of the support may be nearer than the step
        values = objective(x + stencil @ (axes * lengths * shrink).T)
        if values.min() > -np.inf:
            break
    ahead, behind = values.reshape(2, -1)
    bends = 2 * value - ahead - behind
    local = np.diag(bends[:count])
    local[first, second] = local[second, first] = (bends[count:] - bends[first] - bends[second]) / 2
    back = axes / (lengths * shrink)
    return back @ (ahead - behind)[:count] / 2, back @ local @ back.T
