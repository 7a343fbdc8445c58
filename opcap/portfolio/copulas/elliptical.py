"""The Gaussian and t copulas. `correlation` is one number for all pairs, or a matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from opcap import special
from opcap.arrays import Floats, Values
from opcap.portfolio.copulas.base import Copula, Forced


@dataclass(frozen=True, eq=False)
class Gaussian(Copula):
    correlation: Values

    NAME = "gaussian"
    PARAMETER = "correlation"

    @classmethod
    def from_kendall(cls, tau: Values) -> Values:
        return np.sin(np.pi / 2 * tau)

    @classmethod
    def from_spearman(cls, rho: Values, **others: float) -> Values:
        return np.where(np.abs(rho) == 1, rho, 2 * np.sin(np.pi / 6 * rho))

    def restricted(self, coordinates: Sequence[int]) -> Self:
        if not isinstance(self.correlation, np.ndarray) or list(coordinates) == list(range(len(self.correlation))):
            return self
        smaller = replace(self, correlation=self.correlation[np.ix_(coordinates, coordinates)])
        smaller.__dict__.update(latents=self.latents, _log_tails=self._log_tails)  # the same tables serve
        return smaller

    def _latent(self, tail: Values) -> Floats:
        return -special.ndtri(tail)

    def _log_tail(self, latent: Values) -> Values:
        return special.log_ndtr(-latent)

    @cached_property
    def _root(self) -> Floats:
        """The symmetric square root: it exists for singular matrices, and moves little when the matrix does."""
        eigenvalues, eigenvectors = np.linalg.eigh(self.correlation)
        return np.asarray((eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T)

    def _normals(self, rng: np.random.Generator, size: int, draws: int, forced: Forced, at: Floats) -> Floats:
        """Given the forced coordinate's value `at`, each other one moves by its correlation times that one's move."""
        x, rho = rng.standard_normal((size, draws)), self.correlation
        moves = np.zeros(draws)
        if isinstance(rho, np.ndarray):
            x = self._root @ x
            moves[forced.draws] = at - x[forced.coordinates, forced.draws]
            source = np.zeros(draws, dtype=np.intp)
            source[forced.draws] = forced.coordinates
            if len(at):
                x += rho.take(source, axis=1) * moves
            return x
        # With one correlation for all, the square root is a multiple of the identity plus one of the average.
        separate = np.sqrt(1 - rho)
        common = (np.sqrt(max(1 + (size - 1) * rho, 0)) - separate) * x.mean(axis=0)
        moves[forced.draws] = at - separate * x[forced.coordinates, forced.draws] - common[forced.draws]
        x *= separate
        x += common + rho * moves
        return x

    def _draw(self, rng: np.random.Generator, size: int, draws: int, forced: Forced) -> Floats:
        return self._normals(rng, size, draws, forced, self._latent(forced.tails))


@dataclass(frozen=True, eq=False)
class StudentT(Gaussian):
    """The latent value is the inverse hyperbolic sine of the t variable, which tames its range."""

    df: float

    NAME = "t"
    OTHERS = ("df",)

    @classmethod
    def from_spearman(cls, rho: Values, **others: float) -> Values:
        """Inverts rho = 6 / pi E[arcsin(r W / sqrt((W + W')(W + W'')))], with three independent mixing variables."""
        nodes, weights = np.polynomial.legendre.leggauss(24)
        w = 1 / special.gammaincinv(others["df"] / 2, (nodes + 1) / 2)
        shares = np.sqrt(w[:, None] / (w[:, None] + w))
        products = shares[:, :, None] * shares[:, None, :]
        masses = np.einsum("i,j,k->ijk", weights, weights, weights) / 8
        correlations = np.sin(np.linspace(0, np.pi / 2, 101))
        spearman = np.array([np.sum(masses * np.arcsin(r * products)) for r in correlations])
        return np.sign(rho) * np.interp(np.abs(rho), spearman / spearman[-1], correlations)

    def _latent(self, tail: Values) -> Floats:
        return np.arcsinh(-special.stdtrit(self.df, tail))

    def _log_tail(self, latent: Values) -> Values:
        return np.log(special.stdtr(self.df, -np.sinh(latent)))

    def _draw(self, rng: np.random.Generator, size: int, draws: int, forced: Forced) -> Floats:
        """Given one coordinate's t, the chi-square has one more degree of freedom, and is divided by 1 + t^2 / df."""
        t = np.sinh(self.latent(self.position(forced.tails)))
        squares = rng.chisquare(self.df, draws)
        squares[forced.draws] = (squares[forced.draws] + rng.standard_normal(len(t)) ** 2) / (1 + t * t / self.df)
        spread = np.sqrt(np.maximum(squares, 1e-300) / self.df)
        x = self._normals(rng, size, draws, forced, t * spread[forced.draws])
        x *= 1 / spread
        return np.arcsinh(x, out=x)


INDEPENDENT, COMONOTONE = Gaussian(0.0), Gaussian(1.0)
