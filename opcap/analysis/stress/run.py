"""Runs the scenarios and the sensitivities against the base, and lays out the result."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

from opcap import limits
from opcap.analysis.outcome import Outcome, Rows
from opcap.analysis.stress.reverse import reverse_stress
from opcap.analysis.stress.scenario import Stressed, describe, run_scenario
from opcap.analysis.stress.scope import scenario_inputs
from opcap.analysis.stress.standard import nudges, standard_scenarios
from opcap.analysis.study import Study
from opcap.config.stress import ScenarioSettings
from opcap.errors import CalculationError, ConfigError
from opcap.notices import Notice
from opcap.portfolio.insurance.policy import Programme
from opcap.portfolio.questions import Detail

_LARGEST = 5  # cells that reverse stress tries alone
Case = tuple[str, ScenarioSettings, Detail]


def run_stress(study: Study, reverse: float | None = None) -> Outcome:
    if reverse is not None and not (isinstance(reverse, Real) and 0 < reverse <= limits.AMOUNT):
        raise ConfigError(f"The amount for reverse stress must be a number above 0, such as 5e8, not {reverse!r}.")
    for name, scenario in study.inputs.settings.stress.items():
        scenario_inputs(study.inputs, name, scenario)  # before the work, so that a fault is not kept waiting
    total = study.total(study.bank, Detail.CELLS)
    study.engine.each_cell(replace(study.bank, programme=Programme()), study.request)
    base = run_scenario(study, "base", ScenarioSettings(), Detail.CELLS)
    largest = sorted(base.cells, key=lambda name: -base.cells[name][1])
    given = study.inputs.settings.stress
    scenarios, small = given or standard_scenarios(study, largest[0]), list(nudges(study))
    cases: list[Case] = [(name, own, Detail.CELLS) for name, own in scenarios.items()]
    cases += [(f"{own.what} {own.shift}", own.scenario, Detail.TOTAL) for own in small]
    results = study.runner.map(partial(_run, study, cases, len(given)), range(len(cases)), "Stressing")
    notices = [*study.notices(), *study.tied.notices]
    notices += [notice for unit in total.units for notice in (*unit.gross.figures.notices, *unit.net.figures.notices)]
    notices += [Notice("stress_note", own) for own in results if isinstance(own, str)]

    def change(own: Stressed) -> dict[str, Any]:
        moved = own.capital - base.capital
        return {
            "capital": own.capital,
            "change": moved,
            "relative_change": moved / base.capital if base.capital else None,
        }

    found = {}
    for (name, scenario), own in zip(scenarios.items(), results, strict=False):
        if isinstance(own, Stressed):
            details = {"capital_error": own.error, "cap_binds": own.cap_binds, "cells": _by_cell(base, own)}
            found[name] = {"description": describe(scenario), **change(own), **details}
            notices += own.notices
    moves = zip(small, results[len(scenarios) :], strict=True)
    sensitivities = [
        {"what": n.what, "cell": n.cell, "shift": n.shift, **change(own)}
        for n, own in moves
        if isinstance(own, Stressed)
    ]
    body: dict[str, Any] = {
        "level": study.request.level,
        "base": {
            "capital": base.capital,
            "capital_error": base.error,
            "method": total.net.method,
            "cap_binds": base.cap_binds,
            "cells": {name: {"var": var, "allocation": share} for name, (var, share) in base.cells.items()},
        },
        "scenarios": found,
        "sensitivities": sorted(sensitivities, key=lambda own: -abs(own["change"])),
        "reverse": None,
    }
    if reverse is not None:
        body["reverse"], said = reverse_stress(study, total, reverse, largest[:_LARGEST])
        notices += said
    data = study.inputs.result(body, notices)
    return Outcome("stress", data, {"stress": _rows(data)}, study)


def _run(study: Study, cases: Sequence[Case], given: int, index: int) -> Stressed | str:
    """One of the user's own scenarios must run. One of ours that this model cannot take is left out, and said to be."""
    name = cases[index][0]
    try:
        return run_scenario(study, *cases[index])
    except (CalculationError, ConfigError) as error:
        if index >= given:
            return f"'{name}' is left out. {error}"
        if isinstance(error, ConfigError):
            raise
        raise CalculationError(f"Scenario '{name}': {error}") from None


def _by_cell(base: Stressed, own: Stressed) -> dict[str, dict[str, float]]:
    cells = {}
    for name in base.cells | own.cells:
        (old_var, old_share), (var, share) = (side.cells.get(name, (0.0, 0.0)) for side in (base, own))
        cells[name] = {"var": var, "var_change": var - old_var, "allocation": share, "change": share - old_share}
    return cells


def _rows(data: dict[str, Any]) -> Rows:
    def row(kind: str, name: str, cell: str | None, description: str | None, own: dict[str, Any]) -> dict[str, Any]:
        figures = {key: own.get(key) for key in ("capital", "change", "relative_change", "multiplier")}
        return {"row": kind, "name": name, "cell": cell, "description": description, **figures}

    rows = [row("base", "base", None, None, data["base"])]
    for name, own in data["scenarios"].items():
        rows.append(row("scenario", name, None, own["description"], own))
        rows += [
            row("scenario_cell", name, cell, None, {"capital": c["allocation"], "change": c["change"]})
            for cell, c in own["cells"].items()
        ]
    rows += [row("sensitivity", own["what"], own["cell"], own["shift"], own) for own in data["sensitivities"]]
    if reverse := data["reverse"]:
        for cell, own in {None: reverse, **reverse["cells"]}.items():
            rows += [
                row("reverse", kind, cell, None, {"capital": reverse["target"], "multiplier": own[kind]})
                for kind in ("frequency", "severity")
            ]
    return rows
