"""Fits that owe their likelihood to a spike of density on a repeated amount.

A density is no probability. A family that can squeeze itself onto one value, as a g-and-h, a mixture or a GPD at its
location can, gains without bound from losses that tie there, and its tail is then whatever the squeeze leaves. Such a
fit is told by its density at a repeated amount being many times its average density around that amount.

The width of the neighbourhood, and the ratios that count as a spike, are heuristics.
"""

from dataclasses import dataclass

import numpy as np

from opcap.distributions.severity import Severity
from opcap.fitting.ensemble.tails import FEWEST_PILED, PILE_SHARE, PILE_WIDTH
from opcap.fitting.models.spec import MIXTURE
from opcap.fitting.record.censoring import log_probability_between
from opcap.fitting.record.history import History
from opcap.fitting.record.likelihood import Likelihood
from opcap.numeric.arrays import Floats

# "Around" is this many standard deviations of the log amounts either way: smooth laws are nearly flat over so little.
_NEIGHBOURHOOD = 0.1
# A jump in the density, as at a splice point or a Pareto's minimum, explains a ratio of 2.
_SPIKE_RATIO = 3.0
# Narrow components are what a mixture is for, so only one that has all but vanished counts.
_MIXTURE_SPIKE_RATIO = 10.0


@dataclass(frozen=True)
class Spike:
    amount: float
    losses: int

    def __str__(self) -> str:
        return f"the {self.losses} losses of exactly {self.amount:,.10g}"


def find_spike(likelihood: Likelihood, severity: Severity) -> Spike | None:
    """Return the repeated amount whose ties gain most from a spike of the severity's density, if any does."""
    if not likelihood.split or not likelihood.parameterisation.has_density or not len(likelihood.sample):
        return None
    sample, inexact = likelihood.sample, likelihood.inexact
    exact = sample.amounts if inexact is None else sample.amounts[inexact.is_exact]
    values, counts = np.unique(exact, return_counts=True)
    values, counts = values[counts > 1], counts[counts > 1]
    if not len(values):
        return None
    half_width = _NEIGHBOURHOOD * sample.log_spread
    low, high = np.maximum(values * np.exp(-half_width), sample.threshold), values * np.exp(half_width)
    log_mass = log_probability_between(severity.logsf_inclusive, low, high)
    log_ratio = severity.logpdf(values) - (log_mass - np.log(high - low))
    is_mixture = any(law.family == MIXTURE for law in likelihood.spec.severity.walk())
    spiked = log_ratio > np.log(_MIXTURE_SPIKE_RATIO if is_mixture else _SPIKE_RATIO)
    if not spiked.any():
        return None
    worst = int(np.argmax(np.where(spiked, counts * log_ratio, 0)))
    return Spike(float(values[worst]), int(counts[worst]))


def cut_over_pile(history: History) -> float | None:
    """Return a point in the gap over a pile of placeholders at the threshold, if there is one.

    Such a pile bends even a smooth family towards a Pareto, since that is the one that is steepest at the threshold.
    """
    if history.inexact or not len(history) or np.ptp(history.thresholds) or not history.thresholds[0]:
        return None
    piled = history.amounts <= history.thresholds[0] * (1 + PILE_WIDTH)
    above, counts = np.unique(history.amounts[~piled], return_counts=True)
    is_tied = len(np.unique(history.amounts[piled])) <= piled.sum() / 2
    # Rounding piles losses on the threshold too, but as many on the next value.
    if not is_tied or not len(above) or piled.sum() < max(PILE_SHARE * len(history), FEWEST_PILED, 3 * counts[0]):
        return None
    return float(np.sqrt(history.amounts[piled].max() * above[0]))


def spread_ties(history: History, spike: Spike, log_spread: float) -> tuple[History, Floats]:
    """Return the history with the spike's losses spread evenly over its neighbourhood, and the ends of that."""
    tied = np.flatnonzero(history.amounts == spike.amount)
    half_width = _NEIGHBOURHOOD * log_spread
    lowest = max(-half_width, float(np.log(history.thresholds[tied].max(initial=0) / spike.amount)))
    factors = np.ones(len(history))
    factors[tied] = np.exp(lowest + (half_width - lowest) * (np.arange(len(tied)) + 0.5) / max(len(tied), 1))
    return history.scaled(factors), spike.amount * np.exp([lowest, half_width])
