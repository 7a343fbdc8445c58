"""Runs the scenarios and the sensitivities against the base, and lays out the result."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from numbers import Real
from typing import Any

from opcap.analysis.capital.ranges import prudent
from opcap.analysis.outcome import Outcome, Rows
from opcap.analysis.serialise import plain
from opcap.analysis.stress.results import Base, BaseCell, Move, ScenarioCell, ScenarioResult, Sensitivity, StressResult
from opcap.analysis.stress.reverse import KINDS, reverse_stress
from opcap.analysis.stress.scenario import Stressed, describe, run_scenario
from opcap.analysis.stress.scope import scenario_inputs
from opcap.analysis.stress.standard import nudges, standard_scenarios
from opcap.analysis.study import Study
from opcap.config.stress import ScenarioSettings
from opcap.execution import limits
from opcap.messages.errors import CalculationError, ConfigError
from opcap.messages.notices import Notice
from opcap.portfolio.engine.aimed import each_cell
from opcap.portfolio.engine.means import net_mean
from opcap.portfolio.engine.results import Detail

_LARGEST = 5  # cells that reverse stress tries alone
_ABSENT = BaseCell(var=0.0, allocation=0.0)  # a cell that a scenario adds or removes


@dataclass(frozen=True)
class _Case:
    name: str
    scenario: ScenarioSettings
    detail: Detail
    is_users: bool = False
    levels: tuple[float, ...] = ()


def run_stress(study: Study, reverse: float | None = None) -> Outcome[StressResult]:
    if reverse is not None and not (isinstance(reverse, Real) and 0 < reverse <= limits.AMOUNT):
        raise ConfigError(f"The amount for reverse stress must be a number above 0, such as 5e8, not {reverse!r}.")
    given = study.inputs.settings.stress
    for name, scenario in given.items():
        scenario_inputs(study.inputs, name, scenario)  # before the work, so that a fault is not kept waiting
    if study.inputs.settings.capital.upper_bound:
        uplift = prudent(study, study.total(study.bank, Detail.CELLS)).uplift
        study = replace(study.varied(study.inputs), uplift=uplift)
    # Into the study's own memory, from which every scenario's branches.
    total = study.total(study.bank, Detail.CELLS)
    each_cell(study.calculation(study.bank.uninsured))
    net_mean(study.calculation(study.plugin), tuple(study.fits))
    levels = study.inputs.settings.capital.levels or ()
    base = run_scenario(study, "base", ScenarioSettings(), Detail.CELLS, levels)
    largest = sorted(base.cells, key=lambda name: -base.cells[name].allocation)

    scenarios, small_moves = given or standard_scenarios(study, largest[0]), list(nudges(study))
    cases = [_Case(name, scenario, Detail.CELLS, bool(given), levels) for name, scenario in scenarios.items()]
    cases += [_Case(f"{nudge.what} {nudge.shift}", nudge.scenario, Detail.TOTAL) for nudge in small_moves]
    answers = study.runner.map(partial(_run, study, cases), range(len(cases)), "Stressing")

    notices = [*study.notices(), *study.dependence.notices, *total.notices()]
    notices += [notice for unit in total.units for side in (unit.gross, unit.net) for notice in side.notices]
    notices += [answer for answer in answers if isinstance(answer, Notice)]
    results = {}
    for (name, scenario), stressed in zip(scenarios.items(), answers, strict=False):
        if isinstance(stressed, Stressed):
            results[name] = _scenario_result(scenario, base, stressed)
            notices += stressed.notices
    sensitivities = [
        Sensitivity(what=nudge.what, cell=nudge.cell, shift=nudge.shift, **_move(base, stressed))
        for nudge, stressed in zip(small_moves, answers[len(scenarios) :], strict=True)
        if isinstance(stressed, Stressed)
    ]
    controls, said = _ranked_controls(results)
    notices += said
    reversed_stress = None
    if reverse is not None:
        reversed_stress, said = reverse_stress(study, total.capital, reverse, largest[:_LARGEST])
        notices += said

    result = StressResult(
        level=study.request.level,
        base=Base(
            capital=base.capital,
            capital_error=base.error,
            method=total.net.method,
            cap_binds=base.cap_binds,
            cells=base.cells,
            levels=base.levels or None,
        ),
        scenarios=results,
        controls=controls,
        sensitivities=sorted(sensitivities, key=lambda move: -abs(move.change)),
        reverse=reversed_stress,
    )
    return Outcome("stress", result, study.inputs.result(result, notices), {"stress": _rows(result)}, study)


def _run(study: Study, cases: Sequence[_Case], index: int) -> Stressed | Notice:
    """Run one case, or return a notice that it is left out if it is opcap's own and the model cannot take it.

    A scenario of the user's that cannot run is an error.
    """
    case = cases[index]
    try:
        return run_scenario(study, case.name, case.scenario, case.detail, case.levels)
    except (CalculationError, ConfigError) as error:
        if not case.is_users:
            return Notice("stress_note", f"'{case.name}' is left out. {error}")
        if isinstance(error, ConfigError):
            raise
        raise CalculationError(f"Scenario '{case.name}': {error}") from None


def _move(base: Stressed, stressed: Stressed) -> dict[str, Any]:
    """Return the fields of a `Move`."""
    change = stressed.capital - base.capital
    relative_change = change / base.capital if base.capital else None
    return {"capital": stressed.capital, "change": change, "relative_change": relative_change}


def _scenario_result(scenario: ScenarioSettings, base: Stressed, stressed: Stressed) -> ScenarioResult:
    cells = {}
    for name in base.cells | stressed.cells:
        before, after = base.cells.get(name, _ABSENT), stressed.cells.get(name, _ABSENT)
        cells[name] = ScenarioCell(
            var=after.var,
            var_change=after.var - before.var,
            allocation=after.allocation,
            change=after.allocation - before.allocation,
        )
    assert stressed.mean_change
    mean_change, cost = stressed.mean_change.value, scenario.cost
    return ScenarioResult(
        description=describe(scenario, years=1),
        **_move(base, stressed),
        capital_error=stressed.error,
        cap_binds=stressed.cap_binds,
        cells=cells,
        mean_change=mean_change,
        mean_change_error=stressed.mean_change.error if math.isfinite(mean_change) else math.nan,
        cost=cost,
        return_on_cost=(-mean_change - cost) / cost if cost else None,
        levels=stressed.levels or None,
    )


def _ranked_controls(results: Mapping[str, ScenarioResult]) -> tuple[list[str], list[Notice]]:
    returns = {name: result.return_on_cost for name, result in results.items() if result.return_on_cost is not None}
    known = {name: value for name, value in returns.items() if math.isfinite(value)}
    unknown = [name for name in returns if name not in known]
    message = "The control '{}' changes a cell whose mean is infinite, so it has no return. Give it a `maximum_loss`."
    notices = [Notice("stress_note", message.format(name)) for name in unknown]
    return [*sorted(known, key=lambda name: -known[name]), *unknown], notices


def _rows(result: StressResult) -> Rows:
    rows: Rows = []

    def add(kind: str, name: str, cell: str | None, description: str | None, **figures: float | None) -> None:
        blank = dict.fromkeys(("capital", "change", "relative_change", "multiplier", "mean_change", "return_on_cost"))
        rows.append(plain({"row": kind, "name": name, "cell": cell, "description": description, **blank, **figures}))

    def of(move: Move) -> dict[str, float | None]:
        return {field.name: getattr(move, field.name) for field in fields(Move)}

    add("base", "base", None, None, capital=result.base.capital)
    for name, scenario in result.scenarios.items():
        add(
            "scenario",
            name,
            None,
            scenario.description,
            **of(scenario),
            mean_change=scenario.mean_change,
            return_on_cost=scenario.return_on_cost,
        )
        for cell, part in scenario.cells.items():
            add("scenario_cell", name, cell, None, capital=part.allocation, change=part.change)
    for move in result.sensitivities:
        add("sensitivity", move.what, move.cell, move.shift, **of(move))
    if reverse := result.reverse:
        for scope, multipliers in [(None, reverse), *reverse.cells.items()]:
            for kind in KINDS:
                add("reverse", kind, scope, None, capital=reverse.target, multiplier=getattr(multipliers, kind))
    return rows
