"""Maximum likelihood for one cell, with every degenerate outcome turned into the law that it tends to, and said.

The likelihood is that of `likelihood.py`. The tolerances at which a limit stands in are heuristics.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from opcap.distributions.families import SEVERITIES
from opcap.distributions.frequency import Binomial, Poisson
from opcap.execution import limits
from opcap.fitting.estimation.information import covariance_of
from opcap.fitting.estimation.search import find_peak
from opcap.fitting.estimation.spikes import Spike, find_spike, spread_ties
from opcap.fitting.models.spec import MIXTURE, SPLICE, CellSpec, DistributionSpec
from opcap.fitting.record.likelihood import Likelihood
from opcap.fitting.record.truncation import Truncation
from opcap.fitting.result import CellFit
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice

WAYS_OUT = "Pool it with another cell, fix a parameter, or give a prior."
MOSTLY_UNSEEN = 0.1  # a fit that puts less of its severity above the threshold is mostly guesswork
_SUSPECT_SEEN = 0.02  # under this share, the fit may be on its way to a limit
_LEAST_SEEN = 1e-6  # under this one, a ground-up rate means nothing
_AS_LIKELY = 1e-3  # of log-likelihood: a limit that comes this near is as good
_AS_LIKELY_COUNTS = 1e-4
_ALL_TRIALS, _SPACED_TRIALS = 2000, 4000  # of a binomial: so many are tried in turn, and so many more far beyond
_RUNAWAY_TAIL_INDEX = 0.05  # a loss twice as rare would be a million times as large


def maximum_likelihood(likelihood: Likelihood) -> CellFit:
    """Fit the cell by maximum likelihood.

    The fit's own `likelihood` has another family or truncation than this one if a limit had to stand in.
    """
    if not likelihood.names:
        return CellFit(likelihood, np.empty(0), np.empty((0, 0)), method="given")
    require_enough(likelihood)
    spec, free = likelihood.spec, likelihood.model.count_free
    level = likelihood.model.count_family.LEVEL
    if level in free and len(likelihood.counts) and not likelihood.counts.any():
        message = f"No loss in {len(likelihood.counts)} years, so the rate is fitted as 0 and so is the capital. "
        silent = DistributionSpec(Poisson.NAME, {"rate": 0.0})
        return _instead(likelihood, replace(spec, frequency=silent), Notice("no_losses", message + "Give a prior."))
    if "trials" in free:
        return _with_trials(likelihood)
    fit, log_likelihood = _search(likelihood)
    if spike := find_spike(likelihood, likelihood.parameterisation.build(fit.values)):
        return _without_spike(likelihood, spike)
    if "size" in free and _no_better_than_poisson(fit):
        message = "The yearly counts vary no more than a Poisson's, which a negative binomial must. Poisson is used."
        return _instead(likelihood, spec.as_poisson(), Notice("underdispersed", message))
    seen = seen_share(fit)
    if likelihood.sample.threshold > 0 and (not fit.diagnosis.is_regular or seen < _SUSPECT_SEEN):
        for law, was in _limits(spec.severity):
            limit = replace(spec, severity=law)
            _, at_limit = _search(respecified(likelihood, limit))
            if at_limit >= log_likelihood - _AS_LIKELY:
                message = (
                    f"The {was} has no best fit: it improves without end as more of it moves under the threshold, "
                    "and tends to a Pareto. That Pareto is used, so losses under the threshold are not modelled."
                )
                return _instead(likelihood, limit, Notice("no_finite_mle", message))
    if spec.truncation.counts_unseen and level in free and (seen < _LEAST_SEEN or fit.compound.count > limits.RATE):
        message = (
            f"The fitted severity puts {f'only {seen:.1g}' if seen else 'next to none'} of all losses above the "
            "threshold, which makes a ground-up rate meaningless. Only the losses above the threshold are modelled."
        )
        return _instead(
            likelihood, replace(spec, truncation=Truncation.ABOVE_THRESHOLD), Notice("mostly_unseen", message)
        )
    _refuse_runaway_tail(fit)
    return fit


def _without_spike(likelihood: Likelihood, spike: Spike) -> CellFit:
    """Refit a mixture with the spike's tied losses spread out, or raise an error for any other family.

    A mixture can give the ties a narrow component of their own. Any other family has no fit.
    """
    spec, history = likelihood.spec, likelihood.history
    if spec.severity.family != MIXTURE or history is None or np.sum(history.amounts == spike.amount) < 2:
        raise CalculationError(
            f"The likelihood of a {spec.severity.label} has no maximum: it grows without end as the law narrows to a "
            f"spike on {spike}. If amounts are rounded, give `rounded_to`; if these are placeholders, raise the "
            "threshold past them; or use `severity: ensemble`."
        )
    spread, (low, high) = spread_ties(history, spike, likelihood.sample.log_spread)
    fit = maximum_likelihood(Likelihood(spec, spread, likelihood.borrowed))
    message = (
        f"A component of the mixture would collapse onto {spike}, so they are fitted as if spread from {low:,.6g} to "
        f"{high:,.6g}. If they are a fixed charge, give them a cell of their own with a `constant` severity."
    )
    return replace(fit, notices=(Notice("tied_amounts", message), *fit.notices))


def _refuse_runaway_tail(fit: CellFit) -> None:
    """Raise an error if a tail parameter has no standard error and the tail index is at most 0.05.

    A search that ends on so heavy a tail has found no maximum: it has only run out of room.
    """
    likelihood = fit.likelihood
    estimated = set(likelihood.model.tail_parameters()) & fit.unknown
    if not estimated or likelihood.parameterisation.build(fit.values).tail_index > _RUNAWAY_TAIL_INDEX:
        return
    censored = 0 if likelihood.inexact is None else int(likelihood.inexact.is_censored.sum())
    cause = f", because {censored} of the {len(likelihood.sample)} losses are censored" if censored else ""
    raise CalculationError(
        f"The likelihood of a {likelihood.spec.severity.label} has no maximum: it keeps growing as the tail gets "
        f"heavier{cause}. Give {', '.join(sorted(estimated))} a prior, or use `severity: ensemble`."
    )


def respecified(likelihood: Likelihood, spec: CellSpec, unit: float | None = None) -> Likelihood:
    return Likelihood(spec, None if spec.counts else likelihood.history, likelihood.borrowed, unit)


def seen_share(fit: CellFit) -> float:
    """Return the share of the fitted severity that reaches the coming year's threshold."""
    likelihood = fit.likelihood
    if not likelihood.truncated or not likelihood.threshold:
        return 1.0
    return float(np.exp(likelihood.parameterisation.build(fit.values).logsf_inclusive(likelihood.threshold)))


def require_enough(likelihood: Likelihood) -> None:
    """Raise an error if the distinct amounts and statements are fewer than the parameters that have no belief."""
    beliefs, spec = likelihood.spec.beliefs, likelihood.spec
    needed = sum(name not in beliefs for name in likelihood.parameterisation.free)
    amounts = likelihood.sample.amounts
    if likelihood.inexact is not None:
        settled = amounts[~likelihood.inexact.is_censored]
        if len(settled) < len(amounts) and len(np.unique(settled)) + len(spec.statements) < needed:
            raise CalculationError(
                f"The likelihood has no maximum: {len(amounts) - len(settled)} of the {len(amounts)} losses are "
                f"censored, and lower bounds set no limit on a {spec.severity.label}. {WAYS_OUT}"
            )
    distinct = len(np.unique(amounts[amounts > likelihood.sample.threshold][:10_000]))
    if distinct + len(spec.statements) < needed:
        losses = f"{len(amounts)} loss{'es' * (len(amounts) != 1)}"
        alike = f" of {distinct} different amounts above the threshold" if distinct < len(amounts) else ""
        raise CalculationError(
            f"Too thin to fit: {losses}{alike}, for {needed} {spec.severity.label} parameters. {WAYS_OUT}"
        )


def _search(likelihood: Likelihood) -> tuple[CellFit, float]:
    """Return the fit wherever the search ends, and its log-likelihood."""
    peak = find_peak(likelihood)
    covariance, diagnosis = covariance_of(peak, likelihood.names)
    unknown = diagnosis.without_error
    fits_unseen_rate = (
        "rate" in likelihood.names and likelihood.spec.truncation.counts_unseen and likelihood.sample.threshold > 0
    )
    if fits_unseen_rate and diagnosis.on_ridge and unknown & set(likelihood.parameterisation.free):
        unknown |= {"rate"}  # along the ridge the unseen share changes, so the ground-up rate has no error either
    return CellFit(likelihood, peak.at, covariance, unknown, diagnosis.notices(), diagnosis=diagnosis), peak.value


def _no_better_than_poisson(fit: CellFit) -> bool:
    """Return whether a Poisson fits the counts as well as the fitted negative binomial.

    The negative binomial tends to the Poisson as its size grows, and a search can stop anywhere on the way.
    """
    likelihood = fit.likelihood
    if not len(likelihood.counts):
        return False
    poisson = respecified(likelihood, likelihood.spec.as_poisson())
    fitted, limit = (side.yearly_counts(fit.values).logpmf(likelihood.counts).sum() for side in (likelihood, poisson))
    return bool(limit >= fitted - _AS_LIKELY_COUNTS)


def _instead(likelihood: Likelihood, spec: CellSpec, why: Notice) -> CellFit:
    fit = maximum_likelihood(respecified(likelihood, spec))
    return replace(fit, notices=(why, *fit.notices))


def _limits(law: DistributionSpec) -> Iterator[tuple[DistributionSpec, str]]:
    """Yield the laws that this one can degenerate into, each with the name of what degenerated."""
    if law.family == SPLICE:
        for index, part in enumerate(law.parts):
            for limit, was in _limits(part):
                parts = (*law.parts[:index], limit, *law.parts[index + 1 :])
                yield replace(law, parts=parts), f"{was} {law.prefixes[index].rstrip('.')}"
    elif law.family in SEVERITIES and not law.fixed and (name := SEVERITIES[law.family].LIMIT):
        yield DistributionSpec(name), law.family


def _with_trials(likelihood: Likelihood) -> CellFit:
    """Fit a binomial frequency by trying whole numbers of trials. If ever more fit better, use a Poisson."""
    spec, counts = likelihood.spec, likelihood.counts
    poisson = replace(spec, frequency=DistributionSpec(Poisson.NAME))
    first = maximum_likelihood(respecified(likelihood, poisson))
    seen, rate = first.likelihood.seen(first.values), first.compound.count
    given = spec.frequency.fixed.get("probability")
    least = int(max(counts.max(initial=1), 0 if given else np.ceil(rate)))
    most = 20 * max(least, rate / (given or 1)) + 1000
    trials = np.unique(np.append(least + np.arange(_ALL_TRIALS), np.geomspace(least, most, _SPACED_TRIALS).round()))[
        :, None
    ]
    best = int(
        Binomial(trials.astype(float), np.multiply(given or rate / trials, seen)).logpmf(counts).sum(axis=1).argmax()
    )
    if best == len(trials) - 1:
        message = "The yearly counts vary at least as much as a Poisson's, which a binomial cannot. Poisson is used."
        return replace(first, notices=(Notice("overdispersed", message), *first.notices))
    frequency = replace(spec.frequency, fixed={**spec.frequency.fixed, "trials": float(trials[best, 0])})
    fit = maximum_likelihood(respecified(likelihood, replace(spec, frequency=frequency)))
    return replace(fit, unknown=fit.unknown | {"trials"})
