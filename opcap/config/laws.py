"""Settings of a frequency and of a severity. The families and their parameters come from the core's tables."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Discriminator, Field, Tag, model_validator

from opcap.config.base import (
    Amount,
    Count,
    Fault,
    Keyword,
    Number,
    Positive,
    Probability,
    Section,
    Share,
    fold,
    listed,
    raise_faults,
    suggest,
    with_family,
)
from opcap.config.beliefs import FIT, BeliefSettings
from opcap.distributions.domains import POSITIVE, SHARE, Domain, Parametric
from opcap.distributions.families import SEVERITIES
from opcap.distributions.frequency import FREQUENCIES
from opcap.distributions.sum_of_parts import MOST_PARTS
from opcap.execution import limits
from opcap.fitting.bayes.beliefs import Belief
from opcap.fitting.ensemble.members import DEFAULT_WEIGHTS, MEMBER_NAMES, SHAPE_PRIORS, EnsembleSpec, shape_parameter
from opcap.fitting.models.quantile_match import match_quantiles, open_parameters
from opcap.fitting.models.spec import AUTO, EMPIRICAL, ENSEMBLE, MIXTURE, SPLICE, SUM, DistributionSpec

_SPELLINGS = {name.replace("_", ""): name for name in (*SEVERITIES, *FREQUENCIES)}
_STRUCTURE = {
    SPLICE: ("at", "body", "tail"),
    MIXTURE: ("components", "weights"),
    SUM: ("parts",),
    AUTO: ("candidates",),
    ENSEMBLE: ("members",),
}


def _kind(value: Any) -> str:
    return (
        "<belief>" if isinstance(value, Mapping | BeliefSettings) else "<fit>" if value in (FIT, None) else "<number>"
    )


Parameter = Annotated[
    Annotated[Number, Tag("<number>")]
    | Annotated[BeliefSettings, Tag("<belief>")]
    | Annotated[Literal["fit"] | None, Tag("<fit>")],
    Discriminator(_kind),
]


def _family(value: Any) -> Any:
    return _SPELLINGS.get(fold(value).replace("_", ""), fold(value)) if isinstance(value, str) else value


def _weighted(members: Any) -> Any:
    """Return an ensemble's members as a mapping to their weights, which are equal if the members are only listed."""
    if all(isinstance(name, str) for name in listed(members)):
        members = dict.fromkeys(listed(members), 1.0)
    return {fold(name): weight for name, weight in members.items()} if isinstance(members, Mapping) else members


class _LawSettings(Section):
    FAMILIES: ClassVar[Mapping[str, type[Parametric]]]
    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Parameter] = Field(init=False)

    family: Annotated[str, BeforeValidator(_family)]
    """The name of the family. Any other key is one of its parameters: a number, a belief, or left out to be fitted."""

    def _domains(self) -> Mapping[str, Domain]:
        raise NotImplementedError

    def _parameters(self, faults: list[Fault]) -> dict[str, Any]:
        domains, fixed, beliefs = self._domains(), {}, {}
        for name, value in self.__pydantic_extra__.items():
            if name not in domains:
                known = [*domains, *_STRUCTURE.get(self.family, ())]
                faults.append(((name,), f"the family {self.family} has no '{name}'. {suggest(name, known)}"))
            elif isinstance(value, BeliefSettings):
                try:
                    beliefs[name] = value.to_belief(name, domains[name])
                except ValueError as error:
                    faults.append(((name,), str(error)))
            elif isinstance(value, float):
                fixed[name] = value
                most = limits.RATE if name in ("rate", "trials") else limits.AMOUNT
                if not domains[name].holds(value):
                    faults.append(((name,), f"{name} must be {domains[name].wording}, not {value:g}"))
                elif abs(value) > most:
                    faults.append(((name,), f"{name} is over the limit of {most:g}. Check for a slip"))
        family = self.FAMILIES.get(self.family)
        if family and (conflict := family.conflict(fixed)):
            faults.append(((), conflict))
        return {"fixed": fixed, "beliefs": beliefs}

    def _build(self, faults: list[Fault]) -> DistributionSpec:
        raise NotImplementedError

    @cached_property
    def law(self) -> DistributionSpec:
        faults: list[Fault] = []
        law = self._build(faults)
        raise_faults(faults)
        return law

    @model_validator(mode="after")
    def _makes_a_law(self) -> Self:
        _ = self.law
        return self

    def _known(self, families: list[str], kind: str) -> None:
        if self.family not in families:
            raise_faults([(("family",), f"'{self.family}' is no {kind}. {suggest(self.family, families)}")])

    def _misplaced(self) -> Iterator[Fault]:
        for family, keys in _STRUCTURE.items():
            for key in keys:
                if family != self.family and key in self.model_fields_set and key in type(self).model_fields:
                    yield (key,), f"`{key}` belongs to the family {family}, not to {self.family}"


class FrequencySettings(_LawSettings):
    """The number of losses in a year: poisson, negative_binomial, binomial, pert or auto."""

    FAMILIES = FREQUENCIES
    counts: (
        Annotated[tuple[Annotated[Count, Field(le=limits.RATE)], ...], Field(min_length=1, max_length=1000)] | None
    ) = None
    """Yearly counts, for a cell with no rows."""
    candidates: "Annotated[tuple[Frequency, ...], Field(min_length=1)] | None" = None
    """What `auto` chooses from."""

    def _domains(self) -> Mapping[str, Domain]:
        return {**FREQUENCIES[self.family].DOMAINS, "zero": SHARE} if self.family in FREQUENCIES else {}

    def _build(self, faults: list[Fault]) -> DistributionSpec:
        self._known([*FREQUENCIES, AUTO], "frequency")
        faults += [*self._misplaced(), *_plain_candidates(self.candidates)]
        parts = tuple(candidate.law for candidate in self.candidates or ())
        law = DistributionSpec(
            self.family, parts=parts, zero_modified="zero" in self.__pydantic_extra__, **self._parameters(faults)
        )
        if (family := FREQUENCIES.get(self.family)) and not family.CAN_BE_FITTED:
            law = replace(law, fixed={**family.DEFAULTS, **law.fixed})
            if missing := [name for name in family.DOMAINS if name not in law.fixed]:
                faults.append(
                    ((), f"a {self.family} frequency cannot be fitted. Give a number for {', '.join(missing)}")
                )
        if law.zero_modified and 0 in (law.fixed.get("rate"), law.fixed.get("probability")):
            faults.append((("zero",), "a frequency that is always 0 cannot be zero-modified. Remove `zero`"))
        return law


class SeveritySettings(_LawSettings):
    """The size of one loss."""

    FAMILIES = SEVERITIES
    at: Annotated[
        Annotated[Positive, Tag("<number>")] | Annotated[Keyword[Literal["auto"]], Tag("<word>")],
        Discriminator(lambda value: "<word>" if fold(value) == AUTO else "<number>"),
    ] = "auto"
    """A splice's point. The tail is strictly above it."""
    body: "Severity | None" = None
    """A splice's law up to the point. Default: lognormal."""
    tail: "Severity | None" = None
    """A splice's law above the point. Default: gpd."""
    components: "tuple[Severity, ...] | None" = None
    """A mixture's laws."""
    weights: tuple[Share, ...] | None = None
    """A mixture's weights. Default: fitted."""
    parts: "Annotated[tuple[Severity, ...], Field(min_length=1, max_length=MOST_PARTS)] | None" = None
    """The independent parts of one loss, for a `sum`."""
    probability: Annotated[Share, Field(gt=0)] | None = None
    """The share of events in which this part of a `sum` comes. Default: all."""
    quantiles: Annotated[dict[Probability, Positive], Field(min_length=1)] | None = None
    """From a share of the events to the amount that they stay under: one for each parameter that is left out."""
    candidates: "Annotated[tuple[Severity, ...], Field(min_length=1)] | None" = None
    """What `auto` chooses from."""
    members: (
        Annotated[dict[str, Amount], BeforeValidator(_weighted, json_schema_input_type=list[str] | dict[str, float])]
        | None
    ) = None
    """An ensemble's tail shapes: a list, or a mapping to their prior weights."""

    def _domains(self) -> Mapping[str, Domain]:
        if self.family == ENSEMBLE:
            return dict.fromkeys(SHAPE_PRIORS, POSITIVE)
        if self.family == SPLICE:
            return {"tail_probability": SHARE}
        return SEVERITIES[self.family].DOMAINS if self.family in SEVERITIES else {}

    def _build(self, faults: list[Fault]) -> DistributionSpec:
        self._known([*SEVERITIES, EMPIRICAL, SPLICE, MIXTURE, SUM, AUTO, ENSEMBLE], "severity")
        faults += [*self._misplaced(), *_plain_candidates(self.candidates)]
        inner = [self.body, self.tail, *(self.components or ()), *(self.candidates or ())]
        if any(part and part.quantiles for part in (self.body, self.tail)):
            faults.append(((), "a splice cuts its parts, which would move their `quantiles`. Give their parameters"))
        if any(part and (part.probability or part.family == SUM) for part in inner):
            faults.append(((), f"a sum, or a `probability`, cannot stand inside {self.family}"))
        if self.quantiles:
            return self._by_quantiles(faults)
        if self.family == SUM:
            return self._sum(faults)
        if self.family == ENSEMBLE:
            return DistributionSpec(ENSEMBLE, ensemble=self._ensemble(faults))
        parts = tuple(part.law for part in self.components or self.candidates or ())
        if self.family == SPLICE:
            parts = (
                self.body.law if self.body else DistributionSpec("lognormal"),
                self.tail.law if self.tail else DistributionSpec("gpd"),
            )
        if self.family == MIXTURE and len(parts) < 2:
            faults.append((("components",), "a mixture needs two or more `components`"))
        elif self.weights and (len(self.weights) != len(parts) or abs(sum(self.weights) - 1) > 1e-3):
            faults.append((("weights",), f"give one weight for each of the {len(parts)} components, adding up to 1"))
        if self.family != AUTO and any(part.family == AUTO or part.needs_point for part in parts):
            faults.append(((), f"the parts of a {self.family} cannot be `auto`. Name their families and points"))
        if any(part.family == ENSEMBLE for part in parts):
            faults.append(((), f"an ensemble has a body and a tail of its own, and cannot be part of {self.family}"))
        if self.family == MIXTURE and any(part.family == EMPIRICAL for part in parts):
            faults.append((("components",), "an empirical law has no density to mix. Use it as the body of a splice"))
        at = None if self.at == AUTO else float(self.at)
        return DistributionSpec(self.family, parts=parts, at=at, weights=self.weights, **self._parameters(faults))

    def _by_quantiles(self, faults: list[Fault]) -> DistributionSpec:
        assert self.quantiles
        law = DistributionSpec(self.family, **self._parameters(faults))
        if self.family not in SEVERITIES:
            faults.append((("quantiles",), f"these settle the parameters of one family, and {self.family} is none"))
        elif law.beliefs:
            faults.append(
                (("quantiles",), "these fix every open parameter, so none can have a belief. Keep one of the two")
            )
        if faults:
            return law
        try:
            return law.with_fixed(match_quantiles(SEVERITIES[self.family], law.fixed, self.quantiles))
        except ValueError as error:
            faults.append((("quantiles",), str(error)))
            return law

    def _sum(self, faults: list[Fault]) -> DistributionSpec:
        self._parameters(faults)  # it has none, so any is a fault
        if not self.parts:
            faults.append(((), "a sum needs its `parts`"))
        for index, part in enumerate(self.parts or ()):
            if part.family not in SEVERITIES:
                faults.append((("parts", index), f"a part is one family, and {part.family} is none"))
            elif missing := open_parameters(SEVERITIES[part.family], part.law.fixed):
                faults.append((("parts", index), f"a part cannot be fitted. Give {', '.join(missing)}, or `quantiles`"))
        parts = self.parts or ()
        chances = tuple(part.probability or 1.0 for part in parts)
        return DistributionSpec(SUM, parts=tuple(part.law for part in parts), weights=chances)

    def _ensemble(self, faults: list[Fault]) -> EnsembleSpec:
        weights = DEFAULT_WEIGHTS if self.members is None else self.members
        for name in weights.keys() - set(MEMBER_NAMES):
            faults.append((("members",), f"'{name}' is no member. {suggest(name, MEMBER_NAMES)}"))
        if not sum(weights.values()):
            faults.append((("members",), "give at least one member, with a weight above 0"))
        used = {shape_parameter(name) for name in MEMBER_NAMES if weights.get(name)}
        parameters = self._parameters(faults)
        priors = parameters["fixed"] | parameters["beliefs"]
        for name, belief in priors.items():
            if name not in used:
                faults.append(((name,), f"none of the members has a {name}. Add one that has, or remove this"))
            elif isinstance(belief, Belief) and (belief.pool or belief.opinions or belief.min_cv):
                cure = "For experts, use `scenarios`; for other banks, `combine: {severity: pooled}`"
                faults.append(((name,), f"an ensemble takes a number, a stated `prior` or `bounds` here. {cure}"))
            elif isinstance(belief, Belief) and belief.prior is None:
                priors[name] = replace(SHAPE_PRIORS[name], bounds=belief.bounds)
        return EnsembleSpec(weights, priors)


def _plain_candidates(candidates: tuple[_LawSettings, ...] | None) -> Iterator[Fault]:
    for index, candidate in enumerate(candidates or ()):
        if candidate.law.family in (AUTO, EMPIRICAL) or candidate.law.all_beliefs():
            yield (
                ("candidates", index),
                "a candidate is compared by its likelihood, so it must be a parametric family with no beliefs",
            )


Frequency = Annotated[FrequencySettings, BeforeValidator(with_family, json_schema_input_type=str | FrequencySettings)]
Severity = Annotated[SeveritySettings, BeforeValidator(with_family, json_schema_input_type=str | SeveritySettings)]
FrequencySettings.model_rebuild()
SeveritySettings.model_rebuild()
