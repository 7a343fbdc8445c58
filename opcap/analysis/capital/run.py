"""Puts every question of a capital run to the engine, and gathers the answers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from opcap.analysis.basel import basel_figures
from opcap.analysis.capital.borrowing import LighterTails
from opcap.analysis.capital.cautions import MOST_CORRELATED, cautions
from opcap.analysis.capital.curve import Curves, curve_cautions
from opcap.analysis.capital.entities import StandAlone, entity_results, stand_alone_capitals
from opcap.analysis.capital.experience import Checked, check_experience
from opcap.analysis.capital.insurance import insurance_result
from opcap.analysis.capital.ranges import Ranges, coverage_of, interval_fields, outside_range, prudent
from opcap.analysis.capital.results import (
    BoundsResult,
    CapitalResult,
    CellResult,
    DependenceResult,
    GroupResult,
    Measures,
    RouteResult,
    RouteStep,
    TotalResult,
)
from opcap.analysis.capital.roll_ups import by_labels, rolled_up
from opcap.analysis.capital.sources import lighter_tail, sources_of
from opcap.analysis.dependence.matrices import by_name
from opcap.analysis.fit import run_fit
from opcap.analysis.outcome import CapitalOutcome, Rows
from opcap.analysis.playback import playback
from opcap.analysis.serialise import fields_of, plain
from opcap.analysis.study import Study
from opcap.config.basel_names import ROLES
from opcap.portfolio.bounds import var_bounds
from opcap.portfolio.engine.aimed import each_cell
from opcap.portfolio.engine.annual import year_for
from opcap.portfolio.engine.results import Detail, GrossAndNet
from opcap.portfolio.ranks import rank_correlations
from opcap.portfolio.total import Total

_CELLS_WORTH_A_WORKER = 4  # uncertain ones, whose ranges then take longer than a fork


@dataclass(frozen=True)
class _Variants:
    """The figures that are of other banks than the study's own, and so can be worked out beside it."""

    ranges: Ranges
    entities: dict[str, StandAlone]
    capital_without_maxima: float | None

    @classmethod
    def of(cls, study: Study) -> "_Variants":
        without, has_maxima = study.bank.without_maxima, any(cell.has_maximum for cell in study.bank.cells)
        capital = study.total(without, Detail.TOTAL, study.plugin.without_maxima).capital if has_maxima else None
        return cls(Ranges.of(study), stand_alone_capitals(study), capital)


def run_capital(study: Study, for_files: bool = False) -> CapitalOutcome:
    """Return the capital. `for_files` asks also for what only the output folder has: the fits and the curves' table."""
    settings = study.inputs.settings
    total = study.total(study.bank, Detail.FULL)
    # With `uncertainty`, the figures above are predictive, and the ranges are around the plug-in ones.
    is_predictive = settings.capital.uncertainty != "none"
    plugin = study.total(study.plugin, Detail.TOTAL) if study.is_predictive else total
    total = prudent(study, total)
    is_long = len(study.joint_draws.uncertain) >= _CELLS_WORTH_A_WORKER or bool(
        total.gross.years and study.inputs.entities
    )
    with study.runner.beside(partial(_Variants.of, study.apart()), is_long) as wait_for_variants:
        dependence, insurance = _dependence(study, total), insurance_result(study, total)
        curves = Curves.of(study, total)
        annuals = curves.cells
        checked = check_experience(study, total, annuals)
        cells = _cells(study, total, curves, checked)
        of_total, appetite = curves.measures(curves.total.gross, curves.total.net), tuple(curves.appetite())
        fits, tables = (run_fit(study, tested=False), {"exceedance": curves.rows(study)}) if for_files else (None, {})
        borrowed = LighterTails.of(study)
        variants = wait_for_variants()
    ranges = variants.ranges
    cells = {
        name: replace(cell, **ranges.fields_of_cell(name), var_without_borrowing=borrowed.vars.get(name))
        for name, cell in cells.items()
    }
    entities, entity_notices = entity_results(study, cells, variants.entities)
    labelled = by_labels(study.inputs, cells)
    sum_of_cells = math.fsum(cell.var for cell in cells.values())
    basel, basel_notices = basel_figures(study.inputs) if settings.basel else (None, [])
    result = CapitalResult(
        level=study.request.level,
        capital=total.capital,
        capital_error=total.capital_error,
        capital_error_kind=total.with_error.kind.value,
        **interval_fields("capital", ranges.capital),
        share_taken_as_certain=_share_taken_as_certain(study, cells),
        interval=coverage_of(study),
        upper_bound=settings.capital.upper_bound,
        capital_estimate=total.estimate if settings.capital.upper_bound else None,
        capital_plugin=plugin.capital if is_predictive else None,
        capital_without_maximum=variants.capital_without_maxima and total.uplift * variants.capital_without_maxima,
        capital_without_borrowing=borrowed.capital,
        uncertainty=settings.capital.uncertainty,
        expected_loss_deducted=total.deducted,
        total=TotalResult(
            **_gross_and_net(*of_total),
            sum_of_cells=sum_of_cells,
            diversification=sum_of_cells - total.gross_var,
            simulated_years=max(total.gross.years, total.net.years),
            var_plugin=plugin.gross_var if is_predictive else None,
            **interval_fields("var", ranges.total),
            experience=checked.total,
            bounds=_bounds(study, annuals) if settings.capital.bounds else None,
        ),
        cells=cells,
        allocation={role: rolled_up(labelled, role) for role in ROLES},
        allocation_by_labels=labelled,
        entities=entities or None,
        appetite=appetite or None,
        insurance=insurance,
        dependence=dependence,
        route=_routes(study, total, annuals),
        basel=plain(basel),
        **study.inputs.accounts(),
    )
    notices = [
        *study.notices(),
        *study.dependence.notices,
        *checked.notices,
        *ranges.notices,
        *outside_range("Capital", plugin.with_error, ranges.capital),
        *(said for name, cell in cells.items() if cell.sources for said in lighter_tail(study, name, cell.sources)),
        *cautions(study, total, annuals, result),
        *curve_cautions(result, study.request),
        *entity_notices,
        *basel_notices,
    ]
    data = study.inputs.result(result, notices)
    return CapitalOutcome(
        "capital", result, data, {"capital": _rows(result), **tables}, study, curves=curves, fits=fits
    )


def _gross_and_net(gross: Measures, net: Measures) -> dict[str, Any]:
    """Return the fields of a `GrossAndNetMeasures`."""
    return {**fields_of(gross), "net": net}


def _var_without_maximum(study: Study, name: str) -> float:
    calculation = study.calculation(study.bank.without_maxima.uninsured)
    return year_for(calculation, (name,), Detail.TOTAL).gross.var().value


def _bounds(study: Study, annuals: Mapping[str, GrossAndNet]) -> BoundsResult:
    request = study.request
    best, worst = var_bounds([annual.gross for annual in annuals.values()], request.tail, request.streams.rng("bounds"))
    return BoundsResult(best=best.value, best_error=best.error, worst=worst.value, worst_error=worst.error)


def _cells(study: Study, total: Total, curves: Curves, checked: Checked) -> dict[str, CellResult]:
    """Return each cell's figures, with no range yet."""
    cells, is_predictive = {}, study.inputs.settings.capital.uncertainty != "none"
    at_estimates = each_cell(study.calculation(study.plugin.uninsured)) if is_predictive else {}
    parts = np.array([total.contributions, total.contribution_errors, total.allocation(), total.allocation_errors])
    has_errors = total.capital_error is not None
    for cell, (contribution, contribution_error, allocation, allocation_error) in zip(
        study.bank.cells, parts.T.tolist(), strict=True
    ):
        labels, row = study.inputs.labels(cell.name), study.inputs.rows.get(cell.name)
        gross, net = curves.measures(*curves.cells[cell.name].sides)
        cells[cell.name] = CellResult(
            **_gross_and_net(gross, net),
            contribution=contribution,
            contribution_error=contribution_error if has_errors else None,
            allocation=allocation,
            allocation_error=allocation_error if has_errors else None,
            multiplier=cell.scale,
            business_line=labels["business_line"],
            event_type=labels["event_type"],
            var_plugin=at_estimates[cell.name].gross.var().value if is_predictive else None,
            var_interval=None,
            interval_covers_family=False,
            experience=checked.cells.get(cell.name),
            maximum_loss=cell.maximum.amount if cell.maximum else None,
            var_without_maximum=_var_without_maximum(study, cell.name) if cell.has_maximum else None,
            playback=playback(row, study.plugin.by_name[cell.name].compound, gross.var) if row else None,
            sources=sources_of(study, cell.name, allocation) if cell.overlay.scenarios else None,
        )
    return cells


def _share_taken_as_certain(study: Study, cells: Mapping[str, CellResult]) -> float:
    """Return the share of the absolute allocations that no range covers.

    A cell with no range is certain. So is a joined cell's source that has nothing estimated or in doubt.
    """
    certain = 0.0
    for name, cell in cells.items():
        share = float(not cell.var_interval)
        if cell.var_interval and cell.sources:
            share += cell.sources.losses.share * (not len(study.fits[name].theta))
            share += cell.sources.scenarios.share * (not study.inputs.overlays[name].deviations)
        certain += share * abs(cell.allocation)
    return certain / (sum(abs(cell.allocation) for cell in cells.values()) or 1.0)


def _dependence(study: Study, total: Total) -> DependenceResult:
    bank, fit = study.bank, study.dependence
    correlations, error, groups = None, None, None
    if len(bank.cells) <= MOST_CORRELATED:
        matrix, error = rank_correlations(study.calculation(bank))
        correlations = by_name(matrix, list(bank.by_name))
    if bank.groups:
        groups = tuple(
            GroupResult(cells=names, **_gross_and_net(*map(Measures.of, unit.sides)))
            for names, unit in zip(bank.units, total.units, strict=True)
        )
    return DependenceResult(
        model=fit.model.NAME,
        copula=fit.findings.copula,
        estimate=fit.findings.estimate,
        parameters=fit.described,
        rank_correlation_error=error,
        rank_correlation=correlations,
        groups=groups,
    )


def _routes(study: Study, total: Total, annuals: Mapping[str, GrossAndNet]) -> tuple[RouteResult, ...]:
    """Return the methods that were used for each unit, and for each cell on its own."""
    calculation, routes = study.calculation(study.bank), []
    answers = dict(zip(study.bank.units, total.units, strict=True)) | {(name,): annuals[name] for name in annuals}
    for names, annual in answers.items():
        route = calculation.route(names)
        gross = RouteStep(annual.gross.method, route.gross.reason)
        routes.append(RouteResult(names, gross, RouteStep(annual.net.method, route.net.reason)))
    return tuple(routes)


def _rows(result: CapitalResult) -> Rows:
    """Return the CSV rows of the cells and the total.

    Columns that are new come last, since a spreadsheet may find the others by their place.
    """

    def row(kind: str, name: str, figures: CellResult | TotalResult, allocation: float) -> dict[str, Any]:
        low, high = figures.var_interval or (None, None)
        measures = ("var", "var_error", "es", "mean", "method")
        errors = ("es_error", "mean_error")
        return {
            "row": kind,
            "cell": name,
            **{key: getattr(figures, key, None) for key in (*ROLES, *measures, "var_plugin")},
            "var_low": low,
            "var_high": high,
            **{f"net_{key}": getattr(figures.net, key) for key in measures},
            "allocation": allocation,
            **{key: getattr(figures, key) for key in errors},
            **{f"net_{key}": getattr(figures.net, key) for key in errors},
            "var_without_maximum": getattr(figures, "var_without_maximum", None),
            "allocation_error": getattr(figures, "allocation_error", result.capital_error),
        }

    cells = [row("cell", name, cell, cell.allocation) for name, cell in result.cells.items()]
    rows: Rows = plain([*cells, row("total", "total", result.total, result.capital)])
    return rows
