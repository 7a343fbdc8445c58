"""What every law of a single loss offers, and the general numerics that a family need not repeat.

The primitives are the log-density, the log-survival function, its inverse and the limited mean. Nothing computes
`1 - cdf`, which has no digits left where capital is decided. Parameters may be arrays of shape (rows, 1): one object
then stands for many laws, and every function returns one row for each.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, cast

import numpy as np

from opcap.distributions import quadrature
from opcap.distributions.domains import Parametric
from opcap.distributions.rows import take_rows
from opcap.messages.notices import Notice
from opcap.numeric import special
from opcap.numeric.arrays import Floats, Values

NONE: Floats = np.empty(0)
_KNOT_SCORES = np.linspace(-9, 7, 65)
# For so few levels a call costs more than its arithmetic, so an inverse cuts its bracket in 32 rather than in two.
_FEW_LEVELS, _SECTIONS = 32, np.arange(1, 32) / 32
_MOST_ATOMS_TRIED = 16
# For more levels it stops at either relative error. A smooth law takes about eight steps of false position.
_LOG_SURVIVAL_ERROR, _LOG_AMOUNT_ERROR, _FALSE_POSITIONS = 1e-12, 1e-13, 24


@dataclass(frozen=True, eq=False)
class Sample:
    """Losses to fit, with the summaries that families ask for again and again."""

    amounts: Floats
    threshold: float = 0.0
    _splits: dict[float, tuple["Sample", "Sample"]] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.amounts)

    def split(self, at: float) -> tuple["Sample", "Sample"]:
        """Return the losses up to and including `at`, and those above it."""
        if at not in self._splits:
            body = self.amounts <= at
            above = Sample(self.amounts[~body], max(at, self.threshold))
            self._splits[at] = Sample(self.amounts[body], self.threshold), above
        return self._splits[at]

    @cached_property
    def logs(self) -> Floats:
        return np.log(self.amounts)

    @cached_property
    def log_mean(self) -> float:
        return float(self.logs.mean())

    @cached_property
    def log_variance(self) -> float:
        return float(self.logs.var())

    @cached_property
    def log_spread(self) -> float:
        """The standard deviation of the logs, kept from zero so that it can start a search."""
        return max(float(np.sqrt(self.log_variance)), 1e-3)

    @cached_property
    def median(self) -> float:
        return float(np.median(self.amounts))

    @cached_property
    def mean(self) -> float:
        return float(self.amounts.mean())


class Severity:
    """The law of one loss, on [0, infinity)."""

    def logpdf(self, x: Values) -> Floats:
        """Return the log-density at x or, for a discrete law, the log of the probability of x."""
        raise NotImplementedError

    def logsf(self, x: Values) -> Floats:
        """Return log P(X > x)."""
        raise NotImplementedError

    def isf(self, q: Values) -> Floats:
        """Return the smallest x with P(X > x) <= q."""
        raise NotImplementedError

    def sf(self, x: Values) -> Floats:
        return np.exp(self.logsf(x))

    def at_score(self, z: Values) -> Floats:
        """Return the quantile at the level Phi(z), where Phi is the standard normal distribution function."""
        return self.isf(special.ndtr(-z))

    def logsf_inclusive(self, x: Values) -> Floats:
        """Return log P(X >= x), which a threshold needs because a loss equal to it is recorded."""
        return self.logsf(np.nextafter(x, 0))

    def log_likelihood(self, sample: Sample) -> Floats:
        """Return the sum of the log-densities, keeping a last axis of length one."""
        return cast(Floats, self.logpdf(sample.amounts).sum(axis=-1, keepdims=True))

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        return np.asarray(self.isf(1 - rng.random(size)))

    @property
    def tail_index(self) -> Values:
        """The order from which moments are infinite. It is infinity if all moments are finite."""
        return np.inf

    @property
    def atoms(self) -> tuple[Floats, Floats]:
        """The positive amounts that have a probability of their own, and those probabilities."""
        return NONE, NONE

    @property
    def breaks(self) -> Floats:
        """The amounts at which the survival function is not smooth."""
        return self.atoms[0]

    @cached_property
    def mean(self) -> Values:
        return self.moment(1)

    def knots(self, top: float) -> Floats:
        """Return the edges of panels from 0 to `top`, on each of which the survival function is nearly a polynomial."""
        quantiles = np.atleast_2d(self.isf(special.ndtr(_KNOT_SCORES)))
        if len(quantiles) > 3:
            quantiles = np.quantile(quantiles, [0.02, 0.5, 0.98], axis=0)
        return quadrature.panels(np.concatenate([quantiles.ravel(), self.breaks]), top)

    def limited_mean(self, x: Values) -> Floats:
        """Return E[min(X, x)], the integral of the survival function up to x. It is finite even if the mean is not."""
        x = np.asarray(x, dtype=float)
        return quadrature.running_integral(self.sf, self.knots(float(x.max())), x)

    def layer_mean(self, low: float, high: float) -> Values:
        """Return E[min(max(X - low, 0), high - low)], the mean of the layer between them. `high` may be infinite."""
        return (self.mean if high == np.inf else self.limited_mean(high)) - self.limited_mean(low)

    def moment(self, order: int) -> Values:
        """Return E[X^order], by quadrature to a survival of 1e-100 and a power tail beyond."""
        index = self.tail_index
        if np.all(index <= order):
            return np.inf + 0 * index
        top = min(float(np.nanmax(self.isf(1e-100))), 1e300 ** (1 / order))

        def integrand(x: Values) -> Values:
            return cast(Values, order * np.exp((order - 1) * np.log(x) + self.logsf(x)))

        beyond = integrand(top) * top / np.subtract(index, order)
        return np.where(index > order, quadrature.running_integral(integrand, self.knots(top), top) + beyond, np.inf)


class Family(Parametric, Severity):
    """A severity that a config can name and that can be fitted."""

    TAIL: ClassVar[Mapping[str, int]] = {}  # parameters that can make the mean infinite: +1 by growing, -1 by falling
    LIMIT: ClassVar[str | None] = None  # the family that this one tends to above a threshold as its scale vanishes
    NESTS: ClassVar[tuple[str, ...]] = ()  # the families that are special cases of this one
    DISCRETE: ClassVar[bool] = False
    SEARCH: ClassVar[Mapping[str, tuple[float, float]]] = {}  # narrower ranges, outside which no estimate makes sense
    COST: ClassVar[float] = 1.0  # of the likelihood of one loss, relative to the others

    def caveat(self) -> Notice | None:
        """Return a warning that a reader must have of these fitted values, or None."""
        return None

    @classmethod
    def implied(cls, threshold: float, as_tail: bool) -> dict[str, float]:
        """Return the values of the parameters that are not fitted when left out.

        For a tail, `threshold` is the splice point.
        """
        return {}

    @classmethod
    def starts(cls, sample: Sample, given: Mapping[str, float]) -> list[dict[str, float]]:
        """Return heuristic estimates for a fit to search from, the most promising first."""
        raise NotImplementedError


def invert(law: Severity, q: Values, low: Values, high: Values) -> Floats:
    """Return the inverse survival function, sought in log x between bounds that hold it. It is exact at atoms."""
    target, places = np.log(q), np.sort(law.atoms[0])
    high = np.minimum(high, 1e300)
    low = np.maximum(low, high * 1e-200) * (1 - 1e-15)
    has_rows = np.ndim(law.logsf(1.0)) > 0
    target, low, high = np.broadcast_arrays(target, low, high + 0 * law.sf(1.0))
    if not has_rows and high.size <= _FEW_LEVELS:
        found = _by_sections(law, target, low, high)
    else:
        for place in places[:_MOST_ATOMS_TRIED]:  # which are slow to close in on
            is_here = (law.logsf(place) <= target) & (target < law.logsf_inclusive(place))
            low, high = np.where(is_here, place, low), np.where(is_here, place, high)
        by_row = (array if has_rows else array.reshape(-1, 1) for array in (target, low, high))
        found = _by_false_position(law, *by_row).reshape(high.shape)
    if len(places):
        nearest = places[np.minimum(np.searchsorted(places, found * (1 - 1e-12)), len(places) - 1)]
        found = np.where(np.abs(nearest - found) <= 1e-12 * found, nearest, found)
    return np.where(law.logsf(0.0) <= target, 0.0, found)


def _by_sections(law: Severity, target: Floats, low: Floats, high: Floats) -> Floats:
    for _ in range(16):
        inner = low * np.exp(np.multiply.outer(_SECTIONS, np.log(high / low)))
        under = np.reshape(law.logsf(inner.ravel()), inner.shape) > target
        low, high = np.where(under, inner, low).max(axis=0), np.where(under, high, inner).min(axis=0)
        if np.all(high - low <= 1e-14 * high):
            break
    return high


def _by_false_position(law: Severity, target: Floats, low: Floats, high: Floats) -> Floats:
    """Solve log P(X > x) = target by the Illinois rule, in a sixth of the steps that bisection takes.

    Rows drop out as they settle, and those that are slow to, at a jump, are bisected.

    The rule is from Dowell and Jarratt (1971), "A modified regula falsi method for computing the root of an equation",
    BIT 11.
    """
    kept, last, kept_miss, last_miss = np.log(low), np.log(high), law.logsf(low) - target, law.logsf(high) - target
    # Rounding can leave the root a hair outside the bounds, and it is then at the nearer one.
    kept, last = np.where(last_miss > 0, last, kept), np.where(kept_miss <= 0, kept, last)
    found, rows, has_rows = np.empty(last.shape), np.arange(len(last)), np.ndim(law.logsf(1.0)) > 0
    for step in range(_FALSE_POSITIONS + 64):
        share = last_miss / (last_miss - kept_miss)
        share = np.where((share >= 0) & (share <= 1) & np.isfinite(kept_miss) & (step < _FALSE_POSITIONS), share, 0.5)
        is_settled = (np.abs(last_miss) < _LOG_SURVIVAL_ERROR * np.minimum(-target, 1)) | ~(
            np.abs(last - kept) > _LOG_AMOUNT_ERROR
        )
        found[rows], is_open = last, ~is_settled.all(axis=1)
        if not is_open.any():
            break
        point = np.where(is_settled, last, last + share * (kept - last))
        if is_open.mean() < 0.5:
            law, rows = take_rows(law, np.flatnonzero(is_open)) if has_rows else law, rows[is_open]
            arrays = target, point, kept, last, kept_miss, last_miss
            target, point, kept, last, kept_miss, last_miss = (array[is_open] for array in arrays)
        miss = law.logsf(np.exp(point)) - target
        has_crossed = (miss > 0) != (last_miss > 0)
        kept, kept_miss = np.where(has_crossed, last, kept), np.where(has_crossed, last_miss, kept_miss / 2)
        last, last_miss = point, miss
    return np.exp(found)


def log_one_minus_exp(t: Values) -> Floats:
    """Return log(1 - exp(t)) for t <= 0, with full precision at both ends."""
    t = np.minimum(t, 0)
    return np.where(t > -0.7, np.log(-np.expm1(t)), np.log1p(-np.exp(t)))


def softplus(t: Values) -> Floats:
    """Return log(1 + exp(t)), several times faster than `np.logaddexp` does."""
    return np.maximum(t, 0) + np.log1p(np.exp(-np.abs(t)))
