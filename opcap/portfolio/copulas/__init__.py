"""Copulas, and their table."""

from opcap.portfolio.copulas.base import Copula
from opcap.portfolio.copulas.clayton import Clayton
from opcap.portfolio.copulas.elliptical import Gaussian, StudentT
from opcap.portfolio.copulas.frank import Frank
from opcap.portfolio.copulas.gumbel import Gumbel

_ALL: tuple[type[Copula], ...] = (Gaussian, StudentT, Clayton, Gumbel, Frank)
COPULAS = {family.NAME: family for family in _ALL}
