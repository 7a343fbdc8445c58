"""The single-loss approximation to a cell's VaR, with the other losses added.

It is cheap enough for a million parameter sets. It orders draws and places their grids, and stands in for the VaR of a
draw that is too extreme for any grid.
"""

import numpy as np

from opcap import special
from opcap.arrays import Floats
from opcap.distributions import quadrature
from opcap.fitting.model import Laws
from opcap.fitting.parameterisation import Named

_LOWEST_SCORE = -2.0  # of the quadrature: the smallest 2% of losses add next to nothing


def rough_var(model: Laws, values: Named, tail: float = 1e-3) -> Floats:
    """For each row of values: m + sqrt(x^2 + z^2 v).

    x is the loss that comes once in 1 / `tail` years, m and v are the mean and variance of the sum of the smaller
    losses, and z is the level's normal score. A heavy tail's bad year is x, and a light one's is m + z sqrt(v).
    """
    frequency, severity = model.laws(values)
    count = frequency.mean * np.ones((max(np.size(value) for value in values.values()), 1))
    top = -special.ndtri(np.minimum(tail / count, 0.5))
    span = top - _LOWEST_SCORE
    scores = top - quadrature.NODES * span
    amounts = severity.at_score(np.hstack([top, scores]))
    largest, smaller = amounts[:, 0], amounts[:, 1:]
    masses = quadrature.WEIGHTS * span * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
    mean, square = np.sum(masses * smaller, axis=1), np.sum(masses * smaller**2, axis=1)
    overdispersion = np.maximum(frequency.variance - count, 0)[:, 0]
    spread = -special.ndtri(tail) * np.sqrt(count[:, 0] * square + overdispersion * mean**2)
    return np.asarray(np.nan_to_num(count[:, 0] * mean + np.hypot(largest, spread), nan=np.inf))
