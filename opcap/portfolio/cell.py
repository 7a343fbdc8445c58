"""A cell as the portfolio sees it: a model, values for its parameters, and any multiplier."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opcap.aggregate.annual import Compound
from opcap.aggregate.draws import KNOWN, ParameterDraws
from opcap.arrays import Values
from opcap.distributions.frequency import Frequency
from opcap.distributions.severity import Severity
from opcap.distributions.transformed import Affine
from opcap.fitting.model import Model


@dataclass(frozen=True, eq=False)
class Cell:
    """Compared by identity, so that figures can be remembered for a cell that a scenario leaves alone."""

    name: str
    model: Model
    values: Mapping[str, Values]  # under `draws`, the uncertain ones are columns
    draws: ParameterDraws = KNOWN
    scale: float = 1.0  # multiplies every loss
    rate_factor: float = 1.0  # multiplies the frequency's rate

    def laws(self, values: Mapping[str, Values]) -> tuple[Frequency, Severity]:
        """The frequency and the severity at these values of the parameters, with the multipliers."""
        frequency, severity = self.model.laws(values)
        if self.rate_factor != 1:
            frequency = frequency.with_rate_times(self.rate_factor)
        if self.scale != 1:
            severity = Affine(severity, self.scale)
        return frequency, severity

    @cached_property
    def compound(self) -> Compound:
        return Compound(*self.laws(self.values), self.draws)

    def yearly_laws(
        self, rng: np.random.Generator, years: int, profile: Mapping[str, Values] | None = None
    ) -> tuple[Frequency, Severity]:
        """Where parameters vary, they have a row for each year. `profile` gives such columns for some of them."""
        if not (self.draws.VARY or profile):
            return self.compound.frequency, self.compound.severity
        return self.laws({**self.draws.yearly(self.values, rng, years), **(profile or {})})
