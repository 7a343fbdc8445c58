"""A cell's years, given their counts, at a cost that does not grow with the number of small losses.

The largest few losses of a year are drawn exactly, in order, from Renyi's representation of uniform order statistics.
The rest are independent losses under the last of those, so their sum has no heavy tail, and it is drawn from the gamma
law with its first three moments. That is the one approximation in the simulation.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from opcap import special
from opcap.arrays import Floats, Ints, Values
from opcap.distributions.rows import take_rows
from opcap.distributions.severity import Severity
from opcap.portfolio.copulas.base import look_up

_SCORES = np.linspace(-5.5, 8.5, 449)


@dataclass(frozen=True, eq=False)
class Events:
    """Single losses that insurance may answer."""

    year: Ints
    amount: Floats
    day: Floats  # as a share of the year

    @classmethod
    def joined(cls, parts: list["Events"]) -> "Events":
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in ("year", "amount", "day")))

    def of_years(self, picked: Ints, years: int) -> "Events":
        """New years, each a copy of the picked one among these `years`."""
        counts = np.bincount(self.year, minlength=years)
        taken = counts[picked]
        year = np.repeat(np.arange(len(picked)), taken)
        offsets = (np.cumsum(counts) - counts)[picked] - (np.cumsum(taken) - taken)
        source = np.argsort(self.year, kind="stable")[np.arange(len(year)) + offsets[year]]
        return Events(year, self.amount[source], self.day[source])


@dataclass(frozen=True, eq=False)
class Losses:
    """The law of a year's losses. Under a common factor, a loss's normal score is shift + spread times its own."""

    severity: Severity  # one law, or one for each year
    shift: Floats | None = None
    spread: float = 1.0

    def of_years(self, years: Ints) -> "Losses":
        return Losses(take_rows(self.severity, years), None if self.shift is None else self.shift[years], self.spread)

    def at_score(self, z: Floats) -> Floats:
        """`z` has a column for each year."""
        return np.asarray(self.severity.at_score((z if self.shift is None else self.shift + self.spread * z).T).T)

    def at_tail(self, tails: Floats) -> Floats:
        return np.asarray(self.severity.isf(tails.T).T) if self.shift is None else self.at_score(-special.ndtri(tails))

    @cached_property
    def alike(self) -> bool:
        return self.shift is None and not np.ndim(self.severity.logsf(1.0))

    def moments_under(self, top: Floats) -> Values:
        """The mean, standard deviation and skewness of a loss whose own score is under each year's `top`."""
        if self.alike:
            position = np.clip((top - _SCORES[0]) / (_SCORES[1] - _SCORES[0]), 0, len(_SCORES) - 1.001)
            mean, spread, skew = self._table
            nearest = np.rint(position).astype(np.intp)
            return look_up(mean, position), spread[nearest], skew[nearest]
        return self._quadrature(top, 96 if len(self.severity.breaks) > 1 and np.any(self.severity.breaks > 0) else 16)

    @cached_property
    def _table(self) -> Values:
        mean, spread, skew = self._quadrature(_SCORES, 48)
        if len(self.severity.breaks):  # quadrature is rough across jumps, and the limited mean is exact
            top = self.severity.at_score(_SCORES)
            exact = (self.severity.limited_mean(top) - top * special.ndtr(-_SCORES)) / special.ndtr(_SCORES)
            mean = np.where(_SCORES > -3, exact, mean)
        return mean, spread, skew

    def _quadrature(self, top: Floats, count: int) -> Values:
        nodes, weights = _legendre(count)
        z = top - (1 - nodes[:, None]) * np.maximum(top + 4.8, 2)
        masses = weights[:, None] * np.exp(-0.5 * z * z)
        masses /= masses.sum(axis=0)
        x = np.minimum(self.at_score(z), 1e100)
        mean = np.einsum("ij,ij->j", masses, x)
        x = x - mean
        masses *= x * x
        variance = masses.sum(axis=0)
        return mean, np.sqrt(variance), np.einsum("ij,ij->j", masses, x) / np.maximum(variance**1.5, 1e-300)


@cache
def _legendre(count: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def draw_years(
    losses: Losses, counts: Ints, top: Floats, singly: int, floor: float, rng: np.random.Generator
) -> tuple[Floats, Ints, Floats]:
    """The annual totals, and the year and amount of every loss above `floor`.

    `top` is uniform, and is the tail probability of each year's largest loss among years of that count. At least
    `singly` losses are drawn one by one.
    """
    size = len(counts)
    noise = rng.standard_normal(size)
    gaps = np.empty((min(singly, max(int(counts.max()), 1)), size))
    gaps[0] = -np.log1p(-top)
    rng.standard_exponential(out=gaps[1:])
    left = counts.astype(float)
    amounts, depth = _descend(losses, gaps, left, 0.0)
    totals, last = amounts.sum(axis=0), amounts[-1].copy()
    found = []
    active = np.arange(size)
    while floor < np.inf:
        order, year = np.nonzero(amounts > floor)
        found.append((active[year], amounts[order, year]))
        active = active[(last[active] > floor) & (left[active] > 0)]
        if not len(active):
            break
        gaps, own_left = rng.standard_exponential((min(2 * len(gaps), 256), len(active))), left[active]
        amounts, depth[active] = _descend(losses.of_years(active), gaps, own_left, depth[active])
        left[active], last[active] = own_left, amounts[-1]
        totals[active] += amounts.sum(axis=0)
    if left.any():
        mean, spread, skew = losses.moments_under(special.ndtri(np.exp(-depth)).clip(-8, 8.2))
        root = np.sqrt(left)
        third = np.clip(skew / np.maximum(root, 1), -4, 4) / 6
        bend = noise - third  # Wilson and Hilferty's cube, expanded so that it holds at no skewness too
        rest = left * mean + root * spread * bend * (1 + third * bend * (1 + third * bend / 3))
        totals += np.clip(rest, 0, left * last)
    years, kept = (np.concatenate(own) for own in zip(*found, strict=True)) if found else (counts[:0], totals[:0])
    return np.minimum(totals, 1e200), years, kept


def _descend(losses: Losses, gaps: Floats, left: Floats, depth: Values) -> tuple[Floats, Floats]:
    """The next losses down. `depth` is -log of the cdf at the last one; `left`, the losses to come, is counted down."""
    remaining = left - np.arange(len(gaps))[:, None]
    gaps /= np.maximum(remaining, 1)
    for row in gaps:
        row += depth
        depth = row
    amounts = losses.at_tail(np.clip(-np.expm1(-gaps), 1e-300, 1 - 1e-16))
    amounts = np.where(remaining > 0, np.minimum(amounts, 1e200), 0.0)
    np.maximum(left - len(gaps), 0, out=left)
    return amounts, gaps[-1].copy()
