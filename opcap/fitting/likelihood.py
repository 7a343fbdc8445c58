"""The joint likelihood of a cell's counts and amounts under left truncation, for many parameter sets at once.

Each loss has the density f(x) / S(L) of its own threshold L, and each year's count has the frequency thinned by that
year's seen share and exposure. Shevchenko, "Implementing Loss Distribution Approach for Operational Risk", section 3.
A rounded or censored loss has the probability of its interval in place of f(x).

Searches and samplers work in coordinates `theta` on the real line, the severity's first. The rate's coordinate is the
log of the *seen* rate: that straightens the ridge along which the rate grows as the seen share shrinks, and under a
constant threshold it makes the two halves independent.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from opcap.arrays import Floats, Ints, Values
from opcap.distributions.frequency import Frequency
from opcap.distributions.severity import Sample, Severity
from opcap.errors import CalculationError
from opcap.fitting.history import History, joint_recording
from opcap.fitting.recipe import Recipe
from opcap.fitting.shapes import Named, Shape, shape_of
from opcap.fitting.spec import EMPIRICAL, SPLICE, CellSpec, Law
from opcap.notices import Notice

_CHUNK = 2**15  # losses times rows in one evaluation: what stays in cache
_REACH = 60.0  # how far a coordinate may run from its start
_LEAST_LOG_SEEN = -300.0


class Likelihood:
    def __init__(
        self,
        spec: CellSpec,
        history: History | None,
        borrowed: History | None = None,
        unit: float | None = None,
        shape: Shape | None = None,
    ) -> None:
        """`borrowed` losses count towards the severity alone. `unit` is the size of a typical loss."""
        self.spec, self.borrowed = spec, borrowed
        self.notices: list[Notice] = []
        if history is None and spec.counts is not None:
            history = History.of_years(np.empty(0), np.empty(0, dtype=int), 1, len(spec.counts), spec.threshold)
        self.history = history
        self.counts: Ints = np.array(spec.counts or ()) if spec.counts or history is None else history.counts
        known = [own for own in (history, borrowed) if own is not None]
        amounts = np.concatenate([np.empty(0), *(own.amounts for own in known)])
        self.thresholds = np.concatenate([np.empty(0), *(own.thresholds for own in known)])
        self.inexact = joint_recording(known)
        self.threshold = spec.threshold if history is None else history.threshold
        lowest = min([own.lowest_threshold for own in known] + [self.threshold])
        if not known and not lowest and spec.statements:
            lowest = min(statement.amount for statement in spec.statements)
        law = spec.severity
        if spec.truncation == "shifted":
            self.inexact = self.inexact and self.inexact.excess_over(self.thresholds)
            amounts, law, lowest = self._excesses(amounts), _shifted(law, self.threshold), 0.0
        self.truncated = spec.truncation in ("ground_up", "above_threshold")
        if not self.truncated:
            self.thresholds = np.zeros(len(amounts))
        self.shape = shape or shape_of(law, Sample(amounts, lowest), self.thresholds)
        self.sample = Sample(amounts, lowest if self.truncated else 0.0)
        self.recipe = Recipe(spec, self.shape, self.threshold)
        self.domains = self.shape.free | self.recipe.count_free
        self.names = tuple(self.domains)
        self.split = len(self.shape.free)  # the coordinates before this are the severity's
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
        starts = [value for name, value in self.shape.fixed.items() if name in ("minimum", "location")]
        start = max([*starts, self.threshold * (self.spec.truncation in ("above_threshold", "shifted"))])
        for statement in self.spec.statements:
            if statement.amount < start:
                raise CalculationError(
                    f"'{statement}' speaks of losses under {start:,.10g}, where this model has none. Lower the "
                    "threshold, or remove the statement."
                )

    def on(self, history: History | None, borrowed: History | None, counts: tuple[int, ...] | None) -> "Likelihood":
        """The same model and coordinates on other data: a history, or else bare counts."""
        return Likelihood(replace(self.spec, counts=counts), None if counts else history, borrowed, self.unit)

    def for_peer(self, history: History) -> "Likelihood":
        """The very same severity, implied parameters and all, on one of the histories that this one pools."""
        return Likelihood(self.spec, replace(history, threshold=self.threshold), None, self.unit, self.shape)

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
        """What starting values are taken from: the losses, or failing those, amounts like the workshop's."""
        if len(np.unique(self.sample.amounts[:50])) > 1 or len(self.sample) > 50 or not self.spec.statements:
            return self.sample
        stated = [statement.amount for statement in self.spec.statements]
        return Sample(np.geomspace(min(stated) * 1.01, max(*stated, 3 * min(stated)), 20), min(stated))

    # Coordinates

    @cached_property
    def _by_seen_rate(self) -> bool:
        return "rate" in self.domains and self.history is not None and self.truncated

    def values(self, theta: Floats, given: Named | None = None) -> dict[str, Values]:
        """Every parameter by name: numbers for one `theta`, columns for a matrix with one in each row.

        `given` has other values for parameters that are fixed.
        """
        values = self._severity_values(theta) | dict(given or {})
        if self._by_seen_rate and not self._sees_all_it_models:
            values["rate"] = values["rate"] / self._mean_seen(self._log_reach(self.shape.build(values)))
        return values

    @cached_property
    def _sees_all_it_models(self) -> bool:
        """Whether the seen rate is the model's rate, whatever the severity."""
        levels = self._levels[0]
        return len(levels) == 1 and (self.spec.truncation == "above_threshold" or levels[0] == 0)

    def severity(self, theta: Floats) -> Severity:
        """The law that the amounts are fitted to. `theta` needs only the severity's coordinates."""
        return self.shape.build(self._severity_values(theta))

    def _severity_values(self, theta: Floats) -> dict[str, Values]:
        values: dict[str, Values] = dict(self.recipe.fixed)
        for index, (name, domain) in zip(range(theta.shape[-1]), self.domains.items(), strict=False):
            value = domain.from_line(theta[index] if theta.ndim == 1 else theta[:, index : index + 1])
            values[name] = value * self.unit if domain.in_money else value
        return values

    def _evaluate(self, theta: Floats) -> tuple[dict[str, Values], Severity, Values]:
        values = self._severity_values(theta)
        severity = self.shape.build(values)
        log_reach = self._log_reach(severity)
        if self._by_seen_rate:
            values["rate"] = values["rate"] / self._mean_seen(log_reach)
        return values, severity, log_reach

    def coordinates(self, values: Named) -> Floats:
        """The inverse of `values`, for numbers or columns."""
        scaled = {name: values[name] / (self.unit if d.in_money else 1) for name, d in self.domains.items()}
        if self._by_seen_rate:
            log_reach = self._log_reach(self.shape.build({**self.recipe.fixed, **values}))
            scaled["rate"] = scaled["rate"] * self._mean_seen(log_reach)
        columns = np.broadcast_arrays(*(self.domains[name].to_line(value) for name, value in scaled.items()))
        return np.hstack(columns) if columns else np.empty(0)

    def box(self, start: Floats) -> tuple[Floats, Floats]:
        """The range of a search from `start`."""
        low, high = start - _REACH, start + _REACH
        for prefix, family in self.shape.families.items():
            for name, ends in family.SEARCH.items():
                if prefix + name in self.names:
                    index = self.names.index(prefix + name)
                    low[index], high[index] = self.domains[prefix + name].to_line(np.array(ends))
        return low, high

    # What was seen

    @cached_property
    def _levels(self) -> tuple[Floats, Ints, Ints, int]:
        """The distinct thresholds, and the index among them of each loss's, each span's and the coming year's."""
        spans = np.empty(0) if self.history is None else self.history.spans.threshold
        every = np.concatenate([self.thresholds, spans, [self.threshold]]) * self.truncated
        if every.min() == every.max():
            levels, index = every[:1], np.zeros(len(every), dtype=np.int64)
        else:
            levels, index = np.unique(every, return_inverse=True)
        return levels, index[: len(self.thresholds)], index[len(self.thresholds) : -1], int(index[-1])

    @cached_property
    def _losses_by_level(self) -> Floats:
        return np.bincount(self._levels[1], minlength=len(self._levels[0])).astype(float)

    @cached_property
    def _span_weights(self) -> Floats:
        """Each span's length times exposure, in the column of its year."""
        assert self.history is not None
        spans = self.history.spans
        return np.asarray(np.eye(len(self.counts))[self.history.span_year] * (spans.length * spans.exposure)[:, None])

    @cached_property
    def _rows_by_level(self) -> Floats:
        """How many losses of each year had each threshold."""
        assert self.history is not None
        levels = self._levels[0]
        places = (np.searchsorted(levels, own * self.truncated) for own in self.history.thresholds_by_year)
        return np.transpose([np.bincount(own, minlength=len(levels)) for own in places]).astype(float)

    @property
    def _by_row(self) -> bool:
        return self.history is not None and self.history.by_row and len(self.history) > 0

    def _log_reach(self, severity: Severity) -> Values:
        levels = self._levels[0]
        return severity.log_reach(levels) if levels[-1] > 0 else np.zeros(1)

    def _seen(self, log_reach: Values) -> Values:
        """For each year, the losses expected in the data for each loss a year of the model."""
        _, _, of_spans, current = self._levels
        if self.spec.truncation == "above_threshold":
            log_reach = log_reach - log_reach[..., current : current + 1]
        else:  # a share that underflows would make the rate infinite, and the fit could not go on to say so
            log_reach = log_reach - np.minimum(log_reach.max(axis=-1, keepdims=True) - _LEAST_LOG_SEEN, 0)
        if self._by_row:
            # The thresholds' shares of the business are unknown. Their estimates make this a harmonic mean.
            table = self._rows_by_level
            return self._span_weights.sum(axis=0) * table.sum(axis=0) / (np.exp(-log_reach) @ table)
        return np.exp(log_reach[..., of_spans]) @ self._span_weights

    def _mean_seen(self, log_reach: Values) -> Values:
        seen = self._seen(log_reach)
        return seen.sum(axis=-1, keepdims=seen.ndim > 1) / self._span_weights.sum()

    def seen(self, values: Named) -> Values:
        return self._seen(self._log_reach(self.shape.build(values)))

    def yearly_counts(self, values: Named) -> Frequency:
        """The law of each past year's recorded count."""
        return self._thinned(values, self.seen(values))

    def _thinned(self, values: Named, seen: Values) -> Frequency:
        assert self.history is not None
        return self.recipe.frequency(values).thinned(seen / self.history.lengths, self.history.lengths)

    @cached_property
    def separable(self) -> bool:
        """Whether the severity's coordinates and the frequency's can be estimated apart."""
        if self.spec.statements:
            return False
        if self.history is None or not self.split or not self.truncated or self._levels[0][-1] == 0:
            return True
        _, of_losses, of_spans, current = self._levels
        constant = np.all(of_spans == current) and np.all(of_losses[: len(self.history)] == current)
        free_level = self._by_seen_rate and not self.spec.frequency.zero_modified
        return bool(constant and (free_level or self.spec.truncation == "above_threshold"))

    def independent_halves(self, values: Named) -> bool:
        """The same for the posterior, where a belief about the ground-up rate ties it to the severity again."""
        if self.spec.statements:
            return False
        if self.history is None or not self.split or (self.separable and not self.spec.frequency.beliefs):
            return True
        # One coordinate at a time: moved together, they can cancel.
        rows = self.coordinates(values)[: self.split] + 0.01 * np.eye(self.split + 1, self.split)
        seen = np.atleast_2d(self._seen(self._log_reach(self.severity(rows))))
        return bool(np.allclose(seen, seen[-1], rtol=1e-13, atol=0))

    # The likelihood

    def severity_part(self, theta: Floats) -> Floats:
        """Of the amounts, given that each reached its threshold. `theta` needs only the severity's coordinates."""

        def part(rows: Floats) -> Values:
            severity = self.severity(rows)
            return self._of_amounts(severity, self._log_reach(severity))

        return self._in_chunks(part, theta)

    def count_part(self, theta: Floats) -> Floats:
        values, _, log_reach = self._evaluate(theta)
        return _column(self._of_counts(values, log_reach), len(theta))

    def total(self, theta: Floats, extra: Callable[[Named], Values] | None = None) -> Floats:
        """Of all that is known. `extra` is a further term in the parameters, such as a log-prior."""

        def part(rows: Floats) -> Values:
            values, severity, log_reach = self._evaluate(rows)
            data = self._of_amounts(severity, log_reach) + self._of_counts(values, log_reach)
            return data + self.of_statements(values) + (extra(values) if extra else 0.0)

        return self._in_chunks(part, theta)

    def _in_chunks(self, part: Callable[[Floats], Values], theta: Floats) -> Floats:
        size = max(1, int(_CHUNK / (1 + self.work)))
        if len(theta) <= size:
            return _column(part(theta), len(theta))
        chunks = (theta[start : start + size] for start in range(0, len(theta), size))
        return np.concatenate([_column(part(rows), len(rows)) for rows in chunks])

    @cached_property
    def work(self) -> float:
        """The cost of one evaluation, in losses of an ordinary family."""
        return len(self.sample) * max((min(family.COST, 1) for family in self.shape.families.values()), default=1)

    def _of_amounts(self, severity: Severity, log_reach: Values) -> Values:
        if not len(self.sample):
            return 0.0
        unseen = np.where(self._losses_by_level > 0, log_reach, 0) @ self._losses_by_level
        if self.inexact is None or self.inexact.is_exact.all():
            return severity.log_likelihood(self.sample) - unseen[..., None]
        of_exact = severity.log_likelihood(self._exact_sample) if len(self._exact_sample) else 0.0
        return of_exact + self.inexact.log_likelihood(severity) - unseen[..., None]

    @cached_property
    def _exact_sample(self) -> Sample:
        assert self.inexact is not None
        return Sample(self.sample.amounts[self.inexact.is_exact], self.sample.threshold)

    def exact_amounts(self, severity: Severity, rng: np.random.Generator) -> Floats:
        """The sample, with each rounded or censored loss drawn from `severity` within its interval."""
        if self.inexact is None:
            return self.sample.amounts
        return np.where(self.inexact.is_exact, self.sample.amounts, self.inexact.impute(severity, rng))

    def _of_counts(self, values: Named, log_reach: Values) -> Values:
        if self.history is None:
            return 0.0
        total = self._thinned(values, self._seen(log_reach)).logpmf(self.counts).sum(axis=-1, keepdims=True)
        if len(self._span_weights) > len(self.counts) and not self._by_row:
            # A threshold changed within a year, so the side of the change on which each loss fell says something too.
            spans = np.exp(log_reach[..., self._levels[2]]) * self._span_weights.sum(axis=1)
            shares = spans / (spans @ (self._span_weights > 0))[..., self.history.span_year]
            total = total + np.log(shares[..., self.history.span]).sum(axis=-1, keepdims=True)
        return total

    def stated_over_modelled(self, values: Named) -> Values:
        """For each statement, how many times more often the workshop expects its loss than the model does."""
        frequency, severity = self.recipe.laws(values)
        amounts, years = np.array([(own.amount, own.years) for own in self.spec.statements]).T
        return np.exp(-severity.log_reach(amounts)) / (frequency.mean * years)

    def of_statements(self, values: Named) -> Values:
        """Each stated frequency is an opinion: gamma-distributed around the model's, with the statement's cv."""
        if not self.spec.statements:
            return 0.0
        ratio, shapes = self.stated_over_modelled(values), np.array([own.cv for own in self.spec.statements]) ** -2
        return (shapes * (np.log(ratio) - ratio + 1)).sum(axis=-1, keepdims=True)


def _column(values: Values, rows: int) -> Floats:
    """One number for each row, with whatever is not a number ruled out."""
    flat = np.ravel(values) + np.zeros(rows)
    return np.where(flat < np.inf, flat, -np.inf)


def _shifted(law: Law, by: float) -> Law:
    return law if law.at is None else replace(law, at=law.at - by)
