"""Means and quantiles under a few of the joint draws, by the engine: on grids where it can, or else simulated."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from opcap.aggregate.draws.parameters import KNOWN
from opcap.aggregate.grid.by_row import RowLaw, row_vars
from opcap.aggregate.grid.curve import Curve
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.aggregate.request import Request
from opcap.messages.errors import CalculationError
from opcap.numeric.arrays import Floats, Ints, Values
from opcap.portfolio.bank import Bank
from opcap.portfolio.cell import Cell
from opcap.portfolio.dependence.base import Dependence
from opcap.portfolio.engine.calculation import Calculation, Memory
from opcap.portfolio.engine.payments import model_mean
from opcap.portfolio.engine.route import has_exact_marginal
from opcap.portfolio.insurance.per_event import net_of, retained_share
from opcap.portfolio.margins import Margins
from opcap.portfolio.projection.path_sampler import PathSampler, Term, simulated_together
from opcap.portfolio.ranges.draws import BankDraws
from opcap.portfolio.yearly import DRAWS

HALVES = 2  # of each anchor's paths, whose difference shows its noise
_GRID_TOLERANCE = 2e-3  # relative: far under the error of the draws
_CURVE_TOLERANCE = 1e-2  # of the first grid under the cells' tables, whose own error is some ten times smaller
_SINGLE_LOSSES = 6  # of a year, that are drawn one by one. The rest then err by far less than an anchor's noise
_MILDEST_AIM = 0.05  # a milder tail is seen well enough in plain years


class Query(NamedTuple):
    """A term's quantile at a level. With no level it is the mean of one cell's year."""

    term: Term
    level: float | None


def on_grids(draws: BankDraws, term: Term, anchors: Ints, tails: Floats, guesses: Floats) -> tuple[Floats, Floats]:
    """Return the term's quantile under each anchor at its own tail, and the grid's error."""
    laws = []
    for name in term.names:
        years = Counter((bank.by_name[name], bank.programme.over([name]) if term.is_net else ()) for bank in term.banks)
        for (cell, policies), repeats in years.items():
            for rows, own in _under_anchors(draws, cell, anchors):
                laws.append(RowLaw(rows, net_of(own.compound, policies) if policies else own.compound, repeats))
    return row_vars(laws, guesses, tails, _GRID_TOLERANCE)


def _under_anchors(draws: BankDraws, cell: Cell, anchors: Ints) -> Iterator[tuple[Ints, Cell]]:
    if cell.name in draws.cells:
        return draws.cells[cell.name].cells(cell, anchors)
    return iter([(np.arange(len(anchors)), cell)])


@dataclass(frozen=True, eq=False)
class AnchorRuns:
    """A short simulation under each anchor, which answers all the queries.

    The runs have no pilot and state no error. That comes from the scatter between them.
    """

    calculation: Calculation
    dependence: Dependence | None  # with the draws of its parameters
    queries: Sequence[Query]
    anchors: Ints
    paths: int  # in each half of a run
    cells: dict[Cell, list[tuple[Cell, OnGrid]]]  # under each anchor, with its annual loss

    @classmethod
    def of(
        cls, calculation: Calculation, draws: BankDraws, queries: Sequence[Query], anchors: Ints, paths: int
    ) -> "AnchorRuns":
        """Prepare the runs. Each cell's curves under all the anchors come from one batch of FFTs."""
        asked = calculation.request
        simulation = replace(asked.simulation, single_losses=asked.simulation.single_losses or _SINGLE_LOSSES)
        request = replace(asked, tolerance=_CURVE_TOLERANCE, method="fft", grid=None, simulation=simulation)
        terms = dict.fromkeys(query.term for query in queries)
        needed = {
            bank.by_name[name]: None for term in terms for bank in term.banks for name in bank.bearing_on(term.names)
        }
        drawn = [cell for cell in needed if cell.name in draws.cells]
        found = asked.runner.map(partial(_with_curves, draws, anchors, request), drawn)
        margins = Margins()
        for cell in needed.keys() - drawn:
            margins.on_grid[cell, (), request] = calculation.memory.margins.exact(cell, asked)
        calculation = Calculation(calculation.bank, request, Memory(margins))
        dependence = draws.dependence.model if draws.dependence else None
        return cls(calculation, dependence, queries, anchors, paths, dict(zip(drawn, found, strict=True)))

    def run(self) -> Floats:
        """Return the answers by query, anchor and half. They are NaN under an anchor that the engine cannot take."""
        answers = self.calculation.request.runner.map(self._run, range(len(self.anchors)), "Working out the ranges")
        return np.stack(answers, axis=1)

    def _run(self, place: int) -> Floats:
        calculation, draw = self.calculation.apart(), int(self.anchors[place])
        for cell, margin in (by_anchor[place] for by_anchor in self.cells.values()):
            calculation.memory.margins.on_grid[cell, (), calculation.request] = margin
        banks = {bank: self._bank(bank, place) for bank in {bank for own in self.queries for bank in own.term.banks}}
        queries = [
            Query(term._replace(banks=tuple(map(banks.__getitem__, term.banks))), at) for term, at in self.queries
        ]
        try:
            return _simulated(calculation, queries, self.paths, draw)
        except CalculationError:
            return np.full((len(queries), HALVES), np.nan)

    def _bank(self, bank: Bank, place: int) -> Bank:
        cells = tuple(self.cells[cell][place][0] if cell in self.cells else cell for cell in bank.cells)
        if not self.dependence:
            return replace(bank, cells=cells)
        model = self.dependence.under_draw(int(self.anchors[place]) % DRAWS)
        return replace(bank, cells=cells, dependence=model.for_part_of_a_year(cells[0].length))


def _with_curves(draws: BankDraws, anchors: Ints, request: Request, cell: Cell) -> list[tuple[Cell, OnGrid]]:
    found = {}
    for places, batch in _under_anchors(draws, cell, anchors):
        for row, (place, curve) in enumerate(zip(places.tolist(), _curves(batch, request), strict=True)):
            values = {name: batch.draws.under(row, value) for name, value in batch.values.items()}
            own = replace(batch, values=values, draws=KNOWN)
            found[place] = own, OnGrid((own.compound,), request).with_curve(curve and curve.under(row, own.compound))
    return [found[place] for place in range(len(anchors))]


def _curves(batch: Cell, request: Request) -> list[Curve | None]:
    try:
        return [OnGrid((batch.compound,), request).curve] * batch.draws.count
    except CalculationError:  # one draw is out of range, so each must be tried on its own
        return [None] * batch.draws.count


def _simulated(calculation: Calculation, queries: Sequence[Query], paths: int, draw: int) -> Floats:
    """Return each query's answer in each half of one run."""
    terms = [own for term, _ in queries for own in (term, term.gross)]
    tail = 1 - max(level or 0.0 for _, level in queries)
    is_aimed = tail < _MILDEST_AIM and calculation.request.simulation.importance_sampling
    samples: dict[Term, list[tuple[Floats, Values]]] = {term: [] for term in terms}
    for together in simulated_together(list(samples)):
        longest = max((term.banks for term in together), key=len)
        banks = (*longest, *{bank: None for term in together for bank in term.banks if bank not in longest})
        sampler = PathSampler.of(calculation, banks, together, tail if is_aimed else None)
        for half in range(HALVES):
            streams = calculation.request.streams.owned_by("anchor").child(draw, half)
            for term, sample in zip(together, sampler.draw(together, paths, streams), strict=True):
                samples[term].append(sample)
    answers = []
    for term, level in queries:
        own = calculation.for_bank(term.banks[0])
        halves = [_Half(net, gross, w) for (net, w), (gross, _) in zip(samples[term], samples[term.gross], strict=True)]
        answers.append([_quantile(own, term, half, 1 - level) if level else _mean(own, term, half) for half in halves])
    return np.array(answers)


class _Half(NamedTuple):
    """Half of a run: a term's loss on each path, the same before insurance, and the paths' weights."""

    losses: Floats
    gross: Floats
    weights: Values


def _quantile(calculation: Calculation, term: Term, half: _Half, tail: float) -> float:
    """Return the term's quantile. One cell's gross quantile is known, and steadies its net one as a control variate.

    The coefficient is the net quantile's rise over the gross one's, from twice the tail to half of it.
    """
    tails = tail * np.array([1, 2, 0.5])
    net = _sample_quantiles(half.losses, half.weights, tails)
    if len(term.names) > 1 or len(term.banks) > 1 or not has_exact_marginal(calculation.bank, term.names[0]):
        return float(net[0])
    gross, known = (
        _sample_quantiles(half.gross, half.weights, tails),
        calculation.margin(term.names[0]).quantiles(tails),
    )
    slope = min(np.ptp(net) / np.ptp(gross), 1.0) if np.ptp(gross) and net[0] > net[1] else 0.0
    return max(float(net[0] + slope * (known[0] - gross[0])), 0.0)


def _sample_quantiles(losses: Floats, weights: Values, tails: Floats) -> Floats:
    """Return quantiles with each path at the middle of its weight, which leaves next to no bias in their logs."""
    order = np.argsort(-losses)
    shares = np.broadcast_to(weights, losses.shape)[order] / len(losses)
    chances = (np.cumsum(shares) - shares / 2) / (1 if tails[0] < _MILDEST_AIM else shares.sum())
    return np.asarray(np.interp(tails, chances, losses[order]))


def _mean(calculation: Calculation, term: Term, half: _Half) -> float:
    """Return one cell's mean. The share that it keeps of a huge loss is not sampled, since its mean is known."""
    kept = retained_share(calculation.bank.programme.over(term.names)) if term.is_net else 1.0
    known = kept and kept * model_mean(calculation, term.names[0]).value
    return max(known + float(np.average(half.losses - kept * half.gross, weights=half.weights)), 0.0)
