"""Fits one cell from start to end: resolves `auto` and borrowed priors, then estimates in the way that was asked."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from opcap.distributions.domains import Domain
from opcap.distributions.families.lognormal import Lognormal
from opcap.distributions.families.pareto import Pareto
from opcap.distributions.frequency import Poisson
from opcap.errors import CalculationError
from opcap.fitting import bootstrap
from opcap.fitting.bayes.empirical import empirical_prior, pooled_fit
from opcap.fitting.bayes.posterior import fit_posterior
from opcap.fitting.blend import EXTERNAL, INTERNAL, MINIMUM_VARIANCE, SCENARIOS, blended
from opcap.fitting.cautions import cautions
from opcap.fitting.ensemble.fit import fit_ensemble
from opcap.fitting.estimators import ESTIMATORS, minimum_distance
from opcap.fitting.history import History
from opcap.fitting.likelihood import Likelihood
from opcap.fitting.mle import maximum_likelihood
from opcap.fitting.recipe import count_domains
from opcap.fitting.result import Candidate, CellFit
from opcap.fitting.selection import choose_frequency, choose_severity
from opcap.fitting.spec import AUTO, EMPIRICAL, ENSEMBLE, SPLICE, CellSpec, Law
from opcap.fitting.spikes import cut_over_pile
from opcap.fitting.tail_table import splice_point, tail_table
from opcap.notices import Notice
from opcap.streams import Streams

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

    @property
    def thresholds(self) -> tuple[float, float]:
        """The coming year's, and the lowest."""
        if self.history is None:
            return self.spec.threshold, self.spec.threshold
        return self.history.threshold, self.history.lowest_threshold


def fit_cell(task: FitTask) -> CellFit:
    spec = task.spec
    if spec.severity_weights == "pooled":
        peers = [peer.above(task.thresholds[1]) for peer in task.pools[EXTERNAL]]
        task = replace(task, borrowed=History.joined(peers, task.thresholds[0]))
        spec = replace(spec, severity_weights=None)
    if spec.rate_weights or spec.severity_weights:
        fit = _blend(replace(task, spec=spec))
    else:
        fit = _one_source(replace(task, spec=spec))
    return replace(fit, notices=(*fit.notices, *cautions(fit)))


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
        return fit_ensemble(spec, history, task.borrowed, lambda settled: _by_family(replace(task, spec=settled)))
    family = _family_for_scenarios(spec)
    fit = _by_family(replace(task, spec=replace(spec, severity=Law(family))))
    message = (
        f"An ensemble needs losses, and the cell has only scenarios, so a {family} is fitted to them. Name a family to "
        "choose for yourself."
    )
    return replace(fit, notices=(Notice("ensemble_not_used", message), *fit.notices))


def _family_for_scenarios(spec: CellSpec) -> str:
    """The simplest that they can settle: a Pareto from the smallest amount, unless the rate of all losses is known."""
    level_known = "rate" in spec.frequency.fixed or "rate" in spec.frequency.beliefs or spec.counts
    return Lognormal.NAME if level_known and len(spec.statements) > 1 else Pareto.NAME


def _by_family(task: FitTask) -> CellFit:
    spec, known, candidates, extras = _resolve_families(task)
    if task.held:
        spec, known = _with_held(spec, task), None
    spec, notices = _resolve_priors(replace(task, spec=spec))
    if spec.beliefs or (spec.statements and task.history is not None):
        fit = fit_posterior(Likelihood(spec, task.history, task.borrowed), task.sampler, task.streams.rng("posterior"))
    else:
        fit = known or maximum_likelihood(Likelihood(spec, task.history, task.borrowed))
        if spec.statements:
            fit = replace(fit, method="scenarios")
        elif spec.estimator in ESTIMATORS and fit.likelihood.split:
            fit = _by_distance(fit, task.streams)
    if not (candidates or extras or notices):
        return fit
    return replace(fit, candidates=candidates, extras={**fit.extras, **extras}, notices=(*notices, *fit.notices))


def _resolve_families(task: FitTask) -> tuple[CellSpec, CellFit | None, tuple[Candidate, ...], dict[str, Any]]:
    """The spec with no `auto` left in it, and its fit if choosing produced that on the way."""
    spec, history = task.spec, task.history
    fit, candidates, extras, reasons = None, tuple[Candidate, ...](), dict[str, Any](), []
    if AUTO not in (spec.severity.family, spec.frequency.family) and not spec.severity.needs_point:
        return spec, fit, candidates, extras
    # Families are compared on the data alone, and severities under the plainest frequency.
    plain = replace(spec.with_beliefs({}), statements=())
    counts_law = Law(Poisson.NAME) if spec.frequency.family == AUTO else plain.frequency
    counts_law = counts_law.with_fixed(_held_among(count_domains(counts_law), task))
    if spec.severity.family == AUTO and history is None:
        family = _family_for_scenarios(spec)
        reasons.append(f"With scenarios and no losses, a {family} is the simplest law that they can settle.")
        spec = replace(spec, severity=Law(family))
    elif spec.severity.family == AUTO and history is not None and (pile := _pile_to_set_aside(task)):
        above = replace(plain, frequency=Law(Poisson.NAME), truncation="above_threshold")
        choice = choose_severity(above, history.above(pile), None, task.level)
        tail = choice.fit.likelihood.spec.severity
        candidates, spec = choice.candidates, replace(spec, severity=Law(SPLICE, parts=(Law(EMPIRICAL), tail), at=pile))
        reasons += [f"Losses pile at the threshold, so families are fitted only above {pile:,.6g}.", choice.reason]
    elif spec.severity.family == AUTO and history is not None:
        believed = None if "rate" in task.held else spec.frequency.beliefs.get("rate")
        choice = choose_severity(replace(plain, frequency=counts_law), history, task.borrowed, task.level, believed)
        fit, candidates, spec = choice.fit, choice.candidates, replace(spec, severity=choice.law)
        reasons.append(choice.reason)
        if spec.beliefs or spec.statements:
            spec = replace(spec, severity=choice.fit.likelihood.spec.severity)
    chose_a_splice = fit is not None and spec.severity.family == SPLICE
    if (spec.severity.needs_point or chose_a_splice) and history is not None:
        table = tail_table(history)
        extras["tail_table"] = [asdict(row) for row in table]
        if spec.severity.at is None or not task.spec.severity.parts:
            at, reason = splice_point(table, len(history))
            spec = replace(spec, severity=replace(spec.severity, at=at))
            reasons.append(reason)
    if spec.frequency.family == AUTO and history is None and not spec.counts:
        spec = replace(spec, frequency=Law(Poisson.NAME))
    elif spec.frequency.family == AUTO:
        severity = spec.severity.with_beliefs({})
        if spec.beliefs:  # too thin, perhaps, for the data alone: the believed parameters are held at their centres
            severity = severity.with_fixed({n: b.centre for n, b in spec.severity.all_beliefs().items() if not b.pool})
        choice = choose_frequency(replace(plain, severity=severity), history, task.borrowed, task.level)
        fit, candidates, spec = choice.fit, (*candidates, *choice.candidates), replace(spec, frequency=choice.law)
        reasons.append(choice.reason)
    return spec, fit, candidates, extras | ({"reason": " ".join(reasons)} if reasons else {})


def _pile_to_set_aside(task: FitTask) -> float | None:
    """Not where that would change what a stated rate counts, or what the other sources are joined to."""
    spec = task.spec
    states_rate = spec.truncation == "ground_up" and bool(spec.frequency.fixed or spec.frequency.beliefs)
    if task.history is None or task.borrowed or task.held or states_rate or spec.truncation in ("naive", "shifted"):
        return None
    return cut_over_pile(task.history)


def _held_among(domains: Mapping[str, Domain], task: FitTask) -> dict[str, float]:
    """Whoever asked for a parameter that the cell does not have is told of it later, with those that it has."""
    return {name: value for name, value in task.held.items() if name in domains and domains[name].holds(value)}


def _with_held(spec: CellSpec, task: FitTask) -> CellSpec:
    held = _held_among(Likelihood(spec, task.history, task.borrowed).recipe.domains(), task)
    of_counts = {name: held.pop(name) for name in count_domains(spec.frequency) if name in held}
    return replace(spec, frequency=spec.frequency.with_fixed(of_counts), severity=spec.severity.with_fixed(held))


def _resolve_priors(task: FitTask) -> tuple[CellSpec, list[Notice]]:
    spec, notices = task.spec, list[Notice]()
    beliefs = spec.beliefs
    for pool in dict.fromkeys(belief.pool for belief in beliefs.values() if belief.pool):
        # A ground-up severity that starts at the threshold, as a Pareto does, must start where the cell's own does.
        coming, lowest = task.thresholds
        pooled = pooled_fit(spec, task.pools[pool], lowest if spec.truncation == "ground_up" else coming, lowest)
        notices += [replace(own, message=f"In the peers' fit: {own.message}") for own in pooled.notices]
        for name, belief in spec.beliefs.items():
            if belief.pool == pool:
                prior, said = empirical_prior(name, spec, pooled, task.pools[pool], lowest)
                beliefs[name] = replace(belief, prior=prior, pool=None)
                notices += said
    return (spec.with_beliefs(beliefs) if beliefs else spec), notices


def _by_distance(start: CellFit, streams: Streams) -> CellFit:
    likelihood, estimator = start.likelihood, start.likelihood.spec.estimator
    peak = minimum_distance(likelihood, start.theta)
    if peak.value == -np.inf:
        raise CalculationError(
            f"No {likelihood.spec.severity.label} has the losses' {estimator}. Use `estimator: likelihood`."
        )
    notices = [notice for notice in start.notices if notice.code not in ("on_boundary", "singular_information")]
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
    thetas = bootstrap.bootstrap_thetas(fit, bootstrap.affordable(likelihood, 99), streams.rng("errors"))
    return replace(fit, covariance=np.atleast_2d(np.cov(thetas.T)), refits=thetas)


def _blend(task: FitTask) -> CellFit:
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
        own = replace(sources[INTERNAL].likelihood.spec, frequency=Law(Poisson.NAME))
        coming, lowest = task.thresholds
        if own.severity.family == ENSEMBLE:
            peers = History.joined([peer.above(lowest) for peer in task.pools[EXTERNAL]], coming)
            sources[EXTERNAL] = _one_source(FitTask(own, peers, level=task.level))
        else:
            sources[EXTERNAL] = pooled_fit(own, task.pools[EXTERNAL], coming, lowest)
    if SCENARIOS in named or (every and spec.statements):
        if not task.thresholds[0]:
            raise CalculationError(
                "Scenarios speak only of large losses, and can be weighted against data only above a threshold. "
                "Give the cell one, or remove `combine` to join them by Bayes' rule."
            )
        workshop = CellSpec(
            Law(Poisson.NAME), Law(Pareto.NAME), threshold=task.thresholds[0], statements=spec.statements
        )
        sources[SCENARIOS] = maximum_likelihood(Likelihood(workshop, None))
        notices = (*sources[SCENARIOS].notices, *cautions(sources[SCENARIOS]))
        sources[SCENARIOS] = replace(sources[SCENARIOS], notices=notices)
    return blended(sources, spec.rate_weights, spec.severity_weights)
