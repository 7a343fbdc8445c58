"""A cell as the portfolio sees it: a model, values for its parameters, and any multiplier."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.aggregate.draws.parameters import KNOWN, ParameterDraws
from opcap.distributions.frequency import Frequency
from opcap.distributions.maximum import MaximumLoss
from opcap.distributions.severity import Severity
from opcap.distributions.transformed import Affine
from opcap.fitting.models.model import Model
from opcap.fitting.models.overlay import MAXIMUM_FACTOR, NO_OVERLAY, ScenarioOverlay
from opcap.messages.errors import ConfigError
from opcap.numeric.arrays import Values
from opcap.numeric.streams import Streams

_LEAST_UNDER_MAXIMUM = 1e-6  # of the severity: with less, what truncation leaves is lost to rounding


@dataclass(frozen=True, eq=False)
class Cell:
    """A cell's model, parameter values and adjustments.

    Cells are compared by identity, so that figures can be remembered for a cell that a scenario leaves alone.
    """

    name: str
    model: Model
    values: Mapping[str, Values]  # under `draws`, the uncertain ones are columns
    draws: ParameterDraws = KNOWN
    scale: float = 1.0  # multiplies every loss
    rate_factor: float = 1.0  # multiplies the frequency's rate
    maximum: MaximumLoss | None = None  # of one loss, after the multiplier
    overlay: ScenarioOverlay = NO_OVERLAY
    length: float = 1.0  # of its year, where that is only a part of one

    def laws(self, values: Mapping[str, Values]) -> tuple[Frequency, Severity]:
        """Return the frequency and the severity at these values of the parameters, with the multipliers."""
        return self.adjusted(*self.model.laws(values), values)

    def adjusted(
        self, frequency: Frequency, severity: Severity, values: Mapping[str, Values]
    ) -> tuple[Frequency, Severity]:
        """Return these laws joined with any scenarios, and then with the multipliers and the maximum loss applied."""
        return self.multiplied(*self.overlay.laws(frequency, severity, values), values)

    def multiplied(
        self, frequency: Frequency, severity: Severity, values: Mapping[str, Values]
    ) -> tuple[Frequency, Severity]:
        """Return these laws, which have any scenarios in them, with the multipliers and the maximum loss applied."""
        if self.rate_factor != 1:
            frequency = frequency.with_rate_times(self.rate_factor)
        if self.length != 1:
            frequency = frequency.thinned(self.length)
        if self.scale != 1:
            severity = Affine(severity, self.scale)
        return frequency, self.maximum.limit(severity, values.get(MAXIMUM_FACTOR)) if self.maximum else severity

    @property
    def keeps_tail(self) -> bool:
        """Whether the far tail of its model's severity is in it, and can make its mean infinite."""
        return not self.maximum and self.overlay.keeps_tail

    @property
    def has_maximum(self) -> bool:
        return bool(self.maximum) or any(scenario.maximum_loss for scenario in self.overlay.scenarios)

    @property
    def without_maxima(self) -> "Cell":
        return replace(self, maximum=None, overlay=self.overlay.without_maxima) if self.has_maximum else self

    @cached_property
    def compound(self) -> Compound:
        draws = self.draws
        if not self.keeps_tail and draws.has_infinite_mean:
            draws = replace(draws, has_infinite_mean=False)
        return Compound(*self.laws(self.values), draws)

    def share(self, share: float) -> "Cell":
        """Return the cell with each loss, and any maximum loss, multiplied by `share`."""
        if share == 1:
            return self
        return replace(self, scale=self.scale * share, maximum=self.maximum and self.maximum.times(share))

    def check(self) -> None:
        """Raise a ConfigError if the joined scenarios or the maximum loss leave the cell with no valid law."""
        if self.overlay.scenarios and not self.overlay.laws(*self.model.laws(self.values), {})[0].is_proper:
            raise ConfigError(
                f"cells.{self.name}.frequency: with the register's rows that join it, the cell has more losses a year "
                "than this law allows. Use a poisson or a negative_binomial, with no `zero`."
            )
        if self.maximum and self.maximum.kind == "truncate":
            _, severity = replace(self, maximum=None).laws(self.values)
            if np.min(severity.sf(self.maximum.amount)) > 1 - _LEAST_UNDER_MAXIMUM:
                raise ConfigError(
                    f"cells.{self.name}.maximum_loss: next to no loss is as small as {self.maximum.amount:,.10g}, so "
                    "there is nothing to truncate to. Raise it, or use `kind: cap`."
                )

    def yearly_laws(
        self, streams: Streams, years: int, profile: Mapping[str, Values] | None = None
    ) -> tuple[Frequency, Severity]:
        """Return the frequency and the severity of each of `years` simulated years.

        Parameters that vary have a row for each year. `profile` gives such columns for some of them.
        """
        if not (self.draws.VARY or profile):
            return self.compound.frequency, self.compound.severity
        return self.laws({**self.draws.yearly(self.values, streams, self.name, years), **(profile or {})})
