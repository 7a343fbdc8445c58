"""A joined cell's chart: how often each source has a loss over each amount, beside the recorded losses."""

import numpy as np

from opcap.analysis.study import Study
from opcap.report.amounts import period
from opcap.report.html.axes import log_axis
from opcap.report.html.plot import Plot

_MOST_DOTS = 80
_BEYOND = 3  # the chart reaches losses that are so many times rarer than the level


def sources_plot(study: Study, name: str, title: str) -> Plot:
    """Plot the yearly number of losses over each amount, for each source of a joined cell and for the join.

    The rates are of the coming year, before any multiplier or maximum loss of the cell.
    """
    cell, history, tail = study.plugin.by_name[name], study.history(name), study.request.tail
    joined = cell.overlay.joined(*cell.model.laws(cell.values), {})
    floor = float(max(history.spans.threshold.max(), history.thresholds.max(initial=0))) if history is not None else 0.0
    recorded = np.sort(history.amounts[history.amounts >= floor])[::-1] if history is not None else np.empty(0)
    years = history.total_exposure if history is not None else 1.0
    least = min(tail / _BEYOND, float(joined.rate) / 100)
    largest = max(float(source.amount_at(least)) for source in (joined, joined.losses, joined.scenarios))
    smallest = max(floor, float(joined.isf(0.9))) or largest / 1e4
    amounts = np.geomspace(smallest, max(largest, recorded.max(initial=2 * smallest)), 150)

    currency = study.inputs.settings.currency
    x = log_axis(f"Loss ({currency})" if currency else "Loss", amounts)
    plot = Plot(title, x, log_axis("Larger losses a year", least, joined.over(smallest), len(recorded) / years))
    plot.line(amounts, joined.over(amounts), "Joined", "broad")
    plot.line(amounts, joined.losses.over(amounts), "Losses alone")
    plot.line(amounts, joined.scenarios.over(amounts), "Scenarios alone", "other")
    ranks = np.unique(np.geomspace(1, max(len(recorded), 1), _MOST_DOTS).round().astype(int))[: len(recorded)]
    plot.dots(recorded[ranks - 1], ranks / years, "Recorded")
    plot.level(tail, f"Once in {period(1 / tail)} years")
    return plot
