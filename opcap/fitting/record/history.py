"""What is known of one cell's past: the losses that were recorded, and when they could have been."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opcap.fitting.record.censoring import CensoringIntervals
from opcap.numeric.arrays import Floats, Ints, sums_by


@dataclass(frozen=True, eq=False)
class Spans:
    """The period of observation, cut at each new year and each change of threshold, in order of time."""

    year: Ints
    length: Floats  # as a share of that calendar year
    exposure: Floats  # the size of the business, relative to the coming year
    threshold: Floats  # in the money of the coming year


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
    start: float | None = None  # of the period, as a time, where that is known
    yearly: bool = True  # False for undated losses: the whole period is then one observation, under its first year
    inexact: CensoringIntervals | None = None  # set if amounts were rounded or censored

    @classmethod
    def of_years(cls, amounts: Floats, years: Ints, first: int, last: int, threshold: float = 0.0) -> "History":
        """Return a history of whole calendar years under one threshold."""
        calendar = np.arange(first, last + 1)
        ones = np.ones(len(calendar))
        spans = Spans(calendar, ones, ones, threshold * ones)
        thresholds = np.full(len(amounts), float(threshold))
        return cls(amounts, thresholds, years.astype(float) + 0.5, years - first, spans, threshold, dated=False)

    @classmethod
    def joined(cls, histories: Sequence["History"], threshold: float) -> "History":
        """Return several banks' histories as one, in which each bank's year is an observation of its own."""
        offsets = np.cumsum([0, *(len(history.spans.year) for history in histories)])
        spans = Spans(
            np.concatenate([history.spans.year + 10_000 * index for index, history in enumerate(histories)]),
            np.concatenate([history.spans.length for history in histories]),
            np.concatenate([history.spans.exposure for history in histories]),
            np.concatenate([history.spans.threshold for history in histories]),
        )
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
        return np.bincount(self.span_year, self.spans.length).astype(float)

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
        spans, end = self.spans, int(np.searchsorted(self.spans.year, year))
        earlier = Spans(spans.year[:end], spans.length[:end], spans.exposure[:end], spans.threshold[:end])
        return replace(self.take(np.flatnonzero(self.span < end)), spans=earlier)

    def as_one_observation(self) -> "History":
        """Return the history as one count over its whole length, for losses known only to lie in the period."""
        spans, length = self.spans, self.spans.length.sum(keepdims=True)
        whole = Spans(spans.year[:1], length, spans.length @ spans.exposure / length, spans.threshold[:1])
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
