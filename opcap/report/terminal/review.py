"""Validation and the comparison of two runs on a terminal."""

from typing import Any

from opcap.report.amounts import Money, amount, percent
from opcap.report.caveats import WHOLE_BANK
from opcap.report.terminal.page import Page, in_units


def show_validate(page: Page, data: dict[str, Any]) -> None:
    cells = list(dict.fromkeys(check["cell"] for check in data["checks"]))
    everything = page.verbose or len(cells) <= 2
    for cell in cells:
        checks = [check for check in data["checks"] if check["cell"] == cell]
        passed = sum(check["status"] == "pass" for check in checks)
        page.line(f"{cell or WHOLE_BANK}: {passed} of {len(checks)} checks pass", "bold")
        rows = [
            (c["check"].replace("_", " "), c["status"], c["message"])
            for c in checks
            if everything or not cell or c["status"] != "pass"
        ]
        if rows:
            page.table(["Check", "Result", "Meaning"], rows, text=(2,))
    summary = data["summary"]
    page.line(f"{summary['pass']} pass, {summary['warn']} warn, {summary['fail']} fail.", "bold")
    page.line(
        "Of the statistical tests, about one in twenty warns even when the model is true."
        + ("" if everything else " -v shows those that pass.")
    )


def show_diff(page: Page, data: dict[str, Any]) -> None:
    currency, change = data["currency"], data["change"]
    moved = " to ".join(amount(data[side]["capital"], data[side]["currency"]) for side in ("old", "new"))
    page.line(f"Capital went from {moved} ({percent(data['relative_change'], True)}).", "bold")
    if data["within_error"]:
        page.line(f"That is within the numerical error of {amount(data['error'], currency, 2)}.")
    if main := data["main_cause"]:
        page.line(f"The main cause is {main['cause']}, most of all in {main['cell']}.")
    page.line()
    causes = data["causes"]
    money = Money.suiting([change, data["error"], *(cause["change"] for cause in causes.values())], currency)
    cells = sorted(
        ((name, cell) for name, cell in data["cells"].items() if page.verbose or cell["change"]),
        key=lambda item: -abs(item[1]["change"]),
    )
    rows = [
        (
            name if cell["status"] == "kept" else f"{name} ({cell['status']})",
            *(money.number(cell[key], True) for key in causes),
            _marked(cell, money),
        )
        for name, cell in cells
    ]
    if rows:
        foot = [
            "Total",
            *(_marked(cause, money) for cause in (*causes.values(), data)),
        ]
        page.table([in_units("Cell", money), *(cause.capitalize() for cause in causes), "Change"], rows, foot=foot)
        page.line("~ marks a change within numerical error. Other is the level, method, uncertainty and expected loss.")
        page.line("A cell's change is its part in the total's move, and not the change in its allocation.")
        page.line()
    if learners := [(name, cell) for name, cell in cells if cell.get("severity_from_neighbours")]:
        parts = ((name, cell["severity"], cell["severity_from_neighbours"]) for name, cell in learners)
        page.table(
            [in_units("Change by severity", money), "From its own losses", "From other cells' losses"],
            [(name, money.number(whole - others, True), money.number(others, True)) for name, whole, others in parts],
        )
    if data["inputs"]:
        page.table(
            ["Input that differs", "Old", "New"],
            [
                (difference["key"], _brief(difference, "old"), _brief(difference, "new"))
                for difference in data["inputs"]
            ],
            text=(0, 1, 2),
        )
    else:
        page.line("The inputs are the same.")


def _marked(move: dict[str, Any], money: Money) -> str:
    text = money.number(move["change"], signed=True)
    return f"~{text}" if move["within_error"] and move["change"] else text


def _brief(difference: dict[str, Any], side: str) -> str:
    text = "not given" if difference[side] is None else str(difference[side])
    most = 12 if difference["key"].startswith("inputs.") else 60
    return text if len(text) <= most else text[:most] + "..."
