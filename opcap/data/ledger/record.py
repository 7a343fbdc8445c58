"""Turns a cell's events into its record, in the money of the coming year."""

import numpy as np

from opcap.config.loss_file import FIRST_YEAR, LossFile
from opcap.data.ledger.collection import Collection
from opcap.data.ledger.period import NEW_YEARS, Period, days_in, year_of
from opcap.data.ledger.table import Table
from opcap.data.ledger.timeline import reaches
from opcap.fitting.record.censoring import CensoringIntervals
from opcap.fitting.record.history import History, Spans
from opcap.numeric.arrays import Flags, Floats


def build_history(
    losses: Table,
    period: Period,
    collection: Collection,
    prices: Floats,
    exposures: Floats,
    usual: float,
    settings: LossFile,
) -> History:
    """Return a cell's history: its losses and thresholds at the given prices, in spans of one year and one threshold.

    `losses` lie in the period, outside its gaps, and reach their thresholds. `prices` and `exposures` go by year, as
    `price_factors` and `exposure_factors` give them. `usual` stands for the rows' own threshold if there are no rows.
    """
    schedule, development = collection.schedule, collection.development
    first, end = period.first.toordinal(), period.last.toordinal() + 1
    edges = [day for gap in collection.gaps for day in (gap.first.toordinal(), gap.last.toordinal() + 1)]
    cuts = np.concatenate([[first, *edges], NEW_YEARS, schedule.starts])
    starts = np.unique(cuts[(cuts >= first) & (cuts < end)])
    years = year_of(starts)
    lowest = float(losses.threshold.min()) if len(losses) else usual
    grown = np.array([development.threshold_growth[year] for year in years]) if development else 1.0
    spans = Spans(
        year=years,
        start=years + (starts - NEW_YEARS[years - FIRST_YEAR]) / days_in(years),
        length=np.diff(starts, append=end) / days_in(years),
        completeness=np.ones(len(starts)),
        exposure=exposures[years - period.first.year],
        threshold=np.maximum(schedule.on(starts), lowest) * prices[years - period.first.year] * grown,
    )
    span = np.repeat(np.arange(len(starts)), np.diff(starts, append=end))[losses.days - first]
    year = years[span]
    into_year = (losses.days - NEW_YEARS[year - FIRST_YEAR] + 0.5) / days_in(year)
    thresholds, scale = schedule.for_losses(losses), prices[year - period.first.year] * losses.repricing * losses.growth
    middle_of_zero = (settings.rounded_to or 0.0) / 4  # of the interval that an amount rounded to 0 stands for
    history = History(
        amounts=np.maximum(np.where(losses.net > 0, losses.net, middle_of_zero), thresholds) * scale,
        thresholds=thresholds * scale,
        times=year.astype(float) + np.where(losses.bare, 0.5, into_year),
        span=span,
        spans=spans,
        threshold=float(max(schedule.on(np.array([end]))[0], lowest) * prices[-1]),
        dated=not any(source.dates.bare_year.any() for source in losses.sources),
        by_row=losses.has("threshold"),
        inexact=_recording(losses, thresholds, scale, settings),
    )
    if collection.gaps:
        history = history.with_completeness(1.0 - np.any([gap.holds(starts) for gap in collection.gaps], axis=0))
    if development:
        known = {name: own.known_share for name, own in development.years.items()}
        history = _not_counting(history.with_exposure(known), losses.head_start > 0)
    return history.as_one_observation() if settings.is_undated else history


def _not_counting(history: History, is_extra: Flags) -> History:
    """Return the history with these losses in its severity, and with no weight in its rate.

    Each gives its own year as much further exposure as one loss takes at the rate of the others.
    """
    if not is_extra.any() or is_extra.all():
        return history
    rate = np.count_nonzero(~is_extra) / history.total_exposure
    factors = 1 + history.totals(is_extra.astype(float)) / rate / history.effective_exposures
    return history.with_exposure(factors[history.span_year])


def _recording(losses: Table, thresholds: Floats, price: Floats, settings: LossFile) -> CensoringIntervals | None:
    """Return the intervals that rounded or censored amounts stand for, or None if all amounts are exact.

    Rounding and caps act on gross amounts in the money of their day, so recoveries and prices move the intervals.
    """
    capped = reaches(losses.gross, settings.censored_at or np.inf)
    censored = capped | losses.censored
    if not len(losses) or not (settings.rounded_to or censored.any()):
        return None
    step = (settings.rounded_to or 0.0) * price
    cap = np.maximum((settings.censored_at or np.inf) - losses.recovery, thresholds) * price
    return CensoringIntervals.of(losses.net * price, thresholds * price, step, cap, censored)
