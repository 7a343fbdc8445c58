"""What an analysis hands to the report and to the Python API."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # `check` is spared the time that these take to import
    from opcap.analysis.capital.curve import Curves
    from opcap.analysis.capital.results import CapitalResult
    from opcap.analysis.inputs import Inputs
    from opcap.analysis.stress.results import StressResult
    from opcap.analysis.study import Study

Rows = list[dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Outcome:
    kind: str  # the command
    data: dict[str, Any]  # the JSON
    tables: Mapping[str, Rows] = field(default_factory=dict)  # the CSV files by stem; the first is the main one
    study: "Study | None" = None  # for charts, which need the losses and the fitted laws
    inputs: "Inputs | None" = None  # for a further question to start from

    @property
    def currency(self) -> str | None:
        currency: str | None = self.data["currency"]
        return currency


@dataclass(frozen=True, eq=False, kw_only=True)
class CapitalOutcome(Outcome):
    result: "CapitalResult"
    curves: "Curves"  # for the chart and the table of the annual loss


@dataclass(frozen=True, eq=False, kw_only=True)
class StressOutcome(Outcome):
    result: "StressResult"
