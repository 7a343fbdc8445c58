"""What a register adds to a cell: the scenarios that join it, and the doubt about the figures that it states.

That doubt is a factor on each row's rate and one on all its amounts. Each is lognormal around 1, with 95% between 1 / f
and f. They are further coordinates of the cell's model, so they reach a range or a predictive VaR as any parameter
does. What a cell's development leaves open comes in the same way, as two factors on its own losses.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.aggregate.estimate import Z95
from opcap.distributions.families import SEVERITIES
from opcap.distributions.frequency import Binomial, Frequency, Poisson
from opcap.distributions.joined import Above, Floor, Flow, Further, Joined
from opcap.distributions.maximum import MaximumLoss
from opcap.distributions.severity import Severity
from opcap.distributions.transformed import Affine
from opcap.numeric import special
from opcap.numeric.arrays import TINY, Floats, Values

Named = Mapping[str, Values]
FLOOR, ADD, ABOVE = "floor", "add", "above"
MAXIMUM_FACTOR = "maximum_factor"  # among a cell's values: on its maximum loss, where the register states that too
_RATE, _AMOUNT = "rate_factor", "amount_factor"
_OF_DEVELOPMENT = "development:"
_NEGLIGIBLE = 1e-3


class Within(NamedTuple):
    """The factors to within which a row's figures are right. At 1 they are certain."""

    rate: float = 1.0
    amount: float = 1.0

    @classmethod
    def of_deviations(cls, rate: float, amount: float) -> "Within":
        """Return the factors whose logs have these standard deviations. One that could move no range is left out."""
        return cls(*(math.exp(Z95 * own) if own > _NEGLIGIBLE else 1.0 for own in (rate, amount)))

    def deviations(self, prefix: str = "") -> dict[str, float]:
        """Return the standard deviation of the log of each factor that is in doubt."""
        named = zip((_RATE, _AMOUNT), self, strict=True)
        return {prefix + name: math.log(factor) / Z95 for name, factor in named if factor > 1}


@dataclass(frozen=True)
class Scenario:
    """A register's row that joins a cell."""

    name: str
    rate: float
    is_single: bool  # it can happen at most once a year, and `rate` is the chance of that
    family: str
    parameters: Mapping[str, float]
    maximum_loss: float | None = None

    def laws(self, values: Named) -> tuple[Frequency, Severity]:
        family = SEVERITIES[self.family]
        severity: Severity = family(**{**family.implied(0.0, False), **self.parameters})
        severity = MaximumLoss(self.maximum_loss).limit(severity) if self.maximum_loss else severity
        frequency = Binomial(1.0, self.rate) if self.is_single else Poisson(self.rate)
        return _with_factors(frequency, severity, values, f"{self.name}.")

    @property
    def compound(self) -> Compound:
        return Compound(*self.laws({}))

    def flow(self, values: Named) -> Flow:
        frequency, severity = self.laws(values)
        return Flow(frequency.mean, severity)


@dataclass(frozen=True)
class ScenarioOverlay:
    """What the register adds to one cell.

    The cell has `scenarios` that join it, or is a row itself, or has nothing to do with the register.
    """

    scenarios: tuple[Scenario, ...] = ()
    join: str = FLOOR
    point: float | None = None  # of `above`
    within: Within = Within()  # noqa: RUF009
    states_maximum: bool = False  # of a cell that is a row: its maximum loss is one of the row's amounts
    development: Within = Within()  # noqa: RUF009

    @property
    def keeps_tail(self) -> bool:
        """Whether the far tail of the cell's own severity is still in it."""
        return not (self.scenarios and self.join == ABOVE)

    @cached_property
    def deviations(self) -> dict[str, float]:
        prefixes = [f"{scenario.name}." for scenario in self.scenarios] or [""]
        stated = {name: size for prefix in prefixes for name, size in self.within.deviations(prefix).items()}
        return stated | self.development.deviations(_OF_DEVELOPMENT)

    def factors_at(self, scores: Floats) -> dict[str, Values]:
        """Return each factor by name: numbers for one row of normal scores, and columns for a matrix of them."""
        factors = np.exp(scores * list(self.deviations.values()))
        named = dict(zip(self.deviations, factors if scores.ndim == 1 else factors.T[..., None], strict=True))
        return named | ({MAXIMUM_FACTOR: named[_AMOUNT]} if self.states_maximum and _AMOUNT in named else {})

    def flow(self, values: Named) -> Flow:
        """Return the losses of all its scenarios."""
        return Flow.added([scenario.flow(values) for scenario in self.scenarios])

    def joined(self, frequency: Frequency, severity: Severity, values: Named) -> Joined:
        sources = Flow(frequency.mean, severity), self.flow(values)
        if self.point is not None:
            return Above(*sources, self.point)
        return Floor(*sources) if self.join == FLOOR else Further(*sources)

    def laws(self, frequency: Frequency, severity: Severity, values: Named) -> tuple[Frequency, Severity]:
        """Return the cell's laws, given its own. A joined frequency keeps its family and shape, with the mean J(0)."""
        frequency, severity = _with_factors(frequency, severity, values, _OF_DEVELOPMENT)
        if not self.scenarios:
            return _with_factors(frequency, severity, values, "")
        joined = self.joined(frequency, severity, values)
        if not np.any(frequency.mean):
            return Poisson(joined.rate), joined
        return frequency.thinned(joined.rate / np.maximum(frequency.mean, TINY)), joined

    def described(self) -> dict[str, Any] | None:
        """Return the join as a result stores it, from which `from_description` makes it again."""
        scenarios = [asdict(scenario) for scenario in self.scenarios]
        return {"join": self.join, "above": self.point, "scenarios": scenarios} if scenarios else None

    @classmethod
    def from_description(cls, joined: Mapping[str, Any] | None) -> "ScenarioOverlay":
        if not joined:
            return cls()
        return cls(tuple(Scenario(**own) for own in joined["scenarios"]), joined["join"], joined["above"])

    def with_rates_of(self, other: "ScenarioOverlay") -> "ScenarioOverlay":
        """Return the other's scenarios, with this one's amounts and way of joining wherever it has them."""
        ours = {own.name: own for own in self.scenarios}
        mixed = (replace(ours.get(own.name, own), rate=own.rate, is_single=own.is_single) for own in other.scenarios)
        return replace(self if ours else other, scenarios=tuple(mixed))

    def with_scenario(self, changed: Scenario) -> "ScenarioOverlay":
        return replace(self, scenarios=tuple(changed if own.name == changed.name else own for own in self.scenarios))

    @property
    def without_maxima(self) -> "ScenarioOverlay":
        return replace(self, scenarios=tuple(replace(own, maximum_loss=None) for own in self.scenarios))


NO_OVERLAY = ScenarioOverlay()


def _with_factors(frequency: Frequency, severity: Severity, values: Named, prefix: str) -> tuple[Frequency, Severity]:
    if (factor := values.get(prefix + _RATE)) is not None:
        most = 1 / np.maximum(frequency.probability, TINY) if isinstance(frequency, Binomial) else np.inf
        frequency = frequency.thinned(np.minimum(factor, most))
    if (factor := values.get(prefix + _AMOUNT)) is not None:
        severity = Affine(severity, factor)
    return frequency, severity


def even_scores(count: int, size: int, rng: np.random.Generator) -> Floats:
    """Return rows of independent normal scores as a Latin hypercube, so that one factor alone has no noise."""
    scores = special.ndtri((np.arange(count) + 0.5) / count)
    return rng.permuted(np.tile(scores[:, None], size), axis=0)
