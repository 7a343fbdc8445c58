"""What is found while a dependence model is built, and what its builders share."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from opcap.analysis.inputs import Inputs
from opcap.config.beliefs import BeliefSettings, stated_belief
from opcap.distributions.domains import Domain
from opcap.fitting.record.history import History
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats, Values
from opcap.numeric.streams import Streams
from opcap.portfolio.estimation.profiles.fit import ProfiledFit
from opcap.portfolio.estimation.unknowns import Estimated, Unknown, cautions

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Both(Generic[T]):
    """A thing at the estimates, and with the draws of whatever is uncertain in it."""

    plugin: T
    drawn: T


@dataclass(eq=False)
class Findings:
    inputs: Inputs
    estimates: dict[str, Estimated] = field(default_factory=dict)
    derived: dict[str, Estimated] = field(default_factory=dict)  # that only restate those, or are too many to vary
    copula: dict[str, Any] | None = None  # its family and parameters
    estimate: dict[str, Any] | None = None  # what lies behind Kendall's tau
    profiled: dict[str, ProfiledFit] = field(default_factory=dict)  # by cell
    notices: list[Notice] = field(default_factory=list)

    def rng(self, purpose: str) -> np.random.Generator:
        return Streams(self.inputs.settings.seed).rng("dependence", purpose)

    @contextmanager
    def placed(self, *key: str) -> Iterator[None]:
        """Report a ValueError raised inside the block as a fault of the config at this key."""
        try:
            yield
        except ValueError as error:
            self.inputs.config.refuse([(("dependence", *key), str(error))])

    def add(self, found: tuple[Mapping[str, Estimated], Sequence[Notice]], of_what: str) -> None:
        estimates, notices = found
        self.estimates |= estimates
        self.notices += [*notices, *cautions(estimates, of_what)]

    def both(self, name: str, given: object) -> Both[Values]:
        """Return a parameter's value and draws: `given` if that is a number, or else the estimate of this name."""
        if isinstance(given, float):
            return Both(given, given)
        return Both(self.estimates[name].value, self.estimates[name].draws)

    def recorded(self, name: str) -> History | None:
        """Return the cell's history for a model of single events, and refuse a cell whose model has unseen losses."""
        history = self.inputs.history(name)
        spec = self.inputs.cells[name].spec(self.inputs.settings.defaults)
        if history and history.threshold and spec.truncation.counts_unseen:
            raise ValueError(
                f"under `ground_up` this acts on the unseen losses of '{name}' too, of which the data says nothing. "
                "Give that cell `truncation: above_threshold`, or give numbers here"
            )
        return history or None


def unknown_of(name: str, given: object, scale: Floats, domain: Domain) -> Unknown:
    """Return the unknown for a parameter that the config gives as `fit` or as a belief."""
    belief = stated_belief(given, name, domain) if isinstance(given, BeliefSettings) else None
    if belief and not belief.prior and (belief.support[0] >= scale[-1] or belief.support[1] <= scale[0]):
        raise ValueError(f"{name} is fitted from {scale[0]:.3g} to {scale[-1]:.3g}. For other bounds, give a `prior`")
    return Unknown(name, scale, belief)


def require_beliefs(unknowns: Sequence[Unknown], needs: str) -> None:
    """Raise a ValueError unless every unknown has a belief, which it needs where there is no data."""
    for unknown in unknowns:
        if not unknown.is_informed:
            raise ValueError(f"{unknown.name} is left to be fitted, which needs {needs}. Give a value or a prior")
