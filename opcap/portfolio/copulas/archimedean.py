"""The Clayton and Gumbel copulas, drawn through their frailty V: U = psi(E / V), with E exponential.

Gumbel's ties large values together, and Clayton's small ones. Everything is in logarithms, as V spans hundreds of
orders of magnitude when the dependence is strong.
"""

from dataclasses import dataclass

import numpy as np

from opcap import special
from opcap.arrays import Floats, Values
from opcap.distributions.severity import softplus
from opcap.portfolio.copulas.base import Copula, Forced


@dataclass(frozen=True, eq=False)
class _Archimedean(Copula):
    theta: float

    PARAMETER = "theta"

    def _minus_log_u(self, log_s: Values) -> Values:
        """-log psi(s)."""
        raise NotImplementedError

    def _log_s(self, minus_log_u: Values) -> Values:
        raise NotImplementedError

    def _log_frailty(self, rng: np.random.Generator, draws: int, log_s: Floats | None = None) -> Floats:
        """Plainly, or given that one coordinate has E / V = s."""
        raise NotImplementedError

    @classmethod
    def from_spearman(cls, rho: Values, **others: float) -> Values:
        """Inverts rho = 12 times the integral of the copula, less 3."""
        nodes, weights = np.polynomial.legendre.leggauss(96)
        low, high = 0.0, 1.0  # Kendall's tau
        for _ in range(40):
            copula = cls(float(cls.from_kendall((low + high) / 2)))
            log_s = copula._log_s(-np.log((nodes + 1) / 2))
            spearman = 3 * weights @ np.exp(-copula._minus_log_u(np.logaddexp.outer(log_s, log_s))) @ weights - 3
            low, high = ((low + high) / 2, high) if spearman < rho else (low, (low + high) / 2)
        return cls.from_kendall(high)

    def _latent(self, tail: Values) -> Values:
        return -special.logit(tail)

    def _log_tail(self, latent: Values) -> Values:
        return special.log_expit(-latent)

    def _draw(self, rng: np.random.Generator, size: int, draws: int, forced: Forced) -> Floats:
        log_e = np.log(rng.standard_exponential((size, draws)))
        log_frailty = self._log_frailty(rng, draws)
        log_frailty[forced.draws] = self._log_frailty(rng, len(forced.draws), self._log_s(-np.log1p(-forced.tails)))
        return np.asarray(-np.log(np.expm1(self._minus_log_u(log_e - log_frailty))))


def _log_gamma(rng: np.random.Generator, shape: float, draws: int) -> Floats:
    """The log of a gamma variable, which itself would underflow for a small shape."""
    return np.asarray(np.log(rng.standard_gamma(shape + 1, draws)) - rng.standard_exponential(draws) / shape)


class Clayton(_Archimedean):
    NAME = "clayton"
    LEAST = 1e-6

    @classmethod
    def from_kendall(cls, tau: Values) -> Values:
        return np.divide(2 * tau, 1 - tau)

    def _minus_log_u(self, log_s: Values) -> Values:
        return softplus(log_s) / self.theta

    def _log_s(self, minus_log_u: Values) -> Values:
        return self.theta * minus_log_u + np.log(-np.expm1(-self.theta * minus_log_u))

    def _log_frailty(self, rng: np.random.Generator, draws: int, log_s: Floats | None = None) -> Floats:
        if log_s is None:
            return _log_gamma(rng, 1 / self.theta, draws)
        return np.asarray(_log_gamma(rng, 1 / self.theta + 1, draws) - softplus(log_s))


class Gumbel(_Archimedean):
    NAME = "gumbel"
    LEAST = 1.0

    @classmethod
    def from_kendall(cls, tau: Values) -> Values:
        return np.divide(1, 1 - tau)

    def _minus_log_u(self, log_s: Values) -> Values:
        return np.exp(log_s / self.theta)

    def _log_s(self, minus_log_u: Values) -> Values:
        return self.theta * np.log(minus_log_u)

    def _log_frailty(self, rng: np.random.Generator, draws: int, log_s: Floats | None = None) -> Floats:
        a = 1 / self.theta
        if a == 1:
            return np.zeros(draws)
        if log_s is None:  # Kanter's representation of the positive stable law
            angle = np.pi * (1 - rng.random(draws))
            ratio = np.log(np.sin((1 - a) * angle) / rng.standard_exponential(draws))
            return np.asarray(np.log(np.sin(a * angle)) - np.log(np.sin(angle)) / a + (1 - a) / a * ratio)
        # The density v exp(-s v) f(v) is that of a tilted stable variable plus a gamma. The tilt is by rejection,
        # which accepts with probability U.
        tilted, waiting = np.empty(draws), np.arange(draws)
        while len(waiting):
            tilted[waiting] = self._log_frailty(rng, len(waiting))
            waiting = waiting[tilted[waiting] + log_s[waiting] > np.log(rng.standard_exponential(len(waiting)))]
        return np.logaddexp(tilted, _log_gamma(rng, 1 - a, draws) - log_s)
