"""A cell's years, given their counts, at a cost that does not grow with the number of small losses.

The largest few losses of a year are drawn exactly, in order, from Renyi's representation of order statistics: among n
uniforms, -log of the kth largest is E(1) / n + E(2) / (n - 1) + ... + E(k) / (n - k + 1), with each E exponential.
The rest are independent losses under the last of those, so their sum has no heavy tail, and it is drawn from the gamma
law with its first three moments.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from opcap import special
from opcap.arrays import Floats, Ints, Values
from opcap.distributions.rows import take_rows
from opcap.distributions.severity import Severity
from opcap.portfolio.copulas.base import look_up
from opcap.portfolio.events import LARGEST_AMOUNT
from opcap.portfolio.yearly import at

_TABLE_SCORES = np.linspace(-5.5, 8.5, 449)  # of the last single loss, at which the others' moments are tabled
_TABLE_NODES = 48  # of the quadrature behind that table
_YEARLY_NODES, _YEARLY_NODES_ACROSS_JUMPS = 16, 96  # where each year has a severity, and so a quadrature, of its own
_LOWEST_SCORE = -4.8  # of a quadrature: one loss in a million lies under it
_MOST_AT_ONCE = 256  # further losses of a year that are drawn in one pass
_MOST_SKEWNESS = 4  # beyond which the cube of a normal is no longer like a gamma


class Moments(NamedTuple):
    mean: Floats
    deviation: Floats
    skewness: Floats


class AnnualLosses(NamedTuple):
    totals: Floats
    year: Ints  # of each loss above the deductible
    amount: Floats


@dataclass(frozen=True, eq=False)
class YearlySeverity:
    """The law of each year's losses. Under a common factor, a loss's normal score is shift + spread times its own."""

    severity: Severity  # one law, or one for each year
    shift: Floats | None = None
    spread: Values = 1.0

    def of_years(self, years: Ints) -> "YearlySeverity":
        shift = None if self.shift is None else self.shift[years]
        return YearlySeverity(take_rows(self.severity, years), shift, at(self.spread, years))

    def at_score(self, scores: Floats) -> Floats:
        """`scores` has a column for each year."""
        if self.shift is not None:
            scores = self.shift + self.spread * scores
        return np.asarray(self.severity.at_score(scores.T)).T

    def at_tail(self, tails: Floats) -> Floats:
        return np.asarray(self.severity.isf(tails.T)).T if self.shift is None else self.at_score(-special.ndtri(tails))

    @cached_property
    def _is_the_same_every_year(self) -> bool:
        return self.shift is None and not np.ndim(self.severity.logsf(1.0))

    def moments_under(self, top: Floats) -> Moments:
        """Of a loss, given that its own score is under each year's `top`."""
        if not self._is_the_same_every_year:
            has_jumps = len(self.severity.breaks) > 1 and np.any(self.severity.breaks > 0)
            return self._by_quadrature(top, _YEARLY_NODES_ACROSS_JUMPS if has_jumps else _YEARLY_NODES)
        step = _TABLE_SCORES[1] - _TABLE_SCORES[0]
        position = np.clip((top - _TABLE_SCORES[0]) / step, 0, len(_TABLE_SCORES) - 1.001)
        nearest = np.rint(position).astype(np.intp)
        table = self._table
        return Moments(look_up(table.mean, position), table.deviation[nearest], table.skewness[nearest])

    @cached_property
    def _table(self) -> Moments:
        moments = self._by_quadrature(_TABLE_SCORES, _TABLE_NODES)
        if not len(self.severity.breaks):
            return moments
        # Quadrature is rough across jumps. The limited mean is exact, except where its terms cancel, far down.
        top = self.severity.at_score(_TABLE_SCORES)
        partial_mean = self.severity.limited_mean(top) - top * special.ndtr(-_TABLE_SCORES)
        exact = partial_mean / special.ndtr(_TABLE_SCORES)
        return moments._replace(mean=np.where(_TABLE_SCORES > -3, exact, moments.mean))

    def _by_quadrature(self, top: Floats, count: int) -> Moments:
        nodes, weights = _legendre(count)
        scores = top - (1 - nodes[:, None]) * np.maximum(top - _LOWEST_SCORE, 2)
        masses = weights[:, None] * np.exp(-0.5 * scores * scores)
        masses /= masses.sum(axis=0)
        amounts = np.minimum(self.at_score(scores), 1e100)  # whose cube is still finite
        mean = np.einsum("ij,ij->j", masses, amounts)
        centred = amounts - mean
        masses *= centred * centred
        variance = masses.sum(axis=0)
        third_moment = np.einsum("ij,ij->j", masses, centred)
        return Moments(mean, np.sqrt(variance), third_moment / np.maximum(variance**1.5, 1e-300))


@cache
def _legendre(count: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def draw_annual_losses(
    severity: YearlySeverity, counts: Ints, top: Floats, single_losses: int, deductible: float, rng: np.random.Generator
) -> AnnualLosses:
    """At least `single_losses` a year are drawn one by one, and so is every loss above the `deductible`.

    `top` is uniform, and is the tail probability of each year's largest loss among years of that count.
    """
    years = len(counts)
    noise = rng.standard_normal(years)
    exponentials = np.empty((min(single_losses, max(int(counts.max()), 1)), years))
    exponentials[0] = -np.log1p(-top)
    rng.standard_exponential(out=exponentials[1:])
    amounts, depth, left = _next_largest(severity, exponentials, np.zeros(years), counts.astype(float))
    totals, last = amounts.sum(axis=0), amounts[-1].copy()

    claim_years, claim_amounts = [counts[:0]], [totals[:0]]
    active = np.arange(years)  # the years that may have another loss above the deductible
    while deductible < np.inf:
        order, year = np.nonzero(amounts > deductible)
        claim_years.append(active[year])
        claim_amounts.append(amounts[order, year])
        active = active[(last[active] > deductible) & (left[active] > 0)]
        if not len(active):
            break
        exponentials = rng.standard_exponential((min(2 * len(exponentials), _MOST_AT_ONCE), len(active)))
        amounts, depth[active], left[active] = _next_largest(
            severity.of_years(active), exponentials, depth[active], left[active]
        )
        last[active] = amounts[-1]
        totals[active] += amounts.sum(axis=0)

    if left.any():
        last_score = special.ndtri(np.exp(-depth)).clip(-8, 8.2)
        totals += np.clip(_sum_of(left, severity.moments_under(last_score), noise), 0, left * last)
    return AnnualLosses(np.minimum(totals, LARGEST_AMOUNT), np.concatenate(claim_years), np.concatenate(claim_amounts))


def _next_largest(
    severity: YearlySeverity, exponentials: Floats, depth: Floats, left: Floats
) -> tuple[Floats, Floats, Floats]:
    """A row of losses for each row of `exponentials`, which are overwritten, and the new `depth` and `left`.

    `depth` is -log of the cdf at each year's last loss so far, and `left` its number of losses still to come.
    """
    remaining = left - np.arange(len(exponentials))[:, None]
    depths = exponentials
    depths /= np.maximum(remaining, 1)
    for row in depths:
        row += depth
        depth = row
    amounts = severity.at_tail(np.clip(-np.expm1(-depths), 1e-300, 1 - 1e-16))
    amounts = np.where(remaining > 0, np.minimum(amounts, LARGEST_AMOUNT), 0.0)
    return amounts, depth.copy(), np.maximum(left - len(depths), 0)


def _sum_of(count: Floats, each: Moments, noise: Floats) -> Floats:
    """A gamma with the three moments of a sum of `count` losses, from standard normal `noise`.

    It is Wilson and Hilferty's cube, ((1 + g (z - g))^3 - 1) / (3 g) standard deviations from the mean, where g is a
    sixth of the skewness. Expanded, it holds at no skewness too.
    """
    root = np.sqrt(count)
    g = np.clip(each.skewness / np.maximum(root, 1), -_MOST_SKEWNESS, _MOST_SKEWNESS) / 6
    shifted = noise - g
    standardised = shifted * (1 + g * shifted * (1 + g * shifted / 3))
    return np.asarray(count * each.mean + root * each.deviation * standardised)
