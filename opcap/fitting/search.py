"""Finds the maximum of a cell's likelihood, and the covariance that its curvature implies."""

from contextlib import suppress
from functools import partial

import numpy as np

from opcap.arrays import Floats
from opcap.errors import CalculationError
from opcap.fitting.likelihood import Likelihood
from opcap.fitting.newton import Objective, Peak, maximise
from opcap.fitting.shapes import shape_of
from opcap.notices import Notice

_FLAT = 1e-3  # a curvature under this is a standard error over 30, in coordinates where 1 is a factor of e


def severity_starts(likelihood: Likelihood) -> Floats:
    """Starting coordinates from the losses. A parameter that they say nothing of starts from its belief."""
    beliefs, free = likelihood.spec.beliefs, likelihood.shape.free
    believed = {name: belief.centre for name, belief in beliefs.items() if name in free}
    starts = likelihood.shape.starts(likelihood.guide)
    starts = [believed | start for start in starts] + [start | believed for start in starts if believed]
    if believed and len(likelihood.guide):  # and the other parameters as the losses have them, given those
        with suppress(CalculationError):
            given = shape_of(likelihood.spec.severity.with_fixed(believed), likelihood.sample, likelihood.thresholds)
            starts += [start | believed for start in given.starts(likelihood.guide)]
    rows = [
        [d.to_line(start.get(name, np.nan) / (likelihood.unit if d.in_money else 1)) for name, d in free.items()]
        for start in starts
    ]
    return np.asarray(np.nan_to_num(np.array(rows, dtype=float).reshape(len(rows), len(free)), posinf=30, neginf=-30))


def with_count_start(likelihood: Likelihood, severity: Floats) -> Floats:
    """Whole coordinates: the severity's as given, and the frequency's by moments."""
    fixed, counts = likelihood.recipe.fixed, likelihood.counts
    values = likelihood.values(np.append(severity, np.zeros(len(likelihood.names) - len(severity))))
    size = 5.0
    if likelihood.history is not None:
        seen = likelihood.seen(values)
        rate = max(counts.sum(), 0.5) / seen.sum()
        excess = np.sum((counts - rate * seen) ** 2 - counts) / np.sum((rate * seen) ** 2)
        size = 1 / max(excess, 0.05 / max(counts.mean(), 1))
    elif likelihood.spec.statements:
        ratio = likelihood.stated_over_modelled(values)[0]
        rate = ratio * likelihood.recipe.frequency(values).mean
    else:
        rate = 1.0
    zeros = (np.sum(counts == 0) + 0.1) / (len(counts) + 0.2)
    guess = {"rate": rate, "size": size, "zero": zeros, "probability": min(rate / fixed.get("trials", 1), 0.99)}
    guess |= {
        name: b.inside(guess[name] if len(counts) else b.centre)
        for name, b in likelihood.spec.frequency.beliefs.items()
    }
    return likelihood.coordinates(values | {name: guess[name] for name in likelihood.recipe.count_free})


def holding(objective: Objective, theta: Floats, loose: slice) -> Objective:
    """The objective as a function of the `loose` coordinates alone."""
    return partial(_held, objective, theta, loose)


def _held(objective: Objective, theta: Floats, loose: slice, rows: Floats) -> Floats:
    whole = np.tile(theta, (len(rows), 1))
    whole[:, loose] = rows
    return objective(whole)


def find_peak(likelihood: Likelihood, start: Floats | None = None) -> Peak:
    """The severity first, then the frequency given it, and then both together unless they are independent."""
    split = likelihood.split
    starts = severity_starts(likelihood) if start is None else np.vstack([start[:split], severity_starts(likelihood)])
    low, high = likelihood.box(np.append(starts[0], np.zeros(len(likelihood.names) - split)))
    if likelihood.spec.statements:
        starts = np.array([with_count_start(likelihood, row) for row in starts])
        return _feasible(likelihood, maximise(likelihood.total, starts, low, high, tries=4))
    tries = 1 if start is not None or split <= 2 else 2 if split == 3 or len(likelihood.shape.families) == 1 else 3
    severity = maximise(likelihood.severity_part, starts, low[:split], high[:split], tries)
    if split:
        _feasible(likelihood, severity)
    return add_frequency(likelihood, severity, low, high, jointly=not likelihood.separable)


def add_frequency(likelihood: Likelihood, severity: Peak, low: Floats, high: Floats, jointly: bool) -> Peak:
    split = likelihood.split
    theta = with_count_start(likelihood, severity.at)
    rest = slice(split, None)
    counts = maximise(holding(likelihood.count_part, theta, rest), theta[None, rest], low[rest], high[rest])
    theta = np.append(severity.at, counts.at)
    if jointly:
        return _feasible(likelihood, maximise(likelihood.total, theta[None], low, high))
    if len(counts.at):
        _feasible(likelihood, counts)
    curvature = np.zeros((len(theta), len(theta)))
    curvature[:split, :split], curvature[rest, rest] = severity.curvature, counts.curvature
    converged, pinned = severity.converged and counts.converged, np.append(severity.pinned, counts.pinned)
    return Peak(theta, severity.value + counts.value, curvature, converged, pinned)


def _feasible(likelihood: Likelihood, peak: Peak) -> Peak:
    if peak.value == -np.inf:
        spec = likelihood.spec
        raise CalculationError(
            f"The data is impossible under {spec.frequency.label} and {spec.severity.label} with the parameters given: "
            "a loss lies outside the severity's range, or a count outside the frequency's. Check the fixed parameters."
        )
    return peak


def covariance_of(peak: Peak, names: tuple[str, ...]) -> tuple[Floats, frozenset[str], list[Notice]]:
    """The inverse of the observed information, the parameters that have no error, and why.

    A coordinate on a boundary, or along which the likelihood is flat, is held where it is.
    """
    broken = ~np.isfinite(np.diag(peak.curvature))
    edge = {name for name, out in zip(names, peak.pinned | broken, strict=True) if out}
    ridge: set[str] = set()
    kept = np.flatnonzero(~(peak.pinned | broken))
    curvature = np.nan_to_num(peak.curvature)
    while len(kept):
        strengths, axes = np.linalg.eigh(curvature[np.ix_(kept, kept)])
        if strengths[0] > _FLAT:
            break
        loadings = np.abs(axes[:, 0])
        involved = {names[index] for index in kept[loadings > 0.03]}
        (edge if len(involved) == 1 else ridge).update(involved)
        kept = np.delete(kept, loadings.argmax())
    covariance = np.zeros((len(names), len(names)))
    covariance[np.ix_(kept, kept)] = np.linalg.inv(curvature[np.ix_(kept, kept)])
    cure = "The other errors take that as given. A simpler family, or a fixed parameter, would be safer."
    notices = []
    if edge:
        message = f"The estimate of {', '.join(sorted(edge))} lies on the edge of its range and has no standard error."
        notices.append(Notice("on_boundary", f"{message} {cure}"))
    if ridge:
        message = f"The data cannot tell {', '.join(sorted(ridge))} apart, so they have no standard errors."
        notices.append(Notice("singular_information", f"{message} {cure}"))
    if not peak.converged and not notices:
        message = (
            "The search for the best fit stopped before it settled, so the estimates may be off. Try a simpler family."
        )
        notices.append(Notice("optimiser_failed", message))
    return covariance, frozenset(edge | ridge), notices
