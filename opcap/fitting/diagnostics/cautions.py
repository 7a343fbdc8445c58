"""What a reader must be told of a fit that succeeded."""

from collections.abc import Iterator

import numpy as np

from opcap.fitting.diagnostics.count_checks import trend
from opcap.fitting.estimation.mle import MOSTLY_UNSEEN, seen_share
from opcap.fitting.models.spec import AUTO, EMPIRICAL, ENSEMBLE, SPLICE, CellSpec
from opcap.fitting.record.history import History
from opcap.fitting.result import CellFit
from opcap.messages.notices import Notice

_FEW_FOR_AN_ENSEMBLE = 20
_FEW_LOSSES, _LOSSES_PER_PARAMETER = 20, 8
_TREND_SIZE = 0.01  # of the test: a true model should seldom be warned of
_COUNT_DEVIATIONS, _COUNT_SLACK = 4, 3  # standard deviations, and further losses, by which a given rate may miss
_PRIOR_TAIL = 0.002  # a posterior mean further out in its prior than this is a conflict
_EXPERT_DEVIATIONS = 3.5
_STATEMENT_ALONE = 1.25  # the factor by which a statement may be missed where only statements pull against it


def cautions(fit: CellFit) -> Iterator[Notice]:
    """Yield the warnings that a successful fit calls for."""
    likelihood = fit.likelihood
    spec, parameterisation, losses = likelihood.spec, likelihood.parameterisation, len(likelihood.sample)
    yield from likelihood.notices
    yield from parameterisation.notices
    if spec.truncation.bias and likelihood.threshold > 0:
        message = f"`truncation: {spec.truncation}` {spec.truncation.bias}. Use it only to compare with an older model."
        yield Notice("truncation_bias", message)
    yield from _unmet_counts(fit)
    if spec.severity.fitted and losses < _FEW_FOR_AN_ENSEMBLE and not spec.statements:
        source = "the other cells'" if spec.severity.fitted.posterior.prior else "the ensemble's prior"
        message = (
            f"With {losses} loss{'es' * (losses != 1)}, the tail is {source} more than anything in its own "
            "data. Pool cells, or add scenarios or external losses."
        )
        yield Notice("few_losses", message)
    if not likelihood.names and not losses:
        return
    for prefix, family in parameterisation.families.items():
        distribution = family(**{name: fit.values[prefix + name] for name in family.DOMAINS})
        if any(prefix + name in parameterisation.free for name in family.DOMAINS) and (caveat := distribution.caveat()):
            yield caveat
    from_data = [name for name in parameterisation.free if name not in spec.beliefs]
    if (
        (from_data or not parameterisation.has_density)
        and not spec.statements
        and 0 < losses < max(_FEW_LOSSES, _LOSSES_PER_PARAMETER * len(from_data))
    ):
        message = (
            f"The severity rests on {losses} losses, so the capital is very uncertain. Pool cells, or give a prior."
        )
        yield Notice("few_losses", message)
    if (spec.severity.parts[1] if spec.severity.family == SPLICE else spec.severity).family == EMPIRICAL:
        message = "An empirical severity allows no loss above the largest so far. For capital, splice it with a tail."
        yield Notice("no_tail", message)
    if spec.truncation.counts_unseen and parameterisation.free and (seen := seen_share(fit)) < MOSTLY_UNSEEN:
        yield Notice(
            "mostly_unseen",
            f"The fit puts {100 * (1 - seen):.{max(1, int(-np.log10(max(seen, 1e-9))))}f}% of all losses under the "
            "threshold, where there is no data, so the rate and the mean are guesses. Consider `truncation: "
            "above_threshold`.",
        )
    if likelihood.model.count_free and (drift := trend(fit)) and drift.p_value < _TREND_SIZE:
        yield Notice(
            "trend",
            f"The counts {'rise' if drift.size > 0 else 'fall'} by about {abs(drift.size):.0%} a year (p = "
            f"{drift.p_value:.1g}), and the model uses their average. Give an `exposure`, or a shorter period.",
        )
    yield from _assumed_thresholds(likelihood.history)
    yield from _conflicts(fit)
    if spec.statements:
        yield from _unmet_statements(fit)


def _unmet_counts(fit: CellFit) -> Iterator[Notice]:
    likelihood = fit.likelihood
    if likelihood.history is None or likelihood.model.count_family.LEVEL in likelihood.model.count_free:
        return
    years = likelihood.yearly_counts(fit.values)
    expected, found = float(np.sum(years.mean)), int(likelihood.counts.sum())
    if abs(found - expected) > _COUNT_DEVIATIONS * np.sqrt(np.sum(years.variance)) + _COUNT_SLACK:
        message = (
            f"The given frequency implies about {expected:,.0f} recorded losses, and there are {found:,}. "
            "Under `ground_up` a rate counts all losses, and under `above_threshold` only the recorded ones."
        )
        yield Notice("counts_conflict", message)


def _assumed_thresholds(history: History | None) -> Iterator[Notice]:
    if not history or not history.by_row:
        return
    years = [
        str(year)
        for year, count, thresholds in zip(history.years, history.counts, history.thresholds_by_year, strict=True)
        if not count and thresholds.max() > history.spans.threshold[history.spans.year == year].max()
    ]
    if years:
        message = (
            f"With no loss in {', '.join(years)}, the threshold column cannot say what applied then, so the nearest "
            "years' thresholds are assumed. If it changed with time alone, give it by year in `threshold`."
        )
        yield Notice("threshold_assumed", message)


def _conflicts(fit: CellFit) -> Iterator[Notice]:
    """Warn of each posterior mean that lies far out in its prior's tail, or far from the experts' opinions."""
    for name, belief in fit.likelihood.spec.beliefs.items():
        value, error = fit.details[name]["value"], fit.details[name]["se"]
        rivals = []
        if (
            belief.prior
            and not belief.observations
            and not belief.is_bounded
            and not _PRIOR_TAIL < belief.prior.cdf(value) < 1 - _PRIOR_TAIL
        ):
            rivals.append(f"its prior, centred on {belief.prior.isf(0.5):.4g}")
        if belief.opinions:
            opinion = float(np.mean(belief.opinions))
            scatter = (belief.sd or (belief.cv or 0) * min(value, opinion)) / np.sqrt(len(belief.opinions))
            if abs(value - opinion) > _EXPERT_DEVIATIONS * np.hypot(scatter, error):
                rivals.append(f"the experts' {opinion:.4g}")
        if rivals:
            message = (
                f"The other evidence pulls {name} to {value:.4g}, far from {' and '.join(rivals)}. One of them is "
                "wrong, and the result is a compromise. Check that they mean the same thing, or loosen the belief."
            )
            yield Notice("prior_conflict", message)


def _unmet_statements(fit: CellFit) -> Iterator[Notice]:
    """Warn of each statement whose frequency the fit misses.

    The limit is a factor of 1.25 for statements alone, and exp(2 cv) against data or priors.
    """
    likelihood, alone = fit.likelihood, fit.method == "scenarios"
    for statement, ratio in zip(likelihood.spec.statements, likelihood.stated_over_modelled(fit.values), strict=True):
        if abs(np.log(ratio)) > (np.log(_STATEMENT_ALONE) if alone else 2 * statement.cv):
            against = f"the other statements under a {likelihood.spec.severity.label}" if alone else "the other sources"
            message = (
                f"'{statement}' conflicts with {against}: the fit makes it once in {statement.years * ratio:.3g} years."
            )
            yield Notice("inconsistent_scenarios", message)


def cure_for(part: str, spec: CellSpec) -> str:
    """Return advice for a poor fit of the `frequency` or the `severity`, which the config has not tried yet."""
    if part == "frequency":
        if spec.frequency.family in (AUTO, "negative_binomial"):
            return "Look for a trend, a change of threshold or a gap in the record, and give an `exposure` if it grew."
        return "Try `frequency: auto`, or give an `exposure` if the business has changed in size."
    if spec.severity.family == ENSEMBLE:
        return "Look for ties, a cap or two kinds of loss in one cell, and at any scenarios or external losses."
    return "Try `severity: ensemble`, in which the largest losses decide the tail."
