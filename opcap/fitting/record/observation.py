"""How much of a cell's losses was seen: each year's threshold, length and exposure, as the likelihood needs them.

A year's recorded count is the frequency thinned by sum over its spans of length * exposure * S(threshold). There are
few distinct thresholds, so a severity is evaluated at those `levels` once, and all else takes its `log_survival` there.
"""

from functools import cached_property
from typing import cast

import numpy as np

from opcap.distributions.severity import Severity
from opcap.fitting.record.history import History
from opcap.fitting.record.truncation import Truncation
from opcap.numeric.arrays import Floats, Values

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

    def log_chance_of_record(self, log_survival: Floats) -> Floats:
        """Return the sum over the losses of log S(threshold), by which their densities are divided."""
        losses = self._losses_by_level
        return np.asarray(np.where(losses > 0, log_survival, 0) @ losses)[..., None]

    def seen(self, log_survival: Floats) -> Floats:
        """Return, for each year, the expected number of recorded losses per unit of the model's rate."""
        if self._truncation.starts_at_threshold:
            log_survival = log_survival - log_survival[..., self._coming_level, None]
        else:
            log_survival = log_survival - np.minimum(log_survival.max(axis=-1, keepdims=True) - _LEAST_LOG_SEEN, 0)
        if self._has_thresholds_by_row:
            # The thresholds' shares of the business are unknown. Their estimates make this a harmonic mean.
            rows = self._rows_by_level
            return np.asarray(self._span_weights.sum(axis=0) * rows.sum(axis=0) / (np.exp(-log_survival) @ rows))
        return np.asarray(np.exp(log_survival[..., self._level_of_span]) @ self._span_weights)

    def mean_seen(self, log_survival: Floats) -> Values:
        """Return the seen rate over the model's rate."""
        seen = self.seen(log_survival)
        return cast(Values, seen.sum(axis=-1, keepdims=seen.ndim > 1) / float(self._span_weights.sum()))

    def log_chance_of_spans(self, log_survival: Floats) -> Values:
        """Return the log-probability, given each loss's year, that it fell on its side of a change of threshold.

        It is 0 unless a threshold changed within a year.
        """
        history = self._history
        if history is None or len(self._span_weights) == len(history.years) or self._has_thresholds_by_row:
            return 0.0
        by_span = np.exp(log_survival[..., self._level_of_span]) * self._span_weights.sum(axis=1)
        shares = by_span / (by_span @ (self._span_weights > 0))[..., history.span_year]
        return np.asarray(np.log(shares[..., history.span]).sum(axis=-1, keepdims=True))

    @property
    def _has_thresholds_by_row(self) -> bool:
        return self._history is not None and self._history.by_row and len(self._history) > 0

    @cached_property
    def _losses_by_level(self) -> Floats:
        return np.bincount(self._level_of_loss, minlength=len(self.levels)).astype(float)

    @cached_property
    def _span_weights(self) -> Floats:
        """Each span's length times exposure, in the column of its year."""
        history = self._history
        assert history is not None
        in_year = np.eye(len(history.years))[history.span_year]
        return np.asarray(in_year * (history.spans.length * history.spans.exposure)[:, None])

    @cached_property
    def _rows_by_level(self) -> Floats:
        """The number of losses with each threshold, with a row for each level and a column for each year."""
        assert self._history is not None
        columns = []
        for thresholds in self._history.thresholds_by_year:
            places = np.searchsorted(self.levels, np.minimum(thresholds, self.levels[-1]))
            columns.append(np.bincount(places, minlength=len(self.levels)))
        return np.transpose(columns).astype(float)
