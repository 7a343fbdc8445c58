"""The severity families, one to a file, and their table."""

from opcap.distributions.families.champernowne import Champernowne
from opcap.distributions.families.constant import Constant
from opcap.distributions.families.g_and_h import GAndH
from opcap.distributions.families.gamma import Exponential, Gamma
from opcap.distributions.families.gb2 import GB2, Burr, LogLogistic
from opcap.distributions.families.lognormal import Lognormal
from opcap.distributions.families.pareto import GPD, Pareto
from opcap.distributions.families.pert import Pert
from opcap.distributions.families.weibull import Weibull
from opcap.distributions.severity import Family

_ALL: tuple[type[Family], ...] = (
    Lognormal,
    GPD,
    Pareto,
    Weibull,
    Gamma,
    Exponential,
    LogLogistic,
    Burr,
    GB2,
    GAndH,
    Champernowne,
    Pert,
    Constant,
)
SEVERITIES = {family.NAME: family for family in _ALL}
