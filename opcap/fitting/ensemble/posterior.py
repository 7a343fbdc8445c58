"""The posterior of an ensemble, as draws of whole laws, and the one law that stands for them.

A component is a member fitted above one starting point. Among the components of one start, weights follow Bayes' rule:
the member's prior weight times its marginal likelihood. The starts themselves keep equal weights.

A draw is a row of `COLUMNS`: a serial number, a component, and the normal scores of its parameters. The central law has
the posterior mean of the log quantile at every level. A VaR is nearly one far quantile, so the central law's is nearly
the posterior mean of the log VaR: as likely to be half the truth as to be double it.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from opcap import special
from opcap.arrays import TINY, Floats
from opcap.distributions.piecewise_pareto import HAZARDS, PiecewisePareto, QuantileTable
from opcap.fitting.bayes.importance import Proposal, WeightedSample
from opcap.fitting.ensemble import body
from opcap.fitting.ensemble.members import LOCAL_INDEX_PRIOR, EnsembleSpec, Member
from opcap.fitting.ensemble.tails import LogLosses, TailLikelihood, tail_starts

COLUMNS = ("draw", "component", "score.1", "score.2", "score.3", "score.4")
_ADAPTING_POINTS = 128  # for each of a member's parameters, in each round
_MOST_ROUNDS = 5
_GOOD_EFFICIENCY = 0.3  # effective points for each point drawn, from which one more adaptation is enough
_REFINING_POINTS = 4096  # in each round, for a mixture, which has more to learn
_FAIR_EFFICIENCY = 0.2
_SLICES = 5  # of a refined proposal
_FEWEST_POINTS = 64  # of a component, however small its weight


@dataclass(frozen=True, eq=False)
class Component:
    member: Member
    likelihood: TailLikelihood
    start_weight: float
    proposal: Proposal

    @classmethod
    def fitted(
        cls, member: Member, likelihood: TailLikelihood, start_weight: float, rng: np.random.Generator
    ) -> "Component":
        density, count = partial(_log_posterior, member, likelihood), _ADAPTING_POINTS * member.dimensions
        proposal = _first_proposal(member, likelihood)
        for _ in range(_MOST_ROUNDS):
            sample = proposal.sample(density, count, rng)
            proposal = proposal.adapted(sample)
            if sample.effective_size >= _GOOD_EFFICIENCY * count:
                break
        return cls(member, likelihood, start_weight, proposal)

    def refined(self, rng: np.random.Generator) -> "Component":
        """With a mixture for its proposal, if one law serves badly: as where the losses show where a tail bends."""
        component = self
        for _ in range(_MOST_ROUNDS):
            sample = component.sample(_REFINING_POINTS, rng)
            if sample.effective_size >= _FAIR_EFFICIENCY * _REFINING_POINTS:
                break
            component = replace(component, proposal=component.proposal.adapted(sample, _SLICES))
        return component

    def sample(self, count: int, rng: np.random.Generator) -> WeightedSample:
        return self.proposal.sample(partial(_log_posterior, self.member, self.likelihood), count, rng)


def _log_posterior(member: Member, likelihood: TailLikelihood, scores: Floats) -> Floats:
    log_prior = -np.sum(scores**2 + np.log(2 * np.pi), axis=1) / 2
    return np.asarray(log_prior + likelihood.log_likelihood(member, scores))


def _first_proposal(member: Member, likelihood: TailLikelihood) -> Proposal:
    """The prior, but with the local index near Hill's estimate. A curved tail leaves that about 30% off."""
    centre, variances = np.zeros(member.dimensions), np.ones(member.dimensions)
    assert LOCAL_INDEX_PRIOR.prior is not None
    variances[0] = max(1 / (1 + 0.3 * likelihood.losses), 0.2)
    hill = special.ndtri(LOCAL_INDEX_PRIOR.prior.cdf(0.8 / likelihood.mean_excess))
    centre[0] = hill if likelihood.losses > 2 else 0.0
    return Proposal.around(centre, np.diag(variances))


class TailPosterior:
    def __init__(self, spec: EnsembleSpec, losses: LogLosses, seen_from: float, rng: np.random.Generator) -> None:
        """`seen_from` is the lowest threshold that a loss had, as a y."""
        self.origin, self.members = losses.origin, spec.members
        starts = Counter(tail_starts(losses))
        self.body = body.Body.of(losses, list(starts), seen_from, rng)
        self.tails = [TailLikelihood(losses, start) for start in starts]
        self.components = [
            Component.fitted(member, tail, starts[tail.start] / starts.total(), rng)
            for tail in self.tails
            for member in self.members
        ]

    def refine(self, weights: Floats, rng: np.random.Generator) -> None:
        """Improves the proposals of the components that have more than an equal share of these weights."""
        for index in np.flatnonzero(weights > 1 / len(weights)):
            self.components[index] = self.components[index].refined(rng)

    def sample(self, counts: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """About so many draws from each component, and their weights, which add up to 1."""
        samples = [
            component.sample(max(int(count), _FEWEST_POINTS), rng)
            for component, count in zip(self.components, counts, strict=True)
        ]
        log_odds = [
            np.log(c.member.prior_weight) + s.log_evidence for c, s in zip(self.components, samples, strict=True)
        ]
        within_start = special.softmax(np.reshape(log_odds, (len(self.tails), -1)), axis=1).ravel()
        draws, weights = [], []
        for index, (component, sample) in enumerate(zip(self.components, samples, strict=True)):
            rows = np.zeros((len(sample.points), len(COLUMNS)))
            rows[:, 1] = index
            rows[:, 2 : 2 + component.member.dimensions] = sample.points
            draws.append(rows)
            weights.append(np.nan_to_num(component.start_weight * within_start[index] * sample.weights))
        stacked = np.vstack(draws)
        stacked[:, 0] = 1 + np.arange(len(stacked))  # 0 is the central law
        return stacked, np.concatenate(weights)

    def log_quantiles(self, draws: Floats, vary_body: bool = True) -> Floats:
        """Each draw's y at `HAZARDS`: the body's up to its tail's start, and its member's from there."""
        body_estimate, body_draws = self._body_quantiles
        result = np.empty((len(draws), len(HAZARDS)))
        for index in np.unique(draws[:, 1]).astype(int):
            component, chosen = self.components[index], draws[:, 1] == index
            start, body_row = component.likelihood.start, draws[chosen, 0].astype(int) % body.DRAWS
            estimate, drawn = self.body.hazard_at(start)
            into_tail = HAZARDS - (drawn[body_row, None] if vary_body else estimate)
            in_tail = start + component.member.inverse(draws[chosen, 2:], np.maximum(into_tail, 0))
            result[chosen] = np.where(into_tail > 0, in_tail, body_draws[body_row] if vary_body else body_estimate)
        return result

    @cached_property
    def _body_quantiles(self) -> tuple[Floats, Floats]:
        return self.body.inverse(HAZARDS)


@dataclass(frozen=True, eq=False)
class FittedMember:
    member: Member
    weight: float
    severity: PiecewisePareto  # its own central law
    shape: tuple[float, float, float]  # the posterior 2.5%, 50% and 97.5% points of its shape's parameter


class Ensemble:
    """A posterior, summarised by weighted draws from it."""

    def __init__(self, posterior: TailPosterior, draws: Floats, weights: Floats) -> None:
        self.posterior = posterior
        log_quantiles = posterior.log_quantiles(draws, vary_body=False)
        self.central: Floats = weights @ log_quantiles
        self.standard_error: Floats = np.sqrt(weights @ (log_quantiles - self.central) ** 2)
        component = draws[:, 1].astype(int)
        self.component_weights: Floats = np.bincount(component, weights, len(posterior.components)).astype(float)
        self.members = []
        for index, member in enumerate(posterior.members):
            chosen = component % len(posterior.members) == index
            shares = (weights[chosen] + TINY) / np.sum(weights[chosen] + TINY)
            shapes = member.parameters(draws[chosen, 2:])[1][:, 0]
            low, median, high = np.quantile(shapes, [0.025, 0.5, 0.975], weights=shares, method="inverted_cdf")
            severity = self._law(shares @ log_quantiles[chosen])
            self.members.append(FittedMember(member, float(weights[chosen].sum()), severity, (low, median, high)))

    def _law(self, log_quantiles: Floats) -> PiecewisePareto:
        return PiecewisePareto(QuantileTable(self.posterior.origin, log_quantiles))

    @cached_property
    def severity(self) -> PiecewisePareto:
        """The central law."""
        return self._law(self.central)

    def laws(self, draws: Floats, heavier: Floats) -> PiecewisePareto:
        """A law for each row of draws, with every log quantile `heavier` standard errors up.

        Simulated years share few draws, so each distinct one is tabled once.
        """
        _, first, row = np.unique(draws[:, 0] + 1j * heavier, return_index=True, return_inverse=True)
        distinct = draws[first]
        is_central = distinct[:, 0] == 0
        log_quantiles = np.tile(self.central, (len(distinct), 1))
        log_quantiles[~is_central] = self.posterior.log_quantiles(distinct[~is_central])
        log_quantiles += heavier[first, None] * self.standard_error
        return PiecewisePareto(QuantileTable(self.posterior.origin, log_quantiles), row[:, None])
