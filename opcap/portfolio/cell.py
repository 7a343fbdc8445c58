"""A cell as the portfolio sees it: a model, values for its parameters, and any multipliers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opcap.aggregate.annual import Compound
from opcap.arrays import Floats, Ints, Values
from opcap.distributions.frequency import Frequency
from opcap.distributions.rows import take_rows
from opcap.distributions.severity import Severity
from opcap.distributions.transformed import Affine
from opcap.fitting.recipe import Model


@dataclass(frozen=True, eq=False)
class Cell:
    """Compared by identity, so that figures can be remembered for a cell that a scenario leaves alone."""

    name: str
    model: Model
    values: Mapping[str, Values]  # with `weights`, uncertain ones are columns of draws
    weights: Floats | None = None
    unbounded: bool = False  # the draws come from a law under which the mean is infinite
    scale: float = 1.0  # on every loss
    pace: float = 1.0  # on their number

    def laws(self, values: Mapping[str, Values]) -> tuple[Frequency, Severity]:
        frequency, severity = self.model.laws(values)
        return (
            frequency if self.pace == 1 else frequency.thinned(self.pace),
            severity if self.scale == 1 else Affine(severity, self.scale),
        )

    @cached_property
    def compound(self) -> Compound:
        return Compound(*self.laws(self.values), self.weights, self.unbounded)

    def rows(self, rng: np.random.Generator, years: int) -> Ints:
        """The draw of the parameters that each year lives under."""
        assert self.weights is not None
        return np.searchsorted(np.cumsum(self.weights)[:-1], rng.random(years))

    def yearly_laws(
        self, rng: np.random.Generator, years: int, profile: Mapping[str, Values] | None = None
    ) -> tuple[Frequency, Severity]:
        """Where parameters vary, they have a row for each year. `profile` gives such columns for some of them."""
        if self.weights is None and not profile:
            return self.compound.frequency, self.compound.severity
        rows = None if self.weights is None else self.rows(rng, years)
        values = self.values if rows is None else {name: take_rows(v, rows) for name, v in self.values.items()}
        return self.laws({**values, **(profile or {})})
