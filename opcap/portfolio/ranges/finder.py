"""Finds the ranges of many figures at once, so that those which are simulated share their anchors."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from opcap.aggregate.estimate import Estimate
from opcap.numeric import special
from opcap.numeric.arrays import Floats, Ints
from opcap.portfolio.bank import Names
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.simulators import simulator_for
from opcap.portfolio.projection.horizon import is_exact
from opcap.portfolio.projection.path_sampler import Term, simulated_together
from opcap.portfolio.ranges.anchors import HALVES, AnchorRuns, Query, on_grids
from opcap.portfolio.ranges.approximate import Approximations
from opcap.portfolio.ranges.draws import BankDraws
from opcap.portfolio.ranges.ends import NEAR, Ranking

Key = TypeVar("Key", bound=Hashable)
# A figure is a formula in means and quantiles. It is given a measure, which returns an array for a term at a level, or
# with no level for the mean of one cell's year. So the one formula serves the quick figures and the engine's.
Measure = Callable[[Term, float | None], Floats]
Figure = Callable[[Measure], Floats]

_GRID_ANCHORS = 12  # for each end of a figure that needs no simulation
_ANCHORS, _FEWEST_ANCHORS = 8, 4  # for each end of the first simulated figure, and of the others
_MOST_ANCHORS = 48
_WORK = 2.4e7  # random numbers' worth, for all the anchors at the usual tolerance: about half a second
_WORK_OF_A_TABLE = 2e4  # of one cell under one anchor
_USUAL_TOLERANCE = 0.01
_PATHS = 1024, 8192  # the fewest and the most, in each half of a run
_SEEN = 10  # paths of a half beyond a quantile, from which it needs no run that is aimed at its own cells
_SIDE_EFFORT = 0.25  # of the work, for such a run beside the first


@dataclass(frozen=True, eq=False)
class _Ranked:
    figure: Figure
    queries: tuple[Query, ...]
    ranking: Ranking

    @cached_property
    def names(self) -> Names:
        return tuple({name: None for query in self.queries for name in query.term.bearing})

    @cached_property
    def simulated(self) -> tuple[Query, ...]:
        return tuple(query for query in self.queries if not is_exact(query.term))


@dataclass(frozen=True, eq=False)
class RangeFinder:
    calculation: Calculation  # for its request and its memory
    draws: BankDraws
    effort: float = 1.0  # as a share of the usual work on simulated figures

    @cached_property
    def approximations(self) -> Approximations:
        return Approximations(self.draws, self.calculation.memory)

    def quantiles(
        self, figures: Mapping[Key, Figure], probabilities: Sequence[float]
    ) -> dict[Key, tuple[Estimate, ...]]:
        """Return each figure's quantiles under the joint draws. A figure that nothing uncertain bears on is left out.

        The figures come in order of importance. The terms' banks are those at the estimates.
        """
        ranked = {key: own for key, figure in figures.items() if (own := self._ranked(figure))}
        anchors: dict[_Ranked, Ints] = {}
        simulated: dict[_Ranked, dict[Query, Floats]] = {}
        for number, sharing in enumerate(self._sharing_runs(list(ranked.values()))):
            shared, answers = self._simulate(sharing, probabilities, self.effort * (_SIDE_EFFORT if number else 1))
            anchors |= dict.fromkeys(sharing, shared)
            simulated |= dict.fromkeys(sharing, answers)
        for own in ranked.values():
            if own not in anchors:
                anchors[own] = np.concatenate([own.ranking.anchors(p, _GRID_ANCHORS) for p in probabilities])
        on_grid = self._on_grids(anchors)
        return {
            key: self._ends(own, anchors[own], simulated.get(own, {}), on_grid, probabilities)
            for key, own in ranked.items()
        }

    def _ranked(self, figure: Figure) -> _Ranked | None:
        asked: dict[Query, Floats] = {}
        figure(lambda term, level: asked.setdefault(Query(term, level), np.zeros(1)))
        if not any(map(self._is_uncertain, asked)):
            return None
        quick = self.approximations
        approximate = gross = np.nan_to_num(figure(quick.measure), nan=np.inf, posinf=np.inf)
        if any(term.is_net for term, _ in asked):
            gross = np.fmax(figure(lambda term, level: quick.measure(term.gross, level)), approximate)
        chances = None if approximate.all() else sum(quick.chance(term, level) for term, level in asked if level)
        return _Ranked(figure, tuple(asked), Ranking(approximate, gross, chances))

    def _is_uncertain(self, query: Query) -> bool:
        names, dependence = query.term.names, self.draws.dependence
        return not self.draws.cells.keys().isdisjoint(query.term.bearing) or bool(
            dependence and dependence.factors(names) is not None
        )

    def _sharing_runs(self, figures: Sequence[_Ranked]) -> list[list[_Ranked]]:
        """Split the simulated figures among sets of runs. A far tail needs runs that are aimed at its own cells."""
        sets: dict[frozenset[str], list[_Ranked]] = {}
        for own in (own for own in figures if own.simulated):
            cells = frozenset(name for query in own.simulated for name in query.term.names)
            is_seen = all((1 - (query.level or 0)) * _PATHS[0] >= _SEEN for query in own.simulated)
            home = next((other for other in sets if other == cells or (is_seen and other > cells)), cells)
            sets.setdefault(home, []).append(own)
        return list(sets.values())

    def _simulate(
        self, figures: Sequence[_Ranked], probabilities: Sequence[float], effort: float
    ) -> tuple[Ints, dict[Query, Floats]]:
        """Return anchors for these figures, and the answer to each simulated query in each half of each one's run."""
        queries = list({query: None for own in figures for query in own.simulated})
        work = effort * _WORK * (_USUAL_TOLERANCE / self.calculation.request.simulation.tolerance) ** 2
        for_a_path, for_tables = self._work(queries)
        paths = int(np.clip(work / (3 * _ANCHORS) / HALVES / for_a_path, *_PATHS))
        most = min(work / (HALVES * paths * for_a_path + for_tables), _MOST_ANCHORS)
        anchors = _chosen(figures, probabilities, _ANCHORS if effort >= 1 else _FEWEST_ANCHORS + 1, most)
        if not len(anchors):
            return anchors, dict.fromkeys(queries, np.empty((0, HALVES)))
        answers = AnchorRuns.of(self.calculation, self.draws, queries, anchors, paths).run()
        return anchors, dict(zip(queries, answers, strict=True))

    def _work(self, queries: Sequence[Query]) -> tuple[float, float]:
        """Return the random numbers' worth of one path of the queries' cells, and of their tables under one anchor."""
        for_a_path = for_tables = 0.0
        for terms in simulated_together([query.term for query in queries]):
            banks = list({bank: None for term in terms for bank in term.banks})
            names = banks[0].in_order({name for term in terms for name in term.names})
            for_a_path += len(banks) * simulator_for(self.calculation.for_bank(banks[0]), names, "paths").work
            for_tables += len(banks) * len(names) * _WORK_OF_A_TABLE
        return for_a_path, for_tables

    def _on_grids(self, anchors: Mapping[_Ranked, Ints]) -> dict[Query, dict[int, Floats]]:
        """Return each exact quantile and its error by anchor. A term's levels and anchors are solved in one batch."""
        wanted: dict[Term, dict[tuple[float, int], None]] = {}
        for own, draws in anchors.items():
            for term, level in own.queries:
                if level and len(draws) and is_exact(term):
                    wanted.setdefault(term, {}).update(dict.fromkeys((level, draw) for draw in draws.tolist()))
        jobs = []
        for term, rows in wanted.items():
            levels, draws = (np.array(column) for column in zip(*rows, strict=True))
            unseen = self._unseen(term, draws)
            guesses = np.array([self.approximations.measure(term, level)[draw] for level, draw in rows])
            jobs.append((term, draws, 1 - levels, guesses - unseen))
        solved = self.calculation.request.runner.map(partial(_solve, self.draws), jobs, "Working out the ranges")
        found: dict[Query, dict[int, Floats]] = {}
        for (term, rows), answers in zip(wanted.items(), solved, strict=True):
            for (level, draw), answer in zip(rows, answers, strict=True):
                found.setdefault(Query(term, level), {})[draw] = answer
        return found

    def _unseen(self, term: Term, draws: Ints) -> Floats:
        return np.broadcast_to(self.approximations.unseen(term), self.draws.count)[draws]

    def _ends(
        self,
        own: _Ranked,
        anchors: Ints,
        simulated: Mapping[Query, Floats],
        on_grid: Mapping[Query, Mapping[int, Floats]],
        probabilities: Sequence[float],
    ) -> tuple[Estimate, ...]:
        def by_engine(term: Term, level: float | None, with_error: bool = False) -> Floats:
            query = Query(term, level)
            if query in simulated:
                return simulated[query] + self._unseen(term, anchors)[:, None]
            if level and len(anchors):
                values, errors = np.transpose([on_grid[query][draw] for draw in anchors.tolist()])
                return np.tile(values + with_error * errors + self._unseen(term, anchors), (HALVES, 1)).T
            return np.tile(self.approximations.measure(term, level)[anchors], (HALVES, 1)).T  # an exact mean

        halves, ends = own.figure(by_engine), []
        # The grids' errors go through the formula, since a difference may be far smaller than its terms.
        moves = np.abs(own.figure(partial(by_engine, with_error=True)) / halves - 1)
        of_grids = float(np.sum(moves[np.isfinite(moves)])) / max(moves.size, 1)
        for probability in probabilities:
            size, short = self.draws.error_of_end(own.names, own.ranking.beyond(probability), probability > 0.5)
            ends.append(own.ranking.end(probability, anchors, halves, size, float(np.hypot(short, of_grids))))
        return tuple(ends)


def _solve(draws: BankDraws, job: tuple[Term, Ints, Floats, Floats]) -> Floats:
    return np.transpose(on_grids(draws, *job))


def _chosen(figures: Sequence[_Ranked], probabilities: Sequence[float], for_first: int, most: float) -> Ints:
    """Return anchors at the first figure's ends, and then at those of others that have few near, up to `most`."""
    anchors = np.concatenate([figures[0].ranking.anchors(probability, for_first) for probability in probabilities])
    for own in figures[1:]:
        for probability in probabilities:
            near = int(np.sum(np.abs(own.ranking.scores(anchors) - special.ndtri(probability)) < NEAR))
            if near < _FEWEST_ANCHORS and (len(anchors) + _FEWEST_ANCHORS <= most or own is figures[1]):
                anchors = np.append(anchors, own.ranking.anchors(probability, _FEWEST_ANCHORS - near))
    return np.unique(anchors)
