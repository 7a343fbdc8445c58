"""Settings of a register of scenarios."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from opcap.config.base import Number, Positive, Section, raise_faults
from opcap.config.table_file import Headers, Name, TableFile


class RegisterColumns(Headers):
    """The header of each role, where it is not recognised. `none` turns off a role that is recognised wrongly."""

    name: Name | None = None
    """The scenario's name, which is its cell's."""
    business_line: Name | None = None
    """The business line."""
    event_type: Name | None = None
    """The event type."""
    entity: Name | None = None
    """The legal entity that bears its losses."""
    joins: Name | None = None
    """The cell whose risk the row describes. A row with a blank here, or `none`, is a cell of its own."""
    currency: Name | None = None
    """The currency of the row's amounts."""
    distribution: Name | None = None
    """The name of the row's law, which must be the one that its figures make."""
    maximum_loss: Name | None = None
    """A cap on one loss."""
    rate: Name | None = None
    """Events a year."""
    once_in: Name | None = None
    """Years between events."""
    probability: Name | None = None
    """The chance of an event in a year, where there can be at most one."""
    low: Name | None = None
    """The loss that 5% of events stay under."""
    high: Name | None = None
    """The loss that 95% of events stay under."""
    typical: Name | None = None
    """The loss that half of the events stay under."""
    severe: Name | None = None
    """The loss that one event in `severe_one_in` exceeds."""
    severe_one_in: Name | None = None
    """A number of events, not of years."""
    minimum: Name | None = None
    """The least loss of a PERT."""
    mode: Name | None = None
    """Its likeliest loss."""
    maximum: Name | None = None
    """Its greatest loss."""


Factor = Annotated[Number, Field(ge=1, le=100)]


class WithinSettings(Section):
    """A judgement of how far the workshops may be off. It gives the range, and does not move the estimate."""

    rate: Factor = 1.0
    """Each row's rate is right to within this factor, 19 times in 20."""
    amount: Factor = 1.0
    """The same, for one factor on all of a row's amounts."""


class RegisterFile(TableFile):
    """A table with a scenario in each row. Each joins a cell, or is a cell of its own."""

    columns: RegisterColumns = RegisterColumns()
    """The header of each role, where it is not recognised."""
    rates: dict[str, Positive] = Field(default_factory=dict)
    """What one unit of each other currency is worth in the config's currency."""
    joins: dict[str, str] | None = None
    """For rows by name, the cell that each joins, or `none`. It takes the place of the column `joins` for those."""
    within: WithinSettings | None = None
    """Default: the stated figures are taken as certain."""

    @model_validator(mode="after")
    def _has_a_file(self) -> Self:
        if not self.file:
            raise_faults([((), "say where the register is, with `file`")])
        return self
