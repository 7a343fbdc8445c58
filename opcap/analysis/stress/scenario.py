"""Applies one scenario to a study and finds its capital, recomputing only what the scenario touches."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from opcap import limits
from opcap.analysis.stress.scope import chosen_cells, scenario_inputs
from opcap.analysis.stress.tails import tail_step
from opcap.analysis.study import Study
from opcap.arrays import Floats
from opcap.config.stress import Loss, ScenarioSettings, Withdrawn
from opcap.errors import CalculationError
from opcap.notices import Notice
from opcap.portfolio.bank import Bank
from opcap.portfolio.cell import Cell
from opcap.portfolio.insurance.claims import settle
from opcap.portfolio.insurance.policy import Programme
from opcap.portfolio.largest import Events
from opcap.portfolio.questions import Detail

# A scenario on its base's random numbers may miss the tolerance a little. Its own error is in the result.
_NOT_NEWS = ("approximation", "tolerance_not_met")


@dataclass(frozen=True, eq=False)
class Stressed:
    capital: float
    error: float | None
    cap_binds: bool
    cells: dict[str, tuple[float, float]]  # each cell's own gross VaR, and its allocation
    notices: tuple[Notice, ...]


class Retuned(ScenarioSettings):
    """A scenario that also gives one parameter of its cells a new value, with no refit."""

    parameter: str
    value: float


def run_scenario(base: Study, name: str, scenario: ScenarioSettings, detail: Detail) -> Stressed:
    inputs = scenario_inputs(base.inputs, name, scenario)
    study, chosen, notices = base.varied(inputs), chosen_cells(inputs, scenario), []
    for loss in scenario.add_losses:
        history = study.history(loss.cell)
        assert history is not None
        study = base.varied(inputs, {**study.histories, loss.cell: history.plus(loss.amount)})
    if scenario.tail and (untouched := [own for own in chosen if tail_step(study, own) is None]):
        message = f"These cells have no estimated tail parameter to shift: {', '.join(untouched)}."
        notices.append(Notice("stress_note", message))
    programme = _withdrawn(study.bank.programme, scenario)
    programme, certain = _after_certain_losses(programme, study.bank, scenario.simultaneous_losses)
    bank = _stressed(study, study.bank, scenario, chosen, programme)
    plugin = _stressed(study, study.plugin, scenario, chosen, programme) if study.predictives else bank
    total = replace(study.total(bank, detail, plugin), certain=certain)
    cells = {}
    if detail >= Detail.CELLS:
        own = study.engine.each_cell(replace(bank, programme=Programme()), study.request)
        figures = zip(own.items(), certain[0], total.allocation(), strict=True)
        cells = {cell: (annual.gross.figures.var + extra, float(share)) for (cell, annual), extra, share in figures}
    known = set(base.notices())
    notices += [notice for notice in study.notices() if notice not in known]
    notices += [
        n
        for unit in total.units
        for side in (unit.gross, unit.net)
        for n in side.figures.notices
        if n.code not in _NOT_NEWS
    ]
    said = tuple(replace(notice, message=f"In the scenario '{name}': {notice.message}") for notice in notices)
    return Stressed(total.capital, total.capital_error, total.cap_binds, cells, said)


def _withdrawn(programme: Programme, scenario: ScenarioSettings) -> Programme:
    if isinstance(scenario.insurance, Withdrawn):
        return programme.without(scenario.insurance.without)
    return replace(programme, policies=()) if scenario.insurance == "none" else programme


def _stressed(
    study: Study, bank: Bank, scenario: ScenarioSettings, chosen: Iterable[str], programme: Programme
) -> Bank:
    cells = dict(bank.by_name)
    for name in chosen:
        cells[name] = _stressed_cell(study, cells[name], scenario)
    bank.dependence.check(list(cells.values()))
    return replace(bank, cells=tuple(cells.values()), programme=programme)


def _stressed_cell(study: Study, cell: Cell, scenario: ScenarioSettings) -> Cell:
    """The very same object if nothing changes, so that its figures are remembered."""
    fit = study.fits[cell.name]
    if scenario.tail and (step := tail_step(study, cell.name)):
        thetas = fit.theta if cell.weights is None else study.predictives[cell.name].thetas
        cell = replace(cell, values=fit.values_at(thetas + scenario.tail * step[1]))
    if isinstance(scenario, Retuned):
        cell = replace(cell, values={**cell.values, scenario.parameter: scenario.value})
    if (scenario.frequency, scenario.severity) != (1, 1):
        cell = replace(cell, pace=cell.pace * scenario.frequency, scale=cell.scale * scenario.severity)
        if not cell.compound.frequency.is_proper or cell.compound.count > 10 * limits.RATE:
            raise CalculationError(
                f"Cell '{cell.name}': its frequency cannot be multiplied by {scenario.frequency:g}, which would take a "
                "probability past 1 or the rate past its limit. Change its parameters with `set` instead."
            )
    return cell


def _after_certain_losses(programme: Programme, bank: Bank, losses: tuple[Loss, ...]) -> tuple[Programme, Floats]:
    """The cover that is left once these losses have been claimed, and each cell's gross and net share of them."""
    names, certain = list(bank.by_name), np.zeros((2, len(bank.cells)))
    if not losses:
        return programme, certain
    events: dict[int, list[Events]] = {}
    for order, loss in enumerate(losses):
        events.setdefault(bank.places[loss.cell], []).append(
            Events(np.zeros(1, int), np.array([loss.amount]), np.array([order * 1e-9]))
        )
        certain[:, bank.places[loss.cell]] += loss.amount
    certain[1] -= settle(programme.over(names), names, events, np.ones(len(names)), 1, None).by_cell[:, 0]
    left = []
    for policy in programme.policies:
        claimed = float(sum(policy.layer(loss.amount) for loss in losses if loss.cell in policy.cells))
        absorbed = min(claimed, policy.aggregate_deductible)
        limit = max(policy.aggregate_limit - (claimed - absorbed), 0.0)
        left.append(replace(policy, aggregate_deductible=policy.aggregate_deductible - absorbed, aggregate_limit=limit))
    return replace(programme, policies=tuple(left)), certain


def describe(scenario: ScenarioSettings) -> str:
    scope = " / ".join(", ".join(own) for own in (scenario.cells, scenario.business_line, scenario.event_type) if own)
    moves = [f"{key} x {value:g}" for key in ("frequency", "severity") if (value := getattr(scenario, key)) != 1]
    moves += [f"tail {scenario.tail:+g} standard errors"] * bool(scenario.tail)
    parts = [f"{' and '.join(moves)} in {scope or 'all cells'}"] * bool(moves)
    if scenario.insurance != "all":
        parts.append(
            f"without {', '.join(scenario.insurance.without)}"
            if isinstance(scenario.insurance, Withdrawn)
            else "no insurance"
        )
    parts += [f"a past loss of {loss.amount:,.0f} in {loss.cell}" for loss in scenario.add_losses]
    parts += [f"a certain loss of {loss.amount:,.0f} in {loss.cell}" for loss in scenario.simultaneous_losses]
    parts += [
        f"{key} = {'a matrix' if isinstance(value, list) and value and isinstance(value[0], list) else value}"
        for key, value in scenario.set.items()
    ]
    return "; ".join(parts) or "no change"
