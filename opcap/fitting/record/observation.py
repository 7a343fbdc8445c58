"""How much of a cell's losses was seen in each year, given its thresholds and a severity.

A year's recorded count is the frequency thinned by the sum over its spans of effective exposure * S(threshold). There
are few distinct thresholds, so a severity that holds in every year is evaluated at those `levels` once, and all else
takes its `log_survival` there. One that holds in a single year is evaluated at that year's thresholds alone. Either
way gives the `shares` of the model's losses that reach each threshold, with axes for the laws, years and thresholds.
"""

from functools import cached_property
from typing import cast

import numpy as np

from opcap.distributions.severity import Severity
from opcap.fitting.record.history import History
from opcap.fitting.record.terms import Tally, tallies
from opcap.fitting.record.truncation import Truncation
from opcap.numeric.arrays import Floats, Ints, Values

EVERY_YEAR = slice(None)
_LEAST_LOG_SEEN = -300.0  # a share that underflowed would make the rate infinite, and the fit could not say so


class Observation:
    def __init__(self, history: History | None, thresholds: Floats, coming: float, truncation: Truncation) -> None:
        """Find the distinct thresholds, and which of them each loss and each span has.

        `thresholds` are those of all the losses in the sample, the history's first, and `coming` is next year's.
        """
        self._history, self._truncation = history, truncation
        of_spans = np.empty(0) if history is None else history.spans.threshold
        every = np.concatenate([thresholds, of_spans, [coming]])
        if not truncation.conditions_on_threshold:
            every = np.zeros(len(every))
        if every.min() == every.max():  # the usual case, which needs no sort
            self.levels, index = every[:1], np.zeros(len(every), dtype=np.int64)
        else:
            self.levels, index = np.unique(every, return_inverse=True)
        self._level_of_loss, self._level_of_span = index[: len(thresholds)], index[len(thresholds) : -1]
        self._coming_level = int(index[-1])

    @property
    def is_truncated(self) -> bool:
        return bool(self.levels[-1] > 0)

    @property
    def sees_all_it_models(self) -> bool:
        """Whether the seen rate is the model's rate, whatever the severity."""
        return len(self.levels) == 1 and not (self._truncation.counts_unseen and self.is_truncated)

    @property
    def has_constant_threshold(self) -> bool:
        """Whether one threshold holds throughout the history itself, and into the coming year."""
        own_losses = self._level_of_loss[: len(self._history or ())]
        return bool(np.all(self._level_of_span == self._coming_level) and np.all(own_losses == self._coming_level))

    def log_survival(self, severity: Severity) -> Floats:
        """Return log P(X >= level) for each level."""
        return np.asarray(severity.logsf_inclusive(self.levels)) if self.is_truncated else np.zeros(1)

    @cached_property
    def entries(self) -> Tally:
        """The number of losses whose threshold is each of the levels."""
        return Tally(self.levels, np.bincount(self._level_of_loss, minlength=len(self.levels)).astype(float))

    def shares(self, log_survival: Floats) -> Floats:
        """Return the shares in every year, for laws that each hold throughout."""
        if self._truncation.starts_at_threshold:
            log_survival = log_survival - log_survival[..., self._coming_level, None]
        else:
            log_survival = log_survival - np.minimum(log_survival.max(axis=-1, keepdims=True) - _LEAST_LOG_SEEN, 0)
        return np.take(np.exp(log_survival), self._level_of_threshold, axis=-1)

    def shares_in(self, year: Ints, severity: Severity) -> Floats:
        """Return the shares in each entry of `year`, for a severity that has a row for each."""
        if not self.is_truncated:
            return np.ones(1)
        logs = severity.logsf_inclusive(self._thresholds.at[year])
        if self._truncation.starts_at_threshold:
            logs = logs - severity.logsf_inclusive(self.levels[self._coming_level])
        return np.exp(logs)[:, None]

    def seen(self, shares: Floats, year: Ints | slice = EVERY_YEAR) -> Floats:
        """Return, for each year, the expected number of recorded losses per unit of the model's rate."""
        if self._has_thresholds_by_row:
            # The thresholds' shares of the business are unknown. Their estimates make this a harmonic mean.
            rows = self._thresholds[year]
            harmonic = rows.weights.sum(axis=-1) / rows.total(1 / shares)[..., 0]
            return np.asarray(self._record.effective_exposures[year] * harmonic)
        by_span = shares * self._thresholds.weights[year]
        return np.asarray(by_span.sum(axis=-1) if self._cuts_years else by_span[..., 0])

    def mean_seen(self, log_survival: Floats) -> Values:
        """Return the seen rate over the model's rate."""
        seen = self.seen(self.shares(log_survival))
        return cast(Values, seen.sum(axis=-1, keepdims=seen.ndim > 1) / self._record.total_exposure)

    def log_chance_of_spans(self, shares: Floats, year: Ints | slice = EVERY_YEAR) -> Values:
        """Return, for each year, the log-probability that its losses fell in their spans, given their number.

        It is 0 unless a year has several spans, as where a threshold changed within it.
        """
        if not self._cuts_years or self._has_thresholds_by_row:
            return 0.0
        by_span = shares * self._thresholds.weights[year]
        return self._losses_by_span[year].total(np.log(by_span / by_span.sum(axis=-1, keepdims=True)))[..., 0]

    @property
    def _record(self) -> History:
        assert self._history is not None
        return self._history

    @cached_property
    def _cuts_years(self) -> bool:
        return len(self._level_of_span) > len(self._record.years)

    @cached_property
    def _has_thresholds_by_row(self) -> bool:
        return self._record.by_row and len(self._record) > 0

    @cached_property
    def _thresholds(self) -> Tally:
        """Each year's thresholds, weighted by their spans' effective exposure or, if they go by row, by their rows."""
        history = self._record
        if not self._has_thresholds_by_row:
            return self._by_span(history.spans.effective_exposure)
        year = np.repeat(np.arange(len(history.years)), [len(own) for own in history.thresholds_by_year])
        thresholds = np.minimum(np.concatenate(history.thresholds_by_year), self.levels[-1])
        return tallies(thresholds, year=year, years=len(history.years))[0]

    @cached_property
    def _level_of_threshold(self) -> Ints:
        return np.searchsorted(self.levels, self._thresholds.at)

    @cached_property
    def _losses_by_span(self) -> Tally:
        return self._by_span(np.bincount(self._record.span, minlength=len(self._level_of_span)).astype(float))

    def _by_span(self, weights: Floats) -> Tally:
        history, thresholds = self._record, self.levels[self._level_of_span]
        if not self._cuts_years:  # the usual case, which needs no padding
            return Tally(thresholds[:, None], weights[:, None])
        return Tally(thresholds, weights).by_year(history.span_year, len(history.years))
