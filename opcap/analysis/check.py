"""`opcap check`: validates the config and the data, and says how the file was read and where each row went."""

from dataclasses import dataclass, replace
from typing import Any

from opcap.analysis.capital.results import Playback
from opcap.analysis.inputs import Inputs
from opcap.analysis.outcome import Outcome
from opcap.analysis.playback import beyond_stated, confused_row, playback
from opcap.analysis.serialise import inline, optional
from opcap.analysis.sources import source_notices, unused_peers
from opcap.analysis.stress.scope import scenario_inputs
from opcap.config.consistency import path_faults
from opcap.config.scenario_row import ScenarioRow
from opcap.fitting.estimation.selection import FEWEST_LOSSES
from opcap.fitting.models.spec import AUTO
from opcap.messages.notices import Notice


@dataclass(frozen=True)
class CheckedCell:
    n: int
    amount: float
    threshold: float
    frequency: str
    severity: str
    playback: Playback | None = optional()
    join: str | None = optional()
    scenarios: dict[str, Playback] | None = optional()  # the rows that join it


@dataclass(frozen=True, kw_only=True)
class CheckResult:
    level: float
    accounts: dict[str, Any] = inline()
    cells: dict[str, CheckedCell]


def run_check(inputs: Inputs) -> Outcome[CheckResult]:
    settings, notices, cells = inputs.settings, inputs.notices, {}
    for name, cell in inputs.cells.items():
        history, spec = inputs.history(name), cell.spec(settings.defaults)
        cells[name] = CheckedCell(
            n=0 if history is None else len(history),
            amount=0.0 if history is None else history.amounts.sum(),
            threshold=spec.threshold if history is None else history.threshold,
            frequency=spec.frequency.label,
            severity=spec.severity.label,
        )
        thin = history is not None and len(history) < FEWEST_LOSSES
        if thin and name in settings.cells and spec.severity.family == AUTO and not cell.combine:
            message = f"It has {cells[name].n} losses, too few for `auto`. Pool it, fix a parameter, or give a prior."
            notices.append(Notice("few_losses", message, name))
    if cells and settings.dependence.given:
        notices += _of_dependence(inputs)
    if inputs.rows:
        for name, (played, said) in _played_back(inputs).items():
            cells[name] = replace(cells[name], playback=played)
            notices += said
    for name, rows in inputs.joined_rows.items():
        of_rows = _of_joined(rows, settings.capital.level)
        cells[name] = replace(cells[name], join=inputs.overlays[name].join, scenarios=of_rows)
        notices += [notice.about(name) for row in rows for notice in confused_row(row)]
    notices += source_notices(inputs)
    has_ensemble = any(cell.spec(settings.defaults).severity.ensemble for cell in inputs.cells.values())
    notices += unused_peers(inputs, teach_priors=bool(settings.fitting.hierarchical) and has_ensemble)
    if settings.projection:
        inputs.config.refuse(path_faults(settings))
    for name, scenario in settings.stress.items():
        scenario_inputs(inputs, name, scenario)
    result = CheckResult(level=settings.capital.level, accounts=inputs.accounts(), cells=cells)
    return Outcome("check", result, inputs.result(result, notices), inputs=inputs)


def _of_dependence(inputs: Inputs) -> list[Notice]:
    """Check the dependence settings, and return their warnings.

    Profiles are not estimated, since that needs the cells' fits.
    """
    from opcap.analysis.dependence.build import build_dependence
    from opcap.analysis.dependence.findings import Findings
    from opcap.analysis.dependence.profile_copula import ProfileCopula
    from opcap.analysis.dependence.profiles import laws_of

    settings = inputs.settings.dependence
    if not (laws := laws_of(inputs)):
        return build_dependence(inputs, {}).notices
    findings = Findings(inputs)
    if settings.copula:
        ProfileCopula.of(settings.copula, list(settings.profiles or ()), list(range(len(laws))), findings)
    return findings.notices


def _of_joined(rows: list[ScenarioRow], level: float) -> dict[str, Playback]:
    from opcap.aggregate.grid.on_grid import var_of

    return {row.name: playback(row, row.scenario.compound, var_of(row.scenario.compound, level)) for row in rows}


def _played_back(inputs: Inputs) -> dict[str, tuple[Playback, list[Notice]]]:
    """Return the playback and the warnings of each of the register's cells on its own.

    The engine is imported here, so that a check of a loss file does not wait for it.
    """
    from opcap.aggregate.grid.on_grid import var_of
    from opcap.analysis.study import Study
    from opcap.execution.runner import Runner

    study, level, found = Study(inputs, Runner()), inputs.settings.capital.level, {}
    for name, row in inputs.rows.items():
        part = study.cell_of(name, study.fit_alone(name)).compound
        var = var_of(part, level)
        notices = list(beyond_stated(inputs, name, part, var, 1 - level))
        if inputs.unadjusted_row(name):
            notices += confused_row(row)
        found[name] = playback(row, part, var), notices
    return found
