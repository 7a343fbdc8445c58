"""What stands beside a projection: the recorded runs of as many years, and Basel's loss component after them."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from opcap.analysis.basel import Standardised, basel_figures, standardised_with
from opcap.analysis.inputs import Inputs
from opcap.analysis.projection.results import (
    BaselOutlook,
    LossComponent,
    ProjectedPeriod,
    RecordedRun,
    RecordedRuns,
)
from opcap.analysis.study import Study
from opcap.fitting.record.history import History
from opcap.fitting.record.together import average_year
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats

_QUARTER, _ROUNDING = 0.25, 1e-9  # in years
_NOTABLE_SHARE = 0.05  # of the projected mean, from which losses that Basel does not count are warned of


def recorded_runs(inputs: Inputs, names: Sequence[str], lengths: Sequence[float]) -> RecordedRuns | None:
    """Return the average cost of a run of as many years, and the worst of those that lie wholly within the record.

    Runs of whole years start with a calendar year, and others with a quarter. The first and the last run also count.
    """
    histories = [history for name in names if (history := inputs.history(name)) is not None]
    if not histories:
        return None
    years = math.fsum(lengths)
    average, first = years * average_year(histories), min(own.start for own in histories)
    recorded = max(float(own.spans.end[-1]) for own in histories) - first  # with any gaps, which cost nothing
    if not histories[0].yearly or recorded < years - _ROUNDING:
        return RecordedRuns(average, None)
    last, step = first + max(recorded - years, 0), 1.0 if years.is_integer() else min(_QUARTER, years)
    regular = step * np.arange(math.ceil(first / step), math.floor(last / step) + 1)
    starts = np.array([first, *regular, last], dtype=float)
    runs = np.sum([_cost_by(own, starts + years) - _cost_by(own, starts) for own in histories], axis=0)
    start = starts[runs.argmax()]
    worst = RecordedRun(math.floor(start + _ROUNDING), math.floor(start + years - _ROUNDING), float(runs.max()))
    return RecordedRuns(average, worst)


def _cost_by(history: History, times: Floats) -> Floats:
    """Return the sum of the losses before each time. Losses that have only a year are spread over it."""
    if not history.dated:
        spans = history.spans
        costs = (history.totals() / history.lengths)[history.span_year] * spans.observed_length
        return np.asarray(np.clip((times[:, None] - spans.start) / spans.length, 0, 1) @ costs)
    order = np.argsort(history.times)
    return np.append(0.0, np.cumsum(history.amounts[order]))[np.searchsorted(history.times[order], times)]


def basel_today(study: Study) -> tuple[Standardised | None, list[Notice]]:
    """Return today's Basel III figures, or None if they cannot be projected, and the warnings."""
    inputs = study.inputs
    if not inputs.settings.basel:
        return None, []
    figures, notices = basel_figures(inputs)
    if figures.standardised and inputs.settings.projection_or_default.years >= 1:
        return figures.standardised, [*notices, *_uncounted(study)]
    message = "The loss component is not projected, since that takes a `business_indicator` and a whole year."
    return None, [Notice("basel_note", message)]


def _uncounted(study: Study) -> Iterator[Notice]:
    assert study.inputs.settings.basel
    euros = study.inputs.settings.basel.thresholds[0]
    smallest = euros * (study.inputs.settings.basel.eur_rate or 1.0)
    parts = [cell.compound for cell in study.plugin.cells]
    under, mean = sum(part.mean_under(smallest) for part in parts), sum(part.mean for part in parts)
    if under > _NOTABLE_SHARE * mean:
        yield Notice(
            "basel_note",
            f"{under / mean:.0%} of the projected mean is in losses under EUR {euros:,.0f}, which Basel does not "
            "count. The projected loss component includes them, and so is too high.",
        )


def basel_outlook(
    inputs: Inputs, today: Standardised, added: float, running: Sequence[ProjectedPeriod]
) -> BaselOutlook:
    """Return Basel's figures once the whole projected years, net of insurance, have entered the window of ten.

    `inputs` are the scenario's, and `added` is what it adds to the last recorded year.
    """
    before = (basel_figures(inputs)[0].standardised if inputs.settings.basel else None) or today
    recorded = [*before.annual_losses[:-1], *(last + added for last in before.annual_losses[-1:])]
    years = int(inputs.settings.projection_or_default.years)

    def shown(figures: Standardised) -> LossComponent:
        return LossComponent(loss_component=figures.loss_component, ilm=figures.ilm, capital=figures.capital)

    levels = {
        level: shown(standardised_with(inputs, [*recorded, *[point.var / years] * years]))
        for level, point in running[years - 1].net.levels.items()
    }
    return BaselOutlook(years=years, today=shown(today), levels=levels)
