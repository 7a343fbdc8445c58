"""Importance sampling: simulate bad years more often, and weight them back.

Every dependence model is a function of *drivers*: the rank of a cell's annual loss, of its largest loss, of a common
factor. A *level* gives each driver d an exceedance probability p(d), which marks off its worst part. To draw a year at
that level, one driver is picked with the chance p(d) / sum(p) and forced into its worst part, and all else is drawn
given that. The likelihood ratio of such a year to the model's is

    q / p = exceedances / sum(p),

where `exceedances` counts the drivers that are in their worst part, forced or not. That holds for any dependence, and
equally when the driver is an extra point of a Poisson process.

A proposal is a defensive mixture of several levels with plain years. A sampler may have several proposals, for drivers
that are independent of each other. A pilot run tunes the mixtures, and turns them off where they do not help.

The proposal at one level is that of Owen, Maximov and Chertkov (2019), "Importance sampling the union of rare events
with an application to power systems analysis", Electronic Journal of Statistics 13. The mixture is that of Hesterberg
(1995), "Weighted average importance sampling and defensive mixture distributions", Technometrics 37. The tuning is a
heuristic.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from opcap.numeric.arrays import Flags, Floats, Ints

_MIN_PLAIN_SHARE = 0.12  # of the tuned years. That is 11% of all, which bounds each proposal's weights by about 9
_UNTUNED_SHARE = 0.08  # of all the years stay spread over all levels, in case the pilot missed a way to a bad year
_MILDEST_LEVEL = 0.3  # of a ladder, as an exceedance probability
_LADDER_RATIO = 5  # between its neighbouring levels
# Times the tail: the least and the most that a level's probabilities add up to, if it may serve untuned. The sum
# counts a year once for each driver that is bad in it, so it may be far over the chance of such a year.
_NEAR_TAIL = 0.3, 100
_TUNING_ROUNDS = 30
_LEAST_GAIN = 1.3  # a tuned proposal must cut the second moment by this factor, or plain years are safer
_FEWEST_TELLING = 100  # years of the pilot that matter, from which that gain can be judged


@dataclass(frozen=True, eq=False)
class ProposalTarget:
    """The cells, the amounts and the tail probability that a proposal is aimed at."""

    focus: Floats  # 1 for each cell whose losses matter, and 0 for the others
    excesses: Floats  # a ladder of amounts over an ordinary year
    tail: float  # 1 - level
    for_each_cell: bool = False  # whether the cells' own bad years are wanted too, however small the cell

    @property
    def ladder(self) -> Floats:
        """A column of exceedance probabilities down to under the tail, for drivers that have no natural amounts."""
        levels = 2 + int(np.log(1 / self.tail) / np.log(_LADDER_RATIO))
        return np.geomspace(_MILDEST_LEVEL, self.tail / 3, levels)[:, None]


@dataclass(frozen=True, eq=False)
class Proposal:
    probabilities: Floats  # of exceedance: levels x drivers
    shares: Floats  # of the years that are drawn at each level; the rest are plain
    by_draw: Mapping[int, Floats] = field(default_factory=dict)  # levels x parameter draws, for drivers that have them
    is_stratified: bool = False  # whether the forced years are spread evenly, which only an error between runs can show

    @classmethod
    def of(cls, probabilities: Floats, by_draw: Mapping[int, Floats] | None = None, forced: float = 0.75) -> "Proposal":
        """Return an untuned proposal, with the `forced` share of the years spread evenly over the reachable levels."""
        proposal = cls(probabilities, np.ones(len(probabilities)), by_draw or {})._only(probabilities.sum(axis=1) > 0)
        return replace(proposal, shares=proposal.shares * forced / max(len(proposal.shares), 1))

    def _only(self, levels: Flags) -> "Proposal":
        by_draw = {driver: probabilities[levels] for driver, probabilities in self.by_draw.items()}
        return Proposal(self.probabilities[levels], self.shares[levels], by_draw)

    @property
    def plain(self) -> "Proposal":
        """The proposal with no levels, under which every year comes from the model itself."""
        return self._only(np.zeros(len(self.shares), dtype=bool))

    def untuned_around(self, tail: float, forced: float) -> "Proposal":
        """Return the proposal for a run too short for a pilot: stratified, at the levels that lie around the tail."""
        reach = self.probabilities.sum(axis=1) / tail
        near = self._only((reach > _NEAR_TAIL[0]) & (reach < _NEAR_TAIL[1]))
        return replace(near, shares=np.full(len(near.shares), forced / max(len(near.shares), 1)), is_stratified=True)

    @cached_property
    def _chances(self) -> Floats:
        """The probability of each level with each driver, level after level, and last that of a plain year."""
        forced = self.shares[:, None] * self.probabilities / self.probabilities.sum(axis=1, keepdims=True)
        return np.append(forced, 1 - self.shares.sum())

    def draw(self, rng: np.random.Generator, years: int) -> "Forcing":
        if self.is_stratified:
            counts = np.diff(np.floor(years * np.cumsum(self._chances[:-1]) + rng.random()), prepend=0).astype(np.int64)
        else:
            counts = rng.multinomial(years, self._chances)[:-1]
        place = np.repeat(np.arange(len(counts)), counts)
        forced_years = rng.permutation(years)[: len(place)]
        level, driver = np.divmod(place, max(self.probabilities.shape[1], 1))
        depths = 1 - rng.random(len(place))
        if self.is_stratified:
            depths = (np.arange(len(place)) - (np.cumsum(counts) - counts)[place] + depths) / counts[place]
        return Forcing(self, forced_years, level, driver, self.probabilities.take(place) * depths)

    def likelihood_ratios(self, exceedances: Floats) -> Floats:
        """Return q / p for each level and year."""
        return np.asarray(exceedances / self.probabilities.sum(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Forcing:
    """What a proposal does to one block of years. Each array has an entry for each forced year."""

    proposal: Proposal
    years: Ints
    level: Ints
    driver: Ints
    tail: Floats  # the forced driver's upper tail probability

    def apply(self, tails: Floats) -> Floats:
        """Overwrite the forced tail probabilities (drivers x years) of independent drivers, and count their
        exceedances.

        The proposal may have further drivers after these.
        """
        among = self.driver < len(tails)
        tails[self.driver[among], self.years[among]] = self.tail[among]
        return count_exceedances(-tails, -self.proposal.probabilities[:, : len(tails)])


def count_exceedances(values: Floats, edges: Floats) -> Floats:
    """Count, by level and year, the drivers' `values` (drivers x years) that reach `edges` (levels x drivers)."""
    exceedances = np.zeros((len(edges), values.shape[1]))
    for counts, edge in zip(exceedances, edges, strict=True):
        counts += np.add.reduce(values >= edge[:, None], axis=0, dtype=np.uint16)
    return exceedances


def importance_weights(proposals: Sequence[Proposal], likelihood_ratios: Sequence[Floats]) -> Floats:
    """Return each year's weight, the product over the proposals of 1 / (a0 + sum_l a_l q_l / p).

    a0 is the share of plain years, and a_l that of the level l.
    """
    mixtures = [
        1 - proposal.shares.sum() + proposal.shares @ ratios
        for proposal, ratios in zip(proposals, likelihood_ratios, strict=True)
    ]
    return np.asarray(1 / np.prod(mixtures, axis=0))


def tuned(proposals: Sequence[Proposal], likelihood_ratios: Sequence[Floats], squares: Floats) -> list[Proposal]:
    """Return the proposals with the shares that minimise the variance of the mean of Y, given Y^2 in each pilot year.

    The second moment E[w Y^2] is convex in each proposal's shares, and at its minimum all the levels in use have the
    same slope. So each share is multiplied by the root of its slope, round after round.
    """
    telling = squares > 0
    if not telling.any():
        return list(proposals)
    terms = (squares * importance_weights(proposals, likelihood_ratios))[telling]
    # Plain years are level 0 here, with a likelihood ratio of 1.
    ratios = [np.vstack([np.ones(len(terms)), by_level[:, telling]]) for by_level in likelihood_ratios]
    mixes = [np.append(1 - proposal.shares.sum(), proposal.shares) for proposal in proposals]
    for _ in range(_TUNING_ROUNDS):
        for index in range(len(proposals)):
            densities = [(1 - _MIN_PLAIN_SHARE) * a @ r + _MIN_PLAIN_SHARE for a, r in zip(mixes, ratios, strict=True)]
            slopes = ratios[index] @ (terms / np.prod(densities, axis=0) / densities[index])
            mix = mixes[index] * np.sqrt(slopes)
            mixes[index] = mix / mix.sum()
    better = []
    for proposal, mix in zip(proposals, mixes, strict=True):
        untuned = _UNTUNED_SHARE / max(len(proposal.shares), 1)
        better.append(replace(proposal, shares=(1 - _MIN_PLAIN_SHARE) * (1 - _UNTUNED_SHARE) * mix[1:] + untuned))
    second_moment = terms @ importance_weights(better, likelihood_ratios)[telling]
    if telling.sum() > _FEWEST_TELLING and second_moment > terms.sum() / _LEAST_GAIN:
        return [proposal.plain for proposal in proposals]
    return better
