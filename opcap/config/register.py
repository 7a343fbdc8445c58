"""Settings of a register of scenarios."""

from typing import Self

from pydantic import model_validator

from opcap.config.base import raise_faults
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


class RegisterFile(TableFile):
    """A table with a scenario, and so a cell, in each row."""

    columns: RegisterColumns = RegisterColumns()
    """The header of each role, where it is not recognised."""

    @model_validator(mode="after")
    def _has_a_file(self) -> Self:
        if not self.file:
            raise_faults([((), "say where the register is, with `file`")])
        return self
