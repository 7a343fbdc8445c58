"""Results as HTML pages: one file each, with no script and nothing to fetch, for the screen and for A4."""

from collections.abc import Callable
from typing import Any

from opcap.analysis.outcome import Outcome
from opcap.execution.runner import numerics
from opcap.report.amounts import amount
from opcap.report.cautions import cautions
from opcap.report.html.basel import basel_page
from opcap.report.html.capital import capital_page
from opcap.report.html.diff import diff_page
from opcap.report.html.fit import fit_page
from opcap.report.html.projection import projection_page
from opcap.report.html.stress import stress_page
from opcap.report.html.templating import environment
from opcap.report.html.validate import validate_page

PAGES: dict[str, Callable[[Any], dict[str, Any]]] = {
    "fit": fit_page,
    "capital": capital_page,
    "stress": stress_page,
    "project": projection_page,
    "validate": validate_page,
    "basel": basel_page,
    "diff": diff_page,
}


def render(outcome: Outcome[Any]) -> str:
    with numerics():
        data, parts = outcome.data, PAGES[outcome.kind](outcome)
        return (
            environment()
            .get_template(f"{outcome.kind}.html")
            .render(
                data=data,
                result=outcome.result,
                losses=outcome.study.inputs.data if outcome.study else None,
                amount=lambda value, digits=3: amount(value, outcome.currency, digits),
                cautions=cautions(data["warnings"], parts.get("shares")),
                accepted=cautions(data["accepted_warnings"], parts.get("shares")),
                **parts,
            )
        )
