"""The scenarios that are run when the config has none, and the small moves behind the sensitivities."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from opcap.analysis.stress.scenario import Retuned
from opcap.analysis.stress.tails import fixed_tail, tail_step
from opcap.analysis.study import Study
from opcap.config.dependence import STRENGTHS
from opcap.config.stress import Loss, ScenarioSettings


@dataclass(frozen=True)
class Nudge:
    what: str  # rate, scale, a tail parameter's name, dependence or level
    cell: str | None
    shift: str
    scenario: ScenarioSettings


def standard_scenarios(study: Study, largest: str) -> dict[str, ScenarioSettings]:
    """`largest` is the cell with the most capital."""
    scenarios = {
        "more-losses": ScenarioSettings(frequency=1.5),
        "larger-losses": ScenarioSettings(severity=1.5),
        "more-and-larger": ScenarioSettings(frequency=1.25, severity=1.25),
    }
    if len(study.fits) > 1:
        scenarios["largest-cell-doubles"] = ScenarioSettings(cells=(largest,), severity=2)
    if estimated := tuple(name for name in study.fits if tail_step(study, name)):
        scenarios["heavier-tails"] = ScenarioSettings(cells=estimated, tail=1)
    records = {name: float(history.amounts.max()) for name in study.fits if (history := study.history(name))}
    if records:
        name = max(records, key=records.__getitem__)
        scenarios["record-loss"] = ScenarioSettings(add_losses=(Loss(cell=name, amount=2 * records[name]),))
    if study.bank.programme.policies:
        scenarios["insurers-fail"] = ScenarioSettings(insurance="none")
    if len(study.bank.units) < len(study.fits):
        scenarios["no-diversification"] = ScenarioSettings(set={"dependence.model": "sum"})
    return scenarios


def nudges(study: Study) -> Iterator[Nudge]:
    for name in study.fits:
        yield Nudge("rate", name, "+10%", ScenarioSettings(cells=(name,), frequency=1.1))
        yield Nudge("scale", name, "+10%", ScenarioSettings(cells=(name,), severity=1.1))
        if step := tail_step(study, name):
            yield Nudge(step[0], name, "1 standard error heavier", ScenarioSettings(cells=(name,), tail=1))
        elif fixed := fixed_tail(study, name):
            yield Nudge(fixed[0], name, "5% heavier", Retuned(cells=(name,), parameter=fixed[0], value=fixed[1]))
    if len(study.fits) > 1:
        yield from _of_dependence(study)
    level = round(1 - study.request.tail / 2, 12)
    if level <= 0.999999:
        yield Nudge("level", None, f"to {100 * level:.10g}%", ScenarioSettings(set={"capital.level": level}))


def _of_dependence(study: Study) -> Iterator[Nudge]:
    settings, copula = study.inputs.settings.dependence, study.dependence.copula

    def nudge(shift: str, changes: dict[str, Any]) -> Nudge:
        return Nudge(
            "dependence",
            None,
            shift,
            ScenarioSettings(set={f"dependence.{key}": value for key, value in changes.items()}),
        )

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
    elif settings.theta and settings.model == "levy":
        yield nudge("theta +25%", {"theta": min(1.25 * settings.theta, 500)})
    else:
        other = "independent" if settings.model == "sum" else "sum"
        yield nudge(f"{other} in place of {settings.model}", {"model": other})
