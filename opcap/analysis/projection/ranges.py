"""The ranges of a projection: each figure under the joint draws of the bank's model.

A figure under a draw is the figure at the estimates, times the ratio of a quick approximation under the two. So the
dependence, and any `tail` stress, act on a range in proportion.

This is a heuristic.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial, reduce
from operator import add

import numpy as np

from opcap.aggregate.draws.parameters import ParameterDraws
from opcap.aggregate.estimate import Estimate
from opcap.analysis.capital.ranges import Range
from opcap.analysis.study import Study
from opcap.fitting.bank import JointDraws
from opcap.fitting.result import CellFit
from opcap.fitting.uncertainty.profile_likelihood import has_vague_ridge
from opcap.fitting.uncertainty.source import Part, Plausible, Uncertainty
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats, Values
from opcap.portfolio.cell import Cell
from opcap.portfolio.insurance.policy import Policy
from opcap.portfolio.projection.horizon import Horizon, Span
from opcap.portfolio.projection.paths import Term
from opcap.portfolio.projection.rough import Capped, LimitedMeans, amounts_for
from opcap.portfolio.true_var import TrueVar

_DRAWS = 1024  # which place an end of a 95% range to within a sixth of a standard deviation
# The 95% error of the approximation, as a share of the log of an end's ratio to the figure. It is a judgement,
# which the tests hold against exact ends for light, heavy and rare cells, with insurance and without.
_FORMULA_ERROR = 0.15
_ERROR_UNDER_AGGREGATES = 0.3  # the formula does not know in which years and under which policy the claims fall
_MOST_TABLES = 128  # that are kept, at about a megabyte each


@dataclass(frozen=True, eq=False)
class CellDraws:
    fit: CellFit  # without the register
    values: Mapping[str, Values]  # a row for each joint draw, and then one for the estimate; empty if it has none
    effective_size: float
    notices: tuple[Notice, ...]


def joint_draws(study: Study, known: Mapping[str, CellDraws] | None = None) -> dict[str, CellDraws]:
    """Return each uncertain cell's parameters under the joint draws.

    Those that are `known` from the study's parent are taken over where its cell is the same.
    """
    joint, parent = JointDraws(_DRAWS, study.request.streams, study.bank_fit.hierarchy), study.parent
    found = {
        name: own
        for name, own in (known or {}).items()
        if parent and study.fits.get(name) is own.fit and study.inputs.overlays[name] == parent.inputs.overlays[name]
    }
    todo = [(name, study.fits[name], fit) for name, fit in study.uncertain_fits.items() if name not in found]
    drawn = study.runner.map(partial(_draw_cell, joint, study.request.tail), todo, "Finding ranges")
    return found | {name: own for (name, *_), own in zip(todo, drawn, strict=True)}


def _draw_cell(joint: JointDraws, tail: float, job: tuple[str, CellFit, CellFit]) -> CellDraws:
    name, own, fit = job
    streams = joint.streams.child("projection range", name)
    try:
        draws = Uncertainty.of(fit, streams).draw(_DRAWS, tail, streams.rng("draws"))
    except CalculationError as error:
        message = f"It has no range, and the other ranges take it as certain. {error}"
        return CellDraws(own, {}, math.inf, (Notice("range_unreliable", message, name),))
    covers_family = fit.sources[0].COVERS_FAMILY
    plausible = Plausible((Part(1.0, draws),), covers_family, covers_family or has_vague_ridge(own))
    thetas = np.vstack([draws.evenly(_DRAWS)[joint.ranks(name, plausible)], fit.theta])
    effective_size = min(draws.effective_size, joint.effective_size)
    return CellDraws(own, fit.values_at(thetas), effective_size, tuple(notice.about(name) for notice in draws.notices))


class ProjectionRanges:
    def __init__(self, horizon: Horizon, draws: Mapping[str, CellDraws], coverage: float, grid_from: Study) -> None:
        """Prepare the ranges around a horizon's figures.

        `horizon` is at the estimates. All stresses take their grid from the base, so that they share its tables.
        """
        self._horizon, self._draws, self._coverage = horizon, draws, coverage
        self._grid = _grid_of(grid_from)
        self._known: dict[object, Floats] = {}

    def of(self, span: Span, mean: float, quantiles: list[float]) -> list[Range] | None:
        """Return the range of the mean and then of each quantile, given their values at the estimates."""
        drawn = [own for name in span.names if (own := self._draws.get(name)) and own.values]
        if not drawn:
            return None
        terms, size = self._horizon.terms(span), min(own.effective_size for own in drawn)
        rough = sum(self._rough(term, span.years) for term in terms)
        policies = [p for term in terms if term.is_net for bank in term.banks for p in bank.programme.over(term.names)]
        error = _ERROR_UNDER_AGGREGATES if any(policy.is_aggregate for policy in policies) else _FORMULA_ERROR
        errors = [error if policies else 0.0, *[error] * len(quantiles)]  # a gross mean needs no approximation
        figures = zip([mean, *quantiles], np.asarray(rough), errors, strict=True)
        return [self._range(figure, by_draw, size, error) for figure, by_draw, error in figures]

    def _rough(self, term: Term, years: range) -> Floats:
        """Return the mean and the quantiles in rows, with a column for each draw.

        Aggregate terms act on the sum. If R would be recovered over their deductibles, limits of M let min(R, M)
        through where the claims are steady, and M (1 - exp(-R / M)) where they are as erratic as an exponential. The
        two are mixed so that the mean is right at the estimates.
        """
        covers = [bank.programme.over(term.names) if term.is_net else () for bank in term.banks]
        aggregates = [policy for cover in covers for policy in cover if policy.is_aggregate]
        with_all = self._net_of(term, tuple(covers))
        if not aggregates:
            return with_all
        without = self._net_of(term, tuple(tuple(p for p in cover if not p.is_aggregate) for cover in covers))
        deductibles = sum(policy.factor * policy.aggregate_deductible for policy in aggregates)
        limits = sum(policy.most_in_a_year for policy in aggregates)
        claimed = np.maximum(np.nan_to_num(without - with_all, nan=np.inf, posinf=np.inf) - deductibles, 0)
        if limits == math.inf:
            return np.minimum(with_all + deductibles, without)
        steady, erratic = np.minimum(claimed, limits), -limits * np.expm1(-claimed / limits)
        recovered = without[0, -1] - self._horizon.mean(Span(term.names, years, is_net=True)).value
        gap = steady[0, -1] - erratic[0, -1]
        share = np.clip((steady[0, -1] - recovered) / gap, 0, 1) if gap > 0 and math.isfinite(recovered) else 0.5
        return np.asarray(np.maximum(without - steady + share * (steady - erratic), 0))

    def _net_of(self, term: Term, covers: tuple[tuple[Policy, ...], ...]) -> Floats:
        """Return the mean and the quantiles by draw, under each year's policies without their aggregate terms."""
        key = term.names, term.banks, covers
        if key not in self._known:
            tables = (
                _table(
                    bank.by_name[name], self._draws.get(name), self._grid, tuple(p for p in cover if name in p.cells)
                )
                for bank, cover in zip(term.banks, covers, strict=True)
                for name in term.names
            )
            total = reduce(add, tables)
            figures = [total.whole_mean, *(total.quantiles(self._grid.amounts, p) for p in self._horizon.levels)]
            self._known[key] = np.array([np.resize(own, _DRAWS + 1) for own in figures])
        return self._known[key]

    def _range(self, figure: float, rough: Floats, size: float, formula_error: float) -> Range:
        *drawn, at_estimate = rough
        factor = figure / at_estimate if 0 < figure < np.inf and 0 < at_estimate < np.inf else 1.0
        missed = figure if at_estimate == 0 else 0.0  # no ratio can mend a formula that gives nothing
        true_figure = TrueVar(
            np.nan_to_num(factor * np.array(drawn) + missed, nan=np.inf, posinf=np.inf), figure, size, (0, 0)
        )
        low, high = (true_figure.quantile(0.5 + way * self._coverage / 2) for way in (-1, 1))

        def with_formula_error(end: Estimate) -> Estimate:
            moved = abs(math.log(end.value / figure)) if 0 < end.value < np.inf and 0 < figure < np.inf else 0.0
            return end.widened(formula_error * moved)

        return with_formula_error(low), with_formula_error(high)


@dataclass(frozen=True, eq=False)
class _Grid:
    amounts: Floats


@lru_cache(maxsize=1)
def _grid_of(study: Study) -> _Grid:
    return _Grid(amounts_for([cell.compound for cell in study.plugin.cells]))


@lru_cache(maxsize=_MOST_TABLES)
def _table(cell: Cell, draws: CellDraws | None, grid: _Grid, policies: tuple[Policy, ...]) -> Capped:
    gross = _limited_means(cell, draws, grid)
    return Capped.of(gross.net_of(policies, grid.amounts) if policies else gross, grid.amounts)


@lru_cache(maxsize=_MOST_TABLES)
def _limited_means(cell: Cell, draws: CellDraws | None, grid: _Grid) -> LimitedMeans:
    if draws and draws.values:
        cell = replace(cell, values=draws.values, draws=ParameterDraws.equal(_DRAWS + 1))
    return LimitedMeans.of(cell.compound, grid.amounts)
