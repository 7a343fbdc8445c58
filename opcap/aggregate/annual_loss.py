"""The distribution of an annual loss Z. Capital, levels, appetite, reverse stress and the charts all ask this type."""

from abc import ABC, abstractmethod
from typing import NoReturn

import numpy as np

from opcap.aggregate.estimate import Estimate
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats

FURTHEST = 400  # times rarer than the level: as far as the tables of annual losses reach
MILDEST_TAIL, RAREST_TAIL = 1 - 1e-6, 1e-7  # between which `rough_sf` looks
_ROUGH_TAILS = np.geomspace(MILDEST_TAIL, RAREST_TAIL, 600)


class AnnualLoss(ABC):
    """The distribution of an annual loss, which gives each figure with its error and the kind of that error.

    A mean or an ES that does not exist is infinite.

    A `tail` is 1 - level. With none, an answer is the one that is reported at the loss's own level, by its `method`.
    """

    def __init__(self, tail: float, mean: Estimate, method: str, rarest: float, years: int = 0) -> None:
        self.tail, self.mean, self.method = tail, mean, method
        self.rarest = rarest  # the smallest tail for which `quantiles` can be trusted
        self.years = years  # simulated

    @abstractmethod
    def var(self, tail: float | None = None, tolerance: float | None = None) -> Estimate:
        """Return the least x with P(Z > x) <= tail. A grid meets the relative `tolerance`; a sample is as it is."""

    @abstractmethod
    def es(self, tail: float | None = None) -> Estimate:
        """Return VaR + E[max(Z - VaR, 0)] / tail."""

    @abstractmethod
    def sf(self, amount: float) -> Estimate:
        """Return P(Z > amount). A year that comes to the amount exactly does not count."""

    @abstractmethod
    def quantiles(self, tails: Floats) -> Floats:
        """Return many VaRs quickly, to about a thousandth and with no stated error."""

    @property
    def notices(self) -> tuple[Notice, ...]:
        """The warnings about the figures at its own level."""
        return ()

    def rough_sf(self, amount: float) -> float:
        """Return P(Z > amount) by inverting `quantiles`, which is good enough to aim a simulation or a search."""
        rising = np.maximum.accumulate(self.quantiles(_ROUGH_TAILS))
        return float(np.exp(np.interp(amount, rising, np.log(_ROUGH_TAILS))))


class Restated(AnnualLoss):
    """A loss whose figures at the level come by a method of their own. The rest of its curve is that of `curve`.

    Whatever else is not given is that of `stated`, or without one that of the curve.
    """

    def __init__(
        self,
        curve: AnnualLoss,
        stated: AnnualLoss | None = None,
        var: Estimate | None = None,
        es: Estimate | None = None,
        method: str = "",
        notices: tuple[Notice, ...] | None = None,
        mean: Estimate | None = None,
    ) -> None:
        stated = stated or curve
        super().__init__(stated.tail, mean or stated.mean, method or stated.method, curve.rarest, curve.years)
        self._curve, self._stated, self._var, self._es, self._notices = curve, stated, var, es, notices

    def var(self, tail: float | None = None, tolerance: float | None = None) -> Estimate:
        return self._curve.var(tail, tolerance) if tail else self._var or self._stated.var()

    def es(self, tail: float | None = None) -> Estimate:
        return self._curve.es(tail) if tail else self._es or self._stated.es()

    def sf(self, amount: float) -> Estimate:
        return self._curve.sf(amount)

    def quantiles(self, tails: Floats) -> Floats:
        return self._curve.quantiles(tails)

    @property
    def notices(self) -> tuple[Notice, ...]:
        return self._stated.notices if self._notices is None else self._notices


def missed_tolerance(method: str, error: float, var: float, wanted: float, cure: str) -> Notice:
    """Return the warning that a method stopped before its relative error was down to `wanted`."""
    reached = f"{error / var:.3g}" if var > 0 else f"an amount of {error:.3g}"
    return Notice("tolerance_not_met", f"{method} stopped at a relative error of {reached}, not {wanted:.2g}. {cure}")


def refuse_out_of_range() -> NoReturn:
    raise CalculationError("The annual loss is beyond the range of floating point. Check the severity's parameters.")
