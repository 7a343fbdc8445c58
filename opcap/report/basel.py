"""What every view of the Basel figures says alike."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from opcap.report.amounts import Money

if TYPE_CHECKING:
    from opcap.analysis.basel import Standardised
    from opcap.data.ledger.loss_table import LossYear

_PARTS = {
    "interest_leases_dividends": "Interest, leases and dividends",
    "services": "Services",
    "financial": "Financial",
}


def standardised_rows(standard: "Standardised", money: Money) -> list[tuple[str, str]]:
    return [
        *((_PARTS[name], money.number(value)) for name, value in (standard.components or {}).items()),
        (f"Business indicator (bucket {standard.bucket})", money.number(standard.business_indicator)),
        ("Business indicator component", money.number(standard.bic)),
        (f"Loss component ({len(standard.annual_losses)} years)", money.number(standard.loss_component)),
        (f"Internal loss multiplier ({standard.ilm_basis})", f"{standard.ilm:.4f}"),
        ("Capital", money.number(standard.capital)),
        ("Risk-weighted assets", money.number(standard.rwa)),
    ]


def loss_rows(years: Sequence["LossYear"], currency: str | None) -> tuple[Money, list[str], list[list[str]]]:
    """Return the unit, the headings and the rows of one loss table. Exclusions have columns only if there are any."""
    money = Money.suiting([year.gross for year in years], currency)
    headings = ["Year", "Events", "Gross", "Recovered", "Net", "Events excluded", "Excluded", "After exclusions"]
    rows = [
        [
            str(own.year),
            f"{own.events:,}",
            *map(money.number, (own.gross, own.recovered, own.net)),
            f"{own.excluded_events:,}",
            *map(money.number, (own.excluded, own.after_exclusions)),
        ]
        for own in years
    ]
    shown = len(headings) if any(own.excluded_events for own in years) else headings.index("Net") + 1
    return money, headings[:shown], [row[:shown] for row in rows]
