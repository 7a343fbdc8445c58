"""Settings of the regulatory formulas."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from opcap.config.base import Amount, Fault, Number, Positive, Section, raise_faults, suggest
from opcap.config.basel_names import BUSINESS_LINES, canonical
from opcap.config.table_file import Name
from opcap.execution import limits

Signed = Annotated[Number, Field(ge=-limits.AMOUNT, le=limits.AMOUNT)]
ThreeYears = Annotated[tuple[Signed, ...], Field(min_length=3, max_length=3)]
ThreeAmounts = Annotated[tuple[Amount, ...], Field(min_length=3, max_length=3)]


class Components(Section):
    """The items of the business indicator, each for three years. Expenses are positive."""

    interest_income: ThreeAmounts
    """Including leases."""
    interest_expense: ThreeAmounts
    """Including leases."""
    interest_earning_assets: ThreeAmounts
    """At each year's end."""
    dividend_income: ThreeAmounts
    """From holdings that are not consolidated."""
    fee_income: ThreeAmounts
    """Fees and commissions received."""
    fee_expense: ThreeAmounts
    """Fees and commissions paid."""
    other_operating_income: ThreeAmounts
    """From ordinary banking, not counted above."""
    other_operating_expense: ThreeAmounts
    """The same, with operational losses."""
    trading_book_pnl: ThreeYears
    """Net profit or loss."""
    banking_book_pnl: ThreeYears
    """Net profit or loss."""


class BaselSettings(Section):
    gross_income: (
        Annotated[
            Annotated[Annotated[dict[str, ThreeYears], Field(min_length=1)], Tag("<lines>")]
            | Annotated[ThreeYears, Tag("<total>")],
            Discriminator(lambda value: "<lines>" if isinstance(value, Mapping) else "<total>"),
        ]
        | None
    ) = None
    """Three years for each Basel line; or three totals, for the Basic Indicator Approach alone."""
    business_indicator: (
        Annotated[
            Annotated[Amount, Tag("<number>")] | Annotated[Components, Tag("<components>")],
            Discriminator(lambda value: "<components>" if isinstance(value, Mapping | Components) else "<number>"),
        ]
        | None
    ) = None
    """A number, or its components."""
    annual_losses: tuple[Signed, ...] | None = None
    """Net losses, oldest year first. Default: from the loss file."""
    thresholds: Annotated[tuple[Amount, ...], Field(min_length=1)] = (20_000.0, 100_000.0)
    """The smallest net loss of an event in each loss table, in euros. The first feeds the loss component."""
    exclude: tuple[Name, ...] = ()
    """The ids of events that the supervisor has let go. They stay in the model."""
    eur_rate: Positive | None = None
    """What one euro is worth in the config's currency."""
    ilm: Literal["losses", 1] = "losses"
    """1 to leave the bank's own losses out, as the EU does."""

    @model_validator(mode="after")
    def _has_something(self) -> Self:
        if self.gross_income is None and self.business_indicator is None:
            raise ValueError("give `gross_income`, `business_indicator` or both")
        faults, seen = list[Fault](), dict[str, str]()
        for line in self.gross_income if isinstance(self.gross_income, dict) else ():
            name = canonical("business_line", line)
            if name not in BUSINESS_LINES:
                faults.append(
                    (("gross_income", line), f"this is no Basel business line. {suggest(name, BUSINESS_LINES)}")
                )
            elif seen.setdefault(name, line) != line:
                faults.append((("gross_income", line), f"this is the same line as '{seen[name]}'. Add them up"))
        raise_faults(faults)
        return self
