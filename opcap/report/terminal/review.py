"""Validation and the comparison of two runs on a terminal."""

from typing import TYPE_CHECKING

from opcap.analysis.outcome import Outcome
from opcap.report import diff as say
from opcap.report.amounts import amount, percent
from opcap.report.caveats import WHOLE_BANK
from opcap.report.terminal.page import Page, in_units

if TYPE_CHECKING:  # other commands are spared the time that these take to import
    from opcap.analysis.diff.run import DiffResult
    from opcap.analysis.validate.run import ValidationResult

_MOST_LOSSES = 10


def show_validate(page: Page, outcome: "Outcome[ValidationResult]") -> None:
    result = outcome.result
    cells = list(dict.fromkeys(check.cell for check in result.checks))
    everything = page.verbose or len(cells) <= 2
    for cell in cells:
        checks = [check for check in result.checks if check.cell == cell]
        passes = [check.status == "pass" for check in checks if check.of == "model"]
        tally = f"{sum(passes)} of {len(passes)} checks of the model pass" if passes else "no evidence tests its model"
        page.line(f"{cell or WHOLE_BANK}: {tally}", "bold")
        shown = [check for check in checks if everything or not cell or check.status != "pass"]
        if rows := [(check.check.replace("_", " "), check.status, check.message) for check in shown]:
            page.table(["Check", "Result", "Meaning"], rows, text=(2,))
    page.line(", ".join(f"{count} {status}" for status, count in result.summary.items()) + ".", "bold")
    page.line(
        "A pass of the arithmetic is not counted. Of the statistical tests, about one in twenty warns even when the "
        "model is true." + ("" if everything else " -v shows those that pass.")
    )


def show_diff(page: Page, outcome: "Outcome[DiffResult]") -> None:
    result, currency = outcome.result, outcome.currency
    moved = " to ".join(amount(side["capital"], side["currency"]) for side in (result.old, result.new))
    page.line(f"Capital went from {moved} ({percent(result.relative_change, True)}).", "bold")
    if result.within_error:
        page.line(f"That is within the numerical error of {amount(result.error, currency, 2)}.")
    if main := result.main_cause:
        page.line(f"The main cause is {main['cause']}, most of all in {main['cell']}.")
    page.line()
    if result.roll and result.roll.old != result.roll.new:
        unit, steps = say.roll_rows(result.roll, currency)
        page.table([in_units("Losses in the model", unit), "Events", "Amount"], steps[:-1], foot=steps[-1])
    _large_losses(page, result, currency)
    money = say.money_for(result, currency)
    by_size = sorted(result.cells.items(), key=lambda item: -abs(item[1].change))
    cells = [(name, cell) for name, cell in by_size if page.verbose or cell.change]
    rows = [
        (
            name if cell.status == "kept" else f"{name} ({cell.status})",
            *(money.number(change, True) for change in cell.by_cause.values()),
            say.marked(cell, money),
        )
        for name, cell in cells
    ]
    if rows:
        foot = ["Total", *(say.marked(cause, money) for cause in result.causes.values()), say.marked(result, money)]
        page.table([in_units("Cell", money), *map(str.capitalize, result.causes), "Change"], rows, foot=foot)
        page.line("~ marks a change within numerical error. Other is the level, method, uncertainty and expected loss.")
        page.line("A cell's change is its part in the total's move, and not the change in its allocation.")
        page.line()
    if learners := [
        (name, money.number(cell.by_cause["severity"] - others, True), money.number(others, True))
        for name, cell in cells
        if (others := cell.severity_from_neighbours)
    ]:
        page.table([in_units("Change by severity", money), "From its own losses", "From other cells' losses"], learners)
    if joined := [(name, money.number(cell.from_scenarios, True)) for name, cell in cells if cell.from_scenarios]:
        page.table([in_units("Joined cell", money), "Of its change, from its scenarios"], joined)
    if inputs := [(entry["key"], say.brief(entry, "old"), say.brief(entry, "new")) for entry in result.inputs]:
        page.table(["Input that differs", "Old", "New"], inputs, text=(0, 1, 2))
    else:
        page.line("The inputs are the same.")


def _large_losses(page: Page, result: "DiffResult", currency: str | None) -> None:
    if result.losses is None:
        page.line(say.NOT_LISTED)
        page.line()
    elif result.losses:
        shown = result.losses if page.verbose else result.losses[:_MOST_LOSSES]
        rows = [
            (
                moved.loss.cell,
                moved.loss.date or "",
                moved.loss.event_id or "",
                amount(moved.loss.amount, currency),
                say.what_happened(moved, currency),
            )
            for moved in shown
        ]
        headers = [f"Large losses ({len(shown)} of {len(result.losses)})", "Date", "Event", "Amount", "What happened"]
        page.table(headers, rows, text=(0, 1, 2, 4))
