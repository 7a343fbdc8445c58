"""The parts of `project.html`."""

from typing import Any

import numpy as np

from opcap.analysis.outcome import Outcome
from opcap.analysis.projection.results import Outlook, ProjectionResult
from opcap.fitting.record.together import yearly_totals
from opcap.report import projection as say
from opcap.report.amounts import Money, level
from opcap.report.html.axes import linear_axis, year_axis
from opcap.report.html.plot import Plot


def projection_page(outcome: Outcome[ProjectionResult]) -> dict[str, Any]:
    result, top = outcome.result, str(outcome.result.levels[-1])
    ranked = sorted(result.scenarios.items(), key=lambda item: -item[1].total.cumulative.levels[top].var)
    return {
        "say": say,
        "top": top,
        "money": say.money_for(result, outcome.currency),
        "basel_money": Money.suiting(
            [result.base.basel.today.capital if result.base.basel else None], outcome.currency
        ),
        "scenarios": ranked,
        "fan": _fan(outcome, ranked[0] if ranked else None),
    }


def _fan(outcome: Outcome[ProjectionResult], worst: tuple[str, Outlook] | None) -> Plot:
    """Plot the cumulative loss at each level over the projected years, with the worst scenario's top level.

    The recorded losses are added up from their first year, and the projection goes on from where they end.
    """
    assert outcome.study
    result, inputs = outcome.result, outcome.study.inputs
    histories = [own for name in inputs.cells if (own := inputs.history(name)) is not None and own.yearly]
    if histories:
        calendar, totals = yearly_totals(histories)
        start, end = min(own.start for own in histories), max(own.spans.end[-1] for own in histories)
        past_years = np.concatenate([[start], calendar[1:], [end]])
        past = np.append(0, np.cumsum(totals))
    else:
        past_years, past = np.zeros(1), np.zeros(1)
    years = past_years[-1] + np.append(0, np.cumsum(inputs.settings.projection_or_default.lengths))

    def path(outlook: Outlook, key: float) -> Any:
        return past[-1] + np.append(0, [own.levels[str(key)].var for own in outlook.total.running or ()])

    paths = [path(result.base, key) for key in result.levels]
    stressed = path(worst[1], result.levels[-1]) if worst else paths[-1]
    title = "Losses so far" + (f" ({outcome.currency})" if outcome.currency else "")
    x = year_axis(np.append(past_years, years), "Start of the year" if histories else "Years from now")
    plot = Plot("", x, linear_axis(title, 0, paths[-1], stressed), "Before insurance.", width=560, height=190)
    plot.band(
        years,
        paths[0],
        paths[-1],
        f"From the {level(result.levels[0])} to the {level(result.levels[-1])} level" * (len(paths) > 1),
    )
    for index, own in enumerate(paths):
        plot.line(years, own, "As things stand" * (index == 0))
    if worst:
        plot.line(years, stressed, f"{worst[0]}, at {level(result.levels[-1])}", "other")
    if histories:
        plot.line(past_years, past, "Recorded", "data")
        plot.dots(past_years[1:], past[1:], colour="data large")
    return plot
