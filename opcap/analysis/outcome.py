"""What an analysis hands to the report and to the Python API."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from opcap.analysis.capital.results import CapitalResult

if TYPE_CHECKING:  # `check` is spared the time that these take to import
    from opcap.analysis.capital.curve import Curves
    from opcap.analysis.inputs import Inputs
    from opcap.analysis.study import Study

Rows = list[dict[str, Any]]
Body = TypeVar("Body")


@dataclass(frozen=True, eq=False)
class Outcome(Generic[Body]):
    kind: str  # the command
    result: Body
    data: dict[str, Any]  # its JSON, with the warnings and the run
    tables: Mapping[str, Rows] = field(default_factory=dict)  # the CSV files by stem; the first is the main one
    study: "Study | None" = None  # for charts, which need the losses and the fitted laws
    inputs: "Inputs | None" = None  # of a command that fits nothing, and so has no study

    @property
    def currency(self) -> str | None:
        currency: str | None = self.data["currency"]
        return currency


@dataclass(frozen=True, eq=False, kw_only=True)
class CapitalOutcome(Outcome[CapitalResult]):
    curves: "Curves"  # for the chart and the table of the annual loss
    fits: "Outcome[Any] | None" = None  # where the output folder is wanted
