"""What is asked of a cell's fit. One rule holds for every parameter: it is fixed, believed, or else fitted."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from opcap.distributions.frequency import FREQUENCIES, Poisson
from opcap.fitting.bayes.beliefs import Belief
from opcap.fitting.ensemble.members import EnsembleSpec
from opcap.fitting.ensemble.posterior import Ensemble
from opcap.fitting.record.truncation import Truncation

AUTO, EMPIRICAL, ENSEMBLE, SPLICE, MIXTURE, SUM = "auto", "empirical", "ensemble", "splice", "mixture", "sum"
_COUNT_PARAMETERS = {"zero", *(name for law in FREQUENCIES.values() if law.CAN_BE_FITTED for name in law.DOMAINS)}


@dataclass(frozen=True)
class DistributionSpec:
    """A frequency or a severity, as the config describes it."""

    family: str
    fixed: Mapping[str, float] = field(default_factory=dict)
    beliefs: Mapping[str, Belief] = field(default_factory=dict)
    parts: tuple[
        "DistributionSpec", ...
    ] = ()  # a splice's body and tail, a mixture's or a sum's, or those that `auto` tries
    at: float | None = None  # a splice's point; None to choose it
    weights: tuple[float, ...] | None = None  # a mixture's, or None to fit them; or the chance of each part of a sum
    zero_modified: bool = False
    ensemble: EnsembleSpec | None = None  # an ensemble's members and priors
    fitted: Ensemble | None = None  # and its posterior, once the losses have been seen

    @property
    def label(self) -> str:
        if self.family in (SPLICE, MIXTURE, SUM):
            return f"{self.family} of {' and '.join(part.label for part in self.parts)}"
        return f"zero-modified {self.family}" if self.zero_modified else self.family

    @property
    def prefixes(self) -> tuple[str, ...]:
        """The prefix of the names of each part's parameters."""
        if self.family == SPLICE:
            return "body.", "tail."
        kind = "parts" if self.family == SUM else "components"
        return tuple(f"{kind}.{index}." for index in range(1, len(self.parts) + 1))

    @property
    def needs_point(self) -> bool:
        return self.family == SPLICE and self.at is None

    def walk(self) -> Iterator["DistributionSpec"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    def all_beliefs(self) -> dict[str, Belief]:
        beliefs = dict(self.beliefs)
        for prefix, part in zip(self.prefixes, self.parts, strict=True):
            beliefs |= {prefix + name: belief for name, belief in part.all_beliefs().items()}
        return beliefs

    def with_fixed(self, values: Mapping[str, float]) -> "DistributionSpec":
        """Return the spec with the parameters in `values`, by their full names, fixed there."""
        parts = tuple(
            part.with_fixed(
                {name.removeprefix(prefix): value for name, value in values.items() if name.startswith(prefix)}
            )
            for prefix, part in zip(self.prefixes, self.parts, strict=True)
        )
        direct = {name: value for name, value in values.items() if "." not in name}
        odds = [value for name, value in values.items() if name.startswith("odds.")]
        beliefs = {name: belief for name, belief in self.beliefs.items() if name not in direct}
        weights = (1.0, *odds) if odds else self.weights
        return replace(self, fixed={**self.fixed, **direct}, beliefs=beliefs, parts=parts, weights=weights)

    def with_beliefs(self, beliefs: Mapping[str, Belief], prefix: str = "") -> "DistributionSpec":
        """Return the spec with each belief replaced by that of its full name in `beliefs`, or else dropped."""
        direct = {name: beliefs[prefix + name] for name in self.beliefs if prefix + name in beliefs}
        parts = (
            part.with_beliefs(beliefs, prefix + inner) for inner, part in zip(self.prefixes, self.parts, strict=True)
        )
        return replace(self, beliefs=direct, parts=tuple(parts))


@dataclass(frozen=True)
class Statement:
    """A workshop's view: a loss of `amount` or more comes once in `years`."""

    amount: float
    years: float
    cv: float = 0.5

    def __str__(self) -> str:
        return f"{self.amount:,.10g} once in {self.years:g} years"


@dataclass(frozen=True)
class CellSpec:
    frequency: DistributionSpec
    severity: DistributionSpec
    truncation: Truncation = Truncation.GROUND_UP
    threshold: float = 0.0  # for a cell with no history
    counts: tuple[int, ...] | None = None  # likewise
    statements: tuple[Statement, ...] = ()
    estimator: str = "likelihood"
    quantiles: tuple[float, ...] | None = None  # the levels that the quantile estimator matches
    rate_weights: Mapping[str, float] | str | None = None  # by source, or "minimum_variance"
    severity_weights: Mapping[str, float] | str | None = None  # the same, or "pooled"

    @property
    def beliefs(self) -> dict[str, Belief]:
        return self.frequency.all_beliefs() | self.severity.all_beliefs()

    def with_fixed(self, values: Mapping[str, float]) -> "CellSpec":
        of_counts = {name: value for name, value in values.items() if name in _COUNT_PARAMETERS}
        of_amounts = {name: value for name, value in values.items() if name not in _COUNT_PARAMETERS}
        return replace(
            self, frequency=self.frequency.with_fixed(of_counts), severity=self.severity.with_fixed(of_amounts)
        )

    @property
    def chooses_truncation(self) -> bool:
        """Whether its treatment of the threshold is a choice. An ensemble models only the losses from there up."""
        return self.severity.family != ENSEMBLE

    def with_priors_moved(self, scores: float) -> "CellSpec | None":
        """Return the spec with its ensemble's shape priors moved `scores` heavier, or None if it is no ensemble."""
        if not self.severity.ensemble:
            return None
        ensemble = replace(self.severity.ensemble, prior_shift=scores)
        return replace(self, severity=replace(self.severity, ensemble=ensemble))

    def as_poisson(self) -> "CellSpec":
        return replace(self, frequency=replace(self.frequency, family=Poisson.NAME))

    def on_data_alone(self) -> "CellSpec":
        return replace(self.with_beliefs({}), statements=())

    def with_beliefs(self, beliefs: Mapping[str, Belief]) -> "CellSpec":
        return replace(
            self, frequency=self.frequency.with_beliefs(beliefs), severity=self.severity.with_beliefs(beliefs)
        )
