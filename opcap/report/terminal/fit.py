"""The data and the fits on a terminal."""

from collections.abc import Container
from typing import Any

from opcap.analysis.capital.results import Playback
from opcap.fitting.truncation import Truncation
from opcap.report.amounts import Money, figure, percent
from opcap.report.playback import in_a_sentence
from opcap.report.terminal.page import Page, in_units

_MARKS = ("delimiter", "decimal")


def show_check(page: Page, data: dict[str, Any]) -> None:
    for key, title in (("data", "Losses"), ("external", "External losses")):
        if summary := data.get(key):
            _files(page, title, summary["files"])
            page.line(f"  period {summary['period'][0]} to {summary['period'][1]}")
            page.line()
            _rows(page, summary, data["currency"])
    if register := data.get("register"):
        _files(page, "Register", register["files"])
        page.line()
        _scenarios(page, data)
    if cells := {name: cell for name, cell in data["cells"].items() if "playback" not in cell}:
        _cells(page, cells, data["currency"], has_losses=bool(data["data"]))
    page.line(
        "The config and the data can be read"
        + (", but see the warnings." if data["warnings"] else ", with no warnings."),
        "bold",
    )


def _files(page: Page, title: str, files: list[dict[str, Any]]) -> None:
    for file in files:
        page.line(f"{title}: {file['file']}", "bold")
        how = [_setting(key, value) for key, value in file.items() if value and key not in ("file", "columns")]
        roles = [f"{role.replace('_', ' ')} from '{header}'" for role, header in file["columns"].items()]
        page.line("  " + "; ".join(how))
        page.line("  " + "; ".join(roles))


def _setting(key: str, value: object) -> str:
    name = key.replace("_", " ")
    if value is True:
        return name
    if isinstance(value, list):
        return f"{name}: {', '.join(map(repr, value))}"
    return f"{name}: {value!r}" if key in _MARKS else f"{name}: {value}"


def _scenarios(page: Page, data: dict[str, Any]) -> None:
    page.line(f"What each scenario implies{' (' + data['currency'] + ')' if data['currency'] else ''}", "bold")
    for name, cell in data["cells"].items():
        if "playback" in cell:
            page.line(f"  {name}: {in_a_sentence(Playback(**cell['playback']), data['level'])}.")
    page.line()


def _cells(page: Page, cells: dict[str, Any], currency: str | None, has_losses: bool) -> None:
    if not has_losses:
        rows = [(name, cell["frequency"], cell["severity"]) for name, cell in cells.items()]
        page.table(["Cell", "Frequency", "Severity"], rows, text=(0, 1, 2))
        return
    money = Money.suiting([cell["amount"] for cell in cells.values()], currency)
    page.table(
        ["Cell", "Losses", in_units("Amount", money), "Threshold", "Frequency", "Severity"],
        [
            (name, f"{c['n']:,}", money.number(c["amount"]), f"{c['threshold']:,.10g}", c["frequency"], c["severity"])
            for name, c in cells.items()
        ],
        text=(0, 4, 5),
    )


def _rows(page: Page, summary: dict[str, Any], currency: str | None) -> None:
    amounts = summary["left_out_amounts"]
    money = Money.suiting([summary["used_amount"], *amounts.values()], currency)
    rows = [("used", f"{summary['used']:,}", money.number(summary["used_amount"]))]
    rows += [
        (f"left out: {why.replace('_', ' ')}", f"{count:,}", money.number(amounts[why]))
        for why, count in summary["left_out"].items()
    ]
    page.table(["Rows", "Count", in_units("Amount", money)], rows, foot=("In the file", f"{summary['rows']:,}", ""))


def show_fit(page: Page, data: dict[str, Any]) -> None:
    for name, cell in data["cells"].items():
        above = f" from {cell['threshold']:,.10g}" if cell["threshold"] else ""
        facts = [
            f"{cell['n']:,} losses{above} in {cell['years']:.3g} years" if cell["n"] else "no losses",
            f"method {cell['method']}",
        ]
        if not Truncation(cell["truncation"]).counts_unseen:
            facts.append(cell["truncation"])
        elif cell["seen_share"] < 1:
            facts.append(f"{percent(cell['seen_share'])} of all losses seen")
        page.line(f"{name}: {', '.join(facts)}", "bold")
        for part in ("frequency", "severity"):
            law = cell[part]
            tests = [
                f"{key.replace('_', ' ')} {test['p_value']:.2g}"
                for key, test in law.get("tests", {}).items()
                if test["p_value"]
            ]
            pieces = [law[key] for key in ("body", "tail") if key in law] + law.get("components", law.get("parts", []))
            page.line(
                f"  {part}: {law['family']}{' of ' * bool(pieces)}{' and '.join(pieces)}"
                + (f" (p-values: {', '.join(tests)})" if tests else "")
            )
        if "reason" in cell:
            page.line(f"  {cell['reason']}")
        parameters = [*cell["frequency"]["parameters"].items(), *cell["severity"]["parameters"].items()]
        _parameters(page, parameters, cell.get("profiles", ()))
        if "members" in cell["severity"]:
            _members(page, cell["severity"]["members"])
        for parameter, years in cell.get("profiles", {}).items():
            _estimates(page, f"  {parameter} in", years)
        if page.verbose and cell["candidates"]:
            rows = [
                (c["family"], figure(c["bic"], 6), figure(c["score"], 6), figure(c["capital"], 3), c["note"])
                for c in cell["candidates"]
            ]
            page.table(["Candidate", "BIC", "Score", "VaR", "Note"], rows, text=(0, 4))
    if "hierarchy" in data:
        _hierarchy(page, data)
    if "dependence" in data:
        _estimates(page, "Dependence", data["dependence"])


def _hierarchy(page: Page, data: dict[str, Any]) -> None:
    cells = {name: data["cells"][name]["hierarchy"] for name in data["hierarchy"]["cells"]}
    money = Money.suiting([cell["var"] for cell in cells.values()], data["currency"])
    page.table(
        [in_units("In the hierarchy", money), "VaR alone", "With the others", "Chance of being unlike them"],
        [
            (name, money.number(cell["var_alone"]), money.number(cell["var"]), f"{cell['unlike_chance']:.0%}")
            for name, cell in cells.items()
        ],
    )


def _estimates(page: Page, heading: str, entries: dict[str, Any]) -> None:
    rows = [
        (
            name,
            figure(entry["value"], 3),
            figure(entry["se"], 2),
            " to ".join(figure(end, 2) for end in entry["interval"]),
            "" if entry.get("told", True) else "the data cannot tell",
        )
        for name, entry in entries.items()
    ]
    page.table([heading, "Value", "Std error", "95% interval", ""], rows)


def _members(page: Page, members: list[dict[str, Any]]) -> None:
    rows = [
        (
            f"  {member['family']}",
            percent(member["prior_weight"]),
            percent(member["weight"]),
            f"{member['parameter']} {figure(member['posterior']['median'], 3)}",
            figure(member["var"], 3),
        )
        for member in members
    ]
    page.table(["  Member", "Prior weight", "Weight", "Shape", "VaR"], rows)


def _parameters(page: Page, parameters: list[tuple[str, dict[str, Any]]], profiled: Container[str]) -> None:
    columns = {"Bootstrap": "bootstrap_se", "Weight of data": "credibility"}
    columns = {title: key for title, key in columns.items() if any(key in entry for _, entry in parameters)}
    rows = [
        (
            f"  {name}",
            figure(entry["value"]),
            "by year" if name in profiled else "fixed" if entry["fixed"] else figure(entry["se"], 2),
            *(_detail(entry, key) for key in columns.values()),
        )
        for name, entry in parameters
    ]
    if any(entry.get("bootstrap_se", 0) is None for _, entry in parameters):
        page.line("  A bootstrap error is n/a where some refits ran off to the edge of the parameter's range.")
    page.table(["  Parameter", "Value", "Std error", *columns], rows)


def _detail(entry: dict[str, Any], key: str) -> str:
    if key not in entry:
        return ""
    return percent(entry[key]) if key == "credibility" else figure(entry[key], 2)
