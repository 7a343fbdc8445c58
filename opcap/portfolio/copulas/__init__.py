"""Copulas, one family to a class, and their table."""

from opcap.portfolio.copulas.archimedean import Clayton, Gumbel
from opcap.portfolio.copulas.base import Copula
from opcap.portfolio.copulas.elliptical import Gaussian, StudentT

_ALL: tuple[type[Copula], ...] = (Gaussian, StudentT, Clayton, Gumbel)
COPULAS = {family.NAME: family for family in _ALL}
