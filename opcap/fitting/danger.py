"""The single-loss approximation to a cell's VaR, with the mean of the other losses added.

It is cheap enough for a million parameter sets. It orders draws and places their grids, and is never reported itself.
"""

import numpy as np
from scipy import special

from opcap.arrays import Floats
from opcap.distributions import quadrature
from opcap.fitting.recipe import Model
from opcap.fitting.shapes import Named


def rough_var(model: Model, values: Named, tail: float = 1e-3) -> Floats:
    """For each row of values: the largest loss of a bad year, plus the mean of the losses under it."""
    frequency, severity = model.laws(values)
    count = frequency.mean * np.ones((max(np.size(value) for value in values.values()), 1))
    top = -special.ndtri(np.minimum(tail / count, 0.5))
    z = np.hstack([top, top - quadrature.NODES * (top + 2)])
    x = severity.at_score(z)
    others = (x * np.exp(-z * z / 2))[:, 1:] @ quadrature.WEIGHTS * (top[:, 0] + 2) / np.sqrt(2 * np.pi)
    busy = count + 3 * np.sqrt(np.maximum(frequency.variance - count, 0))  # a bad year of over-dispersed counts
    return np.asarray(np.nan_to_num(x[:, 0] + busy[:, 0] * others, nan=np.inf))
