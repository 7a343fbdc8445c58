"""Finds the maximum of a cell's likelihood.

The starting values, and the number of them that are tried, are heuristics.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from opcap.fitting.estimation.newton import Objective, Peak, maximise
from opcap.fitting.models.parameterisation import parameterise
from opcap.fitting.record.likelihood import Likelihood
from opcap.messages.errors import CalculationError
from opcap.numeric.arrays import Floats

_FAR = 30  # stands in for an infinite starting coordinate
_USUAL_SIZE = 5.0  # a negative binomial's start where there are no counts
_LEAST_EXCESS = 0.05  # of the counts' variance over a Poisson's: with less, that start is as good as a Poisson


def severity_starts(likelihood: Likelihood) -> Floats:
    """Return starting coordinates from the losses. A parameter that they say nothing of starts from its belief."""
    beliefs, free = likelihood.spec.beliefs, likelihood.parameterisation.free
    believed = {name: belief.centre for name, belief in beliefs.items() if name in free}
    starts = likelihood.parameterisation.starts(likelihood.guide)
    starts = [believed | start for start in starts] + [start | believed for start in starts if believed]
    if believed and len(likelihood.guide):  # and the other parameters as the losses have them, given those
        with suppress(CalculationError):
            given = parameterise(
                likelihood.spec.severity.with_fixed(believed), likelihood.sample, likelihood.thresholds
            )
            starts += [start | believed for start in given.starts(likelihood.guide)]
    rows = [[likelihood.to_line(name, start.get(name, np.nan)) for name in free] for start in starts]
    return np.asarray(np.nan_to_num(np.array(rows, dtype=float), posinf=_FAR, neginf=-_FAR))


def with_count_start(likelihood: Likelihood, severity: Floats) -> Floats:
    """Return whole coordinates: the severity's as given, and the frequency's by moments."""
    fixed, counts = likelihood.model.fixed, likelihood.counts
    values = likelihood.values(np.append(severity, np.zeros(len(likelihood.names) - len(severity))))
    size = _USUAL_SIZE
    if likelihood.history is not None:
        seen = likelihood.seen(values)
        rate = max(counts.sum(), 0.5) / seen.sum()
        excess = np.sum((counts - rate * seen) ** 2 - counts) / np.sum((rate * seen) ** 2)
        size = 1 / max(excess, _LEAST_EXCESS / max(counts.mean(), 1))
    elif likelihood.spec.statements:
        ratio = likelihood.stated_over_modelled(values)[0]
        rate = ratio * likelihood.model.frequency(values).mean
    else:
        rate = 1.0
    zeros = (np.sum(counts == 0) + 0.1) / (len(counts) + 0.2)
    guess = {"rate": rate, "size": size, "zero": zeros, "probability": min(rate / fixed.get("trials", 1), 0.99)}
    guess |= {
        name: belief.inside(guess[name] if len(counts) else belief.centre)
        for name, belief in likelihood.spec.frequency.beliefs.items()
    }
    return likelihood.coordinates(values | {name: guess[name] for name in likelihood.model.count_free})


def holding(objective: Objective, theta: Floats, loose: slice) -> Objective:
    """Return the objective as a function of the `loose` coordinates alone."""
    return partial(_held, objective, theta, loose)


def _held(objective: Objective, theta: Floats, loose: slice, rows: Floats) -> Floats:
    whole = np.tile(theta, (len(rows), 1))
    whole[:, loose] = rows
    return objective(whole)


def find_peak(likelihood: Likelihood, start: Floats | None = None) -> Peak:
    """Return the likelihood's maximum.

    The severity is fitted first, then the frequency given it, and then both together unless they are independent.
    """
    split = likelihood.split
    starts = severity_starts(likelihood) if start is None else np.vstack([start[:split], severity_starts(likelihood)])
    low, high = likelihood.box(starts[0])
    if likelihood.spec.statements:
        starts = np.array([with_count_start(likelihood, row) for row in starts])
        return _feasible(likelihood, maximise(likelihood.total, starts, low, high, tries=4))
    tries = _tries(likelihood) if start is None else 1
    severity = maximise(likelihood.severity_part, starts, low[:split], high[:split], tries)
    if split:
        _feasible(likelihood, severity)
    return add_frequency(likelihood, severity, low, high, jointly=not likelihood.separable)


def _tries(likelihood: Likelihood) -> int:
    """Return how many starts to climb from. More parameters, and above all more families, give more local maxima."""
    if likelihood.split <= 2:
        return 1
    return 2 if likelihood.split == 3 or len(likelihood.parameterisation.families) == 1 else 3


def add_frequency(likelihood: Likelihood, severity: Peak, low: Floats, high: Floats, jointly: bool) -> Peak:
    """Return the frequency's maximum given the severity's; and if `jointly`, from there the maximum over both."""
    split = likelihood.split
    theta = with_count_start(likelihood, severity.at)
    rest = slice(split, None)
    counts = maximise(holding(likelihood.count_part, theta, rest), theta[None, rest], low[rest], high[rest])
    theta = np.append(severity.at, counts.at)
    if jointly:
        return _feasible(likelihood, maximise(likelihood.total, theta[None], low, high))
    if len(counts.at):
        _feasible(likelihood, counts)
    information = np.zeros((len(theta), len(theta)))
    information[:split, :split], information[rest, rest] = severity.information, counts.information
    converged, pinned = severity.converged and counts.converged, np.append(severity.pinned, counts.pinned)
    return Peak(theta, severity.value + counts.value, information, converged, pinned)


def _feasible(likelihood: Likelihood, peak: Peak) -> Peak:
    if peak.value == -np.inf:
        spec = likelihood.spec
        raise CalculationError(
            f"The data is impossible under {spec.frequency.label} and {spec.severity.label} with the parameters given: "
            "a loss lies outside the severity's range, or a count outside the frequency's. Check the fixed parameters."
        )
    return peak
