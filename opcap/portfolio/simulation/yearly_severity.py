"""What a simulation asks of a severity: losses by their rank, and the moments of those under a given one.

A loss's rank is given by its *depth*, -log of the cdf at it, which is near its tail probability for a large loss, or
by its normal *score* z, with loss = F^-1(Phi(z)). A year's largest losses are drawn singly, and the score of the last
is the *top*. The sum of the others is drawn from the moments of a loss under the top:

    E[X^k | z < top] = (integral of F^-1(Phi(z))^k phi(z) dz up to the top) / Phi(top)

Where one law serves all years, the answers come from tables. Where each year has a law of its own, they are worked out.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from opcap.distributions.rows import take_rows
from opcap.distributions.severity import Severity
from opcap.numeric import special
from opcap.numeric.arrays import TINY, Floats, Ints, Values, censored
from opcap.portfolio.copulas.base import look_up
from opcap.portfolio.simulation.interpolation import Interpolated
from opcap.portfolio.yearly import at

_RAREST_LOG_DEPTH, _COMMONEST_LOG_DEPTH = -26, 3  # of the tables: tails from 5e-12, and cdfs from 2e-9
_LOG_DEPTH_STEP = 1 / 128  # a straight line then serves up to a tail as heavy as xi = 1.6
_SCORE_RANGE, _SCORE_STEP = 8, 1 / 256  # likewise, up to a lognormal with sigma 3.2

_TOPS = np.linspace(-5.5, 8.5, 449)  # scores of the last single loss, at which the others' moments are tabled
_TOP_STEP = float(_TOPS[1] - _TOPS[0])
_SHIFT_STEP = 1 / 16  # between the shifts at which they are tabled, under a common factor
_FURTHEST_FACTOR = 8  # standard deviations
_TABLE_NODES = 48  # of the quadrature behind a table
_YEARLY_NODES, _YEARLY_NODES_ACROSS_JUMPS = 16, 96  # where each year has a quadrature of its own
_LOWEST_SCORE = -4.8  # of a quadrature: one loss in a million lies under it
_LARGEST_IN_MOMENTS = 1e100  # whose cube is still finite
_SHORTEST_SPAN = 2  # of a quadrature, in scores: a very low top still needs room under it
_LOWEST_EXACT_TOP = -3  # under which the terms of the exact partial mean cancel
_LOG_DEPTHS_OF_SCORES = -45.0, 3.5  # the ends of the table of scores, from 9.2 down to -7.8
_INSIDE = 0.001  # of a step: keeps a position off a table's last entry, which has no next one to interpolate to
_UNDER_ONE = 1 - 1e-16  # the widest tail: at 1 a quantile may be infinite


class Moments(NamedTuple):
    mean: Floats
    deviation: Floats
    skewness: Floats


class YearlySeverity:
    """The law of each year's losses. Arrays of depths and scores have a column for each year."""

    def of_years(self, years: Ints) -> "YearlySeverity":
        raise NotImplementedError

    def at_depth(self, depths: Floats) -> Floats:
        """Return the loss F^-1(exp(-depth))."""
        raise NotImplementedError

    def at_score(self, scores: Floats) -> Floats:
        """Return the loss F^-1(Phi(score))."""
        raise NotImplementedError

    def moments_under(self, depths: Floats) -> Moments:
        """Return the moments of a loss, given that it is smaller than the one at each year's depth."""
        raise NotImplementedError

    def shifted(self, shift: Floats, spread: Values) -> "YearlySeverity":
        """Return the law under a factor: a loss's score is the year's `shift` plus `spread` times its own."""
        raise NotImplementedError

    def at_tail(self, tails: Floats) -> Floats:
        return self.at_depth(-np.log1p(-tails))


@dataclass(frozen=True, eq=False)
class SteadySeverity(YearlySeverity):
    """One law for all years. It is worth keeping from block to block, for its tables."""

    severity: Severity

    def of_years(self, years: Ints) -> YearlySeverity:
        return self

    def at_depth(self, depths: Floats) -> Floats:
        return self._by_log_depth(-np.log(depths))

    def at_score(self, scores: Floats) -> Floats:
        return self._by_score(scores)

    def moments_under(self, depths: Floats) -> Moments:
        position, table = _among_tops(depths), self._moments
        nearest = np.rint(position).astype(np.intp)
        return Moments(look_up(table.mean, position), table.deviation[nearest], table.skewness[nearest])

    def shifted(self, shift: Floats, spread: Values) -> YearlySeverity:
        if np.ndim(spread):
            return _Shifted(self, shift, spread, None)
        if spread not in self._moments_by_spread:
            self._moments_by_spread[float(spread)] = _ShiftedMoments(self, float(spread))
        return _Shifted(self, shift, spread, self._moments_by_spread[float(spread)])

    @cached_property
    def _moments_by_spread(self) -> dict[float, "_ShiftedMoments"]:
        return {}

    @cached_property
    def _by_log_depth(self) -> Interpolated:
        ends = -_COMMONEST_LOG_DEPTH, -_RAREST_LOG_DEPTH
        return Interpolated(self._at_minus_log_depth, *ends, _LOG_DEPTH_STEP, self.severity.atoms[0])

    def _at_minus_log_depth(self, x: Floats) -> Floats:
        return censored(self.severity.isf(_tails(np.exp(-x))))

    @cached_property
    def _by_score(self) -> Interpolated:
        return Interpolated(self._exactly_at_score, -_SCORE_RANGE, _SCORE_RANGE, _SCORE_STEP, self.severity.atoms[0])

    def _exactly_at_score(self, scores: Floats) -> Floats:
        return censored(self.severity.at_score(scores))

    @cached_property
    def _moments(self) -> Moments:
        """The moments of a loss under each of the tabled tops."""
        scores, masses = _quadrature(_TOPS, _TABLE_NODES)
        moments = _moments_of(self.at_depth(-special.log_ndtr(scores)), masses)
        if not len(self.severity.breaks):
            return moments
        # Quadrature is rough across jumps. The mean has an exact form: E[X; X < x] = E[min(X, x)] - x P(X > x).
        top = self.severity.at_score(_TOPS)
        partial_mean = self.severity.limited_mean(top) - top * special.ndtr(-_TOPS)
        exact_mean = partial_mean / special.ndtr(_TOPS)
        return moments._replace(mean=np.where(_TOPS > _LOWEST_EXACT_TOP, exact_mean, moments.mean))


@dataclass(frozen=True, eq=False)
class VaryingSeverity(YearlySeverity):
    """A law for each year, as under parameter draws or a risk profile. No table would be used twice."""

    severity: Severity  # with a row for each year

    def of_years(self, years: Ints) -> YearlySeverity:
        return VaryingSeverity(take_rows(self.severity, years))

    def at_depth(self, depths: Floats) -> Floats:
        tails_by_year = _tails(np.atleast_2d(depths)).T
        amounts = self.severity.isf(tails_by_year).T
        return censored(amounts).reshape(depths.shape)

    def at_score(self, scores: Floats) -> Floats:
        return censored(self.severity.at_score(scores.T).T)

    def moments_under(self, depths: Floats) -> Moments:
        scores, masses = _quadrature(_score_at(depths), _nodes_for(self.severity))
        return _moments_of(self.at_score(scores), masses)

    def shifted(self, shift: Floats, spread: Values) -> YearlySeverity:
        return _Shifted(self, shift, spread, None)


@dataclass(frozen=True, eq=False)
class _Shifted(YearlySeverity):
    """A law given the year's common factor: the loss at its own score z is F^-1(Phi(shift + spread z))."""

    base: SteadySeverity | VaryingSeverity
    shift: Floats
    spread: Values
    table: "_ShiftedMoments | None"  # where only the shift differs from year to year

    def of_years(self, years: Ints) -> YearlySeverity:
        return self.base.of_years(years).shifted(self.shift[years], at(self.spread, years))

    def at_depth(self, depths: Floats) -> Floats:
        return self.at_score(_score_at(depths))

    def at_score(self, scores: Floats) -> Floats:
        return self.base.at_score(self.shift + self.spread * scores)

    def moments_under(self, depths: Floats) -> Moments:
        if self.table:
            return self.table.at(self.shift, _among_tops(depths))
        scores, masses = _quadrature(_score_at(depths), _nodes_for(self.base.severity))
        return _moments_of(self.at_score(scores), masses)


class _ShiftedMoments:
    """A table of a loss's moments by the shift and the top.

    Along the tops it is a running sum, by the midpoint rule with exact masses.
    """

    def __init__(self, severity: SteadySeverity, spread: float) -> None:
        self._middle = int(_FURTHEST_FACTOR * np.sqrt(1 - spread**2) / _SHIFT_STEP) + 1
        shifts = _SHIFT_STEP * np.arange(-self._middle, self._middle + 1)[:, None]
        amounts = np.minimum(severity.at_score(shifts + spread * (_TOPS - _TOP_STEP / 2)), _LARGEST_IN_MOMENTS)
        chances = special.ndtr(_TOPS)
        masses = np.append(chances[0], -np.diff(special.ndtr(-_TOPS)))
        excesses = amounts - amounts[:, :1]  # whose powers cancel less than the amounts' own
        first, second, third = (
            np.cumsum(masses * power, axis=1) / chances for power in (excesses, excesses**2, excesses**2 * excesses)
        )
        variance = np.maximum(second - first**2, 0)
        deviation = np.sqrt(variance)
        third_central = third - first * (3 * variance + first**2)
        self._log_mean = np.log(np.maximum(first + amounts[:, :1], TINY)).ravel()
        self._variation = deviation.ravel() / np.exp(self._log_mean)
        self._skewness = np.ravel(third_central / np.maximum(variance * deviation, TINY))

    def at(self, shift: Floats, top_position: Floats) -> Moments:
        """Return the moments at each year's shift and top.

        The log mean is interpolated both ways. The coefficient of variation and the skewness are the nearest.
        """
        row = np.clip(shift / _SHIFT_STEP + self._middle, 0, 2 * self._middle - _INSIDE)
        lower_row = np.floor(row)
        position = lower_row * len(_TOPS) + top_position
        lower, upper = look_up(self._log_mean, position), look_up(self._log_mean, position + len(_TOPS))
        mean = np.exp(lower + (row - lower_row) * (upper - lower))
        nearest = np.rint(np.rint(row) * len(_TOPS) + top_position).astype(np.intp)
        return Moments(mean, mean * self._variation[nearest], self._skewness[nearest])


def _tails(depths: Floats) -> Floats:
    """Return the tail probabilities 1 - exp(-depth)."""
    return np.clip(-np.expm1(-depths), TINY, _UNDER_ONE)


@cache
def _scores_by_log_depth() -> tuple[float, Floats]:
    """Return the table's first log depth, and the normal scores from there on. One smooth table serves all laws."""
    first, last = _LOG_DEPTHS_OF_SCORES
    depths = np.exp(np.arange(first, last + _LOG_DEPTH_STEP, _LOG_DEPTH_STEP))
    return first, -special.ndtri_exp(np.log(-np.expm1(-depths)))


def _score_at(depths: Floats) -> Floats:
    """Return the normal scores Phi^-1(exp(-depth))."""
    first, scores = _scores_by_log_depth()
    position = (np.log(depths) - first) / _LOG_DEPTH_STEP
    return look_up(scores, np.clip(position, 0, len(scores) - 1 - _INSIDE))


def _among_tops(depths: Floats) -> Floats:
    """Return the position of each depth's score in the table of tops."""
    position = (_score_at(depths) - _TOPS[0]) / _TOP_STEP
    return np.asarray(np.clip(position, 0, len(_TOPS) - 1 - _INSIDE))


def _nodes_for(severity: Severity) -> int:
    """Return the number of quadrature nodes, which is larger for a law whose quantiles jump.

    A break at either end of the law's range is no jump, unless it is an atom.
    """
    breaks = np.unique(severity.breaks[np.isfinite(severity.breaks)])
    survival = take_rows(severity, slice(1)).sf(breaks)
    has_jumps = len(severity.atoms[0]) or np.any((survival > 0) & (survival < 1 - 1e-9))
    return _YEARLY_NODES_ACROSS_JUMPS if has_jumps else _YEARLY_NODES


def _quadrature(top: Floats, count: int) -> tuple[Floats, Floats]:
    """Return Gauss-Legendre scores under each top, a column for each, and their normal masses, which add up to 1."""
    nodes, weights = _legendre(count)
    scores = top - (1 - nodes[:, None]) * np.maximum(top - _LOWEST_SCORE, _SHORTEST_SPAN)
    masses = weights[:, None] * np.exp(-0.5 * scores * scores)
    return scores, masses / masses.sum(axis=0)


def _moments_of(amounts: Floats, masses: Floats) -> Moments:
    amounts = np.minimum(amounts, _LARGEST_IN_MOMENTS)
    mean = np.einsum("ij,ij->j", masses, amounts)
    centred = amounts - mean
    squares = masses * centred * centred
    variance = squares.sum(axis=0)
    deviation = np.sqrt(variance)
    third_moment = np.einsum("ij,ij->j", squares, centred)
    return Moments(mean, deviation, third_moment / np.maximum(variance * deviation, TINY))


@cache
def _legendre(count: int) -> tuple[Floats, Floats]:
    """Return Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
