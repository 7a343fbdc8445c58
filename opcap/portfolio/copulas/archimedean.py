"""What the Archimedean copulas share. C(u) = psi(sum psi^-1(u_j)), where psi is the Laplace transform of a frailty V.

They are drawn through it: U_j = psi(E_j / V), with each E_j exponential. Given that one coordinate has E / V = s, the
density of V is in proportion to v exp(-s v) f(v), which is how a coordinate is forced. Everything is in logarithms, as
V spans hundreds of orders of magnitude when the dependence is strong.
"""

from dataclasses import dataclass

import numpy as np

from opcap import special
from opcap.arrays import Floats, Values
from opcap.portfolio.copulas.base import Copula, Forced
from opcap.roots import root_between

RANK_CORRELATIONS = 1e-6, 0.99  # the least and the most that a theta is found for
MOST_THETA = 500  # e^theta must not overflow
_SPEARMAN_NODES = 96  # of the quadrature over each coordinate


@dataclass(frozen=True, eq=False)
class Archimedean(Copula):
    """The latent value is the logit of U."""

    theta: float

    PARAMETER = "theta"

    def _minus_log_u(self, log_s: Floats) -> Floats:
        """-log psi(s)."""
        raise NotImplementedError

    def _log_s(self, minus_log_u: Floats) -> Floats:
        """The inverse of that."""
        raise NotImplementedError

    def _log_frailty(self, rng: np.random.Generator, draws: int) -> Floats:
        raise NotImplementedError

    def _log_frailty_given(self, rng: np.random.Generator, log_s: Floats) -> Floats:
        """Given that one coordinate has E / V = s."""
        raise NotImplementedError

    @classmethod
    def from_spearman(cls, rho: Values, **others: float) -> Values:
        """Inverts rho = 12 times the integral of the copula, less 3."""
        nodes, weights = np.polynomial.legendre.leggauss(_SPEARMAN_NODES)

        def surplus(tau: float) -> float:
            copula = cls(float(cls.from_kendall(tau)))
            log_s = copula._log_s(-np.log((nodes + 1) / 2))
            values = np.exp(-copula._minus_log_u(np.logaddexp.outer(log_s, log_s)))
            return float(3 * weights @ values @ weights - 3 - rho)

        least, most = RANK_CORRELATIONS
        return cls.from_kendall(root_between(surplus, least / 10, most))

    def _latent(self, tail: Values) -> Floats:
        return -special.logit(tail)

    def _log_tail(self, latent: Values) -> Values:
        return special.log_expit(-latent)

    def _draw(self, rng: np.random.Generator, size: int, draws: int, forced: Forced) -> Floats:
        log_e = np.log(rng.standard_exponential((size, draws)))
        log_frailty = self._log_frailty(rng, draws)
        log_frailty[forced.draws] = self._log_frailty_given(rng, self._log_s(-np.log1p(-forced.tails)))
        return np.asarray(-np.log(np.expm1(self._minus_log_u(log_e - log_frailty))))


def log_gamma_draws(rng: np.random.Generator, shape: float, draws: int) -> Floats:
    """Logs of gamma variables, which themselves would underflow for a small shape."""
    return np.asarray(np.log(rng.standard_gamma(shape + 1, draws)) - rng.standard_exponential(draws) / shape)
