"""The one quick formula for a VaR, of a cell or of several together, cheap enough for a million parameter sets.

It ranks draws and places their grids. No reported figure is its own: the engine works those out.

For one cell it is m + sqrt(x^2 + z^2 v). Here x is the loss that comes once in 1 / tail years, m and v are the mean and
the variance of the sum of the smaller losses, and z is the level's normal score. A heavy tail's bad year is x, and a
light one's is m + z sqrt(v).

The single loss is that of Böcker and Klüppelberg (2005), "Operational VaR: a closed-form approximation", Risk. The ways
in which the other losses and the other cells are added are heuristics.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.distributions import quadrature
from opcap.numeric import special
from opcap.numeric.arrays import TINY, Floats, Ints, Values, single

_LOWEST_SCORE = -2.0  # of the quadrature: the smallest 2% of losses add next to nothing
_RARER = 10.0  # a tail's local index is measured from the single loss to one that is so many times as rare
_GROWTHS = 0.02, 10.0  # the least and the most: from a ceiling on the losses to a tail index of 0.1
_LOG_BRACKET = 40.0  # under its upper bound, in which a total's excess is sought where no cell gives a lower bound
_LOG_PRECISION = 1e-3  # to which it is sought, which is finer than the formula's own error


class VarComponents(NamedTuple):
    """The approximate VaR of each of many laws, in the parts that it takes to join it to other cells'."""

    body: Floats  # m
    excess: Floats  # of the VaR over m. For losses so rare that the VaR is 0, their tail is extrapolated back
    growth: Floats  # d log(excess) / d log(rate): the inverse tail index of a heavy tail, and 1/2 for a light one
    chance: Floats  # of any loss, over the tail probability

    @classmethod
    def of(cls, part: Compound, tail: float, years: float = 1.0) -> "VarComponents":
        """Return the components for each row of the law's parameters, summed over so many independent `years`."""
        frequency, severity = part.frequency, part.severity
        any_loss = severity.sf(0.0)
        count = years * frequency.mean * np.ones((np.size(any_loss), 1))
        rarity = np.minimum(tail / count, 0.5)
        top = -special.ndtri(rarity)
        span = top - _LOWEST_SCORE
        scores = top - quadrature.NODES * span
        amounts = severity.at_score(np.hstack([top, -special.ndtri(rarity / _RARER), scores]))
        largest, rarer, smaller = amounts[:, 0], amounts[:, 1], amounts[:, 2:]
        masses = quadrature.WEIGHTS * span * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
        mean, square = np.sum(masses * smaller, axis=1), np.sum(masses * smaller**2, axis=1)
        overdispersion = np.maximum(years * frequency.variance - count, 0)[:, 0]
        spread = -special.ndtri(tail) * np.sqrt(count[:, 0] * square + overdispersion * mean**2)
        body, excess = count[:, 0] * mean, np.hypot(largest, spread)
        of_single = (largest / np.maximum(excess, TINY)) ** 2
        growth = of_single * np.log(rarer / largest) / np.log(_RARER) + (1 - of_single) / 2
        growth = np.where(np.isfinite(growth), growth, 1.0).clip(*_GROWTHS)
        chance = np.ravel(1 - (1 + frequency.pgf_less_one(-any_loss)) ** years) / tail + np.zeros(len(body))
        excess = np.where(chance > 1, excess, (body + excess) * np.minimum(chance, 1) ** growth)
        is_number = ~np.isnan(body + excess)
        return cls(np.where(is_number & (chance > 1), body, 0.0), np.where(is_number, excess, np.inf), growth, chance)

    @classmethod
    def of_independent(cls, parts: Sequence["VarComponents"]) -> "VarComponents":
        """Return the components of the sum of independent parts, such as a cell's years."""
        if len(parts) == 1:
            return parts[0]
        body, excess, growth, chance = _stacked(parts)
        total, shares = _joint_excess(excess, growth, np.full(excess.shape, np.inf))
        return cls(body.sum(axis=0), total, np.sum(shares * growth, axis=0), chance.sum(axis=0))

    @property
    def var(self) -> Floats:
        return np.where(self.chance > 1, self.body + self.excess, 0.0)

    @property
    def danger(self) -> Floats:
        """The VaR, continued to losses so rare that it is 0, so that it puts any draws in order."""
        return self.body + self.excess

    def take(self, rows: Ints) -> "VarComponents":
        return VarComponents._make(column[rows] for column in self)


def approximate_var(part: Compound, tail: float = 1e-3) -> Floats:
    """Return the approximate VaR for each row of the law's parameters, as a measure by which to compare them."""
    return VarComponents.of(part, tail).danger


def approximate_total(cells: Sequence[VarComponents], comonotonic_weight: Values) -> Floats:
    """Return each cell's part in the approximate VaR of the cells together, with a row for each cell.

    The VaR is sum(body) + y, where y solves sum((excess / y)^(1 / g)) = 1 and g = t + (1 - t) growth. A comonotonic
    weight t of 0 adds the cells' rates of large losses, as for independent heavy tails, or the variances of light ones.
    A weight of 1 adds the VaRs. A rare cell's term cannot pass 1 - t^2 times its chance of a loss: the square is
    there because rare losses coincide far less often than VaRs add.
    """
    if len(cells) == 1:
        return cells[0].var[None]
    body, excess, growth, chance = _stacked(cells)
    most = np.where(chance > 1, np.inf, (1 - comonotonic_weight**2) * chance)
    total, shares = _joint_excess(excess, comonotonic_weight + (1 - comonotonic_weight) * growth, most)
    return np.where(excess < np.inf, body + np.where(total < np.inf, total, 0.0) * shares, np.inf)


def _stacked(parts: Sequence[VarComponents]) -> list[Floats]:
    return [np.array(np.broadcast_arrays(*column)) for column in zip(*parts, strict=True)]


def _joint_excess(excess: Floats, growth: Floats, most: Floats) -> tuple[Floats, Floats]:
    """Solve sum(min((excess / y)^(1 / growth), most)) = 1 over the rows by bisection, and return y and the terms."""
    is_finite = excess < np.inf
    logs, powers, most = single(np.log(np.where(is_finite, excess, 0.0) + TINY)), single(1 / growth), single(most)

    def terms_at(log_y: Floats) -> Floats:
        return np.minimum(np.exp(powers * (logs - log_y)), most)

    log_y = np.max(logs + math.log(len(logs)) / powers, axis=0)  # where no term is over 1 / n
    step = np.minimum(log_y - np.where(most < np.inf, -np.inf, logs).max(axis=0), _LOG_BRACKET)
    for _ in range(math.ceil(math.log2(1 + float(step.max()) / _LOG_PRECISION))):
        step /= 2
        log_y -= step * (terms_at(log_y - step).sum(axis=0) <= 1)
    terms = terms_at(log_y).astype(float) + TINY
    has_root = np.minimum(most, 2).sum(axis=0) > 1  # or all the losses together are rarer than the tail
    total = np.exp(log_y.astype(float)) * (has_root & (excess > 0).any(axis=0))
    return np.where(is_finite.all(axis=0), total, np.inf), terms / terms.sum(axis=0)
