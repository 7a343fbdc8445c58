"""Fits one cell from start to end: resolves `auto` and borrowed priors, then estimates in the way that was asked."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from opcap.distributions.domains import Domain
from opcap.distributions.families.lognormal import Lognormal
from opcap.distributions.families.pareto import Pareto
from opcap.distributions.frequency import FREQUENCIES, Poisson
from opcap.fitting.bayes.empirical import empirical_priors, pooled_fit
from opcap.fitting.bayes.posterior import fit_posterior
from opcap.fitting.diagnostics.cautions import cautions
from opcap.fitting.ensemble.bands import SharedPrior
from opcap.fitting.ensemble.fit import fit_ensemble, tails_of
from opcap.fitting.ensemble.posterior import Posterior, Tails
from opcap.fitting.estimation import bootstrap
from opcap.fitting.estimation.blend import EXTERNAL, INTERNAL, MINIMUM_VARIANCE, SCENARIOS, blended
from opcap.fitting.estimation.estimators import ESTIMATORS, minimum_distance
from opcap.fitting.estimation.mle import maximum_likelihood
from opcap.fitting.estimation.selection import Choice, choose_frequency, choose_severity
from opcap.fitting.estimation.spikes import cut_over_pile
from opcap.fitting.estimation.tail_table import TailRow, splice_point, tail_table
from opcap.fitting.models.model import count_domains
from opcap.fitting.models.spec import AUTO, EMPIRICAL, ENSEMBLE, SPLICE, CellSpec, DistributionSpec
from opcap.fitting.record.history import History
from opcap.fitting.record.likelihood import Likelihood
from opcap.fitting.record.truncation import Truncation
from opcap.fitting.result import Candidate, CellFit
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice
from opcap.numeric.streams import Streams

_REFITS = 99  # behind the errors of an estimator other than the likelihood

Pool = str | tuple[str, ...]


@dataclass(frozen=True, eq=False)
class FitTask:
    spec: CellSpec
    history: History | None = None
    pools: Mapping[Pool, tuple[History, ...]] = field(default_factory=dict)  # the peers that the spec refers to
    borrowed: History | None = None  # other cells' losses, for a severity that its own are too few for
    level: float = 0.999  # of the capital beside each candidate
    sampler: str = "auto"
    streams: Streams = Streams(1)  # noqa: RUF009
    held: Mapping[str, float] = field(default_factory=dict)  # parameters to fix, whichever families are chosen
    resamples_losses: bool = False  # in the bootstrap behind the errors of an estimator other than the likelihood
    is_refit: bool = False  # one of many that a fit is compared with, for which fewer posterior draws do
    may_learn: bool = False  # whether it joins the bank's hierarchy, if it has an ensemble
    learnt: SharedPrior | None = None  # its ensemble's prior, where the other cells have taught it one
    tails: Tails | None = None  # its ensemble's integrals, where they are known already

    def is_same_as(self, other: "FitTask | None") -> bool:
        """Return whether the other task asks for the same fit.

        The level is left out: it bears only on the capital shown beside each candidate.
        """
        if other is None:
            return False
        ours, theirs = (each.borrowed.amounts if each.borrowed else () for each in (self, other))
        keys = ("spec", "history", "pools", "sampler", "streams", "held", "resamples_losses")
        return np.array_equal(ours, theirs) and all(getattr(self, key) == getattr(other, key) for key in keys)

    @property
    def thresholds(self) -> tuple[float, float]:
        """The coming year's threshold, and the lowest past one."""
        if self.history is None:
            return self.spec.threshold, self.spec.threshold
        return self.history.threshold, self.history.lowest_threshold


def fit_cell(task: FitTask) -> CellFit:
    task = with_peers(task)
    fit = _blend(task) if task.spec.rate_weights or task.spec.severity_weights else _one_source(task)
    return replace(fit, notices=(*fit.notices, *cautions(fit)))


def with_peers(task: FitTask) -> FitTask:
    """Return the task with the external losses as borrowed ones, if its severity is `pooled`."""
    if task.spec.severity_weights != "pooled":
        return task
    peers = list(task.pools[EXTERNAL])
    if not task.spec.truncation.conditions_on_threshold:  # the biased treatments can only compare like with like
        peers = [peer.above(task.thresholds[1]) for peer in peers]
    borrowed = History.joined(peers, task.thresholds[0])
    return replace(task, spec=replace(task.spec, severity_weights=None), borrowed=borrowed)


def _one_source(task: FitTask) -> CellFit:
    spec, history = task.spec, task.history
    if spec.severity.family != ENSEMBLE:
        return _by_family(task)
    if history is not None and not len(history) and spec.statements:
        raise CalculationError(
            "Its `match` takes no loss, so an ensemble has no rate to join the scenarios to. Remove `match` to rest "
            "the cell on its scenarios alone, or name a family and give the rate a prior."
        )
    if history is not None:
        posterior = Posterior(task.tails or tails_of(spec, history, task.borrowed), task.learnt)
        return fit_ensemble(spec, posterior, lambda settled: _by_family(replace(task, spec=settled)))
    family = _family_for_scenarios(spec)
    fit = _by_family(replace(task, spec=replace(spec, severity=DistributionSpec(family))))
    message = (
        f"An ensemble needs losses, and the cell has only scenarios, so a {family} is fitted to them. Name a family to "
        "choose for yourself."
    )
    return replace(fit, notices=(Notice("ensemble_not_used", message), *fit.notices))


def _family_for_scenarios(spec: CellSpec) -> str:
    """Return the simplest family that scenarios alone can settle.

    That is a Pareto from the smallest amount, or a lognormal if the rate of all losses is known and there are several
    scenarios.
    """
    frequency = spec.frequency
    level = FREQUENCIES[frequency.family].LEVEL if frequency.family in FREQUENCIES else "rate"
    level_known = level in frequency.fixed or level in frequency.beliefs or spec.counts
    return Lognormal.NAME if level_known and len(spec.statements) > 1 else Pareto.NAME


def _by_family(task: FitTask) -> CellFit:
    """Fit a cell that is no ensemble.

    The posterior is used where there are beliefs, or scenarios beside data, and otherwise the estimator asked for.
    """
    resolved = _resolve_families(task)
    spec, known, candidates, extras = resolved.spec, resolved.fit, resolved.candidates, resolved.extras
    if task.held:
        spec, known = _with_held(spec, task), None
    spec, notices = _resolve_priors(replace(task, spec=spec))
    if spec.beliefs or (spec.statements and task.history is not None):
        likelihood = Likelihood(spec, task.history, task.borrowed)
        fit = fit_posterior(likelihood, task.sampler, task.streams.rng("posterior"), task.is_refit)
    else:
        fit = known or maximum_likelihood(Likelihood(spec, task.history, task.borrowed))
        if spec.statements:
            fit = replace(fit, method="scenarios")
        elif spec.estimator in ESTIMATORS and fit.likelihood.split:
            fit = _by_distance(fit, task)
    if not (candidates or extras or notices):
        return fit
    return replace(fit, candidates=candidates, extras={**fit.extras, **extras}, notices=(*notices, *fit.notices))


@dataclass(eq=False)
class _Resolution:
    """A spec as its `auto` parts are settled, one after another."""

    spec: CellSpec
    fit: CellFit | None = None  # of that spec on the data alone, if choosing produced it on the way
    candidates: tuple[Candidate, ...] = ()
    reasons: list[str] = field(default_factory=list)
    tail_table: list[TailRow] | None = None

    @property
    def extras(self) -> dict[str, Any]:
        extras: dict[str, Any] = {}
        if self.tail_table is not None:
            extras["tail_table"] = [asdict(row) for row in self.tail_table]
        if self.reasons:
            extras["reason"] = " ".join(self.reasons)
        return extras

    def take(self, choice: Choice, spec: CellSpec) -> None:
        self.spec, self.fit = spec, choice.fit
        self.candidates += choice.candidates
        self.reasons.append(choice.reason)


def _resolve_families(task: FitTask) -> _Resolution:
    found = _Resolution(task.spec)
    if task.spec.severity.family == AUTO:
        _resolve_severity(task, found)
    chose_a_splice = found.fit is not None and found.spec.severity.family == SPLICE
    if (found.spec.severity.needs_point or chose_a_splice) and task.history is not None:
        found.tail_table = tail_table(task.history)
        if found.spec.severity.at is None or not task.spec.severity.parts:
            at, reason = splice_point(found.tail_table, len(task.history))
            found.spec = replace(found.spec, severity=replace(found.spec.severity, at=at))
            found.reasons.append(reason)
    if task.spec.frequency.family == AUTO:
        _resolve_frequency(task, found)
    return found


def _resolve_severity(task: FitTask, found: _Resolution) -> None:
    """Settle `severity: auto` in `found`, comparing families on the data alone under the plainest frequency."""
    spec, history, plain = task.spec, task.history, task.spec.on_data_alone()
    if history is None:
        family = _family_for_scenarios(spec)
        found.spec = replace(spec, severity=DistributionSpec(family))
        found.reasons.append(f"With scenarios and no losses, a {family} is the simplest law that they can settle.")
    elif pile := _pile_to_set_aside(task):
        above = replace(plain, frequency=DistributionSpec(Poisson.NAME), truncation=Truncation.ABOVE_THRESHOLD)
        choice = choose_severity(above, history.above(pile), None, task.level)
        splice = DistributionSpec(
            SPLICE, parts=(DistributionSpec(EMPIRICAL), choice.fit.likelihood.spec.severity), at=pile
        )
        found.spec, found.candidates = replace(spec, severity=splice), choice.candidates
        found.reasons += [
            f"Losses pile at the threshold, so families are fitted only above {pile:,.6g}.",
            choice.reason,
        ]
    else:
        frequency = DistributionSpec(Poisson.NAME) if spec.frequency.family == AUTO else plain.frequency
        frequency = frequency.with_fixed(_held_among(count_domains(frequency), task))
        believed_rate = None if "rate" in task.held else spec.frequency.beliefs.get("rate")
        choice = choose_severity(replace(plain, frequency=frequency), history, task.borrowed, task.level, believed_rate)
        # A posterior cannot fall back on a limit, so it starts from the family that the winner turned out to be.
        severity = choice.fit.likelihood.spec.severity if spec.beliefs or spec.statements else choice.law
        found.take(choice, replace(spec, severity=severity))


def _resolve_frequency(task: FitTask, found: _Resolution) -> None:
    spec = found.spec
    if task.history is None and not spec.counts:
        found.spec = replace(spec, frequency=DistributionSpec(Poisson.NAME))
        return
    severity = spec.severity.with_beliefs({})
    if spec.beliefs:  # too thin, perhaps, for the data alone: the believed parameters are held at their centres
        beliefs = spec.severity.all_beliefs()
        severity = severity.with_fixed({name: belief.centre for name, belief in beliefs.items() if not belief.pool})
    choice = choose_frequency(replace(spec.on_data_alone(), severity=severity), task.history, task.borrowed, task.level)
    found.take(choice, replace(spec, frequency=choice.law))


def _pile_to_set_aside(task: FitTask) -> float | None:
    """Return the point over a pile of losses at the threshold, if `auto` may set that pile aside.

    It may not where that would change what a stated rate counts, or what the other sources are joined to.
    """
    spec = task.spec
    states_rate = spec.truncation.counts_unseen and bool(spec.frequency.fixed or spec.frequency.beliefs)
    if task.history is None or task.borrowed or task.held or states_rate or spec.truncation.bias:
        return None
    return cut_over_pile(task.history)


def _held_among(domains: Mapping[str, Domain], task: FitTask) -> dict[str, float]:
    """Return the held values that are parameters among these domains, and lie within them.

    Whoever asked for a parameter that the cell does not have is told of it later, with those that it has.
    """
    return {name: value for name, value in task.held.items() if name in domains and domains[name].holds(value)}


def _with_held(spec: CellSpec, task: FitTask) -> CellSpec:
    return spec.with_fixed(_held_among(Likelihood(spec, task.history, task.borrowed).model.domains(), task))


def _resolve_priors(task: FitTask) -> tuple[CellSpec, list[Notice]]:
    """Return the spec with each prior that is to come from peers worked out by empirical Bayes."""
    spec, notices = task.spec, list[Notice]()
    beliefs = spec.beliefs
    for pool in dict.fromkeys(belief.pool for belief in beliefs.values() if belief.pool):
        names = [name for name, belief in spec.beliefs.items() if belief.pool == pool]
        priors, said = empirical_priors(names, spec, task.pools[pool], *task.thresholds)
        beliefs |= {name: replace(beliefs[name], prior=prior, pool=None) for name, prior in priors.items()}
        notices += said
    return (spec.with_beliefs(beliefs) if beliefs else spec), notices


def _by_distance(start: CellFit, task: FitTask) -> CellFit:
    likelihood, estimator = start.likelihood, start.likelihood.spec.estimator
    peak = minimum_distance(likelihood, start.theta)
    if peak.value == -np.inf:
        raise CalculationError(
            f"No {likelihood.spec.severity.label} has the losses' {estimator}. Use `estimator: likelihood`."
        )
    notices = [notice for notice in start.notices if notice not in start.diagnosis.notices()]
    if not peak.converged:
        message = f"The estimator `{estimator}` found no exact solution, and the nearest is used. Try `likelihood`."
        notices.append(Notice("optimiser_failed", message))
    if estimator == "moments":
        message = "Moments force a finite variance and follow the few largest losses, so they understate heavy tails."
        notices.append(Notice("biased_estimator", message))
    if estimator != "anderson_darling" and np.ptp(likelihood.thresholds) > 0:
        message = f"Under several thresholds, `{estimator}` uses only the losses that reach the highest."
        notices.append(Notice("biased_estimator", message))
    fit = CellFit(likelihood, peak.at, start.covariance, notices=tuple(notices), method=estimator)
    count = bootstrap.affordable(likelihood, _REFITS)
    thetas = bootstrap.bootstrap_thetas(fit, count, task.streams.rng("errors"), task.resamples_losses)
    return replace(fit, covariance=np.atleast_2d(np.cov(thetas.T)), refits=thetas)


def _blend(task: FitTask) -> CellFit:
    """Fit each source that the weights name on its own, and return their weighted combination."""
    spec = task.spec
    plain = replace(spec, rate_weights=None, severity_weights=None)
    sources = {INTERNAL: _one_source(replace(task, spec=replace(plain, statements=())))}
    named = [
        source
        for weights in (spec.rate_weights, spec.severity_weights)
        if isinstance(weights, Mapping)
        for source in weights
    ]
    every = MINIMUM_VARIANCE in (spec.rate_weights, spec.severity_weights)
    if EXTERNAL in named or (every and EXTERNAL in task.pools):
        peer_spec = replace(sources[INTERNAL].likelihood.spec, frequency=DistributionSpec(Poisson.NAME))
        coming, lowest = task.thresholds
        if peer_spec.severity.family == ENSEMBLE:
            peers = History.joined([peer.above(lowest) for peer in task.pools[EXTERNAL]], coming)
            sources[EXTERNAL] = _one_source(FitTask(peer_spec, peers, level=task.level))
        else:
            sources[EXTERNAL] = pooled_fit(peer_spec, task.pools[EXTERNAL], coming, lowest)
    if SCENARIOS in named or (every and spec.statements):
        if not task.thresholds[0]:
            raise CalculationError(
                "Scenarios speak only of large losses, and can be weighted against data only above a threshold. "
                "Give the cell one, or remove `combine` to join them by Bayes' rule."
            )
        workshop = CellSpec(
            DistributionSpec(Poisson.NAME),
            DistributionSpec(Pareto.NAME),
            threshold=task.thresholds[0],
            statements=spec.statements,
        )
        sources[SCENARIOS] = maximum_likelihood(Likelihood(workshop, None))
        notices = (*sources[SCENARIOS].notices, *cautions(sources[SCENARIOS]))
        sources[SCENARIOS] = replace(sources[SCENARIOS], notices=notices)
    return blended(sources, spec.rate_weights, spec.severity_weights)
