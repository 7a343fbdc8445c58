"""What a bank's losses say of the prior that its cells share.

Given the bank's parameters phi the cells are independent, so

    p(phi | losses) is proportional to p(phi) times the product over the cells of m_c(phi),

where m_c is the cell's marginal likelihood. A cell that has several starts has their weighted geometric mean, which is
a composite likelihood. The prior that the bank teaches a cell is the mean of its prior under the posterior that the
other cells alone give, so no loss counts twice. Gelman and others (2013), "Bayesian Data Analysis", chapter 5.

Other banks' cells may share phi, or have a phi of their own. The posterior is the mixture of those two cases, each by
its marginal likelihood, so peers that the bank's own losses contradict fall away. It is a robust mixture prior.

For such priors, see Schmidli and others (2014), "Robust meta-analytic-predictive priors in clinical trials with
historical control information", Biometrics.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from opcap.fitting.bayes.importance import Envelope, WeightedSample
from opcap.fitting.ensemble.bands import SharedPrior
from opcap.fitting.ensemble.bank_prior import FIXED_SHARE, BankPrior, without_tiny
from opcap.fitting.ensemble.members import Member
from opcap.fitting.ensemble.posterior import Posterior, Tails
from opcap.numeric import special
from opcap.numeric.arrays import Floats, single

_START_WEIGHTS = np.array([0.5, 0.25, 0.25])  # in the composite likelihood, for each of `TAIL_SIZES`

_ADAPTING_POINTS, _FINAL_POINTS = 2048, 8192  # of the importance sampler
_FIRST_CELLS, _GROWTH = 4.0, 3.0  # the first round tempers the likelihood to the weight of so many cells
_FULL_ROUNDS = 2
# The prior chance that the peers share the bank's parameters, and the most cells that their likelihood counts as, since
# even like banks differ. Both are judgements, chosen so that unlike peers add under a tenth to a thin bank's error.
_ALIKE, _PEERS_WEIGHT = 0.25, 12
_NEGLIGIBLE = 1e-4  # of the mean weight: a lighter draw is dropped
_CHUNK = 1024  # banks whose priors are in memory at once
BANK_DRAWS = 1024  # behind the joint draws, several of which share each
_OTHER_START = 1e-9  # the relative chance of a draw from another start, which counts only if the bank's start has none


@dataclass(frozen=True, eq=False)
class Evidence:
    """A cell's marginal likelihoods, over those under the fixed prior."""

    tables: Floats  # by start and band
    start_weights: Floats

    @classmethod
    def of(cls, tails: Tails) -> "Evidence":
        return cls(tails.evidence(), np.bincount(tails.tail_of_size, _START_WEIGHTS).astype(float))


class Hierarchy:
    """The posterior of the bank's parameters, as weighted draws, and the prior that each cell gets from the others."""

    def __init__(
        self,
        members: Sequence[Member],
        cells: Sequence[Evidence],
        rng: np.random.Generator,
        peers: Sequence[Evidence] = (),
    ) -> None:
        self.prior = BankPrior(members)
        likelihood = _Likelihood(self.prior, cells)
        sample = _posterior(self.prior, likelihood, _FINAL_POINTS, rng)
        sample, self.alike_chance = _with_peers(self.prior, sample, cells, peers, rng) if peers else (sample, 0.0)
        self.effective_size = sample.effective_size
        leading = self.prior.member_weights(sample.points).argmax(axis=1)
        order = np.lexsort((self.prior.shape_centre(sample.points), leading))
        order = order[sample.weights[order] > _NEGLIGIBLE / len(order)]
        self._scores, self._weights = sample.points[order], sample.weights[order]
        self.learnt, self.unlike_chances = self._for_each_cell(likelihood)

    def _for_each_cell(self, likelihood: "_Likelihood") -> tuple[list[SharedPrior], Floats]:
        """Return each cell's prior from the others, and its chance of being no ordinary cell.

        The last prior is that of a cell which the bank does not have yet.
        """
        sums = np.zeros((2, len(likelihood.cells) + 1, self.prior.bands.size))  # of all cells, and the ordinary ones
        for start in range(0, len(self._scores), _CHUNK):
            scores = self._scores[start : start + _CHUNK]
            bands = self.prior.probabilities(scores)
            log_marginals = np.column_stack([likelihood.log_marginals(bands), np.zeros(len(scores))])
            without_cell = single(self._weights[start : start + _CHUNK, None] * np.exp(-log_marginals)).T
            sums += [without_cell @ bands, without_cell @ self.prior.probabilities(scores, with_wild=False)]
        every, ordinary = sums * (1 - FIXED_SHARE) / sums[0].sum(axis=1, keepdims=True)
        widest = np.array([cell.tables[0] for cell in likelihood.cells])
        as_any, as_ordinary = (np.sum(bands[:-1] * widest, axis=1) for bands in (every, ordinary))
        return [SharedPrior(bands, FIXED_SHARE) for bands in every], 1 - as_ordinary / (as_any + FIXED_SHARE)

    @property
    def wild_share(self) -> float:
        return float(self._weights @ self.prior.wild_share(self._scores))

    @cached_property
    def _bank_draws(self) -> Floats:
        """The bands' probabilities in each of `BANK_DRAWS` equally likely banks, with a column for each."""
        marks = (np.arange(BANK_DRAWS) + 0.5) / BANK_DRAWS * self._weights.sum()
        scores = self._scores[np.searchsorted(np.cumsum(self._weights), marks)]
        return np.ascontiguousarray(self.prior.probabilities(scores).T)

    def places(self, posterior: Posterior, candidates: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Return, for each of `count` joint draws, a place among a cell's draws, which are in order of their VaR.

        Joint draw d is of the bank d modulo `BANK_DRAWS`, and of one start, which is the same for every cell. The
        cell's law is picked given those: a draw's chance is the bank's prior of it, over the prior that it came from.
        """
        assert posterior.prior is not None
        tails = posterior.tails
        chances = np.empty((len(candidates), BANK_DRAWS), dtype=np.float32)
        for component, rows in tails.by_component(candidates):
            shape, index, _, bend = candidates[rows, 2:].T
            bands, ratios = tails.bands_at(component, shape, index, bend)
            drawn_from = np.sum(posterior.prior.bands[bands] * ratios, axis=0) + FIXED_SHARE
            of_banks = np.einsum("bc,bcd->cd", single(ratios), self._bank_draws[bands]) + np.float32(FIXED_SHARE)
            chances[rows] = of_banks / drawn_from[:, None]
        starts = np.resize(tails.tail_of_size, BANK_DRAWS)
        chances *= (candidates[:, 1:2] // len(tails.members) == starts) + np.float32(_OTHER_START)
        cumulative = np.cumsum(chances.T, axis=1, dtype=float)
        end_to_end = np.ravel(cumulative / cumulative[:, -1:] + np.arange(BANK_DRAWS)[:, None])
        banks = np.arange(count) % BANK_DRAWS
        picked = np.searchsorted(end_to_end, banks + rng.random(count)) - banks * len(candidates)
        return np.asarray(picked + rng.random(count))


class _Likelihood:
    def __init__(self, prior: BankPrior, cells: Sequence[Evidence]) -> None:
        self._prior, self.cells = prior, cells
        tables = np.vstack([cell.tables for cell in cells])
        self._tables = without_tiny(np.ascontiguousarray(tables.T))
        self._start_weights = np.concatenate([cell.start_weights for cell in cells])
        self._first_starts = np.cumsum([0, *(len(cell.tables) for cell in cells[:-1])])

    def log_marginals(self, bands: Floats) -> Floats:
        """Return log m_c by bank and cell, given each bank's probabilities of the bands."""
        logs = np.log(bands @ self._tables + FIXED_SHARE)
        return np.add.reduceat(logs * self._start_weights, self._first_starts, axis=1)

    def log_posterior(self, scores: Floats, power: float = 1.0) -> Floats:
        chunks = np.array_split(scores, -(-len(scores) // _CHUNK))
        logs = [self.log_marginals(self._prior.probabilities(chunk)).sum(axis=1) for chunk in chunks]
        return np.asarray(power * np.concatenate(logs) - np.sum(scores**2, axis=1) / 2)


def _with_peers(
    prior: BankPrior,
    alone: WeightedSample,
    cells: Sequence[Evidence],
    peers: Sequence[Evidence],
    rng: np.random.Generator,
) -> tuple[WeightedSample, float]:
    """Return the posterior under the mixture, and the chance that the peers share the bank's parameters."""
    power = min(_PEERS_WEIGHT / len(peers), 1.0)
    peers = [replace(peer, start_weights=power * peer.start_weights) for peer in peers]
    together = _posterior(prior, _Likelihood(prior, [*cells, *peers]), _FINAL_POINTS // 2, rng)
    of_peers = _posterior(prior, _Likelihood(prior, peers), _ADAPTING_POINTS, rng)
    log_normal_constant = prior.dimensions / 2 * np.log(2 * np.pi)  # which each of the three integrals has in it
    log_factor = together.log_evidence - alone.log_evidence - of_peers.log_evidence + log_normal_constant
    chance = float(special.expit(special.logit(_ALIKE) + log_factor))
    weights = np.concatenate([(1 - chance) * alone.weights, chance * together.weights])
    return WeightedSample(np.vstack([alone.points, together.points]), np.log(weights)), chance


def _posterior(prior: BankPrior, likelihood: _Likelihood, points: int, rng: np.random.Generator) -> WeightedSample:
    """Return an importance sample of the posterior of the bank's parameters.

    The proposal has a component for the whole posterior, and one for the banks that each member leads.

    The number of rounds depends only on the number of cells, so the result is a smooth function of the losses.
    """
    cells = len(likelihood.cells)
    tempered = _FIRST_CELLS * _GROWTH ** np.arange(max(np.log(cells / _FIRST_CELLS) / np.log(_GROWTH), 0)) / cells
    proposal = Envelope.around(np.zeros(prior.dimensions), np.eye(prior.dimensions))
    for power in (*tempered, *[1.0] * _FULL_ROUNDS):
        sample = proposal.sample(partial(likelihood.log_posterior, power=power), _ADAPTING_POINTS, rng)
        proposal = proposal.adapted_to_parts(sample, prior.member_weights(sample.points))
    return proposal.sample(likelihood.log_posterior, points, rng)
