"""The losses as the Basel III loss component counts them: each booking in the year in which it was booked.

Regulation (EU) 575/2013, as amended, article 318(1): an event that is booked over several years has a net loss for each
year of the ten-year window, and an aggregate over those years. So only bookings inside the window count, whenever the
event began, and it is their sum that must reach the minimum.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opcap.data.columns.headers import header_key
from opcap.data.ledger.events import event_codes
from opcap.data.ledger.table import Table
from opcap.data.ledger.timeline import reaches, year_of

_ACCOUNTING = re.compile("account|book|post|ledger|gldate|buchung|compta|contab|financialyear|fiscal")


@dataclass(frozen=True, eq=False)
class Bookings:
    """Every readable row, in a cell or not, in the money of its day and before any rows are added up."""

    rows: Table

    def annual_net_losses(self, years: Sequence[int], minimum: float) -> dict[int, float]:
        """Return each year's loss after all recoveries.

        An event counts if its gross bookings in these years together reach `minimum`, and its net ones are above 0.
        """
        year = year_of(self.rows.days)
        inside, event = np.isin(year, years), event_codes(self.rows)
        net = self.rows.net - self.rows.insurance
        gross_of_event, net_of_event = (np.bincount(event, amounts * inside) for amounts in (self.rows.gross, net))
        counted = inside & (reaches(gross_of_event.astype(float), minimum) & (net_of_event > 0))[event]
        return {wanted: float(net[counted & (year == wanted)].sum()) for wanted in years}

    @property
    def other_date(self) -> str | None:
        """The header of a date column that does not say that it holds accounting dates."""
        headers = (source.how["columns"].get("date", "") for source in self.rows.sources)
        return next((header for header in headers if not _ACCOUNTING.search(header_key(header))), None)
