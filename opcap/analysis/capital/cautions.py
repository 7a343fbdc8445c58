"""The warnings that a capital run's own figures call for."""

from collections.abc import Iterator, Mapping

import numpy as np

from opcap.aggregate.sampling.histogram import JUST_OVER
from opcap.analysis.capital.results import CapitalResult, CellResult
from opcap.analysis.fit import infinite_mean
from opcap.analysis.playback import beyond_stated, confused_row
from opcap.analysis.study import Study
from opcap.messages.notices import Notice
from opcap.messages.phrases import money
from opcap.portfolio.deductions import is_deductible
from opcap.portfolio.engine.means import gross_mean
from opcap.portfolio.engine.results import GrossAndNet
from opcap.portfolio.insurance.policy import NOTICE_DAYS
from opcap.portfolio.total import Total

MOST_CORRELATED = 1000  # cells: the matrix of rank correlations grows with their square
_FAR_BEYOND = 50  # times the worst year so far
_MATERIAL = 0.02  # of the total VaR: a cell with less is not one that capital rests on
_VERY_UNCERTAIN = 100  # times the estimate, at the upper end of its range


def cautions(study: Study, total: Total, annuals: Mapping[str, GrossAndNet], result: CapitalResult) -> Iterator[Notice]:
    """Yield the warnings about each cell, the total and the insurance. Their thresholds are heuristics."""
    for name, annual in annuals.items():
        yield from _of_calculation(study, name, annual)
        yield from _of_cell(study, name, result.cells[name])
        yield from _of_statements(study, name, result)
    yield from _of_total(study, total, result)
    yield from _of_insurance(total)


def _of_calculation(study: Study, name: str, annual: GrossAndNet) -> Iterator[Notice]:
    of_draws = study.predictives[name].notices if name in study.predictives else ()
    for notice in (*annual.gross.notices, *annual.net.notices, *of_draws):
        yield notice if notice.code == "approximation" else notice.about(name)  # that one is said once for all cells


def _of_cell(study: Study, name: str, cell: CellResult) -> Iterator[Notice]:
    at_estimates = study.calculation(study.plugin)
    if cell.mean == np.inf and gross_mean(at_estimates, (name,)).value < np.inf:
        message = (
            "The uncertain tail parameter makes the predictive mean infinite. The VaR stands, but there is no mean "
            "or ES."
        )
        yield Notice("infinite_mean", message, name)
    elif cell.mean == np.inf:
        yield infinite_mean(name)
    if study.inputs.settings.capital.deduct_expected_loss and not is_deductible(at_estimates, name):
        message = "Its expected loss is infinite or above its VaR, so it cannot be deducted, and nothing is."
        yield Notice("no_deduction", message, name)
    if cell.var == 0 < cell.mean:
        message = f"Losses are rarer than once in {1 / study.request.tail:,.0f} years, so the VaR is 0. Look at the ES."
        yield Notice("var_is_zero", message, name)
    part = study.bank.by_name[name].compound
    if (
        cell.var > 0
        and 0 < part.mean < np.inf
        and (share := 1 - part.mean_under(cell.var * JUST_OVER) / part.mean) > 0.5
    ):
        message = (
            f"{share:.0%} of its mean of {money(part.mean)} comes from losses larger than its VaR, which no evidence "
            "reaches. Do not use that mean, or the ES, until a `maximum_loss` says how large a loss can be."
        )
        yield Notice("mean_from_far_tail", message, name)
    if history := study.history(name):
        worst = np.bincount(history.span_year[history.span], history.amounts).max()
        worst /= 1 if history.yearly else max(history.lengths.sum(), 1)  # the average year, for want of dates
        if cell.var > _FAR_BEYOND * worst * cell.multiplier:
            message = (
                f"The VaR is {cell.var / worst:,.0f} times the worst year so far. It rests on the model far more "
                "than on data."
            )
            yield Notice("far_beyond_data", message, name)
    if cell.var_interval and cell.var_interval[1] > _VERY_UNCERTAIN * cell.var > 0:
        message = (
            f"The evidence allows a VaR over {_VERY_UNCERTAIN} times the estimate. Give its tail a prior, or fix a "
            "parameter."
        )
        yield Notice("very_uncertain", message, name)


def _of_statements(study: Study, name: str, result: CapitalResult) -> Iterator[Notice]:
    inputs, cell, tail = study.inputs, result.cells[name], study.request.tail
    rests_on_losses = cell.sources and cell.sources.losses.share > cell.sources.scenarios.share
    if cell.contribution >= _MATERIAL * result.total.var and not rests_on_losses:
        yield from beyond_stated(inputs, name, study.plugin.by_name[name].compound, cell.var_plugin or cell.var, tail)
    for row in filter(None, (inputs.unadjusted_row(name), *inputs.joined_rows.get(name, ()))):
        yield from (notice.about(name) for notice in confused_row(row))
    largest = cell.experience and cell.experience.largest_loss
    if cell.maximum_loss and largest and largest * cell.multiplier > cell.maximum_loss:
        message = (
            f"A loss of {money(largest)} was recorded, and its `maximum_loss` of {cell.maximum_loss:,.10g} rules out "
            "another like it. Raise the maximum, unless something has changed since."
        )
        yield Notice("below_experience", message, name)


def _of_total(study: Study, total: Total, result: CapitalResult) -> Iterator[Notice]:
    for names, unit in zip(study.bank.units, total.units, strict=True):
        if len(names) > 1:
            yield from (*unit.gross.notices, *unit.net.notices)
        if unit.gross_shares.at_var:
            message = (
                "No expected shortfall matches this VaR, because a mean is infinite or larger. So each cell is "
                "allocated its average loss in the years whose total is at the VaR."
            )
            yield Notice("allocation_at_var", message)
    if study.request.method not in ("fft", "mc") and len(total.units) < len(result.cells):
        message = f"The method {study.request.method} serves single cells. Their total is by {total.gross.method}."
        yield Notice("method_for_total", message)
    noise = sum(figures.var_error or 0 for figures in (result.total, *result.cells.values()))
    if result.total.diversification < -noise:
        message = (
            "The total's VaR is above the sum of the cells', so diversification is negative. That is no error: with "
            "tails this heavy, or losses this rare, joining cells raises the chance of one huge loss more than it "
            "spreads it."
        )
        yield Notice("negative_diversification", message)
    if result.upper_bound and not result.capital_interval:
        message = "Nothing was estimated or believed, so `upper_bound` leaves capital as it is. Give priors."
        yield Notice("uncertainty_fallback", message)
    elif result.upper_bound and result.capital_interval and result.capital == 0 < result.capital_interval[1]:
        message = (
            "`upper_bound` is a factor on the estimate, which is 0, so capital is 0 too. Read the range, or raise the "
            "level."
        )
        yield Notice("uncertainty_fallback", message)
    if len(result.cells) > MOST_CORRELATED:
        yield Notice("rank_correlation_omitted", f"With over {MOST_CORRELATED} cells, rank correlations are left out.")


def _of_insurance(total: Total) -> Iterator[Notice]:
    for policy in total.bank.programme.policies:
        if not policy.can_pay:
            is_ending = policy.term_days is not None and policy.term_days <= NOTICE_DAYS
            why = f"has {NOTICE_DAYS} days or fewer left" if is_ending else "has a term that is zero"
            yield Notice("policy_void", f"The policy '{policy.name}' {why}, and recovers nothing.")
    yield from total.notices()
