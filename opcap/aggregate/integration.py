"""One cell's annual loss by direct inversion of its characteristic function. It shares no grid with the FFT.

Along the line s = a + i w, the transform of the annual survival function is (1 - pgf(phi(s))) / s, where phi(s) - 1 =
-s times the integral of exp(-s x) P(X > x), taken by Gauss-Legendre quadrature. The inversion integral is summed by the
trapezoidal rule in w, whose only error is a copy of the survival function from one period further out, damped by exp(-a
period). A smooth filter ends the sum, and the number of terms doubles until the answer settles.

The damped trapezoidal rule is that of Abate and Whitt (1992), "The Fourier-series method for inverting transforms of
probability distributions", Queueing Systems.
"""

import math

import numpy as np

from opcap.aggregate.annual_loss import AnnualLoss, Restated
from opcap.aggregate.compound import Compound, rough_quantile
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.grid.lumpiness import lumpiness
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.aggregate.grid.refinement import settled_error
from opcap.distributions import quadrature
from opcap.messages.errors import CalculationError
from opcap.numeric.arrays import TINY, Floats, Spectrum
from opcap.numeric.roots import root_between

_DAMPING = 19.0  # a times the period
_ROUNDING = 2e-7
_MOST_TERMS = 2**14
_STRIDE = 64


def by_integration(exact: OnGrid) -> AnnualLoss:
    """Return the annual loss with its VaR and ES by inversion, or refuse if 16,384 terms miss the tolerance."""
    part, request, tail = exact.part, exact.request, exact.tail
    if part.chance_of_loss <= tail * (1 + 1e-12):
        return Restated(exact, method="integration")
    guess, spread = rough_quantile((part,), tail)
    lumps = lumpiness((part,), guess, math.inf, tail)
    period, terms, moves = 2 * guess, _STRIDE, 0
    while terms < min(period / max(spread, TINY), _MOST_TERMS / 4):
        terms *= 2
    answers: list[float] = []
    while terms <= _MOST_TERMS and moves < 100:
        if lumps.floor(period / _MOST_TERMS, period / 2) > request.tolerance * period:
            break
        series = _Series(part, period, terms)
        var = series.quantile(tail)
        if not 0.25 * period < var < math.inf:
            period, moves = (1.7 * period if var > period else 2 * var), moves + 1
            answers.clear()
            continue
        answers.append(var)
        if len(answers) >= 3:
            error = max(settled_error(answers), lumps.floor(period / terms, var)) + _ROUNDING * var
            if error <= request.tolerance * var:
                es = Estimate.bounded(var + max(part.mean - series.limited_mean(var), 0.0) / tail, error)
                return Restated(exact, var=Estimate.bounded(var, error), es=es, method="integration", notices=())
        terms *= 2
    raise CalculationError(
        f"Integration cannot reach a tolerance of {request.tolerance:g}: the annual loss has atoms or is too narrow "
        "for its characteristic function to die away. Use --method fft."
    )


class _Series:
    """The annual survival function over one period, as a filtered Fourier series."""

    def __init__(self, part: Compound, period: float, terms: int) -> None:
        self.period = period
        self.s = (_DAMPING + 2j * np.pi * np.arange(terms)) / period
        less_one = -self.s * _survival_transform(part, period, terms)
        self.weights = -part.frequency.pgf_less_one(less_one) / self.s * (2 / period)
        self.weights *= np.exp(-36 * (np.arange(terms) / terms) ** 8)
        self.weights[0] /= 2

    def survival(self, x: float) -> float:
        return float((self.weights @ np.exp(self.s * x)).real)

    def limited_mean(self, x: float) -> float:
        # Unlike the survival function, its integral does not fall, so the copy from the next period is taken off.
        return float((self.weights @ (np.exp(self.s * x) / self.s)).real) * (1 - math.exp(-_DAMPING))

    def quantile(self, tail: float) -> float:
        points = self.period * np.linspace(0.65, 0.05, 25)
        for index, x in enumerate(points):
            if self.survival(x) > tail:
                if index == 0:
                    return math.inf
                return root_between(lambda z: self.survival(z) - tail, x, points[index - 1], 1e-13 * x)
        return float(points[-1])


def _survival_transform(part: Compound, period: float, terms: int) -> Spectrum:
    """Return the integral over one period of exp(-s x) P(X > x) at each s, on panels of half the shortest wave.

    Panels of that very width make a discrete Fourier sum for each node of the rule. Those that the severity's knots
    divide are summed one by one.
    """
    even = np.linspace(0, period, 2 * terms + 1)
    edges = np.union1d(part.severity.knots(period), even)
    widths = np.diff(edges)[:, None]
    x = edges[:-1, None] + widths * quadrature.NODES
    mass = widths * quadrature.WEIGHTS * part.severity.sf(x) * np.exp(-_DAMPING * x / period)
    starts = np.searchsorted(edges, even)
    is_whole, of_divided = np.diff(starts) == 1, np.repeat(np.diff(starts) > 1, np.diff(starts))
    sums = np.fft.rfft(mass[starts[:-1]] * is_whole[:, None], axis=0)[:terms]
    of_whole = np.sum(sums * np.exp(-1j * np.pi * np.arange(terms)[:, None] * quadrature.NODES / terms), axis=1)
    return np.asarray(of_whole + _fourier_sum(x[of_divided].ravel() / period, mass[of_divided].ravel(), terms))


def _fourier_sum(places: Floats, mass: Floats, terms: int) -> Spectrum:
    """Return the sum of mass exp(-2 pi i k place), for each k under `terms`."""
    matters = mass > 1e-20 * mass.sum()
    angle, mass = -2j * np.pi * places[matters], mass[matters]
    # Term k = STRIDE p + q: the exponential splits into two small tables, and the sum becomes a matrix product.
    total = np.zeros((terms // _STRIDE, _STRIDE), dtype=complex)
    for start in range(0, len(angle), 4096):
        batch = slice(start, start + 4096)
        coarse = np.exp(np.arange(0, terms, _STRIDE)[:, None] * angle[batch]) * mass[batch]
        total += coarse @ np.exp(angle[batch, None] * np.arange(_STRIDE))
    return total.ravel()
