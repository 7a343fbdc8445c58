"""`auto`: chooses a severity and a frequency that an expert would defend, and keeps the table that it chose from.

Likelihood alone often prefers a law that is absurd beyond the data, because the data ends long before the 99.9% year
begins. So a candidate's score is its BIC plus a penalty for each trait that needs more than a narrow win to be
believed. Six points of BIC are conventionally strong evidence.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from opcap.aggregate.on_grid import by_fft
from opcap.aggregate.request import Request
from opcap.distributions.frequency import FREQUENCIES, NegativeBinomial, Poisson
from opcap.errors import CalculationError
from opcap.fitting.bayes.beliefs import Belief
from opcap.fitting.history import History
from opcap.fitting.likelihood import Likelihood
from opcap.fitting.mle import WAYS_OUT, maximum_likelihood, seen_share
from opcap.fitting.result import Candidate, CellFit
from opcap.fitting.spec import SPLICE, CellSpec, Law
from opcap.fitting.tail_table import splice_point, tail_table

FEWEST_LOSSES = 5
# The losses that each default candidate needs, and its handicap against the lognormal, the field's benchmark.
_SEVERITIES = {
    "lognormal": (FEWEST_LOSSES, 0),
    "gpd": (10, 1),
    "loglogistic": (10, 1),
    "pareto": (FEWEST_LOSSES, 2),
    "weibull": (10, 3),
    "gamma": (10, 3),
    "exponential": (10, 3),
    "burr": (60, 1),
    "champernowne": (100, 1),
    "gb2": (200, 1),
    "g_and_h": (200, 1),
    SPLICE: (200, 1),
}
_DEFAULT_SPLICE = Law(SPLICE, parts=(Law("lognormal"), Law("gpd")))
_DISPERSED = 1.25  # the excesses' coefficient of variation; an exponential's is 1


@dataclass(frozen=True, eq=False)
class Choice:
    law: Law
    fit: CellFit
    candidates: tuple[Candidate, ...]
    reason: str


@dataclass(frozen=True, eq=False)
class _Entry:
    row: Candidate
    law: Law | None = None
    fit: CellFit | None = None
    traits: tuple[str, ...] = ()


def choose_severity(
    spec: CellSpec, history: History, borrowed: History | None, level: float, rate: Belief | None = None
) -> Choice:
    losses = len(history) + len(borrowed or ())
    if losses < FEWEST_LOSSES:
        raise CalculationError(
            f"Too thin to choose a severity: {losses} loss{'es' * (losses != 1)}, and `auto` needs {FEWEST_LOSSES}. "
            f"{WAYS_OUT}"
        )
    specs, level_name = [spec], FREQUENCIES[spec.frequency.family].LEVEL
    if rate and (rate.prior or rate.opinions) and spec.truncation == "ground_up" and history.lowest_threshold:
        # A family that has no best fit on its own may have one at the believed rate.
        specs.append(replace(spec, frequency=spec.frequency.with_fixed({"rate": rate.centre})))
    tries = []
    for law in spec.severity.parts or [_DEFAULT_SPLICE if name == SPLICE else Law(name) for name in _SEVERITIES]:
        needed, handicap = _SEVERITIES.get(law.family, (0, 1))
        if not spec.severity.parts and losses < needed:
            tries.append([_Entry(Candidate("severity", law.label, note=f"not tried: needs {needed} losses"))])
        else:
            tries.append(
                [_try_severity(replace(own, severity=law), history, borrowed, handicap, level) for own in specs]
            )
    if level_name in specs[-1].frequency.fixed:
        deviances = {entry: _rate_deviance(entry.fit, rate) for own in tries for entry in own if entry.fit}
        best = min(deviances.values(), default=0.0)
        tries = [[_penalised(entry, deviances.get(entry, best) - best) for entry in own] for own in tries]
    return _decide([min(own, key=lambda entry: (not entry.fit, entry.row.score or 0)) for own in tries], "severity")


def _rate_deviance(fit: CellFit, belief: Belief | None) -> float:
    """A stated rate, beside the recorded counts, tells how much of a severity is seen."""
    deviance = -2 * float(fit.likelihood.count_part(fit.theta[None])[0])
    if not belief or "rate" not in fit.likelihood.names:
        return deviance
    if belief.prior:
        spread = float(np.log(belief.prior.isf(0.16) / belief.prior.isf(0.84))) / 2
    else:
        spread = (belief.cv or (belief.sd or 0) / belief.centre) / len(belief.opinions) ** 0.5
    rate, error = float(fit.values["rate"]), fit.errors.get("rate") or np.inf
    return deviance + float(np.nan_to_num(np.log(rate / belief.centre) ** 2 / (spread**2 + (error / rate) ** 2)))


def _penalised(entry: _Entry, points: float) -> _Entry:
    if not points > 0.5:
        return entry
    trait = "agrees less with the stated rate"
    note = "; ".join(filter(None, (entry.row.note, trait)))
    row = replace(entry.row, score=(entry.row.score or 0) + min(points, 1e6), note=note)
    return replace(entry, row=row, traits=(*entry.traits, trait))


def _try_severity(spec: CellSpec, history: History, borrowed: History | None, handicap: int, level: float) -> _Entry:
    law = spec.severity
    chosen_point = law.family == SPLICE and law.at is None
    try:
        if chosen_point:
            law = replace(law, at=splice_point(tail_table(history), len(history))[0])
        fit = maximum_likelihood(Likelihood(replace(spec, severity=law), history, borrowed))
    except CalculationError as error:
        return _Entry(Candidate("severity", law.label, note=f"no fit: {error}"))
    likelihood = fit.likelihood
    if not likelihood.shape.has_density:
        return _Entry(Candidate("severity", law.label, note="has no density to compare"))
    fitted = likelihood.spec.severity
    loglik = float(likelihood.severity_part(fit.theta[None])[0])
    size = likelihood.split + chosen_point
    if fitted.label != law.label:
        size = Likelihood(replace(spec, severity=law), history, borrowed).split + chosen_point
    row = _row("severity", law.label, fit, loglik, size, len(likelihood.sample), level)
    if row.capital is None or row.bic is None or not np.isfinite(loglik):
        return _Entry(replace(row, note="implies no finite capital"))
    traits = _traits(fit)
    notes = [*traits, *([f"tends to a {fitted.label}"] if fitted.label != law.label else [])]
    row = replace(row, score=row.bic + handicap + sum(traits.values()), note="; ".join(notes))
    return _Entry(row, law, fit, tuple(traits))


def _traits(fit: CellFit) -> dict[str, float]:
    likelihood = fit.likelihood
    severity = likelihood.shape.build(fit.values)
    traits: dict[str, float] = {}
    if severity.tail_index <= 1:
        traits["has an infinite mean"] = 10
    elif severity.tail_index < 1.5:
        traits["has a nearly infinite mean"] = 4
    if likelihood.spec.truncation == "ground_up" and seen_share(fit) < 0.1:
        traits["puts over 90% of losses under the threshold"] = 6
    if any(notice.code == "mostly_unseen" for notice in fit.notices):
        traits["puts nearly all losses under the threshold"] = 8
    if fit.unknown & set(likelihood.shape.free) or any(notice.code == "optimiser_failed" for notice in fit.notices):
        traits["has no well-defined best fit"] = 6
    # In an exponential tail each further factor in rarity adds the same amount; in a heavy one, much more.
    near, middle, far = severity.isf(seen_share(fit) * np.array([1e-2, 1e-5, 1e-8]))
    if severity.isf(0.0) < np.inf:
        traits["puts a ceiling on losses"] = 500
    if far - middle < 1.35 * (middle - near):
        excesses = likelihood.sample.amounts - likelihood.thresholds
        if excesses.std() > _DISPERSED * excesses.mean():
            traits["has a light tail, on dispersed losses"] = 1000
        else:
            traits["has a light tail"] = 4 if len(excesses) >= 50 else 10
    return traits


def choose_frequency(spec: CellSpec, history: History | None, borrowed: History | None, level: float) -> Choice:
    entries = []
    for law in spec.frequency.parts or (Law(Poisson.NAME), Law(NegativeBinomial.NAME)):
        try:
            fit = maximum_likelihood(Likelihood(replace(spec, frequency=law), history, borrowed))
        except CalculationError as error:
            entries.append(_Entry(Candidate("frequency", law.label, note=f"no fit: {error}")))
            continue
        own, loglik = fit.likelihood, float(fit.likelihood.count_part(fit.theta[None])[0])
        became = own.spec.frequency.label != law.label
        size = len(own.recipe.count_free) + became + ("trials" in fit.unknown)
        row = _row("frequency", law.label, fit, loglik, size, len(own.counts), level)
        # With so few years BIC's penalty is too mild. 2.71 a parameter is the 5% test for one on a boundary.
        note = f"tends to a {own.spec.frequency.label}" if became else ""
        entries.append(_Entry(replace(row, score=2.71 * size - 2 * loglik, note=note), law, fit))
    return _decide(entries, "frequency")


def _row(part: str, label: str, fit: CellFit, loglik: float, size: int, observations: int, level: float) -> Candidate:
    try:
        capital: float | None = by_fft((fit.compound,), Request(level, tolerance=1e-3))[0].var
    except CalculationError:
        capital = None
    aic, bic = 2 * size - 2 * loglik, size * float(np.log(observations)) - 2 * loglik
    return Candidate(part, label, size, loglik, aic, bic, capital=capital)


def _decide(entries: Sequence[_Entry], part: str) -> Choice:
    ranked = sorted((entry for entry in entries if entry.fit), key=lambda entry: entry.row.score or 0)
    if not ranked:
        raise CalculationError(f"No candidate {part} can be fitted ({entries[0].row.note.rstrip('.')}). Name a family.")
    winner = ranked[0]
    assert winner.fit and winner.law
    rows = [replace(winner.row, chosen=True), *(e.row for e in ranked[1:]), *(e.row for e in entries if not e.fit)]
    return Choice(winner.law, winner.fit, tuple(rows), _reason(ranked, part))


def _reason(ranked: Sequence[_Entry], part: str) -> str:
    winner = ranked[0].row
    if len(ranked) == 1:
        return f"The {winner.family} was the only {part} that could be fitted."
    if part == "frequency":
        other = ranked[1].row
        if (winner.parameters or 0) < (other.parameters or 0):
            return f"The {winner.family} won because the counts give no clear reason for the {other.family}."
        return f"The {winner.family} won because it fits the yearly counts clearly better than the {other.family}."
    closest = min(ranked, key=lambda entry: entry.row.bic or 0)
    if closest is ranked[0]:
        rival = min(ranked[1:], key=lambda entry: entry.row.bic or 0).row
        lead = (rival.bic or 0) - (winner.bic or 0)
        return f"The {winner.family} won with the best BIC, {lead:.1f} ahead of the {rival.family}."
    lead = (winner.bic or 0) - (closest.row.bic or 0)
    against = [trait for trait in closest.traits if trait not in ranked[0].traits]
    why = " and ".join(against) if against else "is the less usual choice, and so small a lead is no evidence"
    return f"The {winner.family} won: the {closest.row.family} has a BIC better by {lead:.1f}, but {why}."
