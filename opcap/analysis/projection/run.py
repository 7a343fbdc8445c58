"""Runs the base and every stress over the projection's years, and lays out the result."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

from opcap.analysis.capital.ranges import coverage_of
from opcap.analysis.fit import infinite_mean
from opcap.analysis.outcome import Outcome, Rows
from opcap.analysis.projection.outlook import Basis, outlook_of
from opcap.analysis.projection.record import basel_today
from opcap.analysis.projection.results import Outlook, ProjectedLoss, ProjectionResult
from opcap.analysis.serialise import plain
from opcap.analysis.stress.scope import scenario_inputs
from opcap.analysis.study import Study
from opcap.config.consistency import path_faults
from opcap.config.stress import ScenarioSettings
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice


def run_project(study: Study) -> Outcome[ProjectionResult]:
    inputs, settings = study.inputs, study.inputs.settings
    projection = settings.projection_or_default
    inputs.config.refuse(path_faults(settings))
    for name, scenario in settings.stress.items():
        scenario_inputs(inputs, name, scenario)  # before the work, so that a fault is not kept waiting

    # Parameter draws are made for the projection's own highest level, and capital's choice of method has no say.
    changes = {"level": max(projection.levels), "method": "auto", "grid": None}
    config = inputs.config.with_changes({f"capital.{key}": value for key, value in changes.items()}, "project")
    at_level = study.varied(inputs.varied(config))
    _ = at_level.bank, at_level.draws
    basel, notices = basel_today(study)
    basis = Basis(at_level, basel)
    base, said = outlook_of(basis, None, ScenarioSettings())
    answers = study.runner.map(partial(_stressed, basis), list(settings.stress), "Projecting stresses", are_long=True)

    result = ProjectionResult(
        years=projection.years,
        levels=projection.levels,
        interval=coverage_of(study),
        uncertainty=settings.capital.uncertainty,
        base=base,
        scenarios={name: outlook for name, (outlook, _) in zip(settings.stress, answers, strict=True)},
        **inputs.accounts(),
    )
    notices += [*study.notices(), *study.dependence.notices, *said]
    notices += [notice.about(name) for name, own in at_level.predictives.items() for notice in own.notices]
    notices += at_level.joint_draws.notices()
    notices += [notice for _, of_stress in answers for notice in of_stress]
    notices += [infinite_mean(name) for name, cell in base.cells.items() if cell.cumulative.mean == math.inf]
    return Outcome("project", result, inputs.result(result, notices), {"project": _rows(result)}, study)


def _stressed(basis: Basis, name: str) -> tuple[Outlook, list[Notice]]:
    try:
        return outlook_of(basis, name, basis.study.inputs.settings.stress[name])
    except CalculationError as error:
        raise CalculationError(f"Scenario '{name}': {error}") from None


def _rows(result: ProjectionResult) -> Rows:
    """Return a row for each figure. The base has no `scenario`, and a mean no `level`."""
    rows = []
    for scenario, outlook in [(None, result.base), *result.scenarios.items()]:
        owners = {"total": {"total": outlook.total}, "group": outlook.groups, "cell": outlook.cells}
        for kind, name, own in ((kind, *item) for kind, named in owners.items() for item in named.items()):
            for period, loss in [*enumerate(own.years, start=1), ("cumulative", own.cumulative)]:
                at = {"scenario": scenario, "row": kind, "name": name, "period": str(period)}
                rows += [at | {"side": "gross"} | figure for figure in _figures(loss)]
                rows += [at | {"side": "net"} | figure for figure in _figures(loss.net)]
    table: Rows = plain(rows)
    return table


def _figures(loss: ProjectedLoss) -> Iterator[dict[str, Any]]:
    figures = [("mean", None, loss.mean, loss.mean_error, loss.mean_interval)]
    quantiles = [("var", float(key), own.var, own.var_error, own.var_interval) for key, own in loss.levels.items()]
    for measure, level, value, error, interval in (*figures, *quantiles):
        low, high = interval or (None, None)
        yield {"measure": measure, "level": level, "value": value, "error": error, "low": low, "high": high}
