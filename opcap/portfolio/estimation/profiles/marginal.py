"""One cell's marginal likelihood: the product over the years of the integral of p(data | z) p(z) over its scores z.

Each integral is by adaptive Gauss-Hermite quadrature: Newton's method finds the integrand's peak and curvature, and the
nodes are laid around it. That holds whether a year's data pins its profile down or says nothing of it.

See Liu and Pierce (1994), "A note on Gauss-Hermite quadrature", Biometrika 81.
"""

import itertools
from collections.abc import Callable
from functools import cache
from typing import cast

import numpy as np

from opcap.fitting.estimation.newton import Peak, differences, maximise, stencil
from opcap.numeric import special
from opcap.numeric.arrays import Floats
from opcap.portfolio.copulas.base import Copula
from opcap.portfolio.estimation.profiles.cell import ProfiledCell

_NODES = {
    1: 7,
    2: 3,
}  # along each axis, by the number of a cell's profiles; more get the peak alone, which is Laplace's
_DIFFERENCE = 1e-3  # of a score
_LONGEST_STEP, _MOST_STEPS, _SETTLED = 1.0, 30, 1e-4
_LEAST_CURVATURE = 0.3  # the prior alone gives 1
_AT_ONCE = 2**21  # losses evaluated in one call


class MarginalLikelihood:
    def __init__(self, cell: ProfiledCell, copula: Copula | None) -> None:
        """Set up the likelihood. `copula` is that of the cell's own profiles, if it is known."""
        self._cell, self._copula = cell, copula
        self._years, self._size = len(cell.years), len(cell.laws)

    def maximum(self, with_prior: bool, start: Floats | None = None) -> Peak:
        def objective(theta: Floats) -> Floats:
            return self(theta) + (self._cell.log_prior(theta) if with_prior else 0.0)

        return maximise(objective, (self._cell.start if start is None else start)[None], *self._cell.box)

    def __call__(self, theta: Floats) -> Floats:
        nodes, log_weights = _hermite(_NODES.get(self._size, 1), self._size)
        work = len(theta) * (len(self._cell.likelihood.sample) + self._years) * max(len(nodes), 2 * self._size**2 + 1)
        logs = []
        for rows in np.array_split(theta, min(work // _AT_ONCE + 1, len(theta))):
            peaks, roots = self.peaks(rows)
            points = peaks[:, :, None] + np.einsum("ryij,nj->ryni", roots, nodes)
            by_year = special.logsumexp(self._integrand(rows, points) + log_weights, axis=2)
            logs.append(np.sum(by_year + np.linalg.slogdet(roots)[1], axis=1))
        return cast(Floats, np.nan_to_num(np.concatenate(logs), nan=-np.inf, neginf=-np.inf))

    def peaks(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return, for each row and year, the likeliest scores and a square root of their covariance."""
        peaks = np.zeros((len(theta), self._years, self._size))
        for _ in range(_MOST_STEPS):
            gradient, curvature = _derivatives(lambda points: self._integrand(theta, points), peaks)
            eigenvalues, eigenvectors = np.linalg.eigh(curvature)
            roots = eigenvectors / np.sqrt(np.maximum(eigenvalues, _LEAST_CURVATURE))[..., None, :]
            roots = roots @ np.swapaxes(eigenvectors, -1, -2)  # symmetric, so that it moves smoothly with theta
            steps = np.einsum("ryij,ryjk,ryk->ryi", roots, roots, gradient)
            peaks += np.clip(steps, -_LONGEST_STEP, _LONGEST_STEP)
            if np.abs(steps).max() < _SETTLED:
                break
        return peaks, roots

    def _integrand(self, theta: Floats, points: Floats) -> Floats:
        """Return log p(data | z) p(z), up to a constant, at `points`: rows x years x any number x profiles."""
        scores = points.reshape(len(theta), -1, self._size)
        logs = self._cell.log_likelihood(theta, scores, np.repeat(np.arange(self._years), points.shape[2]))
        logs = logs - np.sum(scores**2, axis=2) / 2
        if self._copula and self._size > 1:
            logs += self._copula.log_density(scores)
        return cast(Floats, logs.reshape(points.shape[:3]))


def _derivatives(function: Callable[[Floats], Floats], x: Floats) -> tuple[Floats, Floats]:
    """Return the gradient and minus the Hessian along the last axis of x, by central differences."""
    size = x.shape[-1]
    steps, _ = stencil(size)
    values = function(x[..., None, :] + _DIFFERENCE * np.vstack([np.zeros(size), steps]))
    gradient, curvature = differences(values[..., :1], values[..., 1:], size, _DIFFERENCE)
    return np.nan_to_num(gradient, posinf=0, neginf=0), np.nan_to_num(curvature, posinf=0, neginf=0)


@cache
def _hermite(count: int, size: int) -> tuple[Floats, Floats]:
    """Return Gauss-Hermite nodes in `size` dimensions, and the logs of their weights.

    The weights integrate a function itself, not times the normal density, up to that density's constant.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    logs = np.log(weights / weights.sum()) + nodes**2 / 2
    index = np.array(list(itertools.product(range(count), repeat=size)))
    return nodes[index], logs[index].sum(axis=1)
