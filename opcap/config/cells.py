"""Settings of a risk cell, and the check that whatever it leaves to be fitted has something to be fitted to."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from opcap.config.base import Fault, Key, Keyword, Names, Positive, Probability, Section, Share, raise_faults
from opcap.config.laws import Frequency, FrequencySettings, Severity, SeveritySettings
from opcap.config.loss_file import ByYear, Gaps, Threshold
from opcap.distributions.families import SEVERITIES
from opcap.distributions.frequency import FREQUENCIES
from opcap.distributions.maximum import MaximumLoss
from opcap.fitting.models.spec import AUTO, EMPIRICAL, ENSEMBLE, MIXTURE, SPLICE, CellSpec, DistributionSpec, Statement
from opcap.fitting.record.truncation import Truncation

TruncationName = Keyword[Literal["ground_up", "above_threshold", "shifted", "naive"]]
Estimator = Keyword[Literal["likelihood", "moments", "quantiles", "anderson_darling"]]

_UNITS = {"": 1, "k": 1e3, "thousand": 1e3, "m": 1e6, "mn": 1e6, "million": 1e6, "bn": 1e9, "billion": 1e9}
_SENTENCE = re.compile(
    rf"(\d{{1,3}}(?:,\d{{3}}){{2,}}|[\d_]+(?:\.\d+)?(?:e\d+)?) ?({'|'.join(_UNITS)}) "
    r"once (?:in|every) (\d+(?:\.\d+)?)(?: years?)?"
)


def _from_sentence(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    found = _SENTENCE.fullmatch(" ".join(value.lower().split()))
    if not found:
        raise ValueError(f"'{value}' is not understood. Write it like '5 million once in 10 years', one to an item")
    return {"amount": float(found[1].replace(",", "")) * _UNITS[found[2]], "once_in": float(found[3])}


class StatementSettings(Section):
    """A workshop's view of how often a single loss of some size comes."""

    amount: Positive
    """A loss of this much or more..."""
    once_in: Positive
    """...comes once in this many years, on average."""
    cv: Annotated[Positive, Field(le=3)] = 0.5
    """How unsure that frequency is, as a share of itself."""


Weights = Annotated[dict[Literal["internal", "external", "scenarios"], Share], Tag("<weights>")]
_WEIGHTS_OR_WORD = Discriminator(lambda value: "<weights>" if isinstance(value, Mapping) else "<word>")
RateWeights = Annotated[Weights | Annotated[Keyword[Literal["minimum_variance"]], Tag("<word>")], _WEIGHTS_OR_WORD]
SeverityWeights = Annotated[
    Weights | Annotated[Keyword[Literal["minimum_variance", "pooled"]], Tag("<word>")], _WEIGHTS_OR_WORD
]


class Combine(Section):
    """The ad-hoc ways to join sources: each is fitted apart, and the results are weighted."""

    rate: RateWeights | None = None
    """Weights for `internal`, `external` and `scenarios`, or `minimum_variance`."""
    severity: SeverityWeights | None = None
    """The same, giving a mixture; or `pooled`, to fit one severity to the internal and external losses together."""

    @model_validator(mode="after")
    def _add_up(self) -> Self:
        raise_faults(
            ((key,), "the weights must add up to 1")
            for key, weights in self
            if isinstance(weights, dict) and abs(sum(weights.values()) - 1) > 1e-6
        )
        return self

    def sources(self) -> set[str]:
        named = {source for _, weights in self if isinstance(weights, dict) for source in weights}
        return named | ({"external"} if self.severity == "pooled" else set())


class MaximumSettings(Section):
    amount: Positive
    """The most that one loss can be."""
    kind: Keyword[Literal["cap", "truncate"]] = "cap"
    """Whether a larger loss counts as that amount, or never happens."""


class AboveSettings(Section):
    above: Positive
    """The cell's own model holds up to this amount, and the scenarios beyond it."""


Join = Annotated[
    Annotated[Keyword[Literal["floor", "add"]], Tag("<word>")] | Annotated[AboveSettings, Tag("<above>")],
    Discriminator(lambda value: "<above>" if isinstance(value, Mapping | AboveSettings) else "<word>"),
]


def _from_amount(value: Any) -> Any:
    return value if isinstance(value, Mapping | MaximumSettings) else {"amount": value}


class Defaults(Section):
    """What a cell has unless it says otherwise."""

    frequency: Frequency = FrequencySettings(family="poisson")
    """A family's name, or a mapping with its parameters."""
    severity: Severity = SeveritySettings(family="auto")
    """A family's name, or a mapping with its parameters."""
    truncation: TruncationName = "ground_up"
    """Whether the model covers all losses, or only those above the threshold; or one of two biased older ways."""
    estimator: Estimator = "likelihood"
    """How the severity is estimated."""


class CellSettings(Section):
    """One risk cell."""

    match: (
        Annotated[
            Annotated[Annotated[dict[str, Names], Field(min_length=1)], Tag("<columns>")]
            | Annotated[Keyword[Literal["rest"]], Tag("<word>")],
            Discriminator(lambda value: "<columns>" if isinstance(value, Mapping) else "<word>"),
        ]
        | None
    ) = None
    """The rows that are the cell's: values by column, or `rest`. Without it the cell has no rows."""
    threshold: Threshold | None = None
    """In place of the file's."""
    exposure: ByYear | None = None
    """In place of the file's."""
    gaps: Gaps | None = None
    """In place of the file's."""
    frequency: Frequency | None = None
    """In place of the default."""
    severity: Severity | None = None
    """In place of the default."""
    truncation: TruncationName | None = None
    """In place of the default."""
    estimator: Estimator | None = None
    """In place of the default."""
    quantiles: tuple[Probability, ...] | None = None
    """The levels that `estimator: quantiles` matches."""
    multiplier: Annotated[Positive, Field(ge=0.01, le=100)] = 1.0
    """On every loss of the coming year, for business environment and control factors."""
    maximum_loss: (
        Annotated[MaximumSettings, BeforeValidator(_from_amount, json_schema_input_type=float | MaximumSettings)] | None
    ) = None
    """A ceiling on one loss of the coming year, after the multiplier."""
    scenarios: tuple[
        Annotated[StatementSettings, BeforeValidator(_from_sentence, json_schema_input_type=str | StatementSettings)],
        ...,
    ] = ()
    """Statements such as "5 million once in 10 years"."""
    hierarchical: bool | None = None
    """False keeps the cell out of `fitting.hierarchical`: it then neither borrows nor lends."""
    join: Join | None = None
    """How the register's rows join it: `floor`, which is the default, `add`, or {above: AMOUNT}."""
    combine: Combine | None = None
    """Join sources by weights rather than by Bayes' rule."""
    business_line: str | None = None
    """For roll-ups and stresses, where `match` does not tell."""
    event_type: str | None = None
    """For roll-ups and stresses, where `match` does not tell."""

    @model_validator(mode="after")
    def _scenarios_agree(self) -> Self:
        ordered = sorted(self.statements, key=lambda statement: statement.amount)
        raise_faults(
            (("scenarios",), f"'{small}' and '{large}' cannot both hold: a larger loss must be rarer. Correct one")
            for small, large in itertools.pairwise(ordered)
            if large.years <= small.years or large.amount == small.amount
        )
        return self

    @property
    def statements(self) -> tuple[Statement, ...]:
        return tuple(Statement(scenario.amount, scenario.once_in, scenario.cv) for scenario in self.scenarios)

    @property
    def maximum(self) -> MaximumLoss | None:
        return MaximumLoss(self.maximum_loss.amount, self.maximum_loss.kind) if self.maximum_loss else None

    def spec(self, defaults: Defaults) -> CellSpec:
        frequency, severity = self.frequency or defaults.frequency, (self.severity or defaults.severity).law
        return CellSpec(
            frequency.law,
            severity,
            Truncation.ABOVE_THRESHOLD
            if severity.family == ENSEMBLE
            else Truncation(self.truncation or defaults.truncation),
            self.threshold if isinstance(self.threshold, float) else 0.0,
            frequency.counts,
            self.statements,
            self.estimator or defaults.estimator,
            self.quantiles,
            _named(self.combine.rate) if self.combine else None,
            _named(self.combine.severity) if self.combine else None,
        )

    def faults(self, defaults: Defaults, has_external: bool, profiled: Iterable[str] = ()) -> Iterator[Fault]:
        """Yield each fault of the cell's settings, with its key. `profiled` are the parameters that a profile gives."""
        spec = self.spec(defaults)
        sources = self.combine.sources() if self.combine else set()
        borrowed = [name for name, belief in spec.beliefs.items() if belief.pool == "external"]
        if (borrowed or "external" in sources) and not has_external:
            yield (), "this cell draws on other banks' losses, but the config has no `external` section. Add one"
        if "scenarios" in sources and len(self.scenarios) < 2:
            yield ("combine",), "scenarios as a source of their own need two or more statements under `scenarios`"
        elif (
            self.scenarios
            and any(isinstance(weights, Mapping) for weights in (spec.rate_weights, spec.severity_weights))
            and "scenarios" not in sources
            and "minimum_variance" not in (spec.rate_weights, spec.severity_weights)
        ):
            yield ("scenarios",), "`combine` gives the scenarios no weight. Give them one, or remove them"
        if (self.severity or defaults.severity).probability:
            yield (
                ("severity", "probability"),
                "this belongs to a part of a `sum`. For the whole loss, lower the frequency",
            )
        if self.maximum and any(statement.amount > self.maximum.amount for statement in self.statements):
            yield ("maximum_loss",), "a scenario speaks of a larger loss than this. Correct one of them"
        if spec.severity.family == ENSEMBLE:
            yield from self._ensemble_faults(defaults)
        if spec.estimator != "likelihood" and (spec.beliefs or spec.statements):
            yield (
                ("estimator",),
                "beliefs and scenarios are combined through the likelihood. Use `estimator: likelihood`",
            )
        if self.quantiles and spec.estimator != "quantiles":
            yield ("quantiles",), "these levels are for `estimator: quantiles`. Add that, or remove them"
        elif self.quantiles and len(set(self.quantiles)) < len(_open(spec.severity, (), 1.0)):
            yield ("quantiles",), "give at least as many levels as the severity has parameters to fit"
        if self.match is not None and spec.counts:
            yield ("frequency", "counts"), "a cell with rows takes its counts from them. Remove `counts` or `match`"
        if self.match is None:
            yield from self._without_rows(
                spec.with_fixed(dict.fromkeys(profiled, 1.0)), bool(borrowed or sources or self.combine)
            )

    def _ensemble_faults(self, defaults: Defaults) -> Iterator[Fault]:
        truncation = self.truncation or (defaults.truncation if "truncation" in defaults.model_fields_set else None)
        if truncation not in (None, Truncation.ABOVE_THRESHOLD):
            yield (
                ("truncation",),
                f"an ensemble describes the losses at or above the threshold, and cannot be `{truncation}`. Write "
                "`truncation: above_threshold`, or name a family",
            )
        if (self.estimator or defaults.estimator) != "likelihood":
            yield ("estimator",), "an ensemble weights its members by their likelihood. Use `estimator: likelihood`"

    def _without_rows(self, spec: CellSpec, needs_match: bool) -> Iterator[Fault]:
        if needs_match or self.exposure or self.gaps or isinstance(self.threshold, dict):
            needing = "external data, `combine`, `exposure`, `gaps` and a moving threshold"
            yield (), f"{needing} need a cell with rows. Add `match`"
        if any(law.family == EMPIRICAL or law.needs_point for law in spec.severity.walk()):
            yield (
                ("severity",),
                "an empirical law or a splice point needs losses. Add `match`, or give `at` and families",
            )
            return
        left = _open(spec.severity, ("severity",), spec.threshold or (1.0 if spec.statements else 0.0))
        left += [] if spec.counts else _open(spec.frequency, ("frequency",), 0.0)
        if not spec.statements:
            cure = (
                "the cell has no rows to fit it to. Give it a value or a prior, or give the cell `scenarios` or a "
                "`match`, such as `match: rest` for all the losses that no other cell takes"
            )
            yield from (
                (key, f"{'its family' if name == AUTO else name} is left open, but {cure}") for key, name in left
            )
        elif max(len(left), 2 * (spec.severity.family in (AUTO, ENSEMBLE))) > len(spec.statements):
            names = ", ".join("the severity" if name == AUTO else name for _, name in left)
            yield (
                ("scenarios",),
                f"{len(spec.statements)} statements cannot settle {names}. Add statements, fix a parameter, or give "
                "a prior",
            )


def _named(weights: Mapping[Any, float] | str | None) -> Mapping[str, float] | str | None:
    """Return the weights without the sources that have none, so that those are not fitted at all."""
    return {source: weight for source, weight in weights.items() if weight} if isinstance(weights, Mapping) else weights


def _open(law: DistributionSpec, key: Key, threshold: float, as_tail: bool = False) -> list[tuple[Key, str]]:
    """Return the parameters that only data can settle, each with the key of its law."""
    names: list[str] = []
    inner: list[tuple[Key, str]] = []
    if law.family in SEVERITIES:
        family = SEVERITIES[law.family]
        implied = [
            name for name, value in family.implied(threshold, as_tail).items() if family.DOMAINS[name].holds(value)
        ]
        names = [name for name in family.DOMAINS if name not in implied]
    elif law.family in FREQUENCIES:
        names = [*FREQUENCIES[law.family].DOMAINS, *(["zero"] if law.zero_modified else [])]
    elif law.family == SPLICE:
        names = ["tail_probability"]
        inner = _open(law.parts[0], (*key, "body"), threshold) + _open(law.parts[1], (*key, "tail"), law.at or 1, True)
    elif law.family == MIXTURE:
        names = [] if law.weights else ["weights"] * (len(law.parts) - 1)
        inner = [
            fault
            for i, part in enumerate(law.parts)
            for fault in _open(part, (*key, "components", i), threshold, as_tail)
        ]
    elif law.family in (AUTO, ENSEMBLE):
        names = ["rate"] if key == ("frequency",) else [AUTO]
    informed = {name for name, belief in law.beliefs.items() if belief.prior or belief.pool or belief.opinions}
    return [(key, name) for name in names if name not in law.fixed and name not in informed] + inner
