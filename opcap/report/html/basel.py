"""The parts of `basel.html`."""

from statistics import fmean
from typing import TYPE_CHECKING, Any

from opcap.analysis.outcome import Outcome
from opcap.report.amounts import Money
from opcap.report.basel import loss_rows, standardised_rows
from opcap.report.bridge import basel_capitals

if TYPE_CHECKING:
    from opcap.analysis.basel import BaselResult


def basel_page(outcome: "Outcome[BaselResult]") -> dict[str, Any]:
    result, capitals = outcome.result, basel_capitals(outcome.data)
    money = Money.suiting([value for _, value in capitals], outcome.currency)
    return {
        "capitals": capitals,
        "money": money,
        "steps": standardised_rows(result.standardised, money) if result.standardised else [],
        "tables": [
            (float(threshold), *loss_rows(years, outcome.currency), fmean(year.after_exclusions for year in years))
            for threshold, years in (result.loss_table or {}).items()
            if years
        ],
    }
