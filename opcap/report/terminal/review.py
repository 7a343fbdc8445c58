"""Stress, validation and the comparison of two runs on a terminal."""

from typing import Any

from opcap.report.amounts import Money, amount, figure, percent
from opcap.report.terminal.capital import in_units
from opcap.report.terminal.page import Page

_MOST_SHOWN = 12


def show_stress(page: Page, data: dict[str, Any]) -> None:
    base, scenarios, currency = data["base"], data["scenarios"], data["currency"]
    money = Money.suiting([base["capital"], *(own["capital"] for own in scenarios.values())], currency)
    page.line(
        f"Base capital: {amount(base['capital'], currency)} (numerical error "
        f"{amount(base['capital_error'], currency, 2)})",
        "bold",
    )
    page.line()
    rows = []
    for name, own in scenarios.items():
        moved = sorted(
            ((cell, c["change"]) for cell, c in own["cells"].items() if c["change"]), key=lambda item: -abs(item[1])
        )
        rows.append(
            (
                name,
                money.number(own["capital"]),
                money.number(own["change"], True),
                percent(own["relative_change"], True),
                own["description"],
            )
        )
        if len(own["cells"]) > 1:
            shown = moved if page.verbose else [item for item in moved[:2] if abs(item[1]) >= 0.1 * abs(own["change"])]
            rows += [("", "", money.number(change, True), "", f"  of it in {cell}") for cell, change in shown]
    page.table([in_units("Scenario", money), "Capital", "Change", "", "What happens"], rows, text=(0, 4))
    ranked = data["sensitivities"] if page.verbose else data["sensitivities"][:_MOST_SHOWN]
    moves = [
        (
            own["cell"] or "whole bank",
            f"{own['what']} {own['shift']}",
            money.number(own["change"], True),
            percent(own["relative_change"], True),
        )
        for own in ranked
    ]
    page.table(
        [f"Sensitivities ({len(ranked)} of {len(data['sensitivities'])})", "Move", "Change", ""], moves, text=(0, 1)
    )
    if reverse := data["reverse"]:
        scopes = [("all cells", reverse), *reverse["cells"].items()]
        found = [
            (name, *(f"x {figure(own[kind])}" if own[kind] else "out of reach" for kind in ("frequency", "severity")))
            for name, own in scopes
        ]
        page.table([f"To reach {amount(reverse['target'], currency)}", "Frequency", "Severity"], found)
        if reverse["return_period"]:
            page.line(f"As things stand, a year that bad comes once in {figure(reverse['return_period'], 2)} years.")


def show_validate(page: Page, data: dict[str, Any]) -> None:
    cells = list(dict.fromkeys(check["cell"] for check in data["checks"]))
    everything = page.verbose or len(cells) <= 2
    for cell in cells:
        checks = [check for check in data["checks"] if check["cell"] == cell]
        page.line(f"{cell}: {sum(check['status'] == 'pass' for check in checks)} of {len(checks)} checks pass", "bold")
        rows = [
            (c["check"].replace("_", " "), c["status"], c["message"])
            for c in checks
            if everything or c["status"] != "pass"
        ]
        if rows:
            page.table(["Check", "Result", "Meaning"], rows, text=(2,))
    summary = data["summary"]
    page.line(f"{summary['pass']} pass, {summary['warn']} warn, {summary['fail']} fail.", "bold")
    page.line(
        "Of the statistical tests, about one in twenty warns even when the model is true."
        + " -v shows those that pass." * (not everything)
    )


def show_diff(page: Page, data: dict[str, Any]) -> None:
    currency, change = data["currency"], data["change"]
    moved = f"{amount(data['old']['capital'], currency)} to {amount(data['new']['capital'], currency)}"
    page.line(f"Capital went from {moved} ({percent(data['relative_change'], True)}).", "bold")
    if data["within_error"]:
        page.line(f"That is within the numerical error of {amount(data['error'], currency, 2)}.")
    if main := data["main_cause"]:
        page.line(f"The main cause is {main['cause']}, most of all in {main['cell']}.")
    page.line()
    causes = data["causes"]
    money = Money.suiting([change, data["error"], *(own["change"] for own in causes.values())], currency)
    cells = sorted(
        ((name, own) for name, own in data["cells"].items() if page.verbose or own["change"]),
        key=lambda item: -abs(item[1]["change"]),
    )
    rows = [
        (
            name + f" ({own['status']})" * (own["status"] != "kept"),
            *(money.number(own[key], True) for key in causes),
            "~" * own["within_error"] + money.number(own["change"], True),
        )
        for name, own in cells
    ]
    if rows:
        foot = [
            "Total",
            *(
                "~" * bool(own["within_error"] and own["change"]) + money.number(own["change"], True)
                for own in (*causes.values(), data)
            ),
        ]
        page.table([in_units("Cell", money), *(cause.capitalize() for cause in causes), "Change"], rows, foot=foot)
        page.line("~ marks a change within numerical error. Other is the level, method, uncertainty and expected loss.")
        page.line()
    if data["inputs"]:
        page.table(
            ["Input that differs", "Old", "New"],
            [(own["key"], _brief(own, "old"), _brief(own, "new")) for own in data["inputs"]],
            text=(0, 1, 2),
        )
    else:
        page.line("The inputs are the same.")


def _brief(difference: dict[str, Any], side: str) -> str:
    text = "not given" if difference[side] is None else str(difference[side])
    most = 12 if difference["key"].startswith("inputs.") else 60
    return text if len(text) <= most else text[:most] + "..."
