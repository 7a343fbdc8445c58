"""The recorded years and the largest losses, for `capital.html`."""

from typing import Any

import numpy as np

from opcap.analysis.inputs import Inputs
from opcap.fitting.record.together import side_by_side, yearly_totals
from opcap.report.amounts import Money
from opcap.report.html.axes import linear_axis, year_axis
from opcap.report.html.plot import Plot

_LARGEST = 10


def history_parts(inputs: Inputs) -> dict[str, Any]:
    """Return the chart and the table. Both are in the money of the coming year, as the model is."""
    data, currency = inputs.data, inputs.settings.currency
    by_cell = data.largest(_LARGEST, indexed=True) if data else {}
    listed = [(name, loss) for name, losses in by_cell.items() for loss in losses]
    largest = sorted(listed, key=lambda item: -item[1].indexed_amount)[:_LARGEST]
    amounts = [loss.indexed_amount for _, loss in largest]
    parts = {"largest": largest, "loss_money": Money.suiting(amounts, currency), "history_plot": None}
    histories = [history for history in data.histories.values() if history.yearly] if data else []
    if not (data and histories and largest):
        return parts
    years, totals = yearly_totals(histories)
    notes = ["Before insurance" + (f", in the money of {data.money_year}." if data.money_year else ".")]
    notes += ["With the growth that is still to come, and without the late events."] if data.developments else []
    _, lengths = side_by_side([own.years for own in histories], [own.lengths for own in histories])
    notes += [f"{year} is a part of a year." for year in years[lengths.min(axis=0) < 1 - 1e-9]]
    y = linear_axis(f"Losses ({currency})" if currency else "Losses", 0, totals)
    plot = Plot("", year_axis(years), y, " ".join(notes), height=190)
    plot.ranges(years, np.zeros(len(years)), totals, "The year's total")
    plot.dots([int((loss.date or "")[:4]) for _, loss in largest], amounts, "The largest losses", "other large")
    return parts | {"history_plot": plot}
