"""Results as tables and sentences on a terminal."""

from collections.abc import Callable
from typing import Any

from opcap.report.terminal.capital import show_basel, show_capital
from opcap.report.terminal.fit import show_check, show_fit
from opcap.report.terminal.page import Page
from opcap.report.terminal.review import show_diff, show_stress, show_validate

VIEWS: dict[str, Callable[[Page, dict[str, Any]], None]] = {
    "check": show_check,
    "fit": show_fit,
    "capital": show_capital,
    "stress": show_stress,
    "validate": show_validate,
    "basel": show_basel,
    "diff": show_diff,
}
