"""The dependence models, one to a file. Shevchenko, "Implementing Loss Distribution Approach for Operational Risk",
section 8."""

from opcap.portfolio.dependence.annual_loss import AnnualLossCopula, Sum
from opcap.portfolio.dependence.arrival_times import ArrivalTimes
from opcap.portfolio.dependence.base import Dependence
from opcap.portfolio.dependence.common_shock import CommonShock
from opcap.portfolio.dependence.counts import Counts, Independent
from opcap.portfolio.dependence.factor import Factor
from opcap.portfolio.dependence.kth_loss import KthLoss
from opcap.portfolio.dependence.levy import Levy
from opcap.portfolio.dependence.profiles import Profiles

_ALL: tuple[type[Dependence], ...] = (
    Sum,
    Independent,
    AnnualLossCopula,
    Counts,
    ArrivalTimes,
    KthLoss,
    Levy,
    CommonShock,
    Factor,
    Profiles,
)
MODELS = {model.NAME: model for model in _ALL}
