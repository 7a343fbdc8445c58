"""The posterior of an ensemble, the one law that stands for it, and draws of whole laws from it.

A component is a member fitted above one starting point. Among the components of one start, weights follow Bayes' rule:
the member's prior weight times its marginal likelihood. The starts themselves keep equal weights.

A draw is a row of `COLUMNS`: a serial number, a component, and its parameters. The central law has the posterior mean
of the log quantile at every level. A VaR is nearly one far quantile, so the central law's is nearly the posterior mean
of the log VaR: as likely to be half the truth as to be double it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from opcap.distributions.piecewise_pareto import HAZARDS, PiecewisePareto, QuantileTable
from opcap.fitting.bayes.importance import even_points
from opcap.fitting.ensemble import body
from opcap.fitting.ensemble.bands import Bands, SharedPrior
from opcap.fitting.ensemble.members import EnsembleSpec, Member, bend_factor, unbent
from opcap.fitting.ensemble.quadrature import Component
from opcap.fitting.ensemble.tails import LogLosses, TailLikelihood, tail_starts
from opcap.numeric import special
from opcap.numeric.arrays import TINY, Floats, Ints

COLUMNS = ("draw", "component", "score.shape", "score.index", "knot", "score.bend")
_SHAPE_SCORES = np.linspace(-6, 6, 241)  # at which the posterior of a shape's score is tabled
_MOST_KEPT = 48  # components whose bands are remembered: those of the last few cells, at up to 2 MB each
_SHAPE_LEVELS = np.array([0.025, 0.5, 0.975])


class Tails:
    """All that a cell's losses say of its severity, under any prior that the bank may give it."""

    def __init__(self, spec: EnsembleSpec, losses: LogLosses, rng: np.random.Generator) -> None:
        self.origin, self.members, self.bands = losses.origin, spec.members, Bands(spec.members)
        starts, self._losses = tail_starts(losses), len(losses)
        distinct = list(dict.fromkeys(starts))
        self.tail_of_size = np.array([distinct.index(start) for start in starts])  # for each of `TAIL_SIZES`
        self.body = body.Body.of(losses, distinct, float(losses.entry.min()) if len(losses) else 0.0, rng)
        self.likelihoods = [TailLikelihood(losses, start) for start in distinct]
        self.components = [Component(member, tail) for tail in self.likelihoods for member in self.members]

    @property
    def start_weights(self) -> Floats:
        """The weight of each component's starting point."""
        return np.repeat(np.bincount(self.tail_of_size) / len(self.tail_of_size), len(self.members))

    def within_starts(self, log_factors: Floats | float = 0.0) -> Floats:
        """Return each component's probability given its start, with its marginal likelihood times these factors."""
        log_odds = np.array([np.log(c.member.prior_weight) + c.log_evidence for c in self.components]) + log_factors
        return special.softmax(log_odds.reshape(len(self.likelihoods), -1), axis=1).ravel()

    def bands_at(self, component: Component, shape: Floats, index: Floats, bend: Floats) -> tuple[Ints, Floats]:
        share_of_losses = component.likelihood.losses / self._losses if self._losses else 1.0
        return self.bands.touched(component.member, share_of_losses, shape, index, bend)

    def evidence(self) -> Floats:
        """Return, for each start and each band, the marginal likelihood under that band over the fixed prior's."""
        table = np.zeros((len(self.likelihoods), self.bands.size))
        for place, (component, share) in enumerate(zip(self.components, self.within_starts(), strict=True)):
            bands, ratios, weights = _nodes_in_bands(self, component)
            masses = share * ratios * weights
            table[place // len(self.members)] += np.bincount(bands.ravel(), masses.ravel(), self.bands.size)
        return table

    def log_quantiles(self, draws: Floats, vary_body: bool = True) -> Floats:
        """Return each draw's y at `HAZARDS`: the body's up to its tail's start, and its member's from there."""
        body_estimate, body_draws = self.body_quantiles
        result = np.empty((len(draws), len(HAZARDS)))
        for component, chosen in self.by_component(draws):
            member, start = component.member, component.likelihood.start
            body_row = draws[chosen, 0].astype(int) % body.DRAWS
            shape, index, knot, bend = draws[chosen, 2:].T[..., None]
            estimate, drawn = self.body.hazard_at(start)
            reached = drawn[body_row, None] if vary_body else np.array(estimate)
            tail = slice(int(np.searchsorted(HAZARDS, reached.min())), None)  # the knots that any draw's tail has
            into_tail = np.maximum(HAZARDS[tail] - reached, 0)
            read_at = unbent(into_tail, knot, bend_factor(bend)) if member.is_bent else into_tail
            in_tail = start + member.shape.inverse(read_at, *member.parameters(index, shape))
            rows = body_draws[body_row] if vary_body else np.tile(body_estimate, (len(chosen), 1))
            np.copyto(rows[:, tail], in_tail, where=into_tail > 0)
            result[chosen] = rows
        return result

    def by_component(self, draws: Floats) -> Iterator[tuple[Component, Ints]]:
        """Yield each component that has draws, with their rows."""
        for place in np.unique(draws[:, 1]).astype(int):
            yield self.components[place], np.flatnonzero(draws[:, 1] == place)

    @cached_property
    def body_quantiles(self) -> tuple[Floats, Floats]:
        return self.body.inverse(HAZARDS)


@lru_cache(maxsize=_MOST_KEPT)
def _nodes_in_bands(tails: Tails, component: Component) -> tuple[Ints, Floats, Floats]:
    """Return the bands that each node touches, their laws over the fixed prior there, and the node's weight."""
    shapes, indices = component.shape_scores[:, None, None], component.index_scores[..., None]
    bands, ratios = tails.bands_at(component, shapes, indices, component.bend_scores[None, None])
    return bands, ratios, component.weights.sum(axis=2)


class _Moments(NamedTuple):
    """What the summary of a posterior needs from one component."""

    mean: Floats  # of the log quantile at `HAZARDS`
    square: Floats  # its mean square
    shape_cdf: Floats  # at `_SHAPE_SCORES`

    @staticmethod
    def cdf_of(scores: Floats, weights: Floats) -> Floats:
        order = np.argsort(scores)
        return np.interp(_SHAPE_SCORES, scores[order], np.cumsum(weights[order]) - weights[order] / 2, 0, 1)


@dataclass(frozen=True, eq=False)
class FittedMember:
    member: Member
    weight: float
    severity: PiecewisePareto  # the central law of an ensemble that has this member alone
    shape: tuple[float, float, float]  # the posterior 2.5%, 50% and 97.5% points of its shape's parameter


class Posterior:
    """A cell's `Tails` under the fixed prior, or under one that was learnt from the bank's other cells."""

    def __init__(self, tails: Tails, prior: SharedPrior | None) -> None:
        self.tails, self.prior = tails, prior
        factors = [self._over_fixed(component)[1] for component in tails.components]
        self.shares = tails.start_weights * tails.within_starts(np.log(factors))  # of the components

    def _over_fixed(self, component: Component) -> tuple[Floats, float]:
        """Return the prior's density over the fixed prior's at the nodes, and its factor on the marginal likelihood."""
        if self.prior is None:
            return np.ones((1, 1, 1)), 1.0
        bands, ratios, weights = _nodes_in_bands(self.tails, component)
        over_fixed = np.sum(self.prior.bands[bands] * ratios, axis=0) + self.prior.fixed
        return over_fixed, float(np.sum(weights * over_fixed))

    def _node_weights(self, component: Component) -> Floats:
        """Return the nodes' weights, which add up to 1."""
        (over_fixed, factor), weights = self._over_fixed(component), component.weights
        return weights * (over_fixed / factor).astype(weights.dtype)[:, :, None] if self.prior else weights

    def _moments(self, component: Component, weights: Floats) -> _Moments:
        start, of_body = component.likelihood.start, self.tails.body_quantiles[0]
        into_tail = np.maximum(HAZARDS - self.tails.body.hazard_at(start)[0], 0)
        mean, square = component.quantile_moments(weights, into_tail)
        return _Moments(
            np.where(into_tail > 0, start + mean, of_body),
            np.where(into_tail > 0, start**2 + 2 * start * mean + square, of_body**2),
            _Moments.cdf_of(component.shape_scores, weights.sum(axis=(1, 2, 3))),
        )

    def sample(self, count: int, rng: np.random.Generator, spread_out: bool = False) -> tuple[Floats, Floats]:
        """Return draws, stratified by component and shape, and their weights within their components.

        Draws that are `spread_out` come from the square root of the posterior, and half of them evenly from all
        components. They serve where further evidence may favour what the losses do not.
        """
        shares = (self.shares + 1 / len(self.shares)) / 2 if spread_out else self.shares
        counts = np.diff(np.floor(count * np.cumsum(shares) + rng.random()).clip(max=count), prepend=0).astype(int)
        draws, weights = [], []
        for place, (component, size) in enumerate(zip(self.tails.components, counts, strict=True)):
            marks, offsets = (np.arange(size) + rng.random()) / max(size, 1), even_points(size, 4, rng) - 0.5
            if not size:
                continue
            masses = self._node_weights(component).ravel()
            cumulative = np.cumsum(np.sqrt(masses) if spread_out else masses, dtype=float)
            nodes = np.searchsorted(cumulative, marks * cumulative[-1]).clip(max=len(masses) - 1)
            draws.append(np.column_stack([np.zeros(size), np.full(size, place), component.scores_at(nodes, offsets)]))
            ratios = np.sqrt(masses[nodes], dtype=float) if spread_out else np.ones(size)
            weights.append(ratios / ratios.sum())
        stacked = np.vstack(draws)
        stacked[:, 0] = 1 + np.arange(len(stacked))  # 0 is the central law
        return stacked, np.concatenate(weights)

    def summary(self) -> "Ensemble":
        moments = [self._moments(component, self._node_weights(component)) for component in self.tails.components]
        return Ensemble(self, moments, np.ones(len(self.shares)))

    def updated_summary(self, draws: Floats, weights: Floats) -> "Ensemble":
        """Return the summary after further evidence, whose likelihood has multiplied the weights of `sample`."""
        log_quantiles = self.tails.log_quantiles(draws, vary_body=False)
        moments, factors = [], []
        for _, chosen in self.tails.by_component(draws):
            factors.append(weights[chosen].sum())
            within = (weights[chosen] + TINY) / np.sum(weights[chosen] + TINY)
            shape_cdf = _Moments.cdf_of(draws[chosen, 2], within)
            moments.append(_Moments(within @ log_quantiles[chosen], within @ log_quantiles[chosen] ** 2, shape_cdf))
        return Ensemble(self, moments, np.array(factors) + TINY)


class Ensemble:
    """A posterior with its central law, its members' laws, and the law of any draw."""

    def __init__(self, posterior: Posterior, moments: Sequence[_Moments], factors: Floats) -> None:
        """Average the components' moments. `factors` are their likelihoods of any evidence beside the losses."""
        self.posterior, tails = posterior, posterior.tails
        means, squares, cdfs = (np.array(column) for column in zip(*moments, strict=True))
        shares = posterior.shares * factors / (posterior.shares @ factors)
        self.central: Floats = shares @ means
        self.standard_error: Floats = np.sqrt(np.maximum(shares @ squares - self.central**2, 0))
        self.members = []
        for place, member in enumerate(tails.members):
            own = slice(place, None, len(tails.members))
            alone = tails.start_weights[own] * factors[own] / (tails.start_weights[own] @ factors[own])
            scores = np.interp(_SHAPE_LEVELS, alone @ cdfs[own], _SHAPE_SCORES)
            low, median, high = np.sort(member.shape_at(scores)).tolist()
            severity = self._law(alone @ means[own])
            self.members.append(FittedMember(member, float(shares[own].sum()), severity, (low, median, high)))

    def _law(self, log_quantiles: Floats) -> PiecewisePareto:
        return PiecewisePareto(QuantileTable(self.posterior.tails.origin, log_quantiles))

    @cached_property
    def severity(self) -> PiecewisePareto:
        """The central law."""
        return self._law(self.central)

    def laws(self, draws: Floats, heavier: Floats) -> PiecewisePareto:
        """Return a law for each row of draws, with every log quantile `heavier` standard errors up.

        Simulated years share few draws, so each distinct one is tabled once.
        """
        tails = self.posterior.tails
        keys = draws[:, 0] + 1j * heavier if np.ptp(heavier) else draws[:, 0]
        _, first, row = np.unique(keys, return_index=True, return_inverse=True)
        log_quantiles = tails.log_quantiles(draws[first])
        log_quantiles[draws[first, 0] == 0] = self.central
        if heavier.any():
            log_quantiles += heavier[first, None] * self.standard_error
        return PiecewisePareto(QuantileTable(tails.origin, log_quantiles), row[:, None])
