"""Settings of the insurance programme."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from opcap.config.base import Amount, Keyword, Names, Section, Share, raise_faults
from opcap.portfolio.insurance.policy import Policy, Programme


class PolicySettings(Section):
    """Terms apply in the order in which they are listed here."""

    cells: Names
    """The cells whose losses it covers."""
    deductible: Amount = 0.0
    """Kept of each loss."""
    limit: Amount | None = None
    """The most that one loss recovers. Default: no limit."""
    aggregate_deductible: Amount = 0.0
    """Kept of the year's claims together."""
    aggregate_limit: Amount | None = None
    """The most that the year recovers. Default: no limit."""
    share: Share = 1.0
    """The part of the layer that is placed."""
    haircut: Share = 0.0
    """A flat discount on recoveries."""
    pay_probability: Share = 1.0
    """The chance that each claim is paid."""
    term_days: Annotated[Amount, Field(le=36500)] | None = None
    """The days of cover left. Default: it renews."""
    term: Keyword[Literal["linear", "event_time"]] = "linear"
    """Whether a short term scales all recoveries down, or ends them on its last day."""
    premium: Amount | None = None
    """A year's premium, to compare with the recoveries and the capital saved."""

    @model_validator(mode="after")
    def _each_cell_once(self) -> Self:
        if len(set(self.cells)) < len(self.cells):
            raise_faults([(("cells",), "a cell is listed twice. List each once")])
        return self


class InsuranceSettings(Section):
    cap: Share = 0.2
    """The most that insurance may take off capital, as a share of it."""
    policies: dict[str, PolicySettings] = Field(default_factory=dict)
    """By name. Where they overlap, the first pays first."""

    def programme(self) -> Programme:
        terms = {
            name: {key: value for key, value in policy if value is not None} for name, policy in self.policies.items()
        }
        return Programme(tuple(Policy(name, **given) for name, given in terms.items()), self.cap)
