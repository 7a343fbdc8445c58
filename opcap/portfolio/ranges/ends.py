"""One end of a range, from an approximate figure under every draw and the engine's under a few.

The draws are ranked by the approximate figure, and each has the normal score z of its rank. The log of the engine's
figure over the approximate one is regressed on z, locally at the end's own score. The end is the approximate quantile
corrected by that regression. Where the anchors lie at the end, that is just the geometric mean of their figures.

Draws of one rank still differ by some scatter s, and that widens the range: with b the slope of the log figure in z,
the end moves out by z (sqrt(b^2 + s^2) - b), as it does exactly for normal laws.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opcap.aggregate.estimate import Z95, Estimate
from opcap.execution import limits
from opcap.numeric import special
from opcap.numeric.arrays import TINY, Floats, Ints, Values

_WINDOW = 0.08  # in normal scores, on each side of an end: anchors are spread over it, so that they are distinct draws
NEAR = 0.3  # in normal scores: an anchor of another figure that is so near an end serves it too
_BANDWIDTH = 1.0  # of the regression's normal kernel, in normal scores
_RIDGE = 1e-3  # added to the variance of the anchors' scores, so that anchors of one rank give no slope
_SLOPE_STEP = 0.25  # in normal scores, on each side, over which b is measured
_OF_A_JUMP = 0.75  # of the binomial interval's half-width: its noise alone seldom takes the slope's under this
_SHOW_A_JUMP, _ONE_GAP = 8, 0.95  # it is no chance if so many anchors have this share of their spread in one gap
_OFFSET = 0.1  # of the end, added to every figure before its log is taken, since a net loss may be 0
# An end that lies further over the median than this is set by how vague a vague prior is, and not by any evidence.
_UNBOUNDED = 1e6


@dataclass(frozen=True, eq=False)
class Ranking:
    """The joint draws in order of one approximate figure."""

    approximate: Floats
    gross: Floats  # the same before insurance, whose median is the scale of an unbounded end
    among_zeros: Values | None = None  # a measure that orders the draws under which the figure is 0

    @cached_property
    def order(self) -> Ints:
        if self.among_zeros is None:
            return np.argsort(self.approximate)
        return np.argsort(np.where(self.approximate > 0, self.approximate, -1 / (self.among_zeros + TINY)))

    def scores(self, draws: Ints) -> Floats:
        """Return the normal scores of these draws' ranks."""
        return special.ndtri((self._ranks[draws] + 0.5) / len(self.order))

    @cached_property
    def _ranks(self) -> Ints:
        ranks = np.empty(len(self.order), dtype=np.int64)
        ranks[self.order] = np.arange(len(ranks))
        return ranks

    def _at(self, scores: Floats) -> Ints:
        """Return the draws whose ranks have these normal scores."""
        return self.order[np.minimum((special.ndtr(scores) * len(self.order)).astype(np.int64), len(self.order) - 1)]

    def anchors(self, probability: float, count: int) -> Ints:
        """Return so many draws around this quantile, or none if it is unbounded."""
        if self.is_unbounded(probability):
            return np.empty(0, dtype=np.int64)
        return self._at(special.ndtri(probability) + _WINDOW * (2 * np.arange(count) + 1 - count) / max(count, 1))

    def beyond(self, probability: float) -> Ints:
        """Return the draws on the rarer side of this quantile."""
        place = round(probability * len(self.order))
        return self.order[place:] if probability > 0.5 else self.order[:place]

    def is_unbounded(self, probability: float) -> bool:
        return bool(self.approximate[self._at(special.ndtri(probability))] > self._most)

    @cached_property
    def _most(self) -> float:
        positive = self.gross[self.gross > 0]
        median = np.partition(positive, len(positive) // 2)[len(positive) // 2] if len(positive) else 0.0
        return float(min(_UNBOUNDED * median, limits.AMOUNT))

    def end(self, probability: float, anchors: Ints, halves: Floats, size: float, log_error: float) -> Estimate:
        """Return the figure's quantile, given the engine's figure in each half of each anchor's run.

        `size` is the number of independent draws that it is worth, and `log_error` any further relative error. The
        result is infinite where nothing bounds it, and has no known error where the engine could take no anchor.
        """
        if self.is_unbounded(probability):
            return Estimate(math.inf, math.nan)
        score, reach = float(special.ndtri(probability)), Z95 * math.sqrt(probability * (1 - probability) / size)
        band = special.ndtri(np.clip([probability - reach, probability + reach], 0.5 / len(self.order), 1 - 1e-9))
        points = np.array([score, *band, score - _SLOPE_STEP, score + _SLOPE_STEP])
        quantiles = self.approximate[self._at(points)]
        is_usable = np.isfinite(halves).all(axis=1) & np.isfinite(self.approximate[anchors])
        anchors, halves = anchors[is_usable], halves[is_usable]
        if len(anchors) < 2:
            return Estimate.approximate(float(quantiles[0]))
        distances = self.scores(anchors) - score
        weights = special.softmax(-((distances / _BANDWIDTH) ** 2) / 2)
        is_near, figures = np.abs(distances) < NEAR, halves.mean(axis=1)
        is_surrounded = np.any(is_near & (distances <= 0)) and np.any(is_near & (distances >= 0))
        near = np.sort(figures[is_near])
        # At a limit, at 0 or at a jump between atoms, the anchors have one value or two, whatever the formula says.
        if is_surrounded and _is_flat_or_a_jump(near):
            value = float(near[(len(near) - 1) // 2])
            return Estimate(value, float(np.ptp(near)) + log_error * value)
        offset = _OFFSET * max(float(quantiles[0]), float(np.exp(weights @ np.log(figures + 1))))
        logs = np.log(halves + offset)
        fit = _LocalFit.of(distances, weights, logs.mean(axis=1) - np.log(self.approximate[anchors] + offset))
        centre, low, high, before, after = np.log(quantiles + offset) + fit.value + fit.slope * (points - score)
        noise = float(weights @ logs.var(axis=1, ddof=1)) / logs.shape[1]
        slope = float(abs(after - before if after < np.inf else 2 * (centre - before))) / (2 * _SLOPE_STEP)
        # Twice the noise is taken off, so that its own error is not mistaken for scatter.
        widening = score * (math.sqrt(slope**2 + max(fit.variance - 2 * noise, 0)) - slope)
        # The binomial interval is itself noisy, so the slope over a wider stretch stands for it, but for a jump.
        of_draws = max(slope * float(np.ptp(band)) / 2, _OF_A_JUMP * (high - low) / 2)
        errors = of_draws, fit.error, widening, log_error
        if is_surrounded:
            centre = np.clip(centre, logs[is_near].min(), logs[is_near].max())
        value = math.exp(centre + widening)
        error = value * float(np.expm1(np.linalg.norm(errors)))
        return Estimate(max(value - offset, 0.0), error if error < limits.AMOUNT else math.inf)


def _is_flat_or_a_jump(rising: Floats) -> bool:
    spread = float(np.ptp(rising))
    return not spread or (len(rising) >= _SHOW_A_JUMP and bool(np.diff(rising).max() > _ONE_GAP * spread))


@dataclass(frozen=True)
class _LocalFit:
    """A weighted straight line, read at a distance of 0."""

    value: float
    slope: float
    variance: float  # of one point around it
    error: float  # the 95% half-width of the value

    @classmethod
    def of(cls, distances: Floats, weights: Floats, values: Floats) -> "_LocalFit":
        """Fit the line. Its error is Student's, with the part of the value that is extrapolated counted in full."""
        centre = float(weights @ distances)
        spread = float(weights @ (distances - centre) ** 2) + _RIDGE
        for_slope = weights * (distances - centre) / spread
        for_value = weights - centre * for_slope
        value, slope = float(for_value @ values), float(for_slope @ values)
        leverage = float(weights @ (weights + for_slope * (distances - centre)))
        variance = float(weights @ (values - value - slope * distances) ** 2) / max(1 - leverage, _RIDGE)
        student = float(special.stdtrit(max(1 / leverage - 1, 1), 0.975))
        extrapolated = slope * float(np.abs(distances).min())
        return cls(
            value, slope, variance, math.hypot(student * math.sqrt(variance * for_value @ for_value), extrapolated)
        )
