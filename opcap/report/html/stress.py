"""The parts of `stress.html`."""

from typing import Any

from opcap.analysis.outcome import Outcome
from opcap.report.amounts import Money, percent
from opcap.report.html.bars import Bar, Bars, direction

_MOST_BARS = 15
_MOVED = {
    "rate": "Number of losses",
    "scale": "Size of losses",
    "dependence": "Dependence:",
    "level": "Confidence level",
}


def stress_page(outcome: Outcome) -> dict[str, Any]:
    data = outcome.data
    scenarios = sorted(data["scenarios"].items(), key=lambda item: -item[1]["change"])
    capitals = [own["capital"] for own in (data["base"], *data["scenarios"].values(), *data["sensitivities"])]
    money = Money.suiting(capitals, data["currency"])
    moves = [(_move(own), own) for own in data["sensitivities"]]

    def bar(label: str, note: str, own: dict[str, Any]) -> Bar:
        figures = money.number(own["change"], True), percent(own["relative_change"], True), money.number(own["capital"])
        return Bar(label, 0, own["change"], figures, direction(own["change"]), note)

    headers = "Change", "", "Capital"
    return {
        "money": money,
        "scenarios": scenarios,
        "moves": moves,
        "scenario_bars": Bars(("Scenario", *headers), [bar(name, own["description"], own) for name, own in scenarios]),
        "tornado": Bars(
            ("Move", *headers), [bar(own["cell"] or "Whole bank", move, own) for move, own in moves[:_MOST_BARS]]
        ),
        "hit": {name: _hit(own["cells"]) for name, own in scenarios},
    }


def _move(own: dict[str, Any]) -> str:
    what = _MOVED.get(own["what"], f"Tail ({own['what']})")
    return f"{what} {own['shift']}"


def _hit(cells: dict[str, dict[str, float]]) -> list[tuple[str, float]]:
    """The three cells whose share of capital moves most."""
    changes = [(name, own["change"]) for name, own in cells.items() if own["change"]]
    return sorted(changes, key=lambda item: -abs(item[1]))[:3]
