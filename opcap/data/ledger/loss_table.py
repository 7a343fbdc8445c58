"""The regulator's table of losses: each amount and each recovery in the financial year in which it was booked.

Regulation (EU) 575/2013, as amended, articles 316 to 320 and 446(2). An event counts if its net loss over the whole
window reaches the threshold. Only bookings inside the window count, whenever the event began.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opcap.config.loss_file import LossFile
from opcap.data.checks.coverage import covered_period
from opcap.data.columns.headers import header_key
from opcap.data.ledger.bookings import Bookings
from opcap.data.ledger.ids import ids_of
from opcap.data.ledger.period import Period, YearEnd, implied_year_end, year_of
from opcap.data.ledger.timeline import reaches
from opcap.numeric.arrays import Flags, Floats, Ints, sums_by

WINDOW = 10  # financial years
_ACCOUNTING = re.compile("account|book|post|ledger|gldate|buchung|compta|contab|financialyear|fiscal")


@dataclass(frozen=True)
class LossYear:
    year: int  # in which the financial year ends
    events: int  # with a booking in it
    gross: float
    recovered: float  # directly and from insurers
    net: float
    excluded_events: int
    excluded: float
    after_exclusions: float


@dataclass(frozen=True, eq=False)
class Books:
    """Every booking, in a cell or not, in the money of its day and by financial year."""

    bookings: Bookings
    period: Period
    settings: LossFile

    @cached_property
    def year_end(self) -> YearEnd:
        if self.settings.year_end:
            month, day = map(int, self.settings.year_end.split("-"))
            return YearEnd(month, 29 if (month, day) == (2, 28) else day)
        return implied_year_end(Period.of(self.settings.period)) if self.settings.period else YearEnd()

    @cached_property
    def _window(self) -> list[int]:
        """The last ten whole financial years. A period that was only assumed may have part years, as the dates show."""
        if self.settings.is_undated:
            return []
        period = self.period
        if not self.settings.period:
            covered = covered_period(self.bookings.rows)
            period = Period(covered.first, min(covered.last, period.last) if self.settings.as_of else covered.last)
        return self.year_end.whole_years(period)[-WINDOW:]

    @cached_property
    def years(self) -> list[int]:
        """The years of the window in which losses were collected from the first day to the last."""
        gaps = list(map(Period.of, self.settings.gaps))
        return [year for year in self._window if not any(gap.days_shared(self.year_end.year(year)) for gap in gaps)]

    @property
    def last_year(self) -> int:
        return self._window[-1]

    @property
    def years_with_gaps(self) -> list[int]:
        return [year for year in self._window if year not in self.years]

    @cached_property
    def _year(self) -> Ints:
        """Each booking's financial year. A date that is only a year names it."""
        rows = self.bookings.rows
        return np.where(rows.bare & (rows.delay == 0), year_of(rows.days), self.year_end.years_of(rows.booked))

    @property
    def booked_since(self) -> float:
        """The gross amount that was booked in the period, and after its last whole financial year."""
        rows = self.bookings.rows
        is_since = (self._year > self.last_year) & self.period.holds(rows.booked) if self._window else False
        return float(np.sum(rows.gross * is_since))

    @cached_property
    def _ids(self) -> list[str | None]:
        return ids_of(self.bookings.rows)

    @property
    def known_ids(self) -> set[str]:
        """The id of every event in the file, those that were first booked after `as_of` too."""
        later = self.bookings.dropped.get("after_as_of")
        return set(filter(None, [*self._ids, *(ids_of(later) if later else ())]))

    def loss_table(self, threshold: float, excluded: Collection[str] = ()) -> list[LossYear]:
        """Return a row for each year, oldest first."""
        rows, event = self.bookings.rows, self.bookings.event
        recovered, inside = rows.recovery + rows.insurance, np.isin(self._year, self.years)
        of_event = sums_by(event, (rows.gross - recovered) * inside, int(event.max()) + 1)
        counts = (
            inside & (reaches(of_event, threshold) & (of_event > 0))[event] & ((rows.gross != 0) | (recovered != 0))
        )
        is_excluded = np.array([own in excluded for own in self._ids]) if excluded else np.zeros(len(rows), bool)
        return [self._row(year, counts & (self._year == year), is_excluded, recovered) for year in self.years]

    def _row(self, year: int, counts: Flags, is_excluded: Flags, recovered: Floats) -> LossYear:
        gross, event, let_go = self.bookings.rows.gross, self.bookings.event, counts & is_excluded
        net = gross - recovered
        return LossYear(
            year=year,
            events=len(np.unique(event[counts])),
            gross=float(gross[counts].sum()),
            recovered=float(recovered[counts].sum()),
            net=float(net[counts].sum()),
            excluded_events=len(np.unique(event[let_go])),
            excluded=float(net[let_go].sum()),
            after_exclusions=float(net[counts & ~let_go].sum()),
        )

    @property
    def other_date(self) -> str | None:
        """The header of a date column that places the money, and does not say that it holds accounting dates."""
        columns = (source.how["columns"] for source in self.bookings.rows.sources)
        headers = (own.get("date", "") for own in columns if "booked" not in own and "valued" not in own)
        return next((header for header in headers if not _ACCOUNTING.search(header_key(header))), None)
