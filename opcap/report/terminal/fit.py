"""The data and the fits on a terminal."""

from collections.abc import Container
from typing import TYPE_CHECKING, Any

from opcap.analysis.check import CheckedCell, CheckResult
from opcap.analysis.outcome import Outcome
from opcap.fitting.record.truncation import Truncation
from opcap.report.amounts import MISSING, Money, figure, percent
from opcap.report.caveats import of_peers
from opcap.report.playback import in_a_sentence
from opcap.report.terminal.page import Page, in_units

if TYPE_CHECKING:  # `check` is spared the time that it takes to import
    from opcap.analysis.fit import FitResult, FittedCell, FittedLaw

_MARKS = ("delimiter", "decimal")


def show_check(page: Page, outcome: Outcome[CheckResult]) -> None:
    result, currency = outcome.result, outcome.currency
    for key, title in (("data", "Losses"), ("external", "External losses")):
        if summary := result.accounts.get(key):
            _files(page, title, summary["files"])
            page.line(f"  period {summary['period'][0]} to {summary['period'][1]}")
            page.line()
            _rows(page, summary, currency)
    if register := result.accounts.get("register"):
        _files(page, "Register", register["files"])
        page.line()
        _scenarios(page, result, currency)
    if cells := {name: cell for name, cell in result.cells.items() if not cell.playback}:
        _cells(page, cells, currency, has_losses=bool(result.accounts["data"]))
    caveat = "but see the warnings" if outcome.data["warnings"] else "with no warnings"
    page.line(f"The config and the data can be read, {caveat}.", "bold")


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


def _scenarios(page: Page, result: CheckResult, currency: str | None) -> None:
    page.line(in_units("What each scenario implies", Money(currency)), "bold")
    for name, cell in result.cells.items():
        if cell.playback:
            page.line(f"  {name}: {in_a_sentence(cell.playback, result.level)}.")
        for row, played in (cell.scenarios or {}).items():
            page.line(f"  {row}, which joins {name}: {in_a_sentence(played, result.level)}.")
    page.line()


def _cells(page: Page, cells: dict[str, CheckedCell], currency: str | None, has_losses: bool) -> None:
    money = Money.suiting([cell.amount for cell in cells.values()], currency)
    headers = ["Losses", in_units("Amount", money), "Threshold"] if has_losses else []
    rows = []
    for name, cell in cells.items():
        of_losses = [f"{cell.n:,}", money.number(cell.amount), f"{cell.threshold:,.10g}"] if has_losses else []
        rows.append((name, *of_losses, cell.frequency, cell.severity))
    page.table(["Cell", *headers, "Frequency", "Severity"], rows, text=(0, len(headers) + 1, len(headers) + 2))


def _rows(page: Page, summary: dict[str, Any], currency: str | None) -> None:
    amounts = summary["left_out_amounts"]
    money = Money.suiting([summary["used_amount"], *amounts.values()], currency)
    rows = [("used", f"{summary['used']:,}", money.number(summary["used_amount"]))]
    rows += [
        (f"left out: {why.replace('_', ' ')}", f"{count:,}", money.number(amounts[why]))
        for why, count in summary["left_out"].items()
    ]
    page.table(["Rows", "Count", in_units("Amount", money)], rows, foot=("In the file", f"{summary['rows']:,}", ""))


def show_fit(page: Page, outcome: "Outcome[FitResult]") -> None:
    result = outcome.result
    for name, cell in result.cells.items():
        _cell(page, name, cell)
    if learners := {name: cell.hierarchy for name, cell in result.cells.items() if cell.hierarchy}:
        _hierarchy(page, learners, outcome.currency)
    if sentence := of_peers(result.hierarchy):
        page.line(sentence)
    if result.dependence:
        _estimates(page, "Dependence", result.dependence)


def _cell(page: Page, name: str, cell: "FittedCell") -> None:
    above = f" from {cell.threshold:,.10g}" if cell.threshold else ""
    facts = [f"{cell.n:,} losses{above} in {cell.years:.3g} years" if cell.n else "no losses", f"method {cell.method}"]
    if not Truncation(cell.truncation).counts_unseen:
        facts.append(cell.truncation)
    elif cell.seen_share is not None and cell.seen_share < 1:
        facts.append(f"{percent(cell.seen_share)} of all losses seen")
    page.line(f"{name}: {', '.join(facts)}", "bold")
    page.line(f"  frequency: {_law(cell.frequency)}")
    page.line(f"  severity: {_law(cell.severity)}")
    if cell.joined:
        rows_named = ", ".join(scenario["name"] for scenario in cell.joined["scenarios"])
        page.line(f"  This is the losses alone. For capital, {rows_named} join it ({cell.joined['join']}).")
    if "reason" in cell.extras:
        page.line(f"  {cell.extras['reason']}")
    profiles = cell.extras.get("profiles", {})
    _parameters(page, [*cell.frequency.parameters.items(), *cell.severity.parameters.items()], profiles)
    if "members" in cell.severity.make_up:
        _members(page, cell.severity.make_up["members"])
    for parameter, years in profiles.items():
        _estimates(page, f"  {parameter} in", years)
    if page.verbose and cell.candidates:
        rows = [(c.family, figure(c.bic, 6), figure(c.score, 6), figure(c.capital, 3), c.note) for c in cell.candidates]
        page.table(["Candidate", "BIC", "Score", "VaR", "Note"], rows, text=(0, 4))


def _law(law: "FittedLaw") -> str:
    tests = [f"{key.replace('_', ' ')} {test.p_value:.2g}" for key, test in (law.tests or {}).items() if test.p_value]
    return law.label + (f" (p-values: {', '.join(tests)})" if tests else "")


def _hierarchy(page: Page, cells: dict[str, dict[str, Any]], currency: str | None) -> None:
    money = Money.suiting([cell["var"] for cell in cells.values()], currency)
    rows = [
        (name, money.number(cell["var_alone"]), money.number(cell["var"]), f"{cell['unlike_chance']:.0%}")
        for name, cell in cells.items()
    ]
    headers = ["VaR alone", "With the others", "Chance of being unlike them"]
    page.table([in_units("In the hierarchy", money), *headers], rows)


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
    if any(figure(entry.get("bootstrap_se", 0)) == MISSING for _, entry in parameters):
        page.line("  A bootstrap error is n/a where some refits ran off to the edge of the parameter's range.")
    page.table(["  Parameter", "Value", "Std error", *columns], rows)


def _detail(entry: dict[str, Any], key: str) -> str:
    if key not in entry:
        return ""
    return percent(entry[key]) if key == "credibility" else figure(entry[key], 2)
