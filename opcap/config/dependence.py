"""Settings of the dependence between cells."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from opcap import limits
from opcap.config.base import Fault, Keyword, Names, Number, Positive, Section, Share, raise_faults, suggest
from opcap.config.beliefs import PriorSettings
from opcap.portfolio.copulas import COPULAS
from opcap.portfolio.copulas.archimedean import MOST_THETA, RANK_CORRELATIONS
from opcap.portfolio.dependence import MODELS
from opcap.portfolio.dependence.common_shock import Shock
from opcap.portfolio.dependence.factor import Loadings

Loading = Annotated[Number, Field(ge=-1, le=1)]
STRENGTHS = ("correlation", "spearman", "kendall", "theta")


def _kind(value: Any) -> str:
    return "<matrix>" if isinstance(value, list | tuple) else "<text>" if isinstance(value, str) else "<number>"


Correlation = Annotated[
    Annotated[Loading, Tag("<number>")]
    | Annotated[tuple[tuple[Loading, ...], ...], Tag("<matrix>")]
    | Annotated[str, Tag("<text>")],
    Discriminator(_kind),
]


class CopulaSettings(Section):
    family: Annotated[Keyword[str], Field(description=f"One of {', '.join(COPULAS)}.")]
    df: Annotated[Number, Field(ge=1, le=1e6)] | None = None
    """The t copula's degrees of freedom."""
    correlation: Correlation | None = None
    """The copula's own parameter: a number, a matrix in the cells' order, a CSV file with names, or `fit`."""
    spearman: Correlation | None = None
    """Spearman's rank correlation, in place of the copula's own parameter."""
    kendall: Correlation | None = None
    """Kendall's tau, in place of the copula's own parameter."""
    theta: (
        Annotated[
            Annotated[Annotated[Positive, Field(le=MOST_THETA)], Tag("<number>")]
            | Annotated[Literal["fit"], Tag("<text>")],
            Discriminator(lambda value: "<text>" if value == "fit" else "<number>"),
        ]
        | None
    ) = None
    """The parameter of an Archimedean copula, or `fit`."""
    repair: bool = False
    """Take the nearest valid matrix in place of an invalid one."""
    period: Keyword[Literal["quarter", "month"]] = "quarter"
    """What `fit` adds the losses up by."""

    @model_validator(mode="after")
    def _suits_its_family(self) -> Self:
        if self.family not in COPULAS:
            raise_faults([(("family",), f"'{self.family}' is no copula. {suggest(self.family, COPULAS)}")])
        family, faults = COPULAS[self.family], list[Fault]()
        given = [key for key in STRENGTHS if getattr(self, key) is not None]
        if len(given) != 1 or given[0] not in (family.PARAMETER, "spearman", "kendall"):
            faults.append(
                ((), f"a {self.family} copula needs exactly one of `{family.PARAMETER}`, `spearman` and `kendall`")
            )
        elif family.PARAMETER == "theta":
            value = getattr(self, given[0])
            least, most = (family.LEAST, MOST_THETA) if given == ["theta"] else RANK_CORRELATIONS
            if value != "fit" and not (isinstance(value, float) and least <= value <= most):
                faults.append(
                    ((given[0],), f"a {self.family} copula needs one number here, from {least:g} to {most:g}")
                )
        if ("df" in family.OTHERS) != (self.df is not None):
            faults.append(
                (("df",), "a t copula needs `df`, such as 4" if self.df is None else "only a t copula has `df`")
            )
        raise_faults(faults)
        return self

    @property
    def strength(self) -> str:
        """The key that gives the strength of the dependence."""
        return next(key for key in STRENGTHS if getattr(self, key) is not None)


class ShockSettings(Section):
    rate: Annotated[Positive, Field(le=limits.RATE)]
    """Shocks a year."""
    hits: Annotated[dict[str, Share], Field(min_length=1)]
    """For each cell, the chance that a shock causes a loss there."""

    def built(self) -> Shock:
        return Shock(self.rate, self.hits)


class FactorSettings(Section):
    frequency: dict[str, Loading] = Field(default_factory=dict)
    """For each cell, the loading of its count on the factor."""
    severity: dict[str, Loading] = Field(default_factory=dict)
    """For each cell, the loading of each of its losses on the factor."""

    def built(self) -> Loadings:
        return Loadings(self.frequency, self.severity)


class DependenceSettings(Section):
    """How the cells' years are tied together."""

    model: Annotated[Keyword[str], Field(description=f"One of {', '.join(MODELS)}.")] = "sum"
    copula: CopulaSettings | None = None
    """For the models that have one."""
    theta: Annotated[Positive, Field(ge=0.01, le=500)] | None = None
    """Of the Clayton Levy copula."""
    shocks: Annotated[dict[str, ShockSettings], Field(min_length=1)] | None = None
    """For `common_shock`, by name."""
    factors: Annotated[dict[str, FactorSettings], Field(min_length=1)] | None = None
    """For `factor`, by name."""
    correlation: Correlation | None = None
    """Between the factors. Default: none."""
    profiles: Annotated[dict[str, PriorSettings], Field(min_length=1)] | None = None
    """For `profiles`: the yearly law of each CELL.PARAMETER."""
    groups: Annotated[tuple[Names, ...], Field(min_length=1)] | None = None
    """Sets of cells: diversification inside each, VaRs added across them."""

    @model_validator(mode="after")
    def _suits_its_model(self) -> Self:
        if self.model not in MODELS:
            raise_faults([(("model",), f"'{self.model}' is no dependence model. {suggest(self.model, MODELS)}")])
        model = MODELS[self.model]
        faults: list[Fault] = [
            ((), f"the model {self.model} needs `{key}`") for key in model.NEEDS if key not in self.given
        ]
        # Without a `model` the default would silently ignore them. Named outright, `sum` and `independent` may carry
        # another model's keys, so that --set can switch to them for a comparison.
        if model.NEEDS or "model" not in self.model_fields_set:
            for key in self.given.keys() - {*model.NEEDS, *model.MAY_HAVE}:
                users = [name for name, other in MODELS.items() if key in other.NEEDS + other.MAY_HAVE]
                faults.append(
                    ((key,), f"the model {self.model} has no `{key}`. Set `model` to one that has: {', '.join(users)}")
                )
        if self.groups and "model" not in self.model_fields_set:
            faults.append((("groups",), "under the default model, sum, groups change nothing. Set `model` too"))
        raise_faults(sorted(faults))
        return self

    @property
    def given(self) -> Mapping[str, Any]:
        return {key: value for key, value in self if value is not None and key not in ("model", "groups")}
