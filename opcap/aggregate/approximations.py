"""Closed-form approximations to one cell's annual loss. None has a known error, and each says so.

Shevchenko, "Implementing Loss Distribution Approach for Operational Risk", section 5.3.
"""

import math

from opcap.aggregate.annual_loss import AnnualLoss, Restated
from opcap.aggregate.compound import Compound
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.aggregate.request import Request
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice
from opcap.numeric import special


def single_loss(exact: OnGrid) -> AnnualLoss:
    """Return the single-loss approximation, whose VaR is the severity's quantile at the tail (1 - level) / E[N].

    Böcker and Klüppelberg (2005), "Operational VaR: a closed-form approximation", Risk.
    """
    var, es = _largest_loss(exact.part, exact.request)
    return _approximate(exact, var, es, "sla", "The single-loss approximation")


def single_loss_corrected(exact: OnGrid) -> AnnualLoss:
    """Return the single-loss approximation plus the mean of the year's other losses, max(E[N] - 1, 0) E[X].

    Böcker and Sprittulla (2006), "Operational VaR: meaningful means", Risk.
    """
    var, es = _largest_loss(exact.part, exact.request)
    others = max(exact.part.count - 1, 0) * _moment(exact.part, 1, "sla_corrected")
    return _approximate(exact, var + others, es + others, "sla_corrected", "The corrected single-loss approximation")


def normal(exact: OnGrid) -> AnnualLoss:
    """Return the VaR and ES of a normal law with the annual loss's mean and variance."""
    part, request = exact.part, exact.request
    z, spread = float(special.ndtri(request.level)), math.sqrt(_variance(part, "normal"))
    es = part.mean + spread * math.exp(-z * z / 2) / math.sqrt(2 * math.pi) / request.tail
    return _approximate(exact, part.mean + z * spread, es, "normal", "The normal approximation")


def translated_gamma(exact: OnGrid) -> AnnualLoss:
    """Return the VaR and ES of a shifted gamma law with the annual loss's mean, variance and skewness."""
    part, request = exact.part, exact.request
    m1, m2, m3 = (_moment(part, order, "gamma") for order in (1, 2, 3))
    f1, f2, f3 = (float(part.frequency.factorial_moment(order)) for order in (1, 2, 3))
    variance = _variance(part, "gamma")
    third = f1 * m3 + 3 * (f2 - f1**2) * m1 * m2 + (f3 - 3 * f2 * f1 + 2 * f1**3) * m1**3
    if third <= 0:
        raise CalculationError("The method gamma needs an annual loss that is skewed to the right. Use --method fft.")
    scale = third / (2 * variance)
    shape = variance / scale**2
    y, shift = float(special.gammainccinv(shape, request.tail)), part.mean - shape * scale
    es = shift + scale * shape * float(special.gammaincc(shape + 1, y)) / request.tail
    return _approximate(exact, shift + scale * y, es, "gamma", "The translated gamma approximation")


def _largest_loss(part: Compound, request: Request) -> tuple[float, float]:
    var = part.single_loss(request.tail)
    return var, var + (part.mean - part.count * float(part.severity.limited_mean(var))) / request.tail


def _moment(part: Compound, order: int, method: str) -> float:
    moment = float(part.severity.moment(order))
    if not math.isfinite(moment):
        which = ("mean", "variance", "skewness")[order - 1]
        raise CalculationError(f"The method {method} needs a severity with a finite {which}. Use --method fft.")
    return moment


def _variance(part: Compound, method: str) -> float:
    mean, square = _moment(part, 1, method), _moment(part, 2, method)
    return max(part.count * square + (float(part.frequency.variance) - part.count) * mean**2, 0.0)


def _approximate(exact: OnGrid, var: float, es: float, method: str, name: str) -> AnnualLoss:
    message = f"{name} has no known error and can be far off. Use it for comparison, and --method fft for capital."
    stated_var, stated_es = Estimate.approximate(max(float(var), 0.0)), Estimate.approximate(float(es))
    return Restated(exact, var=stated_var, es=stated_es, method=method, notices=(Notice("approximation", message),))
