"""Which of a register's rows join which cell, and how."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from opcap.config.base import suggest
from opcap.config.basel_names import ROLES, canonical
from opcap.config.cells import AboveSettings
from opcap.config.scenario_row import ScenarioRow
from opcap.fitting.models.overlay import ABOVE, FLOOR, NO_OVERLAY, ScenarioOverlay, Within
from opcap.messages.errors import DataError

if TYPE_CHECKING:
    from opcap.analysis.inputs import Inputs


def rows_by_cell(inputs: "Inputs") -> dict[str, list[ScenarioRow]]:
    """Return the joining rows by the cell that each joins, and refuse any row whose cell does not exist."""
    names = [name for name in inputs.cells if name not in inputs.rows]
    in_config = (inputs.settings.register and inputs.settings.register.joins) or {}
    joined: dict[str, list[ScenarioRow]] = {}
    faults = {}
    for row in inputs.all_rows.values():
        if row.name in inputs.rows or not row.joins:
            continue
        if name := _cell_named(row.joins, names) or _cell_holding(row.joins, inputs):
            joined.setdefault(name, []).append(row)
        elif row.joins in inputs.all_rows:
            faults[row.name] = f"'{row.joins}' is a row of the register. A row joins a cell of the losses or the config"
        else:
            faults[row.name] = f"there is no cell '{row.joins}' to join. {suggest(row.joins, names).rstrip('.')}"
    inputs.config.refuse([(("register", "joins", name), text) for name, text in faults.items() if name in in_config])
    if faults:
        lines = (
            f"{inputs.all_rows[name].place}: {text}{'' if text.endswith('?') else '.'}" for name, text in faults.items()
        )
        raise DataError("\n".join(lines))
    return joined


def _cell_named(text: str, names: list[str]) -> str | None:
    """Return the one cell that the text names in any accepted spelling, or None.

    A workshop writes `CPBP` or `Retail Banking`, where `split_by` has named the cell in Basel's own spelling.
    """
    if text in names:
        return text
    alike = [name for name in names if _spellings(name) & _spellings(text)]
    return alike[0] if len(alike) == 1 else None


def _cell_holding(text: str, inputs: "Inputs") -> str | None:
    """Return the one cell that opcap has put a label's losses in, where they are too few for their own, or None."""
    wanted = [canonical(role, text) for role in ROLES]
    holders = [
        name
        for name, amounts in (inputs.data.labelled_amounts if inputs.data else {}).items()
        if any(ours == theirs for labels in amounts for ours, theirs in zip(wanted, labels, strict=True))
    ]
    return holders[0] if len(holders) == 1 and holders[0] not in inputs.settings.cells else None


def _spellings(name: str) -> set[tuple[str, ...]]:
    parts = name.replace("-", " ").split("/")
    orders = [(role,) for role in ROLES] if len(parts) == 1 else [ROLES, ROLES[::-1]]
    return {tuple(map(canonical, roles, parts)) for roles in orders if len(roles) == len(parts)} or {(name.casefold(),)}


def overlay_of(inputs: "Inputs", name: str) -> ScenarioOverlay:
    """Return the scenarios that join a cell, the way that they join it, and the factors of `within` that apply."""
    settings = inputs.settings.register
    within = Within(**dict(settings.within)) if settings and settings.within else Within()
    if rows := inputs.joined_rows.get(name):
        scenarios, join = tuple(row.scenario for row in rows), inputs.cells[name].join
        if isinstance(join, AboveSettings):
            return ScenarioOverlay(scenarios, ABOVE, join.above, within)
        return ScenarioOverlay(scenarios, join or FLOOR, within=within)
    if name not in inputs.rows:
        return NO_OVERLAY
    # What the config puts in the place of the row's figures is not the workshop's, and is not doubted.
    replaced = inputs.settings.cells[name].model_fields_set if name in inputs.settings.cells else set()
    within = Within(1.0 if "frequency" in replaced else within.rate, 1.0 if "severity" in replaced else within.amount)
    return ScenarioOverlay(within=within, states_maximum="maximum_loss" not in replaced)


def homes_of(inputs: "Inputs", row: ScenarioRow) -> list[str]:
    """Return the cells with losses that have the row's labels, with the largest such amount first.

    A cell has them if some of its losses do, or if its own labels agree with the row's as far as both go.
    """
    wanted = [canonical(role, getattr(row, role) or "") for role in ROLES]
    if not inputs.data or not any(wanted):
        return []
    homes = {}
    for name, amounts in inputs.data.labelled_amounts.items():
        alike = [amount for labels, amount in amounts.items() if _agree(wanted, labels)]
        if alike or (amounts and _agree(wanted, inputs.labels(name).values())):
            homes[name] = sum(alike)
    return sorted(homes, key=lambda name: -homes[name])


def _agree(ours: Iterable[str | None], theirs: Iterable[str | None]) -> bool:
    shared = [a == b for a, b in zip(ours, theirs, strict=True) if a and b]
    return bool(shared) and all(shared)
