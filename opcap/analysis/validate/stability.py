"""Stability: how a cell's VaR moves with the choices and the few losses that it might be hanging on.

The variants, and the factors of 1.5 and 3 at which a move warns and fails, are heuristics.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from opcap.aggregate.estimate import Z95
from opcap.analysis.validate.subject import FAIL, NOTABLE, PASS, WARN, Finding, Subject
from opcap.fitting.estimation.mle import seen_share
from opcap.fitting.estimation.selection import choose_severity
from opcap.fitting.estimation.tail_table import tail_table
from opcap.fitting.models.spec import AUTO, SPLICE, DistributionSpec
from opcap.fitting.record.history import History
from opcap.fitting.record.truncation import Truncation
from opcap.fitting.result import CellFit
from opcap.messages.errors import CalculationError

_SEVERE = 3.0  # the factor, either way, from which a move may be a failure
_LEAST_LOSSES = 20
_RAISED_TO = (0.1, 0.25, 0.4, 0.5, 0.65)  # the quantiles of the losses that are tried as thresholds
_LEAST_MEMBER_WEIGHT = 0.05  # under this, the losses have all but ruled a member out
_AS_GOOD = 4.0  # points of score within which a family fits about as well


def stability(subject: Subject) -> Iterator[Finding]:
    """Yield the findings on how the VaR moves with the threshold, splice point, family, largest losses and priors."""
    history, spec = subject.task.history, subject.settled.spec
    if (
        not history
        or subject.var == 0
        or not (len(subject.fit.theta) or not subject.fit.likelihood.parameterisation.has_density)
    ):
        return
    # A rate that the user states keeps its number in a refit, so no check may change which losses it counts.
    level, belief = subject.fit.likelihood.model.count_family.LEVEL, spec.frequency.beliefs.get("rate")
    stated = level not in subject.fit.likelihood.names or bool(belief and (belief.prior or belief.opinions))
    from_threshold = not spec.truncation.counts_unseen or seen_share(subject.fit) == 1
    if history.inexact:  # a threshold inside an interval would cut off only part of the losses that it stands for
        raised = np.unique(np.quantile(history.inexact.low, _RAISED_TO, method="lower"))
    else:
        raised = np.quantile(history.amounts, _RAISED_TO)
    cuts = [
        float(cut)
        for cut in raised
        if np.sum(history.amounts >= cut) >= _LEAST_LOSSES and not (stated and from_threshold)
    ]
    cuts = [
        cut
        for cut in cuts
        if spec.severity.at is None or np.sum((history.amounts >= cut) & (history.amounts < spec.severity.at)) > 10
    ]
    yield from _finding(
        subject,
        "threshold_stability",
        "as the reporting threshold is raised",
        {cut: subject.refit(history.above(cut)) for cut in cuts},
    )
    if spec.severity.family == SPLICE:
        laws = {row.at: replace(spec.severity, at=row.at) for row in tail_table(history)}
        fits = {at: subject.refit(spec=replace(spec, severity=law)) for at, law in laws.items()}
        yield from _finding(subject, "splice_stability", "as the splice point moves", fits)
    yield from _of_family(subject, history)
    order = np.argsort(history.amounts)
    changed = {
        "without the largest": history.take(order[:-1]),
        "without the largest three": history.take(order[:-3]),
        "largest doubled": history.scaled(np.where(np.arange(len(history)) == order[-1], 2.0, 1.0)),
    }
    fits_by_name = {name: subject.refit(variant) for name, variant in changed.items() if len(variant)}
    yield from _finding(subject, "largest_losses", "when the largest losses are dropped or doubled", fits_by_name)
    yield from _of_priors(subject)
    if spec.chooses_truncation and history.threshold > 0 and not stated:
        ways = {way.value: subject.refit(spec=replace(spec, truncation=way)) for way in Truncation}
        biased = tuple(way.value for way in Truncation if way.bias)  # shown, but they count for nothing in the verdict
        yield from _finding(subject, "truncation", "between the two sound treatments of the threshold", ways, biased)


def sources(subject: Subject) -> Iterator[Finding]:
    """Yield the finding on how the VaR moves as each source of information is taken away in turn."""
    spec, history = subject.settled.spec, subject.task.history
    beliefs, variants = spec.beliefs, {}
    alone = replace(spec.with_beliefs({}), statements=(), rate_weights=None, severity_weights=None)
    if subject.var == 0 or alone == spec:
        return
    if history or spec.counts:
        variants["internal data alone"] = alone
    if any(belief.prior or belief.pool for belief in beliefs.values()):
        left = {
            name: replace(belief, prior=None, pool=None, observations=None)
            for name, belief in beliefs.items()
            if belief.opinions
        }
        variants["without the priors"] = spec.with_beliefs(left)
    if any(belief.opinions for belief in beliefs.values()):
        left = {
            name: replace(belief, opinions=(), cv=None, sd=None)
            for name, belief in beliefs.items()
            if belief.prior or belief.pool
        }
        variants["without the experts"] = spec.with_beliefs(left)
    if spec.statements and not (spec.rate_weights or spec.severity_weights):
        variants["without the scenarios"] = replace(spec, statements=())
    if history or spec.counts:
        fits = {
            name: subject.refit(spec=variant)
            for name, variant in variants.items()
            if variant != alone or name.startswith("internal")
        }
        yield from _finding(subject, "sources", "as each source of information is taken away", fits, worst=WARN)


def _of_priors(subject: Subject) -> Iterator[Finding]:
    """Yield the findings on an ensemble's VaR with every shape's prior moved, and with each member alone."""
    moves = {"a lighter prior": -1.0, "a heavier prior": 1.0}
    specs = {label: subject.settled.spec.with_priors_moved(scores) for label, scores in moves.items()}
    moved = {label: subject.refit(spec=spec) for label, spec in specs.items() if spec}
    when = "when the prior of each member's shape moves by one standard deviation"
    yield from _finding(subject, "prior_sensitivity", when, moved, worst=WARN)
    if len(members := subject.fit.members) > 1:
        alone = {name: subject.var_with(law) for name, (_, law) in members.items()}
        unlikely = tuple(name for name, (weight, _) in members.items() if weight < _LEAST_MEMBER_WEIGHT)
        yield from _verdict(subject, "family_stability", "with each likely member alone", alone, unlikely, WARN)


def _of_family(subject: Subject, history: History) -> Iterator[Finding]:
    fit = subject.fit
    candidates = [row for row in fit.candidates if row.part == "severity"]
    if not fit.likelihood.parameterisation.free:
        return
    if not candidates:
        plain = replace(subject.settled.spec.with_beliefs({}), severity=DistributionSpec(AUTO), statements=())
        try:
            candidates = list(choose_severity(plain, history, subject.task.borrowed, subject.request.level).candidates)
        except CalculationError:
            return
    scored = [row for row in candidates if row.score is not None and row.capital is not None]
    best = min(row.score or 0 for row in scored)
    # Candidates were compared under a plain frequency, so the chosen one's ratio to the reported figure is taken off.
    chosen = next((row.capital for row in fit.candidates if row.chosen and row.part == "severity"), None)
    scale = subject.var / chosen if chosen and fit.rests_on_losses_alone else subject.cell.scale
    figures = {row.family: scale * (row.capital or 0) for row in scored}
    worse = tuple(row.family for row in scored if (row.score or 0) > best + _AS_GOOD)
    # Good families that disagree are model risk. Only a figure far from all of them is wrong.
    backed = subject.fit.posterior or any(
        _factor(subject, figures[family]) <= _SEVERE for family in figures if family not in worse
    )
    when = "among the families that fit about as well as any"
    yield from _verdict(subject, "family_stability", when, figures, worse, WARN if backed else FAIL)


def _finding(
    subject: Subject,
    check: str,
    when: str,
    fits: Mapping[float, CellFit | None] | Mapping[str, CellFit | None],
    shown_only: tuple[str, ...] = (),
    worst: str = FAIL,
) -> Iterator[Finding]:
    figures = {label: subject.var_of(fit) for label, fit in fits.items()}
    errors = {
        label: subject.log_error_of(fit)
        for label, fit in fits.items()
        if fit and figures[label] and _factor(subject, figures[label]) > _SEVERE
    }
    return _verdict(subject, check, when, figures, shown_only, worst, errors)


def _factor(subject: Subject, var: float | None) -> float:
    return max(var / subject.var, subject.var / var) if var else math.inf


def _verdict(
    subject: Subject,
    check: str,
    when: str,
    figures: Mapping[str | float, float | None] | Mapping[str, float],
    shown_only: tuple[str, ...],
    worst: str,
    errors: Mapping[str | float, float] | None = None,
) -> Iterator[Finding]:
    """Yield the finding on how far the variants' VaRs lie from the reported one.

    A move fails only if it is severe, and more than the statistical errors of the two figures could explain.
    """
    counted = {label: var for label, var in figures.items() if var is not None and label not in shown_only}
    if not counted:
        return
    factors = {label: _factor(subject, var) for label, var in counted.items()}
    unexplained = any(
        factor > _SEVERE and math.log(factor) > Z95 * max(subject.log_error, (errors or {}).get(label, 0))
        for label, factor in factors.items()
    )
    status = worst if unexplained else WARN if max(factors.values()) > NOTABLE else PASS
    low, high = min(*counted.values(), subject.var) / subject.var, max(*counted.values(), subject.var) / subject.var
    meaning = {
        PASS: "which is steady",
        WARN: "so the figure leans on this",
        FAIL: "which is more than chance explains",
    }[status]
    message = f"The VaR runs from {low:.2f} to {high:.2f} times the reported one {when}, {meaning}."
    points = [{"at": label, "var": var, "counted": label in counted} for label, var in figures.items()]
    yield Finding(check, status, message, {"var": subject.var, "points": points})
