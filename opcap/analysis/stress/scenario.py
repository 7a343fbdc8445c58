"""Applies one scenario to a study and finds its capital, recomputing only what the scenario touches."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pydantic import Field, InstanceOf

from opcap.aggregate.estimate import Estimate
from opcap.analysis.stress.results import BaseCell, StressedLevel
from opcap.analysis.stress.scope import chosen_cells, missed_rows, scenario_inputs
from opcap.analysis.stress.tails import beside_profiles, has_estimated_tail, tail_step
from opcap.analysis.study import Study
from opcap.config.base import listed
from opcap.config.stress import Loss, ScenarioSettings, Withdrawn
from opcap.distributions.frequency import ZeroModified
from opcap.distributions.maximum import MaximumLoss
from opcap.execution import limits
from opcap.fitting.models.overlay import Scenario
from opcap.fitting.result import CellFit
from opcap.fitting.uncertainty.overlaid_fit import without_overlay
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice
from opcap.messages.phrases import money
from opcap.numeric.arrays import Floats
from opcap.portfolio.bank import Bank
from opcap.portfolio.cell import Cell
from opcap.portfolio.engine.aimed import ReadingPoints, each_cell
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.means import net_mean
from opcap.portfolio.engine.results import Detail
from opcap.portfolio.insurance.claims import settle_certain
from opcap.portfolio.insurance.policy import Programme
from opcap.portfolio.ranges.draws import BankDraws
from opcap.portfolio.total import CertainLosses, Total

# A scenario on its base's random numbers may miss the tolerance a little. Its own error is in the result.
_NOT_NEWS = ("approximation", "tolerance_not_met")


@dataclass(frozen=True, eq=False)
class Stressed:
    capital: float
    error: float | None
    cap_binds: bool
    cells: dict[str, BaseCell]
    notices: tuple[Notice, ...]
    mean_change: Estimate | None  # from the base's; worked out with the cells
    levels: dict[str, StressedLevel]


class Retuned(ScenarioSettings):
    """A scenario that also gives parameters of its cells new values, with no refit."""

    values: dict[str, float] = Field(default_factory=dict)
    maximum_loss: MaximumLoss | None = None
    joined_row: InstanceOf[Scenario] | None = None  # in the place of the one of its name


@dataclass(frozen=True, eq=False)
class Applied:
    """A scenario's study, refitted as it asks, and the way from that study's bank to the stressed one."""

    scenario: ScenarioSettings
    study: Study
    chosen: list[str]  # the cells that its multipliers are on
    cover: Programme
    cover_left: Programme  # once its certain losses have been claimed
    certain: CertainLosses
    notices: list[Notice]  # that the base does not have

    @classmethod
    def of(cls, base: Study, name: str, scenario: ScenarioSettings) -> "Applied":
        """Apply the scenario's changes of config, history and insurance to the base study."""
        inputs = scenario_inputs(base.inputs, name, scenario)
        study, chosen, notices = (
            base.varied(inputs),
            chosen_cells(inputs, scenario),
            list(missed_rows(inputs, scenario)),
        )
        for loss in scenario.add_losses:
            history = study.history(loss.cell)
            assert history is not None and inputs.data
            longer = history.plus(loss.amount * inputs.data.last_price)
            study = base.varied(inputs, {**study.histories, loss.cell: longer})
        if scenario.tail and (untouched := [cell for cell in chosen if not has_estimated_tail(study, cell)]):
            message = f"These cells have no estimated tail parameter to shift: {', '.join(untouched)}."
            notices.append(Notice("stress_note", message))
        if scenario.frequency != 1:
            notices += _of_zero_modified(study, chosen)
        known = set(base.notices())
        notices += [notice for notice in study.notices() if notice not in known]
        cover = _withdrawn(study.bank.programme, scenario)
        cover_left, certain = _after_certain_losses(cover, study.bank, scenario.simultaneous_losses)
        return cls(scenario, study, chosen, cover, cover_left, certain, notices)

    def stressed(self, bank: Bank, frequency: float, severity: float) -> Bank:
        """Return the bank under the scenario, with these multipliers and all its cover."""
        cells = dict(bank.by_name)
        for name in self.chosen:
            cells[name] = _multiplied(_retuned(self.study, cells[name], self.scenario), frequency, severity)
        bank.dependence.check(list(cells.values()))
        return replace(bank, cells=tuple(cells.values()), programme=self.cover)

    def draws(self, base: Study) -> BankDraws:
        """Return the joint draws under the scenario. With the base's dependence, they are ranked as the base's are."""
        draws = base.draws if self.study.dependence is base.dependence else self.study.draws
        cells = dict(self.study.joint_draws.of_cells)
        for name in cells.keys() & self.chosen if self.scenario.tail else ():
            cells[name] = cells[name].moved(partial(_tail_move, self.scenario.tail))
        return replace(draws, cells=cells)


def _tail_move(errors: float, fit: CellFit) -> Floats:
    """Return the move of the coordinates for so many standard errors of the tail. A register's factors stay."""
    step, move = tail_step(without_overlay(fit)), np.zeros(len(fit.theta))
    if step:
        move[: len(step[1])] = errors * step[1]
    return move


def run_scenario(
    base: Study, name: str, scenario: ScenarioSettings, detail: Detail, levels: Sequence[float] = ()
) -> Stressed:
    """Return the capital under a scenario, and the cells' figures if `detail` asks for them.

    Of a path of multipliers it takes the first. `levels` are further ones, at which the total is wanted.
    """
    applied = Applied.of(base, name, scenario)
    study, certain = applied.study, applied.certain

    def stressed(bank: Bank) -> Bank:
        return replace(applied.stressed(bank, *scenario.multipliers()), programme=applied.cover_left)

    bank = stressed(study.bank)
    plugin = stressed(study.plugin) if study.is_predictive else bank
    total = replace(study.total(bank, detail, plugin), certain=certain)

    cells, moved = {}, None
    if detail >= Detail.CELLS:
        moved = _mean_change(study.calculation(base.plugin), study.calculation(plugin))
        moved = replace(moved, value=moved.value + float(certain.net.sum()))
        annuals = each_cell(study.calculation(bank.uninsured))
        for cell, extra, allocation in zip(
            bank.by_name, certain.gross.tolist(), total.allocation().tolist(), strict=True
        ):
            cells[cell] = BaseCell(var=annuals[cell].gross.var().value + extra, allocation=allocation)
    sides = [side for unit in total.units for side in (unit.gross, unit.net)]
    notices = [*applied.notices, *(notice for side in sides for notice in side.notices if notice.code not in _NOT_NEWS)]
    said = tuple(replace(notice, message=f"In the scenario '{name}': {notice.message}") for notice in notices)
    return Stressed(
        total.capital, total.capital_error, total.cap_binds, cells, said, moved, _at_levels(study, total, levels)
    )


def _at_levels(study: Study, total: Total, levels: Sequence[float]) -> dict[str, StressedLevel]:
    """Return the annual loss at each level, with the certain losses. No cap or deduction applies, as in `capital`."""
    tails = {str(level): None if level == study.request.level else 1 - level for level in levels}
    if aims := tuple(filter(None, tails.values())):
        total = total.aimed(study.calculation(total.bank), ReadingPoints(aims))
    found = {}
    for level, tail in tails.items():
        gross, net = total.gross.var(tail), total.net.var(tail)
        found[level] = StressedLevel(
            var=gross.value + float(total.certain.gross.sum()),
            var_error=gross.stated_error,
            net_var=min(net.value, gross.value) + float(total.certain.net.sum()),
            net_var_error=net.stated_error,
        )
    return found


def _mean_change(before: Calculation, after: Calculation) -> Estimate:
    """Return the change of the average year after insurance, which is what a control is bought for.

    Cells that the scenario leaves alone are left out, so their infinite mean or their noise does
    not matter. It is not finite if a cell that does change has no mean."""
    names = dict.fromkeys([*before.bank.by_name, *after.bank.by_name])
    changed = [name for name in names if _basis(before, name) != _basis(after, name)]
    old, new = (
        net_mean(side, tuple(name for name in changed if name in side.bank.by_name)) for side in (before, after)
    )
    return Estimate(new.value - old.value, math.hypot(old.error, new.error))


def _basis(calculation: Calculation, name: str) -> object:
    return calculation.key((name,)) if name in calculation.bank.by_name else None


def _of_zero_modified(study: Study, chosen: Iterable[str]) -> list[Notice]:
    cells = study.plugin.by_name
    names = [name for name in chosen if isinstance(cells[name].compound.frequency, ZeroModified)]
    message = (
        f"`frequency` multiplies the `rate` of {', '.join(names)}, and leaves the chance of a year with no loss as it "
        "is, so the number of losses moves by less. Change `zero` with `set`."
    )
    return [Notice("stress_note", message)] if names else []


def _withdrawn(programme: Programme, scenario: ScenarioSettings) -> Programme:
    if isinstance(scenario.insurance, Withdrawn):
        return programme.without(scenario.insurance.without)
    return replace(programme, policies=()) if scenario.insurance == "none" else programme


def _retuned(study: Study, cell: Cell, scenario: ScenarioSettings) -> Cell:
    """Return the cell with the scenario's tail shift and new parameter values.

    If nothing changes it is the very same object, so that its figures are remembered.
    """
    fit = study.fits[cell.name]
    if scenario.tail and (step := tail_step(fit)):
        thetas = study.predictives[cell.name].thetas[:, : len(fit.theta)] if cell.draws.VARY else fit.theta
        cell = replace(cell, values={**cell.values, **fit.values_at(thetas + scenario.tail * step[1])})
    elif scenario.tail and (moved := beside_profiles(study, cell.name, scenario.tail)):
        cell = replace(cell, values={**cell.values, **moved})
    if isinstance(scenario, Retuned):
        cell = replace(cell, values={**cell.values, **scenario.values}, maximum=scenario.maximum_loss or cell.maximum)
        if scenario.joined_row:
            cell = replace(cell, overlay=cell.overlay.with_scenario(scenario.joined_row))
    return cell


def _multiplied(cell: Cell, frequency: float, severity: float) -> Cell:
    if (frequency, severity) != (1, 1):
        cell = replace(cell, rate_factor=cell.rate_factor * frequency, scale=cell.scale * severity)
        cell.check()
        if not cell.compound.frequency.is_proper or cell.compound.count > 10 * limits.RATE:
            raise CalculationError(
                f"Cell '{cell.name}': its frequency cannot be multiplied by {frequency:g}, which would take a "
                "probability past 1 or the rate past its limit. Change its parameters with `set` instead."
            )
    return cell


def _after_certain_losses(
    programme: Programme, bank: Bank, losses: tuple[Loss, ...]
) -> tuple[Programme, CertainLosses]:
    """Return the cover that is left once these losses have been claimed, and each cell's part in them."""
    gross = np.zeros(len(bank.cells))
    if not losses:
        return programme, CertainLosses(gross, gross)
    for loss in losses:
        gross[bank.places[loss.cell]] += loss.amount
    recovered, left = settle_certain(programme, list(bank.by_name), [(loss.cell, loss.amount) for loss in losses])
    return left, CertainLosses(gross, gross - recovered)


def describe(scenario: ScenarioSettings, years: int | None = None) -> str:
    """Describe the scenario in words, giving only the first so many `years` of a path of multipliers."""
    parts = []
    paths = {key: listed(getattr(scenario, key)) for key in ("frequency", "severity")}
    moves = [
        f"{key} x {' then '.join(f'{own:g}' for own in path[:years])}"
        for key, path in paths.items()
        if set(path[:years]) != {1}
    ]
    if scenario.tail:
        moves.append(f"tail {scenario.tail:+g} standard errors")
    if moves:
        scopes = scenario.cells, scenario.business_line, scenario.event_type
        scope = " / ".join(", ".join(names) for names in scopes if names)
        parts.append(f"{' and '.join(moves)} in {scope or 'all cells'}")
    if isinstance(scenario.insurance, Withdrawn):
        parts.append(f"without {', '.join(scenario.insurance.without)}")
    elif scenario.insurance == "none":
        parts.append("no insurance")
    parts += [f"a past loss of {money(loss.amount)} in {loss.cell}" for loss in scenario.add_losses]
    parts += [f"a certain loss of {money(loss.amount)} in {loss.cell}" for loss in scenario.simultaneous_losses]
    for key, value in scenario.set.items():
        is_matrix = isinstance(value, list) and value and isinstance(value[0], list)
        parts.append(f"{key} = {'a matrix' if is_matrix else value}")
    return "; ".join(parts) or "no change"
