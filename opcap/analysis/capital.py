"""`opcap capital`: each cell's figures, the bank's total, what insurance takes off it, and who it is charged to."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from opcap.aggregate.annual import Figures
from opcap.analysis.basel import basel_figures
from opcap.analysis.dependence import by_name
from opcap.analysis.experience import check_experience
from opcap.analysis.fit import infinite_mean
from opcap.analysis.inputs import ROLES
from opcap.analysis.intervals import cell_ranges, total_interval
from opcap.analysis.outcome import Outcome, Rows
from opcap.analysis.study import Study
from opcap.arrays import Floats
from opcap.notices import Notice
from opcap.portfolio.engine import Annual
from opcap.portfolio.insurance.policy import Policy
from opcap.portfolio.questions import Detail
from opcap.portfolio.ranks import rank_correlations
from opcap.portfolio.recoveries import LEVELS, recovery_of
from opcap.portfolio.total import Total, deductions_of, is_deductible
from opcap.portfolio.var_distribution import INTERVAL

_MOST_CORRELATED = 1000  # cells: the matrix grows with their square
_FAR_BEYOND = 50  # times the worst year so far
_VERY_UNCERTAIN = Notice(
    "very_uncertain",
    "The evidence allows a VaR over 100 times the estimate. Give its tail a prior, or fix a parameter.",
)


def run_capital(study: Study) -> Outcome:
    bank, settings = study.bank, study.inputs.settings
    total = study.total(bank, Detail.FULL)
    annuals = study.engine.each_cell(bank, study.request)
    contributions, allocation = total.contributions([unit.gross for unit in total.units]), total.allocation()
    cells = {
        name: {
            **_figures(annual.gross.figures, annual.net.figures),
            "contribution": contributions[index],
            "allocation": allocation[index],
            "multiplier": bank.cells[index].scale,
            **study.inputs.labels(name),
        }
        for index, (name, annual) in enumerate(annuals.items())
    }
    summed = math.fsum(cell["var"] for cell in cells.values())
    whole = {**_figures(total.gross, total.net), "sum_of_cells": summed, "diversification": summed - total.gross.var}
    whole["simulated_years"] = max(max(unit.gross.years, unit.net.years) for unit in total.units)
    body = {
        "level": study.request.level,
        "capital": total.capital,
        "capital_error": total.capital_error,
        "uncertainty": settings.capital.uncertainty,
        "expected_loss_deducted": total.capped(total.gross.var, total.net.var) - total.capital,
        "total": whole,
        "cells": cells,
        "allocation": {role: _rolled_up(cells, role) for role in ROLES},
        "insurance": _insurance(study, total),
        "dependence": _dependence(study, total),
        **study.inputs.accounts(),
    }
    _add_uncertainty(study, total, body, contributions / (total.gross.var or 1))
    checked = check_experience(study, total, annuals)
    whole["experience"] = checked.total
    for name, experience in checked.cells.items():
        cells[name]["experience"] = experience
    notices = [*study.notices(), *study.tied.notices, *checked.notices, *_cautions(study, total, annuals, summed)]
    notices += [_VERY_UNCERTAIN.about(name) for name, own in cells.items() if _is_very_uncertain(own)]
    notices += _over_limit(study, body["insurance"]["policies"], total.capital_error or 0)
    if settings.basel:
        body["basel"], said = basel_figures(study.inputs)
        notices += said
    data = study.inputs.result(body, notices)
    curves = {side: partial(total.quantiles, side) for side in ("gross", "net")}
    return Outcome("capital", data, {"capital": _rows(data)}, study, curves)


def _is_very_uncertain(figures: dict[str, Any]) -> bool:
    return figures["var_interval"] is not None and bool(figures["var_interval"][1] > 100 * figures["var"] > 0)


def _figures(gross: Figures, net: Figures) -> dict[str, Any]:
    def fields(own: Figures) -> dict[str, Any]:
        return {"var": own.var, "var_error": own.var_error, "es": own.es, "mean": own.mean, "method": own.method}

    return {**fields(gross), "net": fields(net)}


def _rolled_up(cells: dict[str, dict[str, Any]], role: str) -> dict[str, float]:
    sums: dict[str, float] = {}
    for cell in cells.values():
        sums[cell[role] or "unassigned"] = sums.get(cell[role] or "unassigned", 0.0) + cell["allocation"]
    return sums


def _add_uncertainty(study: Study, total: Total, body: dict[str, Any], shares: Floats) -> None:
    """The plug-in figures and the intervals; and with draws, their error joins the numerical one."""
    cells, whole = body["cells"], body["total"]
    plugin = study.total(study.plugin, Detail.TOTAL) if study.predictives else total
    if body["uncertainty"] != "none":
        uninsured = replace(study.plugin, programme=replace(study.plugin.programme, policies=()))
        for name, annual in study.engine.each_cell(uninsured, study.request).items():
            cells[name]["var_plugin"] = annual.gross.figures.var
        whole["var_plugin"], body["capital_plugin"] = plugin.gross.var, plugin.capital
    errors = {name: own.error for name, own in study.predictives.items()}
    overall = math.hypot(*(error * shares[study.bank.places[name]] for name, error in errors.items()))
    for figures, error in [
        *((cells[name], error) for name, error in errors.items()),
        *[(whole, overall)] * bool(errors),
    ]:
        for side in (figures, figures["net"]):
            both = side["var_error"], error * side["var"]
            side["var_error"] = math.hypot(*both) if side["method"] == "mc" else sum(both)
    if errors:
        body["capital_error"] = (
            (1 - study.bank.programme.cap) * whole["var_error"] if total.cap_binds else whole["net"]["var_error"]
        )

    _add_ranges(study, plugin, body)


def _add_ranges(study: Study, plugin: Total, body: dict[str, Any]) -> None:
    cells, ranges = body["cells"], cell_ranges(study)
    plugin_vars = {name: figures.get("var_plugin", figures["var"]) for name, figures in cells.items()}
    for name, cell_range in ranges.items():
        # A range is of the cell's exact VaR on its own. Another method, or a factor, moves both ends in proportion.
        exact = study.engine.margins.of(study.plugin.by_name[name], study.request).by_fft[0].var
        factor = plugin_vars[name] / exact if exact and plugin_vars[name] else 1.0
        ranges[name] = replace(cell_range, true_var=cell_range.true_var.transformed(factor))
    for name, figures in cells.items():
        figures["var_interval"] = ranges[name].true_var.quantile(INTERVAL) if name in ranges else None
        figures["interval_covers_family"] = name in ranges and ranges[name].covers_family
    body["total"]["var_interval"] = body["capital_interval"] = None
    if ranges:
        body["total"]["var_interval"] = ends = total_interval(study, plugin, plugin_vars, ranges)
        body["capital_interval"] = plugin.capital_at(ends)


def _insurance(study: Study, total: Total) -> dict[str, Any]:
    programme, (gross, net) = study.bank.programme, total.charges
    return {
        "cap": programme.cap,
        "gross": gross,
        "net_before_cap": net,
        "relief": gross - total.capital,
        "cap_binds": total.cap_binds,
        "policies": {policy.name: _policy(study, total, policy) for policy in programme.policies},
    }


def _policy(study: Study, total: Total, policy: Policy) -> dict[str, Any]:
    recovery = recovery_of(study.engine, study.bank, policy, study.request)
    deducted = 0.0
    if study.inputs.settings.capital.deduct_expected_loss:
        others = replace(study.plugin, programme=study.plugin.programme.without([policy.name]))
        deducted = float(deductions_of(study.engine, others, study.request)[1].sum())
    saved = total.saved_by(policy.name, deducted)
    figures = {
        "cells": policy.cells,
        "mean_recovery": recovery.mean,
        "mean_recovery_error": recovery.mean_error,
        "recovery_quantiles": {str(level): own for level, own in zip(LEVELS, recovery.quantiles, strict=True)},
        "exhaustion_probability": recovery.exhaustion,
        "capital_saved": saved,
        "method": recovery.method,
        "premium": policy.premium,
    }
    if policy.premium is not None:
        cost = policy.premium - recovery.mean
        figures["loss_ratio"] = recovery.mean / policy.premium if policy.premium else None
        figures["net_cost"], figures["cost_of_capital_saved"] = cost, cost / saved if saved > 0 else None
    return figures


def _over_limit(study: Study, figures: dict[str, Any], error: float) -> Iterator[Notice]:
    for policy in study.bank.programme.policies:
        units = sum(not set(unit).isdisjoint(policy.cells) for unit in study.bank.units)
        saved, most = figures[policy.name]["capital_saved"], policy.aggregate_limit * policy.factor
        if units > 1 and saved > most + error:
            message = (
                f"The policy '{policy.name}' saves {saved:,.0f} of capital, more than the {most:,.0f} that it can "
                "pay in a year, because VaRs that share its limit are added. Tie its cells together, or split it."
            )
            yield Notice("relief_over_limit", message)


def _dependence(study: Study, total: Total) -> dict[str, Any]:
    bank, report = study.bank, dict(study.tied.report)
    if len(bank.cells) <= _MOST_CORRELATED:
        matrix, report["rank_correlation_error"] = rank_correlations(study.engine, bank, study.request)
        report["rank_correlation"] = by_name(matrix, list(bank.by_name))
    if bank.groups:
        units = zip(bank.units, total.units, strict=True)
        report["groups"] = [{"cells": names, **_figures(own.gross.figures, own.net.figures)} for names, own in units]
    return report


def _cautions(study: Study, total: Total, annuals: dict[str, Annual], summed: float) -> Iterator[Notice]:
    for name, annual in annuals.items():
        yield from _of_cell(study, name, annual)
    for names, unit in zip(study.bank.units, total.units, strict=True):
        if len(names) > 1:
            yield from (*unit.gross.figures.notices, *unit.net.figures.notices)
        if unit.gross.allocation.at_var:
            message = (
                "No expected shortfall matches this VaR, because a mean is infinite or larger. So each cell is "
                "allocated its average loss in the years whose total is at the VaR."
            )
            yield Notice("allocation_at_var", message)
    if study.request.method not in ("fft", "mc") and len(total.units) < len(annuals):
        message = f"The method {study.request.method} serves single cells. Their total is by {total.gross.method}."
        yield Notice("method_for_total", message)
    if total.gross.var - summed > (total.gross.var_error or 0) + sum(
        own.gross.figures.var_error or 0 for own in annuals.values()
    ):
        message = (
            "The total's VaR is above the sum of the cells', so diversification is negative. That is no error: with "
            "tails this heavy, or losses this rare, joining cells raises the chance of one huge loss more than it "
            "spreads it."
        )
        yield Notice("negative_diversification", message)
    for policy in study.bank.programme.policies:
        if not policy.can_pay:
            why = (
                "has 90 days or fewer left"
                if policy.term_days is not None and policy.term_days <= 90
                else "has a term that is zero"
            )
            yield Notice("policy_void", f"The policy '{policy.name}' {why}, and recovers nothing.")
    if len(annuals) > _MOST_CORRELATED:
        yield Notice("rank_correlation_omitted", f"With over {_MOST_CORRELATED} cells, rank correlations are left out.")


def _of_cell(study: Study, name: str, annual: Annual) -> Iterator[Notice]:
    figures, history = annual.gross.figures, study.history(name)
    said = (
        *figures.notices,
        *annual.net.figures.notices,
        *(study.predictives[name].notices if name in study.predictives else ()),
    )
    # That a method is approximate is said once, not for every cell.
    yield from (notice if notice.code == "approximation" else notice.about(name) for notice in said)
    if figures.mean == np.inf and study.plugin.dependence.mean(study.plugin.by_name[name]) < np.inf:
        message = (
            "The uncertain tail parameter makes the predictive mean infinite. The VaR stands, but there is no mean "
            "or ES."
        )
        yield Notice("infinite_mean", message, name)
    elif figures.mean == np.inf:
        yield infinite_mean(name)
    deducts = study.inputs.settings.capital.deduct_expected_loss
    if deducts and not is_deductible(study.engine, study.plugin, study.plugin.by_name[name], study.request):
        message = "Its expected loss is infinite or above its VaR, so it cannot be deducted, and nothing is."
        yield Notice("no_deduction", message, name)
    if figures.var == 0 < figures.mean:
        message = f"Losses are rarer than once in {1 / study.request.tail:,.0f} years, so the VaR is 0. Look at the ES."
        yield Notice("var_is_zero", message, name)
    if history:
        worst = np.bincount(history.span_year[history.span], history.amounts).max()
        worst /= 1 if history.yearly else max(history.lengths.sum(), 1)  # the average year, for want of dates
        if figures.var > _FAR_BEYOND * worst * study.bank.by_name[name].scale:
            message = (
                f"The VaR is {figures.var / worst:,.0f} times the worst year so far. It rests on the model far more "
                "than on data."
            )
            yield Notice("far_beyond_data", message, name)


def _rows(data: dict[str, Any]) -> Rows:
    rows = []
    total = {**data["total"], "allocation": data["capital"]}
    for kind, name, own in [*(("cell", name, own) for name, own in data["cells"].items()), ("total", "total", total)]:
        low, high = own["var_interval"] or (None, None)
        rows.append(
            {
                "row": kind,
                "cell": name,
                **{key: own.get(key) for key in (*ROLES, "var", "var_error", "es", "mean", "method", "var_plugin")},
                "var_low": low,
                "var_high": high,
                **{f"net_{key}": value for key, value in own["net"].items()},
                "allocation": own["allocation"],
            }
        )
    return rows
