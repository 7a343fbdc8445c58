"""One row of a register, and the cell that it stands for."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

from opcap.config.cells import CellSettings
from opcap.config.table_file import NO_COLUMN
from opcap.execution import limits
from opcap.fitting.models.overlay import Scenario

USUAL_LEVELS = 0.05, 0.95  # the shares of the events that stay under `low` and `high`, unless their headers say others
_ORDERS = (("low", "high"), ("typical", "severe"), ("minimum", "maximum"))  # pairs of which the second is larger
_MAY_BE_ZERO = ("rate", "probability", "minimum", "mode")


@dataclass(frozen=True)
class ScenarioRow:
    name: str
    place: str  # in the file
    stated: Mapping[str, float]  # by role: one form of the frequency, one of the severity, and any maximum loss
    business_line: str | None = None
    event_type: str | None = None
    entity: str | None = None
    joins: str | None = None  # a cell, as the file spells it
    levels: tuple[float, float] = USUAL_LEVELS

    def faults(self) -> Iterator[tuple[str, str]]:
        """Yield the role of each figure that is at fault, and what is wrong with it."""
        stated = self.stated
        for role, value in stated.items():
            if value < 0 or (value == 0 and role not in _MAY_BE_ZERO):
                yield role, f"{value:g} must be above 0. Correct it, or leave it blank"
                return
        if stated.get("probability", 0) > 1:
            yield "probability", f"{stated['probability']:g} is over 1. Write a percentage with its sign, like 5%"
        if stated.get("rate", 0) > limits.RATE or stated.get("once_in", 1) < 1 / limits.RATE:
            yield "rate" if "rate" in stated else "once_in", f"this is over {limits.RATE:g} events a year"
        for role in (role for role, value in stated.items() if value > limits.AMOUNT):
            yield role, f"this is over the limit of {limits.AMOUNT:g}. Check the `unit`"
        for small, large in _ORDERS:
            if small in stated and not stated[small] < stated[large]:
                yield large, f"{stated[large]:,.10g} must be above the {small} of {stated[small]:,.10g}"
        if "mode" in stated and not stated["minimum"] <= stated["mode"] <= stated["maximum"]:
            yield "mode", f"{stated['mode']:,.10g} must lie between the minimum and the maximum"
        if not 2 < stated.get("severe_one_in", 3) <= 1e9:
            yield "severe_one_in", "a severe loss is rarer than one event in 2, so this must be a number above 2"
        cap = stated.get("maximum_loss", math.inf)
        for role in (role for role in ("high", "severe", "mode") if stated.get(role, 0) > cap):
            yield "maximum_loss", f"{cap:,.10g} is under the {role} of {stated[role]:,.10g}. Correct one of them"

    @property
    def frequency(self) -> dict[str, Any]:
        stated = self.stated
        if "probability" in stated:
            return {"family": "binomial", "trials": 1.0, "probability": stated["probability"]}
        return {"family": "poisson", "rate": stated["rate"] if "rate" in stated else 1 / stated["once_in"]}

    @property
    def severity(self) -> dict[str, Any]:
        """A PERT, or the lognormal through the two stated quantiles."""
        stated, score = self.stated, NormalDist().inv_cdf
        if "mode" in stated:
            return {"family": "pert", **{role: stated[role] for role in ("minimum", "mode", "maximum")}}
        if "low" in stated:
            low_score, high_score = map(score, self.levels)
            sigma = math.log(stated["high"] / stated["low"]) / (high_score - low_score)
            mu = math.log(stated["high"]) - sigma * high_score
        else:
            mu = math.log(stated["typical"])
            sigma = (math.log(stated["severe"]) - mu) / -score(1 / stated["severe_one_in"])
        return {"family": "lognormal", "mu": mu, "sigma": sigma}

    def cell(self, adjustments: CellSettings | None) -> CellSettings:
        """Return the row as the settings of a cell, in which each key of `adjustments` replaces the row's.

        The config's `defaults` are for fitting, and have no say.
        """
        cell = CellSettings.model_validate(
            {
                "frequency": self.frequency,
                "severity": self.severity,
                "truncation": "ground_up",
                "estimator": "likelihood",
                "maximum_loss": self.stated.get("maximum_loss"),
                "business_line": self.business_line,
                "event_type": self.event_type,
            }
        )
        if adjustments is None:
            return cell
        changes = {key: getattr(adjustments, key) for key in adjustments.model_fields_set}
        return cell.model_copy(update={"truncation": None, **changes} if adjustments.severity else changes)

    @property
    def stands_apart(self) -> bool:
        """Whether it was said outright to be a cell of its own."""
        return (self.joins or "").casefold() == NO_COLUMN

    @property
    def scenario(self) -> Scenario:
        """The row as it joins a cell."""
        is_single, parameters = "probability" in self.stated, self.severity
        rate, family = self.frequency["probability" if is_single else "rate"], parameters.pop("family")
        return Scenario(self.name, rate, is_single, family, parameters, self.stated.get("maximum_loss"))

    def with_value(self, role: str, value: float) -> "ScenarioRow":
        return replace(self, stated={**self.stated, role: value})
