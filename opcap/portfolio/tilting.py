"""Importance sampling: simulate bad years more often, and weight them back.

Every dependence model is a function of *drivers*: the rank of a cell's annual loss, of its largest loss, of a common
factor. A year is either drawn plainly, or *pushed*: one driver is forced into its worst part, and all else is drawn
given that. Forcing driver d with probability odds(d) / sum(odds) makes a year likelier by the factor

    hits / sum(odds),

where hits is the number of drivers that are in their worst part, forced or not. That holds for any dependence, and
equally when the driver is an extra point of a Poisson process. A stage mixes several such levels with plain years,
which bounds the weights. The pilot run sets the shares of the mix, and sets them to zero where pushing does not help.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from opcap.arrays import Flags, Floats, Ints

_PLAIN = 0.12  # the least share of plain years
_SPREAD = 0.08  # of the pushed years stay spread over all levels, in case the pilot has missed a way to a bad year


@dataclass(frozen=True, eq=False)
class Aim:
    """What the pushes are to reach."""

    focus: Floats  # 1 for each cell whose losses matter
    excesses: Floats  # a ladder of amounts over an ordinary year
    tail: float

    @property
    def ladder(self) -> Floats:
        """A column of odds down to the tail, for drivers that have no natural amounts."""
        return np.geomspace(0.3, self.tail / 3, 2 + int(np.log(1 / self.tail) / np.log(5)))[:, None]


@dataclass(frozen=True, eq=False)
class Stage:
    odds: Floats  # levels x drivers
    shares: Floats  # of the years pushed at each level
    by_row: Mapping[int, Floats] = field(default_factory=dict)  # levels x parameter draws, for drivers that have them

    @classmethod
    def of(cls, odds: Floats, by_row: Mapping[int, Floats] | None = None, pushed: float = 0.75) -> "Stage":
        stage = cls(odds, np.ones(len(odds)), by_row or {}).only(odds.sum(axis=1) > 0)
        return replace(stage, shares=stage.shares * pushed / max(len(stage.shares), 1))

    def only(self, levels: Flags) -> "Stage":
        return Stage(self.odds[levels], self.shares[levels], {d: odds[levels] for d, odds in self.by_row.items()})

    def push(self, rng: np.random.Generator, years: int) -> "Push":
        level = np.searchsorted(np.cumsum(self.shares), rng.random(years))
        pushed = np.flatnonzero(level < len(self.shares))
        level = level[pushed]
        # One search finds the driver: level l occupies [l, l + 1), divided among the drivers by their odds.
        edges = np.cumsum(self.odds / self.odds.sum(axis=1, keepdims=True), axis=1)
        edges = (edges / edges[:, -1:] + np.arange(len(edges))[:, None]).ravel()
        choice, depth = rng.random((2, years))[:, pushed]
        driver = np.searchsorted(edges, level + choice * (1 - 1e-12), side="right") - level * self.odds.shape[1]
        return Push(self, pushed, level, driver, self.odds[level, driver] * (1 - depth))

    def ratios(self, hits: Floats) -> Floats:
        """For each level, how much likelier it makes each year."""
        return np.asarray(hits / self.odds.sum(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Push:
    stage: Stage
    years: Ints
    level: Ints
    driver: Ints
    tail: Floats  # the forced driver's upper tail probability

    def of(self, driver: int) -> tuple[Ints, Floats]:
        own = self.driver == driver
        return self.years[own], self.tail[own]

    def force(self, tails: Floats, first: int = 0) -> Floats:
        """Apply to independent drivers, whose tail probabilities are the rows from `first` on. Returns their hits."""
        own = (self.driver >= first) & (self.driver < first + len(tails))
        tails[self.driver[own] - first, self.years[own]] = self.tail[own]
        return count_hits(-tails, -self.stage.odds[:, first : first + len(tails)])


def count_hits(values: Floats, edges: Floats) -> Floats:
    """For each level and year, the drivers whose value reaches that level's edge."""
    hits = np.zeros((len(edges), values.shape[1]))
    for level, edge in zip(hits, edges, strict=True):
        level += np.add.reduce(values >= edge[:, None], axis=0, dtype=np.uint16)
    return hits


def weights_of(stages: Sequence[Stage], ratios: Sequence[Floats]) -> Floats:
    mixes = [1 - stage.shares.sum() + stage.shares @ ratio for stage, ratio in zip(stages, ratios, strict=True)]
    return np.asarray(1 / np.prod(mixes, axis=0))


def tuned(stages: Sequence[Stage], ratios: Sequence[Floats], importance: Floats) -> list[Stage]:
    """The shares that minimise the variance of the mean of a quantity whose square is `importance` in a pilot run.

    The second moment is convex in each stage's shares, and at its minimum all levels in use have the same slope, so
    each share is multiplied by its slope's root until they do.
    """
    matters = importance > 0
    worth = (importance * weights_of(stages, ratios))[matters]
    if not matters.any():
        return list(stages)
    options = [np.vstack([np.ones(len(worth)), ratio[:, matters]]) for ratio in ratios]
    mixes = [np.append(1 - stage.shares.sum(), stage.shares) for stage in stages]
    for _ in range(30):
        for index, own in enumerate(options):
            likelier = [(1 - _PLAIN) * mix @ option + _PLAIN for mix, option in zip(mixes, options, strict=True)]
            mix = mixes[index] * np.sqrt(own @ (worth / np.prod(likelier, axis=0) / likelier[index]))
            mixes[index] = mix / mix.sum()
    shares = [(1 - _PLAIN) * (1 - _SPREAD) * mix[1:] + _SPREAD / max(len(mix) - 1, 1) for mix in mixes]
    better = [replace(stage, shares=own) for stage, own in zip(stages, shares, strict=True)]
    if matters.sum() > 100 and worth @ weights_of(better, ratios)[matters] > worth.sum() / 1.3:
        return plain(stages)
    return better


def plain(stages: Sequence[Stage]) -> list[Stage]:
    return [stage.only(stage.shares < 0) for stage in stages]
