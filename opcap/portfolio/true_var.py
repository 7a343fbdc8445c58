"""Where a true VaR may lie: the VaR of a cell, and of several together, under each joint draw of the bank's model.

An FFT for each of thousands of draws would be slow. So each has its single-loss approximation, and the middle draw of
each of some strata gets the FFT too. The ratio of the two is interpolated for the rest.

That interpolation is a heuristic. For the approximation see Böcker and Klüppelberg (2005), "Operational VaR: a
closed-form approximation", Risk 18.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.aggregate.draws.parameters import ParameterDraws
from opcap.aggregate.estimate import Z95, Estimate
from opcap.aggregate.grid.by_row import row_vars
from opcap.distributions.frequency import Frequency
from opcap.distributions.severity import Severity
from opcap.execution import limits
from opcap.fitting.single_loss import RoughVars, rough_vars
from opcap.fitting.uncertainty.source import Part, Plausible
from opcap.numeric import special
from opcap.numeric.arrays import TINY, Floats, Ints
from opcap.portfolio.cell import Cell

# The strata's edges, as levels. They are finest at the two ends, where a range is read.
_STRATA = special.ndtr(np.concatenate([[-np.inf], np.linspace(-2.9, 2.9, 47), [np.inf]]))
# An end that lies further over the estimate than this is set by how vague a vague prior is, and not by any evidence.
_UNBOUNDED = 1e6
_GROWTHS = 0.02, 10.0  # the least and the most: from a ceiling on the losses to a tail index of 0.1
_LOG_BRACKET, _BISECTIONS = 40.0, 20  # in which y is sought, to within 0.004%
_TIES = np.linspace(0, 1, 41)  # tried between independent cells and those whose VaRs add
_TIE_DOUBT, _FORMULA_DOUBT = 0.5, 0.05  # standard deviations: of the tie around 1/2, and of the log of `together`
# The least 95% error of an end of a range that comes from `together`. Against an FFT of independent cells under every
# draw, it was within this on light, heavy and mixed banks.
FORMULA_ERROR = 0.05


class Vars(NamedTuple):
    """A cell's VaR under each of some models, with what it takes to join it to other cells'."""

    var: Floats
    body: Floats  # the mean of the losses that are smaller than the one which makes a bad year
    excess: Floats  # of the VaR over that; for a cell so rare that its VaR is 0, its tail extrapolated back
    growth: Floats  # d log(excess) / d log(rate)
    most_of_tail: Floats  # such a cell's chance of any loss, over the tail probability; infinite for any other

    def take(self, rows: Ints) -> "Vars":
        return Vars._make(column[rows] for column in self)

    def times(self, factor: float | Floats) -> "Vars":
        return Vars(factor * self.var, factor * self.body, factor * self.excess, self.growth, self.most_of_tail)


@dataclass(frozen=True, eq=False)
class TrueVar:
    """The distribution of an unknown VaR, as equally likely amounts."""

    amounts: Floats
    estimate: float
    effective_size: float
    log_errors: tuple[float, float]  # of a low and of a high quantile, beside that of the draws' being finite

    def quantile(self, level: float) -> Estimate:
        """Return the quantile of the unknown VaR at this level, which is infinite where the evidence sets no bound.

        The sampling error is the further end of the binomial interval, level +- 1.96 sqrt(level (1 - level) / n).
        """
        reach = Z95 * np.sqrt(level * (1 - level) / self.effective_size)
        levels = np.clip([level - reach, level, level + reach], 0, 1)
        low, value, high = np.quantile(self.amounts, levels, method="closest_observation").tolist()
        typical = self.estimate or np.median(self.amounts[self.amounts > 0].tolist() or 0.0)
        if value > min(_UNBOUNDED * typical, limits.AMOUNT):
            return Estimate(np.inf, np.nan)
        error = np.hypot(max(value - low, high - value), value * np.expm1(self.log_errors[level > 0.5]))
        return Estimate(value, float(error) if error < limits.AMOUNT else np.inf)

    @property
    def log_sd(self) -> float:
        """The standard deviation of the log VaR, as the middle 95% implies it."""
        low, high = (self.quantile(level).value for level in (0.025, 0.975))
        return float(np.log(high / max(low, TINY))) / (2 * Z95) if high > 0 else 0.0


@dataclass(frozen=True, eq=False)
class CellVars:
    drawn: Vars
    at_estimate: Vars
    effective_size: float
    log_errors: tuple[float, float]

    @classmethod
    def of(cls, cell: Cell, plausible: Plausible, count: int, tail: float) -> "CellVars":
        """Return `count` equally likely draws in rising order. `cell` gives the multiplier and any maximum."""
        sizes = np.diff(np.rint(count * np.cumsum([0, *(part.share for part in plausible.parts)]))).astype(int)
        parts = [_of_part(cell, part, size, tail) for part, size in zip(plausible.parts, sizes, strict=True)]
        drawn = Vars._make(map(np.concatenate, zip(*(part.drawn for part in parts), strict=True)))
        shares = sizes / count
        low_error, high_error = (shares @ [part.log_errors for part in parts]).tolist()
        effective_size = 1 / float(shares**2 @ [1 / part.effective_size for part in parts])
        return cls(drawn.take(np.argsort(drawn.var)), parts[0].at_estimate, effective_size, (low_error, high_error))

    @classmethod
    def certain(cls, cell: Cell, tail: float) -> "CellVars":
        rough = rough_vars(lambda _: (cell.compound.frequency, cell.compound.severity), np.zeros((1, 0)), tail)
        known = _with_var(rough, np.where(rough.chance_of_loss > tail, rough.var, 0), tail)
        return cls(known, known, np.inf, (0.0, 0.0))

    def around(self, var: float) -> "CellVars":
        """Return them scaled so that the estimate's VaR is `var`.

        The coarse grids of one batch err alike, and another method or a factor moves all draws in proportion.
        """
        own = self.at_estimate.var.item()
        factor = var / own if var and 0 < own < np.inf else 1.0
        at_estimate = self.at_estimate.times(factor)._replace(var=np.array([var]))
        drawn = at_estimate if self.drawn is self.at_estimate else self.drawn.times(factor)
        return replace(self, drawn=drawn, at_estimate=at_estimate)

    def times(self, share: float) -> "CellVars":
        return replace(self, drawn=self.drawn.times(share), at_estimate=self.at_estimate.times(share))

    @property
    def true_var(self) -> TrueVar:
        return TrueVar(self.drawn.var, self.at_estimate.var.item(), self.effective_size, self.log_errors)


def _of_part(cell: Cell, part: Part, count: int, tail: float) -> CellVars:
    draws, fit = part.draws, part.draws.fit
    under_fit = replace(cell, model=fit.model)

    def laws_at(thetas: Floats) -> tuple[Frequency, Severity]:
        return under_fit.laws(fit.values_at(thetas))

    rough = draws.rough._replace(var=cell.scale * draws.rough.var, body=cell.scale * draws.rough.body)
    rough = rough_vars(laws_at, draws.thetas, tail) if cell.maximum else rough
    at_estimate, (rows, _) = rough_vars(laws_at, fit.theta[None], tail), draws.strata(_STRATA)
    guesses = np.append(rough.var[rows], at_estimate.var).clip(TINY, limits.AMOUNT)
    compound = Compound(*laws_at(np.vstack([draws.thetas[rows], fit.theta])), ParameterDraws.equal(len(guesses)))
    # No grid holds the most extreme draws, and for those the approximation is as good as exact.
    ratios = np.nan_to_num(row_vars(compound, guesses, tail) / guesses, nan=1.0)
    has_var, scores = ratios[:-1] > 0, special.ndtri(draws.levels)
    log_ratios = np.log(ratios[:-1][has_var]) if has_var.any() else np.zeros(1)
    places = scores[rows][has_var] if has_var.any() else np.zeros(1)
    var = np.where(rough.chance_of_loss > tail, rough.var * np.exp(np.interp(scores, places, log_ratios)), 0)

    # Equally likely draws lie between the weighted ones, linearly in the normal score and the log VaR.
    drawn = _with_var(rough, var, tail).take(np.argsort(var, kind="stable"))
    even_scores = special.ndtri((np.arange(count) + 0.5) / count)
    nearest = drawn.take(np.rint(np.interp(even_scores, scores, np.arange(len(scores)))).astype(int))
    factors = np.exp(np.interp(even_scores, scores, np.log(drawn.var))) / nearest.var
    even = nearest.times(np.where((factors > 0) & (factors < np.inf), factors, 1.0))
    unseen = cell.scale * part.unseen
    # The ratios' scatter around a smooth curve is a sixth of their squared second differences.
    scatter = Z95 * np.sqrt(np.mean(np.diff(log_ratios, 2) ** 2) / 6) if len(log_ratios) > 2 else 0.0
    low_error, high_error = np.hypot(draws.end_errors, scatter).tolist()
    return CellVars(
        even._replace(var=even.var + unseen, body=even.body + unseen),
        _with_var(at_estimate, ratios[-1] * at_estimate.var, tail),
        min(draws.effective_size, count),
        (low_error, high_error),
    )


def _with_var(rough: RoughVars, var: Floats, tail: float) -> Vars:
    growth, body = rough.growth.clip(*_GROWTHS), np.minimum(rough.body, var)
    if_rare = rough.var * np.minimum(rough.chance_of_loss / tail, 1) ** growth
    excess = np.nan_to_num(np.where(var > 0, var - body, if_rare), nan=np.inf, posinf=np.inf)
    return Vars(var, body, excess, growth, np.where(var > 0, np.inf, rough.chance_of_loss / tail))


def together(cells: Sequence[Vars], tie: float) -> Floats:
    """Return each cell's part in the approximate VaR of the cells together, with a row for each cell.

    The VaR is sum(body) + y, where y solves sum((excess / y)^(1 / g)) = 1 and g = tie + (1 - tie) growth. With a tie
    of 0 that adds the cells' rates of large losses, as for independent heavy tails, or the variances of light ones.
    With a tie of 1 it adds the VaRs. Between them it is a heuristic. A rare cell's term cannot pass its chance of loss.
    """
    _, body, excess, growth, most = (np.array(np.broadcast_arrays(*column)) for column in zip(*cells, strict=True))
    logs, powers = np.log(np.clip(excess, TINY, limits.AMOUNT)), 1 / (tie + (1 - tie) * growth)
    most = np.where(most < np.inf, (1 - tie) * most, np.inf)

    def terms_at(log_y: Floats) -> Floats:
        return cast(Floats, np.minimum(np.exp(powers * (logs - log_y)), most))

    log_y = np.max(logs + np.log(len(cells)) / powers, axis=0)  # where no term is over 1 / n
    for step in _LOG_BRACKET * 0.5 ** np.arange(1, _BISECTIONS + 1):
        log_y = np.where(terms_at(log_y - step).sum(axis=0) <= 1, log_y - step, log_y)
    terms = terms_at(log_y) + TINY
    return np.where(excess < limits.AMOUNT, body + np.exp(log_y) * terms / terms.sum(axis=0), np.inf)


def unit_parts(cells: Sequence[CellVars], total: float, is_independent: bool) -> tuple[Floats, float]:
    """Return each cell's part in the VaR of some cells under each joint draw, and the relative error of that.

    `total` is their VaR at the estimates. Unless the cells are independent, their tie is the one that best gives it.
    What then remains between the formula and the total is taken as the same factor in every draw, and as its error.
    """
    if len(cells) == 1:
        own = cells[0].at_estimate.var.item()
        return cells[0].drawn.var[None] * (total / own if own else 1.0), 0.0
    estimates, ties = [cell.at_estimate for cell in cells], _TIES[:1] if is_independent else _TIES
    ratios = np.array([total / together(estimates, tie).sum() if total else 1.0 for tie in ties])
    best = int(np.argmin((np.log(ratios) / _FORMULA_DOUBT) ** 2 + ((ties - 0.5) / _TIE_DOUBT) ** 2))
    error = max(FORMULA_ERROR, abs(float(np.log(ratios[best]))))
    return np.asarray(ratios[best] * together([cell.drawn for cell in cells], ties[best])), error
