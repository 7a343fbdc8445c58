"""The prior that a bank's cells share, and what their losses say of it.

Most cells of a bank are *ordinary*: they have the bank's own member weights, and scores that scatter around the bank's
own centres. Some are *wild*, with large losses and a heavy tail whatever the others are like. A trace of the fixed
prior is left for a cell that is neither. Given the bank's parameters phi the cells are independent, so

    p(phi | losses) is proportional to p(phi) times the product over the cells of m_c(phi),

where m_c is the cell's marginal likelihood. A cell that has several starts has their weighted geometric mean, which is
a composite likelihood. The prior that the bank teaches a cell is the mean of its prior under the posterior that the
other cells alone give, so no loss counts twice. Gelman and others, "Bayesian Data Analysis", chapter 5.

The constants of p(phi) are judgements, chosen on synthetic banks. `docs/hierarchy.md` tabulates them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from opcap import special
from opcap.arrays import Floats, Values, single
from opcap.fitting.bayes.importance import Proposal
from opcap.fitting.ensemble.bands import BEND_BANDS, SCORE_BANDS, Bands, SharedPrior
from opcap.fitting.ensemble.members import Member
from opcap.fitting.ensemble.posterior import Posterior, Tails

# A bank mostly follows one member. Its weights are the softmax of (log odds + Gumbel noise) over this temperature.
_TEMPERATURE = 0.33
# Factors on a member's odds of being that one. Ten years seldom show that a whole bank has power tails, or that its
# tails bend, and to miss either is worse than to suspect it wrongly.
_ODDS_OF_GPD, _ODDS_OF_BEND = 3.0, 2.0
# The median of the bank's centre for the shape, and its standard deviations under and over that. Many light cells may
# take the centre far down. It cannot go far up, or a heavy body would be extrapolated into every cell's tail.
_SHAPE_CENTRE, _ROOM_UNDER, _ROOM_OVER = 0.4, 1.5, 0.33
_INDEX_CENTRE = (
    -0.8,
    0.8,
)  # its mean and standard deviation: most cells' losses start flatter than a Pareto with index 1
_BEND_CENTRE = -0.2, 1.6
_SHAPE_SPREADS, _INDEX_SPREADS = (0.2, 0.55), (0.1, 0.75)  # of the ordinary cells around the centres: log-uniform
_BEND_SPREAD = 0.6
_INDEX_PER_SHAPE = 0.6  # of two cells with losses of like size, the one with the heavier shape starts steeper
_WILD_SHAPE, _WILD_INDEX, _WILD_BEND = (0.9, 0.35), (-1.5, 1.0), (0.0, 1.0)  # means and standard deviations
_MOST_WILD, _WILD_POWER = 0.35, 3.5  # the share of wild cells is 0.35 u^3.5 for a uniform u, and 8% on average
FIXED_SHARE = 0.004
_PARAMETERS = 6  # beside one for each member
_START_WEIGHTS = np.array([0.5, 0.25, 0.25])  # in the composite likelihood, for each of `TAIL_SIZES`

_ADAPTING_POINTS, _FINAL_POINTS = 2048, 8192  # of the importance sampler
_FIRST_CELLS, _GROWTH = 4.0, 3.0  # the first round tempers the likelihood to the weight of so many cells
_FULL_ROUNDS = 2
_NEGLIGIBLE = 1e-4  # of the mean weight: a lighter draw is dropped
_LEAST_SINGLE = 1e-12  # a product of three such numbers is still a normal one in single precision
_CHUNK = 1024  # banks whose priors are in memory at once
_BANK_DRAWS = 1024  # behind the joint draws, several of which share each
_CANDIDATES = 512  # of a cell's draws, among which each bank picks
_OTHER_START = 1e-9  # the relative chance of a draw from another start, which counts only if the bank's start has none


class BankPrior:
    """The prior of a cell given the bank's parameters, which are written as standard normal scores."""

    def __init__(self, members: Sequence[Member]) -> None:
        self.bands, self.dimensions = Bands(members), _PARAMETERS + len(members)
        odds = np.array([member.prior_weight for member in members])
        odds *= [_ODDS_OF_GPD if member.shape.parameter == "xi" else 1 for member in members]
        odds *= [_ODDS_OF_BEND if member.is_bent else 1 for member in members]
        self.leading_chances = odds / odds.sum()
        shape, index = _normal(SCORE_BANDS, *_WILD_SHAPE), _normal(SCORE_BANDS, *_WILD_INDEX)
        slots = self._slots(self.leading_chances[None], _normal(BEND_BANDS, *_WILD_BEND)[None])
        self.wild: Floats = np.outer(np.outer(shape, index), slots).ravel()

    def member_weights(self, scores: Floats) -> Floats:
        gumbel = -np.log(-special.log_ndtr(scores[:, _PARAMETERS:]))
        return special.softmax((np.log(self.leading_chances) + gumbel) / _TEMPERATURE, axis=1)

    @staticmethod
    def wild_share(scores: Floats) -> Floats:
        return _MOST_WILD * special.ndtr(scores[:, 5]) ** _WILD_POWER

    def ordinary(self, scores: Floats) -> Floats:
        """Returns the probability of each band for an ordinary cell, with a row for each bank."""
        shape_centre, shape_spread, index_centre, index_spread, bend_centre = scores[:, :5].T[..., None]
        shape_centre = _SHAPE_CENTRE + shape_centre * np.where(shape_centre < 0, _ROOM_UNDER, _ROOM_OVER)
        index_centre = _INDEX_CENTRE[0] + _INDEX_CENTRE[1] * index_centre
        index_centres = index_centre + _INDEX_PER_SHAPE * (SCORE_BANDS - shape_centre)  # at each shape
        shape = _normal(SCORE_BANDS, shape_centre, _log_uniform(shape_spread, _SHAPE_SPREADS))
        index = _normal(SCORE_BANDS, index_centres[..., None], _log_uniform(index_spread, _INDEX_SPREADS)[..., None])
        bend = _normal(BEND_BANDS, _BEND_CENTRE[0] + _BEND_CENTRE[1] * bend_centre, _BEND_SPREAD)
        slots = self._slots(self.member_weights(scores), bend)
        both = (shape[..., None] * index).reshape(len(scores), -1, 1)
        return np.asarray(_single(both) @ _single(slots)[:, None]).reshape(len(scores), -1)

    def _slots(self, member_weights: Floats, bend: Floats) -> Floats:
        columns = zip(self.bands.members, member_weights.T[..., None], strict=True)
        return np.hstack([weight * bend if member.is_bent else weight for member, weight in columns])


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

    def __init__(self, members: Sequence[Member], cells: Sequence[Evidence], rng: np.random.Generator) -> None:
        self.prior = BankPrior(members)
        likelihood = _Likelihood(self.prior, cells)
        sample = _adapted_proposal(self.prior, likelihood, rng).sample(likelihood.log_posterior, _FINAL_POINTS, rng)
        self.effective_size = sample.effective_size
        order = np.lexsort((sample.points[:, 0], self.prior.member_weights(sample.points).argmax(axis=1)))
        order = order[sample.weights[order] > _NEGLIGIBLE / len(order)]
        self._scores, self._weights = sample.points[order], sample.weights[order]
        self.learnt, self.unlike_chances = self._for_each_cell(likelihood)

    def _for_each_cell(self, likelihood: "_Likelihood") -> tuple[list[SharedPrior], Floats]:
        """Returns each cell's prior from the others, and its chance of being no ordinary cell.

        The last prior is that of a cell which the bank does not have yet.
        """
        ordinary, wild, total = 0.0, 0.0, 0.0
        for start in range(0, len(self._scores), _CHUNK):
            scores = self._scores[start : start + _CHUNK]
            bands, wild_share = self.prior.ordinary(scores), self.prior.wild_share(scores)
            log_marginals = np.column_stack([likelihood.log_marginals(bands, wild_share), np.zeros(len(scores))])
            without_cell = self._weights[start : start + _CHUNK, None] * np.exp(-log_marginals)
            ordinary += _single(without_cell * (1 - wild_share[:, None])).T @ bands
            wild += wild_share @ without_cell
            total += without_cell.sum(axis=0)
        shares = np.asarray((1 - FIXED_SHARE) / total)[:, None]
        ordinary_part, wild_part = shares * ordinary, shares * np.outer(wild, self.prior.wild)
        widest = np.array([cell.tables[0] for cell in likelihood.cells])
        like, unlike = (np.sum(part[:-1] * widest, axis=1) for part in (ordinary_part, wild_part))
        priors = [SharedPrior(bands, FIXED_SHARE) for bands in ordinary_part + wild_part]
        return priors, 1 - like / (like + unlike + FIXED_SHARE)

    @property
    def wild_share(self) -> float:
        return float(self._weights @ self.prior.wild_share(self._scores))

    @cached_property
    def _bank_draws(self) -> Floats:
        """The bands' probabilities in each of `_BANK_DRAWS` equally likely banks, with a column for each."""
        marks = (np.arange(_BANK_DRAWS) + 0.5) / _BANK_DRAWS * self._weights.sum()
        scores = self._scores[np.searchsorted(np.cumsum(self._weights), marks)]
        wild_share = self.prior.wild_share(scores)[:, None]
        mixed = (1 - wild_share) * self.prior.ordinary(scores) + wild_share * self.prior.wild
        return _single(np.ascontiguousarray((1 - FIXED_SHARE) * mixed.T))

    def places(self, posterior: Posterior, draws: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Returns, for each of `count` joint draws, a place among a cell's `draws`, which are in order of their VaR.

        Joint draw d is of the bank d modulo `_BANK_DRAWS`, and of one start, which is the same for every cell. The
        cell's law is picked given those: a draw's chance is the bank's prior of it, over the prior that it came from.
        """
        assert posterior.prior is not None
        tails, edges = posterior.tails, np.linspace(0, len(draws), min(_CANDIDATES, len(draws)) + 1).astype(int)
        candidates = draws[rng.integers(edges[:-1], edges[1:])]
        chances = np.empty((len(candidates), _BANK_DRAWS), dtype=np.float32)
        for component, rows in tails.by_component(candidates):
            shape, index, _, bend = candidates[rows, 2:].T
            bands, ratios = tails.bands_at(component, shape, index, bend)
            drawn_from = np.sum(posterior.prior.bands[bands] * ratios, axis=0) + FIXED_SHARE
            of_banks = np.einsum("bc,bcd->cd", _single(ratios), self._bank_draws[bands]) + np.float32(FIXED_SHARE)
            chances[rows] = of_banks / drawn_from[:, None]
        starts = np.resize(tails.tail_of_size, _BANK_DRAWS)
        chances *= (candidates[:, 1:2] // len(tails.members) == starts) + np.float32(_OTHER_START)
        cumulative = np.cumsum(chances.T, axis=1, dtype=float)
        end_to_end = np.ravel(cumulative / cumulative[:, -1:] + np.arange(_BANK_DRAWS)[:, None])
        banks = np.arange(count) % _BANK_DRAWS
        picked = np.searchsorted(end_to_end, banks + rng.random(count)) - banks * len(candidates)
        return np.asarray(picked + rng.random(count))


class _Likelihood:
    def __init__(self, prior: BankPrior, cells: Sequence[Evidence]) -> None:
        self._prior, self.cells = prior, cells
        tables = np.vstack([cell.tables for cell in cells])
        self._tables, self._if_wild = _single(np.ascontiguousarray(tables.T)), tables @ prior.wild
        self._start_weights = np.concatenate([cell.start_weights for cell in cells])
        self._first_starts = np.cumsum([0, *(len(cell.tables) for cell in cells[:-1])])

    def log_marginals(self, ordinary: Floats, wild_share: Floats) -> Floats:
        """Returns log m_c, by bank and cell."""
        shared = (1 - wild_share[:, None]) * (ordinary @ self._tables) + np.outer(wild_share, self._if_wild)
        logs = np.log((1 - FIXED_SHARE) * shared + FIXED_SHARE)
        return np.add.reduceat(logs * self._start_weights, self._first_starts, axis=1)

    def log_posterior(self, scores: Floats, power: float = 1.0) -> Floats:
        chunks = np.array_split(scores, -(-len(scores) // _CHUNK))
        logs = [self.log_marginals(self._prior.ordinary(c), self._prior.wild_share(c)).sum(axis=1) for c in chunks]
        return np.asarray(power * np.concatenate(logs) - np.sum(scores**2, axis=1) / 2)


def _adapted_proposal(prior: BankPrior, likelihood: _Likelihood, rng: np.random.Generator) -> Proposal:
    """Returns a mixture with a component for the whole posterior, and one for the banks that each member leads.

    The number of rounds depends only on the number of cells, so the result is a smooth function of the losses.
    """
    cells = len(likelihood.cells)
    tempered = _FIRST_CELLS * _GROWTH ** np.arange(max(np.log(cells / _FIRST_CELLS) / np.log(_GROWTH), 0)) / cells
    proposal = Proposal.around(np.zeros(prior.dimensions), np.eye(prior.dimensions))
    for power in (*tempered, *[1.0] * _FULL_ROUNDS):
        sample = proposal.sample(partial(likelihood.log_posterior, power=power), _ADAPTING_POINTS, rng)
        proposal = proposal.adapted_to_parts(sample, prior.member_weights(sample.points))
    return proposal


def _normal(bands: Floats, centre: Values, spread: Values) -> Floats:
    """Returns the bands' probabilities, in proportion to a normal density at their centres."""
    return special.softmax(-(((bands - centre) / spread) ** 2) / 2, axis=-1)


def _log_uniform(scores: Floats, ends: tuple[float, float]) -> Floats:
    return np.asarray(ends[0] * (ends[1] / ends[0]) ** special.ndtr(scores))


def _single(values: Floats) -> Floats:
    """Tiny ones become 0, since subnormal numbers would slow the products."""
    return single(np.where(values > _LEAST_SINGLE, values, 0))
