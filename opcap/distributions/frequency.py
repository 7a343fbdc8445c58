"""The laws of the number of losses in a year: Panjer's (a, b, 0) class, and its zero-modified (a, b, 1) form.

As with severities, parameters may be arrays that broadcast.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from opcap import special
from opcap.arrays import Floats, Ints, Values
from opcap.distributions.domains import NON_NEGATIVE, POSITIVE, SHARE, WHOLE, Parametric
from opcap.distributions.rows import take_rows

_GUIDE = 4096  # slices of probability, most of which hold one count alone
_WIDEST_TABLE = 1e8  # a variance, at which a table has about 170,000 counts
_WORTH_A_TABLE = 100  # levels


class Frequency:
    """The law of a count N."""

    def logpmf(self, k: Values | Ints) -> Floats:
        raise NotImplementedError

    def sf(self, k: Values | Ints) -> Floats:
        """P(N > k)."""
        raise NotImplementedError

    def pgf_less_one(self, u: Values) -> Values:
        """E[(1 + u)^N] - 1. Both ones are left out because u is tiny when the rate is huge."""
        raise NotImplementedError

    def factorial_moment(self, order: int) -> Values:
        """E[N (N - 1) ... (N - order + 1)]."""
        raise NotImplementedError

    def thinned(self, share: Values, length: Values = 1.0) -> "Frequency":
        """The count when each loss is kept with probability `share`, over `length` years. A share may exceed 1."""
        raise NotImplementedError

    def with_rate_times(self, factor: float) -> "Frequency":
        """As if the config had a `rate`, or a binomial's `probability`, that many times as large."""
        return self.thinned(factor)

    def sample(self, rng: np.random.Generator, size: int) -> Ints:
        raise NotImplementedError

    @property
    def is_proper(self) -> bool:
        """False when scaling up has pushed a probability past 1."""
        return True

    @cached_property
    def mean(self) -> Values:
        return self.factorial_moment(1)

    @cached_property
    def variance(self) -> Values:
        return self.factorial_moment(2) + self.mean - self.mean**2

    def isf(self, q: Values) -> Ints:
        """The smallest k with P(N > k) <= q: from a table for one law, and by bisection for many or a wide one."""
        q = np.asarray(q)
        if not np.ndim(self.mean) and self.variance < _WIDEST_TABLE and q.size > _WORTH_A_TABLE:
            first, survival, guide = self._table
            counts = guide[(q * _GUIDE).astype(np.intp)]
            unsure = counts < 0
            counts[unsure] = first + np.searchsorted(survival, -q[unsure])
            return np.asarray(counts)
        if np.ndim(self.mean) == 2 and np.shape(q) == np.shape(self.mean):
            # A law for each level. A skewed normal guess is mostly right, and only the rest need a search.
            z = -special.ndtri(q)
            skew = (2 * self.variance / np.maximum(self.mean, 1e-300) - 1) * (z * z - 1) / 6
            guess = np.fmax(np.rint(self.mean + np.sqrt(self.variance) * z + skew), 0)
            wrong = np.flatnonzero((self.sf(guess) > q) | ((guess > 0) & (self.sf(np.maximum(guess - 1, 0)) <= q)))
            guess[wrong] = take_rows(self, wrong).bisect(q[wrong])
            return np.asarray(guess.astype(np.int64))
        return self.bisect(q)

    def bisect(self, q: Values) -> Ints:
        """As `isf`, for any levels however far out."""
        high = np.ceil(self.mean + 4 * np.sqrt(self.variance) + 0 * q)
        low = np.full_like(high, -1)
        while np.any(short := self.sf(high) > q):
            low, high = np.where(short, high, low), np.where(short, 2 * high + 1, high)
        while np.any(high - low > 1):
            middle = np.ceil((low + high) / 2)
            short = self.sf(middle) > q
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.asarray(high).astype(np.int64)

    @cached_property
    def _table(self) -> tuple[int, Floats, Ints]:
        """The first count, minus the survival from there, and the answer for each slice of levels that has only one."""
        first, last = self.isf(np.array([1 - 1e-15, 1e-18]))
        survival = -self.sf(np.arange(first, last))
        ends = first + np.searchsorted(survival, -np.arange(_GUIDE + 2) / _GUIDE)
        return int(first), survival, np.where(ends[1:] == ends[:-1], ends[1:], -1)


class CountFamily(Parametric, Frequency):
    """A member of the (a, b, 0) class, in which P(N = n) = (a + b / n) P(N = n - 1)."""

    LEVEL: ClassVar[str]  # the parameter that the mean is proportional to

    def log_pgf(self, u: Values) -> Values:
        """log E[(1 + u)^N]."""
        raise NotImplementedError

    def pgf_less_one(self, u: Values) -> Values:
        return special.expm1(self.log_pgf(u))

    def thinned(self, share: Values, length: Values = 1.0) -> "CountFamily":
        raise NotImplementedError

    def panjer(self, zero_loss: float) -> tuple[float, float]:
        """a and b, each divided by 1 - a f0, where f0 is the probability that a loss is zero."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Poisson(CountFamily):
    rate: Values

    NAME = "poisson"
    DOMAINS: ClassVar = {"rate": NON_NEGATIVE}
    LEVEL = "rate"

    def logpmf(self, k: Values | Ints) -> Floats:
        return special.xlogy(k, self.rate) - self.rate - special.gammaln(k + 1)

    def sf(self, k: Values | Ints) -> Floats:
        return special.gammainc(k + 1, self.rate)

    def log_pgf(self, u: Values) -> Values:
        return self.rate * u

    def factorial_moment(self, order: int) -> Values:
        return self.rate**order

    @cached_property
    def variance(self) -> Values:
        return self.rate

    def thinned(self, share: Values, length: Values = 1.0) -> "Poisson":
        return Poisson(self.rate * share * length)

    def panjer(self, zero_loss: float) -> tuple[float, float]:
        return 0.0, float(self.rate)

    def sample(self, rng: np.random.Generator, size: int) -> Ints:
        return rng.poisson(self.rate, size)


@dataclass(frozen=True, eq=False)
class NegativeBinomial(CountFamily):
    """The variance is rate + rate^2 / size. A part year has that part of both, so that two halves make a year."""

    rate: Values
    size: Values

    NAME = "negative_binomial"
    DOMAINS: ClassVar = {"rate": NON_NEGATIVE, "size": POSITIVE}
    LEVEL = "rate"

    def logpmf(self, k: Values | Ints) -> Floats:
        odds = self.rate / self.size
        ways = -special.betaln(self.size, k + 1) - np.log(self.size + k)
        return ways + special.xlogy(k, odds) - (self.size + k) * np.log1p(odds)

    def sf(self, k: Values | Ints) -> Floats:
        return special.betainc(k + 1, self.size, self.rate / (self.rate + self.size))

    def log_pgf(self, u: Values) -> Values:
        return -self.size * special.log1p(-self.rate / self.size * u)

    def factorial_moment(self, order: int) -> Values:
        return (self.rate / self.size) ** order * special.poch(self.size, order)

    def thinned(self, share: Values, length: Values = 1.0) -> "NegativeBinomial":
        return NegativeBinomial(self.rate * share * length, self.size * length)

    def panjer(self, zero_loss: float) -> tuple[float, float]:
        a = self.rate / (self.size + self.rate * (1 - zero_loss))
        return float(a), float((self.size - 1) * a)

    def sample(self, rng: np.random.Generator, size: int) -> Ints:
        return rng.poisson(rng.gamma(self.size, self.rate / self.size, size))


@dataclass(frozen=True, eq=False)
class Binomial(CountFamily):
    trials: Values
    probability: Values

    NAME = "binomial"
    DOMAINS: ClassVar = {"trials": WHOLE, "probability": SHARE}
    LEVEL = "probability"

    def logpmf(self, k: Values | Ints) -> Floats:
        n, p = self.trials, self.probability
        ways = -special.betaln(n - k + 1, k + 1) - np.log(n + 1)
        return np.where((k <= n) & (p <= 1), ways + special.xlogy(k, p) + special.xlog1py(n - k, -p), -np.inf)

    def sf(self, k: Values | Ints) -> Floats:
        return np.where(k < self.trials, special.betainc(k + 1, np.maximum(self.trials - k, 1), self.probability), 0.0)

    def log_pgf(self, u: Values) -> Values:
        return self.trials * special.log1p(np.minimum(self.probability, 1 - 1e-16) * u)

    def factorial_moment(self, order: int) -> Values:
        return self.probability**order * special.binom(self.trials, order) * special.gamma(order + 1)

    def thinned(self, share: Values, length: Values = 1.0) -> "Binomial":
        return Binomial(self.trials, self.probability * share * length)

    @property
    def is_proper(self) -> bool:
        return bool(np.all(self.probability <= 1))

    def panjer(self, zero_loss: float) -> tuple[float, float]:
        a = -self.probability / max(1 - self.probability * (1 - zero_loss), 1e-16)
        return float(a), float(-(self.trials + 1) * a)

    def sample(self, rng: np.random.Generator, size: int) -> Ints:
        return rng.binomial(int(self.trials), self.probability, size)


@dataclass(frozen=True, eq=False)
class ZeroModified(Frequency):
    """The base law with the probability of every positive count multiplied by `weight`; zero takes the rest."""

    base: CountFamily
    weight: Values

    @classmethod
    def of(cls, base: CountFamily, zero: Values) -> "ZeroModified":
        return cls(base, np.divide(zero - 1, base.pgf_less_one(-1.0)))

    def logpmf(self, k: Values | Ints) -> Floats:
        none = np.log1p(np.maximum(self.pgf_less_one(-1.0), -1))
        return np.where(k == 0, none, np.log(self.weight) + self.base.logpmf(k))

    def sf(self, k: Values | Ints) -> Floats:
        return self.weight * self.base.sf(k)

    def pgf_less_one(self, u: Values) -> Values:
        return self.weight * self.base.pgf_less_one(u)

    def factorial_moment(self, order: int) -> Values:
        return self.weight * self.base.factorial_moment(order)

    def thinned(self, share: Values, length: Values = 1.0) -> "ZeroModified":
        return replace(self, base=self.base.thinned(share, length))

    def with_rate_times(self, factor: float) -> Frequency:
        """The chance of a year with no loss is a parameter of its own, and stays as it is."""
        base = self.base.thinned(factor)
        return ZeroModified.of(base, 1 + self.pgf_less_one(-1.0)) if factor else base

    @property
    def is_proper(self) -> bool:
        return self.base.is_proper and bool(np.all(self.sf(0) <= 1 + 1e-12))

    def sample(self, rng: np.random.Generator, size: int) -> Ints:
        return self.isf(1 - rng.random(size))


FREQUENCIES: dict[str, type[CountFamily]] = {family.NAME: family for family in (Poisson, NegativeBinomial, Binomial)}
