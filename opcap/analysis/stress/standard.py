"""The scenarios that are run when the config has none, and the small moves behind the sensitivities."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from opcap.analysis.stress.scenario import Retuned
from opcap.analysis.stress.tails import fixed_tail, has_estimated_tail, tail_step
from opcap.analysis.study import Study
from opcap.config.dependence import STRENGTHS
from opcap.config.scenario_row import ScenarioRow
from opcap.config.stress import Loss, ScenarioSettings
from opcap.portfolio.dependence.levy import Levy


@dataclass(frozen=True)
class Nudge:
    what: str  # rate, scale, a tail parameter's name, a register's column, dependence or level
    cell: str | None
    shift: str
    scenario: ScenarioSettings


def standard_scenarios(study: Study, largest: str) -> dict[str, ScenarioSettings]:
    """Return the scenarios that are run when the config has none. `largest` is the cell with the most capital."""
    scenarios = {
        "more-losses": ScenarioSettings(frequency=1.5),
        "larger-losses": ScenarioSettings(severity=1.5),
        "more-and-larger": ScenarioSettings(frequency=1.25, severity=1.25),
    }
    if len(study.fits) > 1:
        scenarios["largest-cell-doubles"] = ScenarioSettings(cells=(largest,), severity=2)
    if estimated := tuple(name for name in study.fits if has_estimated_tail(study, name)):
        scenarios["heavier-tails"] = ScenarioSettings(cells=estimated, tail=1)
    records = {name: float(history.amounts.max()) for name in study.fits if (history := study.history(name))}
    if records:
        name = max(records, key=records.__getitem__)
        price = study.inputs.data.last_price if study.inputs.data else 1.0  # `add_losses` are in the last year's money
        scenarios["record-loss"] = ScenarioSettings(add_losses=(Loss(cell=name, amount=2 * records[name] / price),))
    if study.bank.programme.policies:
        scenarios["insurers-fail"] = ScenarioSettings(insurance="none")
    if len(study.bank.units) < len(study.fits):
        scenarios["no-diversification"] = ScenarioSettings(set={"dependence.model": "sum"})
    return scenarios


def nudges(study: Study) -> Iterator[Nudge]:
    """Yield the small moves behind the sensitivities: of each cell, of the dependence and of the level."""
    for name in study.fits:
        if row := study.inputs.unadjusted_row(name):
            yield from _of_row(study, row, name)
            continue
        for joined in study.inputs.joined_rows.get(name, ()):
            yield from _of_row(study, joined, name)
        yield Nudge("rate", name, "+10%", ScenarioSettings(cells=(name,), frequency=1.1))
        yield Nudge("scale", name, "+10%", ScenarioSettings(cells=(name,), severity=1.1))
        if step := tail_step(study.fits[name]):
            yield Nudge(step[0], name, "1 standard error heavier", ScenarioSettings(cells=(name,), tail=1))
        elif fixed := fixed_tail(study, name):
            yield Nudge(fixed[0], name, "5% heavier", Retuned(cells=(name,), values=dict([fixed])))
    if len(study.fits) > 1:
        yield from _of_dependence(study)
    level = round(1 - study.request.tail / 2, 12)
    if level <= 0.999999:
        yield Nudge("level", None, f"to {100 * level:.10g}%", ScenarioSettings(set={"capital.level": level}))


def _of_row(study: Study, row: ScenarioRow, cell: str) -> Iterator[Nudge]:
    """Yield a move for each figure that the row states: 10% higher, or 10% lower if higher would be invalid."""
    adjustments = study.inputs.settings.cells.get(row.name)
    for role, value in row.stated.items():
        moves = ((shift, row.with_value(role, factor * value)) for shift, factor in (("+10%", 1.1), ("-10%", 0.9)))
        shift, moved = next(((shift, moved) for shift, moved in moves if not any(moved.faults())), ("", row))
        if moved != row and row.name not in study.inputs.rows:
            yield Nudge(role, row.name, shift, Retuned(cells=(cell,), joined_row=moved.scenario))
        elif moved != row:
            values = {key: number for key, number in (moved.frequency | moved.severity).items() if key != "family"}
            maximum = moved.cell(adjustments).maximum
            yield Nudge(role, row.name, shift, Retuned(cells=(row.name,), values=values, maximum_loss=maximum))


def _of_dependence(study: Study) -> Iterator[Nudge]:
    settings, copula = study.inputs.settings.dependence, study.dependence.findings.copula

    def nudge(shift: str, changes: dict[str, Any]) -> Nudge:
        return Nudge(
            "dependence",
            None,
            shift,
            ScenarioSettings(set={f"dependence.{key}": value for key, value in changes.items()}),
        )

    if study.bank.dependence is not study.plugin.dependence:
        return  # a new value would also take the uncertainty away, and the two effects could not be told apart
    if copula:
        cleared = {f"copula.{key}": None for key in STRENGTHS}
        if "theta" in copula:
            yield nudge("theta +25%", cleared | {"copula.theta": min(1.25 * copula["theta"], 500)})
        else:
            now = copula["correlation"]
            matrix = np.array([list(row.values()) for row in now.values()] if isinstance(now, dict) else now)
            yield nudge(
                "correlation a tenth nearer to 1",
                cleared | {"copula.correlation": np.minimum(0.9 * matrix + 0.1, 1).tolist()},
            )
        if "df" in copula:
            yield nudge("half the degrees of freedom", {"copula.df": max(copula["df"] / 2, 1)})
    elif isinstance(model := study.dependence.model, Levy):
        yield nudge("theta +25%", {"theta": min(1.25 * float(model.theta), 500)})
    else:
        other = "independent" if settings.model == "sum" else "sum"
        yield nudge(f"{other} in place of {settings.model}", {"model": other})
