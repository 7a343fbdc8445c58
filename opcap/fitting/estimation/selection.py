"""`auto`: chooses a severity and a frequency that an expert would defend, and keeps the table that it chose from.

Likelihood alone often prefers a law that is absurd beyond the data, because the data ends long before the 99.9% year
begins. So a candidate's score is its BIC plus a penalty for each trait that needs more than a narrow win to be
believed. Six points of BIC are conventionally strong evidence.

BIC is that of Schwarz (1978), "Estimating the dimension of a model", Annals of Statistics, and its scale that of Kass
and Raftery (1995), "Bayes factors", Journal of the American Statistical Association. The penalties are heuristics.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from opcap.aggregate.grid.on_grid import var_of
from opcap.distributions.frequency import FREQUENCIES, NegativeBinomial, Poisson
from opcap.fitting.bayes.beliefs import Belief
from opcap.fitting.estimation.mle import MOSTLY_UNSEEN, WAYS_OUT, maximum_likelihood, seen_share
from opcap.fitting.estimation.tail_table import splice_point, tail_table
from opcap.fitting.models.spec import SPLICE, CellSpec, DistributionSpec
from opcap.fitting.record.history import History
from opcap.fitting.record.likelihood import Likelihood
from opcap.fitting.result import Candidate, CellFit
from opcap.messages.errors import CalculationError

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
_DEFAULT_SPLICE = DistributionSpec(SPLICE, parts=(DistributionSpec("lognormal"), DistributionSpec("gpd")))
_DISPERSED = 1.25  # the excesses' coefficient of variation; an exponential's is 1
_NEARLY_INFINITE_MEAN = 1.5  # a tail index
_LIGHT_TAIL = 1.35  # the most by which a light tail's steps grow from one factor of 1,000 in rarity to the next
_BOUNDARY_TEST = (
    2.71  # points a parameter of a frequency: the 5% test on a boundary. With so few years, BIC is too mild
)
_NEGLIGIBLE_POINTS, _MOST_POINTS = 0.5, 1e6


@dataclass(frozen=True, eq=False)
class Choice:
    law: DistributionSpec
    fit: CellFit
    candidates: tuple[Candidate, ...]
    reason: str


@dataclass(frozen=True, eq=False)
class _Entry:
    row: Candidate
    law: DistributionSpec | None = None
    fit: CellFit | None = None
    traits: tuple[str, ...] = ()


def choose_severity(
    spec: CellSpec, history: History, borrowed: History | None, level: float, rate: Belief | None = None
) -> Choice:
    """Fit each candidate severity, and choose the lowest BIC plus penalties. `rate` is any belief about the rate."""
    losses = len(history) + len(borrowed or ())
    if losses < FEWEST_LOSSES:
        raise CalculationError(
            f"Too thin to choose a severity: {losses} loss{'es' * (losses != 1)}, and `auto` needs {FEWEST_LOSSES}. "
            f"{WAYS_OUT}"
        )
    specs, level_name = [spec], FREQUENCIES[spec.frequency.family].LEVEL
    if rate and (rate.prior or rate.opinions) and spec.truncation.counts_unseen and history.lowest_threshold:
        # A family that has no best fit on its own may have one at the believed rate.
        specs.append(replace(spec, frequency=spec.frequency.with_fixed({"rate": rate.centre})))
    tries = []
    for law in spec.severity.parts or [
        _DEFAULT_SPLICE if name == SPLICE else DistributionSpec(name) for name in _SEVERITIES
    ]:
        needed, handicap = _SEVERITIES.get(law.family, (0, 1))
        if not spec.severity.parts and losses < needed:
            tries.append([_Entry(Candidate("severity", law.label, note=f"not tried: needs {needed} losses"))])
        else:
            tries.append(
                [_try_severity(replace(variant, severity=law), history, borrowed, handicap, level) for variant in specs]
            )
    if level_name in specs[-1].frequency.fixed:
        deviances = {entry: _rate_deviance(entry.fit, rate) for of_family in tries for entry in of_family if entry.fit}
        best = min(deviances.values(), default=0.0)
        tries = [[_penalised(entry, deviances.get(entry, best) - best) for entry in of_family] for of_family in tries]
    return _decide(
        [min(of_family, key=lambda entry: (not entry.fit, entry.row.score or 0)) for of_family in tries], "severity"
    )


def _rate_deviance(fit: CellFit, belief: Belief | None) -> float:
    """Return -2 times the counts' log-likelihood, plus a fitted rate's squared distance from the believed one.

    The distance is between logs, in standard errors. A stated rate, beside the recorded counts, tells how much of a
    severity is seen.
    """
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
    if not points > _NEGLIGIBLE_POINTS:
        return entry
    trait = "agrees less with the stated rate"
    note = "; ".join(filter(None, (entry.row.note, trait)))
    row = replace(entry.row, score=(entry.row.score or 0) + min(points, _MOST_POINTS), note=note)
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
    if not likelihood.parameterisation.has_density:
        return _Entry(Candidate("severity", law.label, note="has no density to compare"))
    fitted = likelihood.spec.severity
    loglik = float(likelihood.severity_part(fit.theta[None])[0])
    size = likelihood.split + chosen_point
    if fitted.label != law.label:
        size = Likelihood(replace(spec, severity=law), history, borrowed).split + chosen_point
    row = _row("severity", law.label, fit, loglik, size, len(likelihood.sample), level)
    if row.capital is None or row.bic is None or not np.isfinite(loglik):
        return _Entry(replace(row, note="implies no finite capital"))
    traits = _traits(fit, spec)
    notes = [*traits, *([f"tends to a {fitted.label}"] if fitted.label != law.label else [])]
    row = replace(row, score=row.bic + handicap + sum(traits.values()), note="; ".join(notes))
    return _Entry(row, law, fit, tuple(traits))


def _traits(fit: CellFit, asked: CellSpec) -> dict[str, float]:
    """Return the traits that speak against the fit, each with its penalty points."""
    likelihood = fit.likelihood
    severity = likelihood.parameterisation.build(fit.values)
    traits: dict[str, float] = {}
    if severity.tail_index <= 1:
        traits["has an infinite mean"] = 10
    elif severity.tail_index < _NEARLY_INFINITE_MEAN:
        traits["has a nearly infinite mean"] = 4
    if likelihood.spec.truncation.counts_unseen and seen_share(fit) < MOSTLY_UNSEEN:
        traits["puts over 90% of losses under the threshold"] = 6
    if likelihood.spec.truncation is not asked.truncation:
        traits["puts nearly all losses under the threshold"] = 8
    if fit.unknown & set(likelihood.parameterisation.free) or fit.diagnosis.has_failed:
        traits["has no well-defined best fit"] = 6
    # In an exponential tail each further factor in rarity adds the same amount; in a heavy one, much more.
    near, middle, far = severity.isf(seen_share(fit) * np.array([1e-2, 1e-5, 1e-8]))
    if severity.isf(0.0) < np.inf:
        traits["puts a ceiling on losses"] = 500
    if far - middle < _LIGHT_TAIL * (middle - near):
        excesses = likelihood.sample.amounts - likelihood.thresholds
        if excesses.std() > _DISPERSED * excesses.mean():
            traits["has a light tail, on dispersed losses"] = 1000
        else:
            traits["has a light tail"] = 4 if len(excesses) >= 50 else 10
    return traits


def choose_frequency(spec: CellSpec, history: History | None, borrowed: History | None, level: float) -> Choice:
    """Fit each candidate frequency, and choose the lowest 2.71 * parameters - 2 * log-likelihood of the counts."""
    entries = []
    for law in spec.frequency.parts or (DistributionSpec(Poisson.NAME), DistributionSpec(NegativeBinomial.NAME)):
        try:
            fit = maximum_likelihood(Likelihood(replace(spec, frequency=law), history, borrowed))
        except CalculationError as error:
            entries.append(_Entry(Candidate("frequency", law.label, note=f"no fit: {error}")))
            continue
        likelihood, loglik = fit.likelihood, float(fit.likelihood.count_part(fit.theta[None])[0])
        became = likelihood.spec.frequency.label != law.label
        size = len(likelihood.model.count_free) + became + ("trials" in fit.unknown)
        row = _row("frequency", law.label, fit, loglik, size, len(likelihood.counts), level)
        note = f"tends to a {likelihood.spec.frequency.label}" if became else ""
        entries.append(_Entry(replace(row, score=_BOUNDARY_TEST * size - 2 * loglik, note=note), law, fit))
    return _decide(entries, "frequency")


def _row(part: str, label: str, fit: CellFit, loglik: float, size: int, observations: int, level: float) -> Candidate:
    try:
        capital: float | None = var_of(fit.compound, level, tolerance=1e-3)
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
    rows = [replace(winner.row, chosen=True), *(entry.row for entry in ranked[1:])]
    rows += [entry.row for entry in entries if not entry.fit]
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
