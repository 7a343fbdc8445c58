"""Reads the columns that say when a row's money was booked, valued or recovered.

A column that was only recognised is given up, with a warning, if it cannot be used as it stands. One that the config
names makes unreadable rows instead.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from opcap.config.loss_file import LossFile
from opcap.data.columns.content import Content
from opcap.data.columns.headers import MONEY_DATES
from opcap.data.columns.roles import SAMPLE_ROWS
from opcap.data.formats.sheet import Sheet, is_blank, shown
from opcap.data.values.dates import NO_DAY, Dates, read_dates
from opcap.messages.errors import DataError
from opcap.messages.notices import Notice
from opcap.messages.phrases import counted
from opcap.numeric.arrays import Flags


@dataclass(frozen=True, eq=False)
class MoneyDates:
    by_role: dict[str, Dates]  # with NO_DAY for a blank
    unreadable: dict[str, Flags]
    given_up: list[str]  # roles
    notices: list[Notice]

    @classmethod
    def of(
        cls,
        sheet: Sheet,
        roles: Mapping[str, int],
        settings: LossFile,
        is_loss: Flags,
        placer: Callable[[int], Callable[[int], str]],
    ) -> "MoneyDates":
        found = cls({}, {}, [], [])
        for role in (role for role in MONEY_DATES if role in roles):
            column, place = sheet.columns[roles[role]], placer(roles[role])
            is_named = role in settings.columns.named()
            try:
                dates = read_dates(column, place, settings.date_format, sheet.how.get("date_system") == 1904)
                unreadable = is_loss & (dates.days == NO_DAY) & ~is_blank(column)
                if unreadable.any() and not is_named:
                    row = int(unreadable.argmax())
                    raise DataError(f"{place(row)}: {shown(column[row])} is not a date.")
            except DataError as error:
                if is_named:
                    raise
                message = f"{error} The column is not used. Correct it, or set `columns.{role}: none`."
                found.given_up.append(role)
                found.notices.append(Notice("column_not_used", message))
                continue
            found.by_role[role], found.unreadable[role] = dates, unreadable
        return found

    def filling(
        self, dates: Dates, sheet: Sheet, roles: Mapping[str, int], is_loss: Flags
    ) -> tuple[Dates, "MoneyDates"]:
        """Return the dates with each blank one filled from the row's other dates, and these with a warning of it."""
        if "date" not in roles or not np.any(is_loss & (dates.days == NO_DAY)):
            return dates, self
        was_blank = is_loss & is_blank(sheet.columns[roles["date"]])
        booked = [own for role, own in self.by_role.items() if role != "valued"]  # which may be the day of an extract
        for other in (*booked, *_other_dates(sheet, roles)) if was_blank.any() else ():
            takes = was_blank & (dates.days == NO_DAY)
            parts = ("days", "bare_year", "bare_month")
            days, years, months = (np.where(takes, getattr(other, part), getattr(dates, part)) for part in parts)
            dates = Dates(days, years, months, dates.convention)
        if not (filled := was_blank & (dates.days != NO_DAY)).any():
            return dates, self
        message = (
            f"{shown(sheet.headers[roles['date']])} is blank in {counted(int(filled.sum()), 'row')}, the first at "
            f"{sheet.place(int(filled.argmax()))}. Another of the row's dates is taken in its place."
        )
        return dates, replace(self, notices=[*self.notices, Notice("date_assumed", message)])


def _other_dates(sheet: Sheet, roles: Mapping[str, int]) -> Iterator[Dates]:
    """Yield the dates of each unused column that says something of the event, and not of the record."""
    for index in sheet.unused(roles.values()):
        content = Content(sheet.headers[index], list(sheet.columns[index][:SAMPLE_ROWS]))
        if content.holds_dates and not content.is_of_the_record:
            with suppress(DataError):
                yield read_dates(sheet.columns[index], str, None, sheet.how.get("date_system") == 1904)
