"""The single-loss approximation to a cell's VaR, with the other losses added.

It is cheap enough for a million parameter sets. It orders draws and places their grids, and stands in for the VaR of a
draw that is too extreme for any grid. The single loss is that of Boecker and Klueppelberg (2005), "Operational VaR: a
closed-form approximation", Risk. The way in which the other losses are added is a heuristic.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from opcap.distributions import quadrature
from opcap.distributions.frequency import Frequency
from opcap.distributions.severity import Severity
from opcap.execution import limits
from opcap.fitting.bayes.importance import in_chunks
from opcap.fitting.models.model import Laws
from opcap.fitting.models.parameterisation import Named
from opcap.numeric import special
from opcap.numeric.arrays import TINY, Flags, Floats, Ints

_LOWEST_SCORE = -2.0  # of the quadrature: the smallest 2% of losses add next to nothing
_RARER = 10.0  # a tail's local index is measured from the single loss to one that is so many times as rare


class RoughVars(NamedTuple):
    """The approximate VaR m + sqrt(x^2 + z^2 v) of each of many laws, and its parts.

    x is the loss that comes once in 1 / `tail` years, m and v are the mean and variance of the sum of the smaller
    losses, and z is the level's normal score. A heavy tail's bad year is x, and a light one's is m + z sqrt(v).
    """

    var: Floats
    body: Floats  # m
    growth: Floats  # d log(var - m) / d log(rate): the inverse tail index of a heavy tail, and 1/2 for a light one
    chance_of_loss: Floats  # in a year
    is_model: Flags  # false where the parameters make no law, or an absurd number of losses

    def take(self, rows: Ints) -> "RoughVars":
        return RoughVars._make(column[rows] for column in self)


def rough_var(model: Laws, values: Named, tail: float = 1e-3) -> Floats:
    """Return the approximate VaR for each row of values."""
    return _rough(*model.laws(values), max(np.size(value) for value in values.values()), tail).var


def rough_vars(laws_at: Callable[[Floats], tuple[Frequency, Severity]], thetas: Floats, tail: float) -> RoughVars:
    chunks = [_rough(*laws_at(rows), len(rows), tail) for rows in in_chunks(thetas)]
    return RoughVars._make(map(np.concatenate, zip(*chunks, strict=True)))


def _rough(frequency: Frequency, severity: Severity, rows: int, tail: float) -> RoughVars:
    count = frequency.mean * np.ones((rows, 1))
    chance = np.minimum(tail / count, 0.5)
    top = -special.ndtri(chance)
    span = top - _LOWEST_SCORE
    scores = top - quadrature.NODES * span
    amounts = severity.at_score(np.hstack([top, -special.ndtri(chance / _RARER), scores]))
    largest, rarer, smaller = amounts[:, 0], amounts[:, 1], amounts[:, 2:]
    masses = quadrature.WEIGHTS * span * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
    mean, square = np.sum(masses * smaller, axis=1), np.sum(masses * smaller**2, axis=1)
    overdispersion = np.maximum(frequency.variance - count, 0)[:, 0]
    spread = -special.ndtri(tail) * np.sqrt(count[:, 0] * square + overdispersion * mean**2)
    body, excess = count[:, 0] * mean, np.hypot(largest, spread)
    of_single = (largest / np.maximum(excess, TINY)) ** 2
    growth = of_single * np.log(rarer / largest) / np.log(_RARER) + (1 - of_single) / 2
    any_loss = severity.sf(0.0) * np.ones((rows, 1))
    return RoughVars(
        np.where(np.isnan(body + excess), np.inf, body + excess),
        body,
        np.where(np.isfinite(growth), growth, 1.0),
        np.ravel(-frequency.pgf_less_one(-any_loss)),
        np.ravel((count <= limits.RATE) & (any_loss >= 0)),
    )
