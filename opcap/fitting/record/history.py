"""What is known of one cell's past: the losses that were recorded, and when they could have been.

The record alone says how much was observed. A span's effective exposure, in years like the coming one, is

    length * completeness * exposure.

Whatever makes the past unlike the coming year is a factor on one of the last two. They have the same effect on the
mean count, and differ in its spread: half a year of a negative binomial has half its `size`, and a whole year of a
business half as large has all of it.

    completeness   how much of the span was observed: gaps in collection
    exposure       how high the recorded rate was, relative to the coming year's: size, the known share of late events
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from opcap.fitting.record.censoring import CensoringIntervals
from opcap.numeric.arrays import Flags, Floats, Ints, sums_by

Factor: TypeAlias = Mapping[int, float] | Floats  # by calendar year, with 1 for a year left out; or one for each span
_YEARS_APART = 10_000  # of banks that are joined, so that no two share a year


@dataclass(frozen=True, eq=False)
class Spans:
    """The time that was observed, cut at each new year and each change of threshold, in order of time."""

    year: Ints
    start: Floats  # as a time, such as 2021.5
    length: Floats  # as a share of that calendar year
    completeness: Floats  # the share of the span that was observed, which is never 0
    exposure: Floats  # the size of the business, relative to the coming year
    threshold: Floats  # in the money of the coming year

    def take(self, index: Flags) -> "Spans":
        return Spans(*(getattr(self, column.name)[index] for column in fields(self)))

    @property
    def end(self) -> Floats:
        return self.start + self.length

    @property
    def observed_length(self) -> Floats:
        return self.length * self.completeness

    @property
    def relative_rate(self) -> Floats:
        """The rate at which losses came into the record, over that of a wholly observed coming year."""
        return self.completeness * self.exposure

    @property
    def effective_exposure(self) -> Floats:
        """The number of years like the coming one that each span is worth."""
        return self.length * self.relative_rate


@dataclass(frozen=True, eq=False)
class History:
    """A cell's recorded losses, in the money of the coming year."""

    amounts: Floats
    thresholds: Floats  # the one that each loss had to reach
    times: Floats  # 2021.5 is the middle of 2021, and stands for a date that is only a year
    span: Ints  # each loss's index into `spans`
    spans: Spans
    threshold: float  # the one that applies in the coming year; with `by_row`, the lowest
    dated: bool = True  # False when dates are bare years
    by_row: bool = False  # thresholds came from a column, so those of `spans` say only what the lowest was
    yearly: bool = True  # False for undated losses: the whole period is then one observation, under its first year
    inexact: CensoringIntervals | None = None  # set if amounts were rounded or censored

    @classmethod
    def of_years(cls, amounts: Floats, years: Ints, first: int, last: int, threshold: float = 0.0) -> "History":
        """Return a history of whole calendar years under one threshold."""
        calendar = np.arange(first, last + 1)
        ones = np.ones(len(calendar))
        spans = Spans(calendar, calendar.astype(float), ones, ones, ones, threshold * ones)
        thresholds = np.full(len(amounts), float(threshold))
        return cls(amounts, thresholds, years.astype(float) + 0.5, years - first, spans, threshold, dated=False)

    @classmethod
    def joined(cls, histories: Sequence["History"], threshold: float) -> "History":
        """Return several banks' histories as one, in which each bank's year is an observation of its own."""
        offsets = np.cumsum([0, *(len(history.spans.year) for history in histories)])
        apart = [replace(own.spans, year=own.spans.year + _YEARS_APART * index) for index, own in enumerate(histories)]
        spans = Spans(*(np.concatenate([getattr(own, column.name) for own in apart]) for column in fields(Spans)))
        return cls(
            np.concatenate([history.amounts for history in histories]),
            np.concatenate([history.thresholds for history in histories]),
            np.concatenate([history.times for history in histories]),
            np.concatenate([history.span + offset for history, offset in zip(histories, offsets, strict=False)]),
            spans,
            threshold,
            dated=False,
            by_row=any(history.by_row for history in histories),
            inexact=joint_recording(histories),
        )

    def __len__(self) -> int:
        return len(self.amounts)

    @cached_property
    def recording(self) -> CensoringIntervals:
        return self.inexact or CensoringIntervals.exact(self.amounts)

    @cached_property
    def years(self) -> Ints:
        """The years of which anything was observed."""
        return np.unique(self.spans.year)

    @cached_property
    def span_year(self) -> Ints:
        """Each span's index into `years`."""
        return np.searchsorted(self.years, self.spans.year)

    @cached_property
    def counts(self) -> Ints:
        """The number of losses in each of `years`, zeros included."""
        return np.bincount(self.span_year[self.span], minlength=len(self.years))

    @cached_property
    def lengths(self) -> Floats:
        """The observed share of each of `years`."""
        return sums_by(self.span_year, self.spans.observed_length, len(self.years))

    @cached_property
    def effective_exposures(self) -> Floats:
        """The effective exposure of each of `years`. Over its entry in `lengths`, it is that year's mean exposure."""
        return sums_by(self.span_year, self.spans.effective_exposure, len(self.years))

    @cached_property
    def total_exposure(self) -> float:
        """The effective exposure of the whole record, by which a count is divided to give the coming year's rate."""
        return float(self.spans.effective_exposure.sum())

    @property
    def start(self) -> float:
        """The time at which observation began."""
        return float(self.spans.start[0])

    def with_completeness(self, factor: Factor) -> "History":
        """Return the history with the observed share of each span multiplied by the factor.

        A span with a factor of 0 is a gap. It is dropped with any losses in it, and so is a year that has no other.
        """
        shares = self._by_span(factor)
        if not (np.all(np.isfinite(shares) & (shares >= 0)) and shares.any()):
            raise ValueError("A factor on completeness must be finite and at least 0, and leave something observed.")
        is_observed = shares > 0
        spans = replace(self.spans, completeness=self.spans.completeness * shares)
        return replace(self, spans=spans)._within(is_observed)

    def with_exposure(self, factor: Factor) -> "History":
        """Return the history with the exposure of each span multiplied by the factor."""
        levels = self._by_span(factor)
        if not np.all(np.isfinite(levels) & (levels > 0)):
            raise ValueError("A factor on exposure must be finite and above 0.")
        return replace(self, spans=replace(self.spans, exposure=self.spans.exposure * levels))

    def _by_span(self, factor: Factor) -> Floats:
        if not isinstance(factor, Mapping):
            return np.broadcast_to(factor, self.spans.year.shape)
        if not self.yearly:
            raise ValueError("A factor by year must be applied before the years are made one observation.")
        return np.array([factor.get(year, 1.0) for year in (self.spans.year % _YEARS_APART).tolist()], dtype=float)

    def _within(self, is_kept: Flags) -> "History":
        """Return the history of only the flagged spans."""
        kept = self.take(np.flatnonzero(is_kept[self.span]))
        return replace(kept, spans=self.spans.take(is_kept), span=(np.cumsum(is_kept) - 1)[kept.span])

    @cached_property
    def lowest_threshold(self) -> float:
        return float(min(self.spans.threshold.min(), self.thresholds.min(initial=np.inf)))

    @cached_property
    def thresholds_by_year(self) -> list[Floats]:
        """The thresholds of each year's losses.

        A year with none takes those of the nearest years that have some, on either side.
        """
        year, floors = self.span_year[self.span], self.spans.threshold
        # Where a row only repeats its span's threshold, it says nothing of other years.
        raised = np.where(self.thresholds > floors[self.span] * (1 + 1e-9), self.thresholds, 0)
        filled, found = np.flatnonzero(self.counts), []
        for index, count in enumerate(self.counts):
            if count:
                found.append(self.thresholds[year == index])
            else:
                place = int(np.searchsorted(filled, index))
                nearest = raised[np.isin(year, filled[max(place - 1, 0) : place + 1])]
                found.append(np.maximum.outer(floors[self.span_year == index], nearest).ravel())
        return found

    def totals(self, amounts: Floats | None = None) -> Floats:
        """Return the sum in each of `years` of its losses, or of other amounts in their place."""
        return sums_by(self.span_year[self.span], self.amounts if amounts is None else amounts, len(self.years))

    def take(self, index: Ints) -> "History":
        """Return the same period with only the losses at `index`, which may repeat."""
        return replace(
            self,
            amounts=self.amounts[index],
            thresholds=self.thresholds[index],
            times=self.times[index],
            span=self.span[index],
            inexact=self.inexact and self.inexact.take(index),
        )

    def above(self, threshold: float) -> "History":
        """Return the history as it would be had no loss under `threshold` been recorded."""
        kept = self.take(np.flatnonzero(self.amounts >= threshold))
        return replace(
            kept,
            thresholds=np.maximum(kept.thresholds, threshold),
            spans=replace(self.spans, threshold=np.maximum(self.spans.threshold, threshold)),
            threshold=max(self.threshold, threshold),
            inexact=kept.inexact and kept.inexact.cut_at(threshold),
        )

    def before(self, year: int) -> "History":
        """Return the history up to the end of the year before."""
        return self._within(self.spans.year < year)

    def as_one_observation(self) -> "History":
        """Return the history as one count over its whole length, for losses known only to lie in the period."""
        spans = self.spans
        length, observed = spans.length.sum(keepdims=True), spans.observed_length.sum(keepdims=True)
        completeness, exposure = observed / length, self.total_exposure / observed
        whole = Spans(spans.year[:1], spans.start[:1], length, completeness, exposure, spans.threshold[:1])
        return replace(self, spans=whole, span=np.zeros(len(self), dtype=np.int64), yearly=False)

    def plus(self, amount: float) -> "History":
        """Return the history with one more loss in its last span."""
        last = len(self.spans.year) - 1
        return replace(
            self,
            amounts=np.append(self.amounts, amount),
            thresholds=np.append(self.thresholds, self.spans.threshold[last]),
            times=np.append(self.times, self.spans.year[last] + 0.5),
            span=np.append(self.span, last),
            inexact=self.inexact
            and CensoringIntervals.joined([self.inexact, CensoringIntervals.exact(np.array([amount]))]),
        )

    def scaled(self, factors: Floats) -> "History":
        """Return the history with each loss multiplied by its factor."""
        inexact = self.inexact
        if inexact:
            inexact = replace(inexact, low=inexact.low * factors, high=inexact.high * factors)
        return replace(self, amounts=self.amounts * factors, inexact=inexact)


def joint_recording(histories: Sequence[History]) -> CensoringIntervals | None:
    """Return how the histories' losses were recorded, one after another, or None if all are exact."""
    if not any(history.inexact for history in histories):
        return None
    return CensoringIntervals.joined([history.recording for history in histories])
