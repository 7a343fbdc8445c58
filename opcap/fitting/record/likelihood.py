"""The joint likelihood of a cell's counts and amounts under left truncation, for many parameter sets at once.

Each loss has the density f(x) / S(L) of its own threshold L, and each year's count has the frequency thinned by that
year's seen share and exposure. Shevchenko, "Implementing Loss Distribution Approach for Operational Risk", section 3.
A rounded or censored loss has the probability of its interval in place of f(x). Years are independent given their
parameters, so those may be the same throughout, as in `total`, or differ from year to year, as in `of_years`.

Searches and samplers work in coordinates `theta` on the real line, the severity's first. The rate's coordinate is the
log of the *seen* rate: that straightens the ridge along which the rate grows as the seen share shrinks, and under a
constant threshold it makes the two halves independent.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from opcap.distributions.frequency import Frequency
from opcap.distributions.severity import Sample, Severity
from opcap.fitting.estimation.newton import finite_or_ruled_out
from opcap.fitting.models.model import CellModel
from opcap.fitting.models.parameterisation import Named, Parameterisation, parameterise
from opcap.fitting.models.spec import EMPIRICAL, SPLICE, CellSpec, DistributionSpec
from opcap.fitting.record.history import History, joint_recording
from opcap.fitting.record.observation import EVERY_YEAR, Observation
from opcap.fitting.record.terms import Terms
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats, Ints, Values

_CHUNK = 2**15  # losses times rows in one evaluation: what stays in cache
_REACH = 60.0  # how far a coordinate may run from its start
_FEW_LOSSES = 50  # up to which a sample is checked for being all alike
_NUDGE = 0.01  # of a coordinate, to see whether the seen share moves with it


class Likelihood:
    def __init__(
        self,
        spec: CellSpec,
        history: History | None,
        borrowed: History | None = None,
        unit: float | None = None,
        parameterisation: Parameterisation | None = None,
    ) -> None:
        """Set up the spec's likelihood on the history.

        `borrowed` losses count towards the severity alone. `unit` is the size of a typical loss.
        """
        self.spec, self.borrowed = spec, borrowed
        self.notices: list[Notice] = []
        if history is None and spec.counts is not None:
            history = History.of_years(np.empty(0), np.empty(0, dtype=int), 1, len(spec.counts), spec.threshold)
        self.history = history
        self.counts: Ints = np.array(spec.counts or ()) if spec.counts or history is None else history.counts
        known = [source for source in (history, borrowed) if source is not None]
        amounts = np.concatenate([np.empty(0), *(source.amounts for source in known)])
        self.thresholds = np.concatenate([np.empty(0), *(source.thresholds for source in known)])
        self.inexact = joint_recording(known)
        self.threshold = spec.threshold if history is None else history.threshold
        lowest = min([source.lowest_threshold for source in known] + [self.threshold])
        if not known and not lowest and spec.statements:
            lowest = min(statement.amount for statement in spec.statements)
        law = spec.severity
        if spec.truncation.fits_excesses:
            self.inexact = self.inexact and self.inexact.excess_over(self.thresholds)
            amounts, law, lowest = self._excesses(amounts), _shifted(law, self.threshold), 0.0
        self.truncated = spec.truncation.conditions_on_threshold
        self.thresholds = self.conditioned_on(self.thresholds)
        self.parameterisation = parameterisation or parameterise(law, Sample(amounts, lowest), self.thresholds)
        self.sample = Sample(amounts, lowest if self.truncated else 0.0)
        self.model = CellModel(spec, self.parameterisation, self.threshold)
        self.domains = self.parameterisation.free | self.model.count_free
        self.names = tuple(self.domains)
        self.split = len(self.parameterisation.free)  # the coordinates before this are the severity's
        self._unit = unit
        self._check_statements()
        self._check_censoring()

    def _check_censoring(self) -> None:
        if self.inexact is None or not self.inexact.is_censored.any():
            return
        if self.spec.estimator != "likelihood":
            raise CalculationError(
                f"The estimator `{self.spec.estimator}` takes amounts as exact, and some are censored. "
                "Use `estimator: likelihood`."
            )
        law, bounds = self.spec.severity, self.inexact.low[self.inexact.is_censored]
        if law.family == SPLICE and law.at is not None:
            body, tail = law.parts
            reached = [tail] if bounds.min() > law.at else [body, tail]
        else:
            reached = [law]
        if any(part.family == EMPIRICAL for part in reached):
            raise CalculationError(
                f"An empirical severity takes amounts as exact, and some are censored, from {bounds.min():,.10g}. "
                "Use a family or `ensemble`, or splice a tail on under that amount."
            )

    def _check_statements(self) -> None:
        starts = [value for name, value in self.parameterisation.fixed.items() if name in ("minimum", "location")]
        start = max([*starts, self.threshold if self.spec.truncation.starts_at_threshold else 0.0])
        for statement in self.spec.statements:
            if statement.amount < start:
                raise CalculationError(
                    f"'{statement}' speaks of losses under {start:,.10g}, where this model has none. Lower the "
                    "threshold, or remove the statement."
                )

    def on(self, history: History | None, borrowed: History | None, counts: tuple[int, ...] | None) -> "Likelihood":
        """Return the same model and coordinates on other data: a history, or else bare counts."""
        return Likelihood(replace(self.spec, counts=counts), None if counts else history, borrowed, self.unit)

    def for_peer(self, history: History) -> "Likelihood":
        """Return the very same severity, implied parameters and all, on one of the histories that this one pools."""
        return Likelihood(self.spec, replace(history, threshold=self.threshold), None, self.unit, self.parameterisation)

    def _excesses(self, amounts: Floats) -> Floats:
        excesses = amounts - self.thresholds
        if (ties := int(np.sum(excesses <= 0))) and ties < len(excesses):
            least = excesses[excesses > 0].min() / 2
            message = (
                f"{ties} losses equal the threshold. Their excess of 0 cannot be fitted, and is taken as {least:.3g}."
            )
            self.notices.append(Notice("ties_at_threshold", message))
            return np.asarray(np.maximum(excesses, least))
        return excesses

    @cached_property
    def unit(self) -> float:
        return self._unit or (self.guide.median if len(self.guide) else 1.0)

    @cached_property
    def guide(self) -> Sample:
        """The sample that starting values are taken from: the losses or, failing those, amounts like the workshop's."""
        if (
            len(np.unique(self.sample.amounts[:_FEW_LOSSES])) > 1
            or len(self.sample) > _FEW_LOSSES
            or not self.spec.statements
        ):
            return self.sample
        stated = [statement.amount for statement in self.spec.statements]
        return Sample(np.geomspace(min(stated) * 1.01, max(*stated, 3 * min(stated)), 20), min(stated))

    # Coordinates

    @cached_property
    def _by_seen_rate(self) -> bool:
        return "rate" in self.domains and self.history is not None and self.truncated

    def values(self, theta: Floats, given: Named | None = None) -> dict[str, Values]:
        """Return every parameter by name: numbers for one `theta`, columns for a matrix with one in each row.

        `given` has other values for parameters that are fixed.
        """
        values = self._severity_values(theta) | dict(given or {})
        if self._by_seen_rate and not self._observation.sees_all_it_models:
            values["rate"] = values["rate"] / self._observation.mean_seen(self._log_survival(values))
        return values

    def severity(self, theta: Floats) -> Severity:
        """Return the law that the amounts are fitted to. `theta` needs only the severity's coordinates."""
        return self.parameterisation.build(self._severity_values(theta))

    def _severity_values(self, theta: Floats) -> dict[str, Values]:
        values: dict[str, Values] = dict(self.model.fixed)
        for index, (name, domain) in zip(range(theta.shape[-1]), self.domains.items(), strict=False):
            value = domain.from_line(theta[index] if theta.ndim == 1 else theta[:, index : index + 1])
            values[name] = value * self.unit if domain.in_money else value
        return values

    def _evaluate(self, theta: Floats) -> tuple[dict[str, Values], Severity, Floats]:
        values = self._severity_values(theta)
        severity = self.parameterisation.build(values)
        log_survival = self._observation.log_survival(severity)
        if self._by_seen_rate:
            values["rate"] = values["rate"] / self._observation.mean_seen(log_survival)
        return values, severity, log_survival

    def coordinates(self, values: Named) -> Floats:
        """Return the coordinates of named parameters, which are numbers or columns. This inverts `values`."""
        scaled = {name: values[name] for name in self.names}
        if self._by_seen_rate:
            log_survival = self._log_survival({**self.model.fixed, **values})
            scaled["rate"] = scaled["rate"] * self._observation.mean_seen(log_survival)
        columns = np.broadcast_arrays(*(self.to_line(name, value) for name, value in scaled.items()))
        return np.hstack(columns) if columns else np.empty(0)

    def to_line(self, name: str, value: Values) -> Floats:
        """Return one parameter's coordinate. For the rate, `value` must be the seen one."""
        domain = self.domains[name]
        return domain.to_line(value / self.unit if domain.in_money else value)

    def box(self, start: Floats) -> tuple[Floats, Floats]:
        """Return the bounds of a search from `start`. If that has only the severity's, the others start at 0."""
        start = np.append(start, np.zeros(len(self.names) - len(start)))
        low, high = start - _REACH, start + _REACH
        for prefix, family in self.parameterisation.families.items():
            for name, ends in family.SEARCH.items():
                if prefix + name in self.names:
                    index = self.names.index(prefix + name)
                    low[index], high[index] = self.domains[prefix + name].to_line(np.array(ends))
        return low, high

    # What was seen

    @cached_property
    def _observation(self) -> Observation:
        return Observation(self.history, self.thresholds, self.threshold, self.spec.truncation)

    @property
    def sees_all_it_models(self) -> bool:
        """Whether the recorded counts say nothing of the severity."""
        return self._observation.sees_all_it_models

    def conditioned_on(self, thresholds: Floats) -> Floats:
        """Return the thresholds as this likelihood takes them: 0 where its treatment ignores them."""
        return thresholds if self.truncated else np.zeros(len(thresholds))

    def seen(self, values: Named) -> Floats:
        """Return, for each past year, the expected number of recorded losses per unit of the model's rate."""
        return self._observation.seen(self._observation.shares(self._log_survival(values)))

    def _log_survival(self, values: Named) -> Floats:
        return self._observation.log_survival(self.parameterisation.build(values))

    def yearly_counts(self, values: Named) -> Frequency:
        """Return the law of each past year's recorded count."""
        return self._thinned(values, self.seen(values))

    def _thinned(self, values: Named, seen: Values, year: Ints | slice = EVERY_YEAR) -> Frequency:
        assert self.history is not None
        lengths = self.history.lengths[year]
        return self.model.frequency(values).thinned(seen / lengths, lengths)

    @cached_property
    def separable(self) -> bool:
        """Whether the severity's coordinates and the frequency's can be estimated apart."""
        if self.spec.statements:
            return False
        if self.history is None or not self.split or not self._observation.is_truncated:
            return True
        rate_absorbs_share = self._by_seen_rate and not self.spec.frequency.zero_modified
        return self._observation.has_constant_threshold and (
            rate_absorbs_share or not self.spec.truncation.counts_unseen
        )

    def independent_halves(self, values: Named) -> bool:
        """Return whether the severity's coordinates and the frequency's are independent in the posterior.

        Even where they are `separable`, a belief about the ground-up rate ties them together again.
        """
        if self.spec.statements:
            return False
        if self.history is None or not self.split or (self.separable and not self.spec.frequency.beliefs):
            return True
        # One coordinate at a time: moved together, they can cancel.
        rows = self.coordinates(values)[: self.split] + _NUDGE * np.eye(self.split + 1, self.split)
        seen = np.atleast_2d(self.seen(self._severity_values(rows)))
        return bool(np.allclose(seen, seen[-1], rtol=1e-13, atol=0))

    # The likelihood

    def severity_part(self, theta: Floats) -> Floats:
        """Return the log-likelihood of the amounts, given that each reached its threshold.

        `theta` needs only the severity's coordinates.
        """

        def part(rows: Floats) -> Values:
            severity = self.severity(rows)
            return self._of_amounts(severity, self._observation.log_survival(severity))

        return self._in_chunks(part, theta)

    def count_part(self, theta: Floats) -> Floats:
        """Return the log-likelihood of the yearly counts, for each row of `theta`."""
        values, _, log_survival = self._evaluate(theta)
        return _column(self._of_counts(values, log_survival), len(theta))

    def total(self, theta: Floats, extra: Callable[[Named], Values] | None = None) -> Floats:
        """Return the log-likelihood of the amounts, the counts and the statements, for each row of `theta`.

        `extra` is a further term in the parameters, such as a log-prior.
        """

        def part(rows: Floats) -> Values:
            values, severity, log_survival = self._evaluate(rows)
            data = self._of_amounts(severity, log_survival) + self._of_counts(values, log_survival)
            return data + self.of_statements(values) + (extra(values) if extra else 0.0)

        return self._in_chunks(part, theta)

    def of_years(self, values: Named, year: Ints, counts: bool = True, amounts: bool = True) -> Floats:
        """Return the log-likelihood of each entry of `year`, an index into the history's years, at values of its own.

        A value that varies is a column with a row for each entry. The `counts` or the `amounts` can be left out if
        nothing in them varies. Statements and borrowed losses belong to no year, and are not in it.
        """
        severity, logs = self.parameterisation.build(values), np.zeros((len(year), 1))
        if amounts and self.history:
            terms = self._terms_by_year[year]
            at_entries = None if self._observation.is_truncated else np.zeros(1)
            of_exact = terms.exact.total(severity.logpdf(terms.exact.at))
            logs += terms.log_likelihood(of_exact, severity.logsf_inclusive, at_entries)
        if counts:
            logs += self._of_yearly_counts(values, self._observation.shares_in(year, severity), year[:, None])
        return finite_or_ruled_out(logs[:, 0])

    def _in_chunks(self, part: Callable[[Floats], Values], theta: Floats) -> Floats:
        size = max(1, int(_CHUNK / (1 + self.work)))
        if len(theta) <= size:
            return _column(part(theta), len(theta))
        chunks = (theta[start : start + size] for start in range(0, len(theta), size))
        return np.concatenate([_column(part(rows), len(rows)) for rows in chunks])

    @cached_property
    def work(self) -> float:
        """The cost of one evaluation, in losses of an ordinary family."""
        return len(self.sample) * min(self.parameterisation.cost, 1)

    def _of_amounts(self, severity: Severity, log_survival: Floats) -> Values:
        if not len(self.sample):
            return 0.0
        of_exact = severity.log_likelihood(self._exact_sample) if len(self._exact_sample) else 0.0
        return self._terms.log_likelihood(of_exact, severity.logsf_inclusive, log_survival)

    @cached_property
    def _ends(self) -> tuple[Floats, Floats]:
        """The least and the most that each loss can have been, which are equal where it is exact."""
        amounts, inexact = self.sample.amounts, self.inexact
        if inexact is None:
            return amounts, amounts
        return np.where(inexact.is_exact, amounts, inexact.low), np.where(inexact.is_exact, amounts, inexact.high)

    @cached_property
    def _terms(self) -> Terms:
        return Terms.pooled(*self._ends, self._observation.entries)

    @cached_property
    def _terms_by_year(self) -> Terms:
        history = self.history
        assert history is not None
        low, high, entry = (column[: len(history)] for column in (*self._ends, self.thresholds))
        return Terms.by_year(low, high, entry, history.span_year[history.span], len(history.years))

    @cached_property
    def _exact_sample(self) -> Sample:
        return self.sample if self.inexact is None else Sample(self._terms.exact.at, self.sample.threshold)

    def exact_amounts(self, severity: Severity, rng: np.random.Generator) -> Floats:
        """Return the sample, with each rounded or censored loss drawn from `severity` within its interval."""
        if self.inexact is None:
            return self.sample.amounts
        return np.where(self.inexact.is_exact, self.sample.amounts, self.inexact.impute(severity, rng))

    def _of_counts(self, values: Named, log_survival: Floats) -> Values:
        return 0.0 if self.history is None else self._of_yearly_counts(values, self._observation.shares(log_survival))

    def _of_yearly_counts(self, values: Named, shares: Floats, year: Ints | slice = EVERY_YEAR) -> Floats:
        recorded = self._thinned(values, self._observation.seen(shares, year), year)
        logs = recorded.logpmf(self.counts[year]) + self._observation.log_chance_of_spans(shares, year)
        return np.asarray(logs.sum(axis=-1, keepdims=True))

    def stated_over_modelled(self, values: Named) -> Floats:
        """Return, for each statement, the workshop's frequency of its loss over the model's."""
        frequency, severity = self.model.laws(values)
        amounts, years = np.array([(statement.amount, statement.years) for statement in self.spec.statements]).T
        return cast(Floats, np.exp(-severity.logsf_inclusive(amounts)) / (frequency.mean * years))

    def of_statements(self, values: Named) -> Values:
        """Return the statements' log-likelihood, the sum of (log r - r + 1) / cv^2, with r stated over modelled.

        Each stated frequency is an opinion: gamma-distributed around the model's, with the statement's cv.
        """
        if not self.spec.statements:
            return 0.0
        ratio, shapes = (
            self.stated_over_modelled(values),
            np.array([statement.cv for statement in self.spec.statements]) ** -2,
        )
        return cast(Values, (shapes * (np.log(ratio) - ratio + 1)).sum(axis=-1, keepdims=True))


def _column(values: Values, rows: int) -> Floats:
    """Return one number for each row, with whatever is not a number ruled out."""
    return finite_or_ruled_out(np.ravel(values) + np.zeros(rows))


def _shifted(law: DistributionSpec, by: float) -> DistributionSpec:
    return law if law.at is None else replace(law, at=law.at - by)
