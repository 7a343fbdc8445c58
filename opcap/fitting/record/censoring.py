"""Amounts that are not exact: rounded ones stand for an interval, and censored ones for a lower bound.

A loss known only to lie in [a, b) has the likelihood (S(a) - S(b)) / S(L) in place of f(x) / S(L), where S is the
survival function and L the loss's threshold. Censoring is the case b = infinity. It is taken to say nothing more of the
loss than that bound: a case is not kept open because it is far larger than its reserve.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from opcap.distributions.severity import Severity, log_one_minus_exp
from opcap.numeric.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class CensoringIntervals:
    """How each loss of a history was written down. An exact amount has `low` equal to `high`."""

    low: Floats
    high: Floats  # infinite for a censored loss
    step: Floats  # what it was rounded to; 0 if it was not
    cap: Floats  # the amount from which it would have been censored; infinite if there was none

    @classmethod
    def of(
        cls, amounts: Floats, thresholds: Floats, step: Floats, cap: Floats, still_open: Flags
    ) -> "CensoringIntervals":
        """Return the intervals that the written amounts stand for.

        Intervals are cut at the threshold. A loss at or over its cap is known to have reached the cap.
        """
        censored = still_open | (amounts >= cap)
        low = np.maximum(np.minimum(amounts, cap) - step / 2, thresholds)
        high = np.where(censored, np.inf, np.maximum(amounts + step / 2, low))
        return cls(low, high, step, cap)

    @classmethod
    def exact(cls, amounts: Floats) -> "CensoringIntervals":
        return cls(amounts, amounts, np.zeros(len(amounts)), np.full(len(amounts), np.inf))

    @classmethod
    def joined(cls, recordings: Sequence["CensoringIntervals"]) -> "CensoringIntervals":
        columns = (np.concatenate([np.empty(0), *(getattr(part, f.name) for part in recordings)]) for f in fields(cls))
        return cls(*columns)

    def take(self, index: Ints | Flags) -> "CensoringIntervals":
        return CensoringIntervals(self.low[index], self.high[index], self.step[index], self.cap[index])

    def cut_at(self, threshold: float) -> "CensoringIntervals":
        return replace(self, low=np.maximum(self.low, threshold), high=np.maximum(self.high, threshold))

    def excess_over(self, thresholds: Floats) -> "CensoringIntervals":
        return replace(self, low=self.low - thresholds, high=self.high - thresholds)

    @cached_property
    def is_exact(self) -> Flags:
        return np.equal(self.low, self.high)

    @cached_property
    def is_censored(self) -> Flags:
        return np.isinf(self.high)

    def impute(self, severity: Severity, rng: np.random.Generator) -> Floats:
        """Return an exact amount for each loss, drawn from the severity given its interval.

        If the severity is the true one, the result is an exact sample from it, which any test of fit can take.
        """
        inexact = ~self.is_exact
        if not inexact.any():
            return self.low
        low, high = self.low[inexact], self.high[inexact]
        log_from, log_beyond = _log_survival_at_ends(severity.logsf_inclusive, low, high)
        share = 1 - rng.random(len(low))
        survival = share * np.exp(log_from) + (1 - share) * np.exp(log_beyond)
        amounts = self.low.copy()
        amounts[inexact] = np.clip(severity.isf(survival), low, high)
        return amounts

    def imitate(
        self, amounts: Floats, thresholds: Floats, rng: np.random.Generator
    ) -> tuple[Floats, "CensoringIntervals"]:
        """Round and censor exact simulated losses, each like a real loss picked at random."""
        like = rng.integers(len(self.low), size=len(amounts))
        step, cap = self.step[like], self.cap[like]
        open_at = self._draw_open_amounts(len(amounts), rng)
        still_open = amounts > open_at
        written = np.minimum(amounts, np.minimum(open_at, cap))
        rounded = np.where(step > 0, step * np.rint(written / step), written)
        written = np.where(written >= cap, cap, rounded)
        return np.maximum(written, thresholds), CensoringIntervals.of(written, thresholds, step, cap, still_open)

    def _draw_open_amounts(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw the amounts at which cases would be left open, from the product-limit law of the censoring amounts.

        Kaplan and Meier (1958), "Nonparametric estimation from incomplete observations", Journal of the American
        Statistical Association, with the roles of censored and settled losses reversed.
        """
        order = np.argsort(self.low, kind="stable")
        left_open = (self.is_censored & (self.low + self.step / 2 < self.cap))[order]
        at_risk = np.arange(len(order), 0, -1)
        cumulative = 1 - np.cumprod(1 - left_open / at_risk)
        return np.asarray(np.append(self.low[order], np.inf)[np.searchsorted(cumulative, 1 - rng.random(count))])


def log_probability_between(log_survival: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """Return log P(low <= X < high), where `high` may be infinite, and `log_survival` gives log P(X >= x)."""
    if np.isinf(high).all():
        return log_survival(low)
    log_from, log_beyond = _log_survival_at_ends(log_survival, low, high)
    return log_from + log_one_minus_exp(log_beyond - log_from)


def _log_survival_at_ends(log_survival: Callable[[Floats], Floats], low: Floats, high: Floats) -> tuple[Floats, Floats]:
    bounded = np.isfinite(high)
    return log_survival(low), np.where(bounded, log_survival(np.where(bounded, high, low)), -np.inf)
