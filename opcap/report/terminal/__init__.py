"""Results as tables and sentences on a terminal."""

from collections.abc import Callable
from typing import Any

from opcap.analysis.outcome import CapitalOutcome, Outcome, StressOutcome
from opcap.report.terminal.capital import show_basel, show_capital
from opcap.report.terminal.fit import show_check, show_fit
from opcap.report.terminal.page import Page
from opcap.report.terminal.review import show_diff, show_validate
from opcap.report.terminal.stress import show_stress

_VIEWS_OF_JSON: dict[str, Callable[[Page, dict[str, Any]], None]] = {
    "check": show_check,
    "fit": show_fit,
    "validate": show_validate,
    "basel": show_basel,
    "diff": show_diff,
}


def show(page: Page, outcome: Outcome) -> None:
    if isinstance(outcome, CapitalOutcome):
        show_capital(page, outcome)
    elif isinstance(outcome, StressOutcome):
        show_stress(page, outcome)
    else:
        _VIEWS_OF_JSON[outcome.kind](page, outcome.data)
