"""A cell's likelihood year by year, where each year has parameters of its own.

It is the cell's likelihood, laid out with a row for each year so that all years are evaluated in one call.
Years have different numbers of losses, so the rows are padded, and the padding has a weight of 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from opcap.distributions.severity import Severity
from opcap.fitting.estimation.newton import finite_or_ruled_out
from opcap.fitting.models.parameterisation import Named
from opcap.fitting.record.censoring import log_probability_between
from opcap.fitting.record.likelihood import Likelihood
from opcap.numeric.arrays import Floats, Ints, Values


@dataclass(frozen=True, eq=False)
class _Padded:
    amounts: Floats  # years x the most that any year has
    weights: Floats

    @classmethod
    def of(cls, by_year: Sequence[Floats], weights: Sequence[Floats] | None = None) -> "_Padded":
        shape = len(by_year), max(map(len, by_year))
        padded = cls(np.full(shape, np.concatenate(by_year)[:1].sum()), np.zeros(shape))
        for year, amounts in enumerate(by_year):
            padded.amounts[year, : len(amounts)] = amounts
            padded.weights[year, : len(amounts)] = 1 if weights is None else weights[year]
        return padded

    @classmethod
    def of_distinct(cls, by_year: Sequence[Floats]) -> "_Padded":
        distinct = [np.unique(amounts, return_counts=True) for amounts in by_year]
        return cls.of([amounts for amounts, _ in distinct], [counts.astype(float) for _, counts in distinct])

    def total(self, terms: Floats, year: Ints) -> Floats:
        return cast(Floats, np.sum(np.where(self.weights[year] > 0, terms * self.weights[year], 0), axis=1))


class YearlyLikelihood:
    def __init__(self, likelihood: Likelihood, of_counts: bool, of_amounts: bool) -> None:
        """Lay out the data by year. The counts or the amounts can be left out if nothing in them varies."""
        history, inexact = likelihood.history, likelihood.inexact
        assert history is not None
        self._likelihood, self._of_counts = likelihood, of_counts
        self._of_amounts = of_amounts and len(history) > 0
        self.years, self._lengths = history.years, history.lengths
        members = [np.flatnonzero(history.span_year[history.span] == year) for year in range(len(self.years))]
        is_exact = inexact.is_exact if inexact else np.ones(len(history), dtype=bool)
        self._exact = _Padded.of([likelihood.sample.amounts[at[is_exact[at]]] for at in members])
        self._thresholds = _Padded.of_distinct([likelihood.thresholds[at] for at in members])
        self._intervals = inexact and [
            _Padded.of([ends[at[~is_exact[at]]] for at in members]) for ends in (inexact.low, inexact.high)
        ]
        spans = [np.flatnonzero(history.span_year == year) for year in range(len(self.years))]
        levels = likelihood.conditioned_on(history.spans.threshold)
        sizes, losses = history.spans.length * history.spans.exposure, np.bincount(history.span, minlength=len(levels))
        self._spans = _Padded.of([levels[at] for at in spans], [sizes[at] for at in spans])
        self._losses_by_span = _Padded.of([levels[at] for at in spans], [losses[at].astype(float) for at in spans])
        self._by_row = None
        if history.by_row and len(history):
            self._by_row = _Padded.of_distinct([likelihood.conditioned_on(row) for row in history.thresholds_by_year])

    def __call__(self, values: Named, year: Ints) -> Floats:
        """Return the log-likelihood of each entry of `year`. A varying value is a column, with a row for each."""
        severity, logs = self._likelihood.parameterisation.build(values), np.zeros(len(year))
        if self._of_amounts:
            logs += self._amounts(severity, year)
        if self._of_counts:
            logs += self._counts(values, severity, year)
        return finite_or_ruled_out(logs)

    def _amounts(self, severity: Severity, year: Ints) -> Floats:
        logs = self._exact.total(severity.logpdf(self._exact.amounts[year]), year)
        if self._thresholds.amounts.any():
            logs -= self._thresholds.total(severity.logsf_inclusive(self._thresholds.amounts[year]), year)
        if self._intervals:
            low, high = self._intervals
            logs += low.total(log_probability_between(severity, low.amounts[year], high.amounts[year]), year)
        return logs

    def _counts(self, values: Named, severity: Severity, year: Ints) -> Floats:
        likelihood, spans = self._likelihood, self._spans
        of_model: Values = 0.0
        if likelihood.truncated and likelihood.spec.truncation.starts_at_threshold:
            of_model = severity.logsf_inclusive(likelihood.threshold)
        seen, of_spans = spans.weights[year].sum(axis=1), np.zeros(len(year))
        if self._by_row:
            inverses = np.exp(of_model - severity.logsf_inclusive(self._by_row.amounts[year]))
            seen = seen * self._by_row.weights[year].sum(axis=1) / self._by_row.total(inverses, year)
        elif spans.amounts.any():
            by_span = spans.weights[year] * np.exp(severity.logsf_inclusive(spans.amounts[year]) - of_model)
            seen = by_span.sum(axis=1)
            of_spans = self._losses_by_span.total(np.log(by_span / seen[:, None]), year)
        lengths = self._lengths[year, None]
        recorded = likelihood.model.frequency(values).thinned(seen[:, None] / lengths, lengths)
        return recorded.logpmf(likelihood.counts[year, None])[:, 0] + of_spans
