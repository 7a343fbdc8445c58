"""Settings of a loss file: where it is, how to read it, and how its past relates to the coming year."""

import re
from collections.abc import Mapping
from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    PlainValidator,
    Tag,
    field_validator,
    model_validator,
)

from opcap.config.base import Amount, Count, Fault, Keyword, Number, Positive, Section, raise_faults
from opcap.config.table_file import NO_COLUMN, Headers, Name, TableFile

FIRST_YEAR, LAST_YEAR = 1900, 2200
_LEAP_YEAR = 2000


def _moment(value: Any) -> int | str:
    """Return a year as a number, or a date as ISO text."""
    text = str(value).strip()
    try:
        day = date(int(text), 1, 1) if re.fullmatch(r"\d{4}", text) else date.fromisoformat(text)
    except ValueError:
        raise ValueError(f"'{text}' is neither a year nor a date. Write it like 2020 or 2020-07-01") from None
    if not FIRST_YEAR <= day.year <= LAST_YEAR:
        raise ValueError(f"'{text}' must lie between {FIRST_YEAR} and {LAST_YEAR}")
    return day.year if len(text) == 4 else day.isoformat()


def first_day(moment: int | str) -> date:
    value = _moment(moment)
    return date(value, 1, 1) if isinstance(value, int) else date.fromisoformat(value)


def last_day(moment: int | str) -> date:
    value = _moment(moment)
    return date(value, 12, 31) if isinstance(value, int) else date.fromisoformat(value)


def _schedule(steps: dict[str, float]) -> dict[str, float]:
    faults: list[Fault] = []
    seen: dict[date, str] = {}
    for key in steps:
        try:
            earlier = seen.setdefault(first_day(key), key)
        except ValueError as error:
            faults.append(((key,), str(error)))
        else:
            if earlier != key:
                faults.append(((key,), f"this is the same day as '{earlier}'. Keep one of them"))
    raise_faults(faults)
    return steps


def _two_ends(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("give the first and the last year or date, like [2016, 2025]")
    return value


def _in_order(period: tuple[int | str, int | str]) -> tuple[int | str, int | str]:
    if first_day(period[0]) > last_day(period[1]):
        raise ValueError(f"the period ends before it starts. Write [{period[1]}, {period[0]}]")
    return period


def _listed_gaps(value: Any) -> Any:
    if not isinstance(value, list | tuple) or not all(isinstance(gap, list | tuple) for gap in value):
        raise ValueError("give a list of gaps, each with its first and last year or date, like [[2019, 2020]]")
    return value


def _year_end(value: Any) -> str:
    """Return a month and a day as MM-DD."""
    found = re.fullmatch(r"(\d\d?)-(\d\d?)", str(value).strip())
    try:
        return date(_LEAP_YEAR, *map(int, found.groups() if found else (0, 0))).strftime("%m-%d")
    except ValueError:
        raise ValueError(f"'{value}' is no day of the year. Write the month and then the day, like 03-31") from None


Moment = Annotated[int | str, PlainValidator(_moment, json_schema_input_type=int | str)]
Period = Annotated[tuple[Moment, Moment], BeforeValidator(_two_ends), AfterValidator(_in_order)]
Year = Annotated[int, Field(ge=FIRST_YEAR, le=LAST_YEAR)]
ByYear = Annotated[dict[Year, Positive], Field(min_length=1)]
Rate = Annotated[
    Annotated[Positive, Tag("<number>")] | Annotated[ByYear, Tag("<years>")],
    Discriminator(lambda value: "<years>" if isinstance(value, Mapping) else "<number>"),
]
Gaps = Annotated[tuple[Period, ...], BeforeValidator(_listed_gaps)]
Threshold = Annotated[
    Annotated[Amount, Tag("<number>")]
    | Annotated[dict[str, Amount], Field(min_length=1), AfterValidator(_schedule), Tag("<schedule>")],
    Discriminator(lambda value: "<schedule>" if isinstance(value, Mapping) else "<number>"),
]


class Columns(Headers):
    """The header of each role, where it is not recognised. `none` turns off a role that is recognised wrongly."""

    date: Name | None = None
    """The date of the loss, or its month or year. `none` for undated losses over a stated `period`."""
    amount: Name | None = None
    """The gross loss."""
    business_line: Name | None = None
    """The business line."""
    event_type: Name | None = None
    """The event type."""
    event_id: Name | None = None
    """Rows that share it add up to one loss."""
    currency: Name | None = None
    """The currency of the row's amounts."""
    recovery: Name | None = None
    """Direct recoveries, which are taken off the loss before fitting."""
    insurance_recovery: Name | None = None
    """Insurance recoveries, which count only in the Basel III loss component."""
    threshold: Name | None = None
    """Each row's own collection threshold. Used only when named here."""
    count: Name | None = None
    """The row stands for that many equal losses. Used only when named here."""
    censored: Name | None = None
    """Yes or no: the amount is only a lower bound, as that of an open case is."""

    booked: Name | None = None
    """The day on which the row's money was booked. Default: its date."""
    recovery_date: Name | None = None
    """The day on which the row's recoveries were booked. Default: that of its amount."""
    valued: Name | None = None
    """The day on which the row restates its event's total."""
    status: Name | None = None
    """Open or closed. Under `development`, only open events grow."""

    @model_validator(mode="after")
    def _one_role_each(self) -> Self:
        faults: list[Fault] = []
        roles: dict[str, str] = {}
        for role, header in self.named().items():
            if header == NO_COLUMN and role == "amount":
                faults.append(((role,), f"every loss file needs a column for the {role}. Give its header"))
            elif header != NO_COLUMN and roles.setdefault(header, role) != role:
                faults.append(((role,), f"'{header}' is already the {roles[header]}. Give each role its own column"))
        raise_faults(faults)
        return self


class ExternalColumns(Columns):
    """The roles of a file that holds other banks' losses."""

    bank: Name | None = None
    """The bank that reported the loss."""
    size: Name | None = None
    """That bank's exposure indicator, in the unit of `own_size`."""


class Inflation(Section):
    """Brings the amounts and thresholds of each year to the money of one year."""

    index: ByYear | None = None
    """A price index for every year of the period."""
    rate: Annotated[Number, Field(gt=-0.5, lt=1)] | None = None
    """A constant yearly rate: 0.03 is 3%."""
    to: Year | None = None
    """The year whose money is used. Default: the year after the period, or its last year if the index ends there."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.index is None) == (self.rate is None):
            raise ValueError("give either `index` (a value for each year) or `rate` (such as 0.03)")
        if self.index is not None and self.to is not None and self.to not in self.index:
            raise_faults([(("to",), f"the index has no value for {self.to}. Add one, or choose a year that it has")])
        return self


class LossFile(TableFile):
    """The bank's own losses."""

    columns: Columns = Columns()
    """The header of each role, where it is not recognised."""
    period: Period | None = None
    """The first and last year or date of collection, inclusive. Default: the calendar years that the data spans."""
    as_of: Moment | None = None
    """The day on which the books closed. Rows that were booked later are left out."""
    year_end: Annotated[str, PlainValidator(_year_end, json_schema_input_type=str)] | None = None
    """The last day of the financial year, such as 03-31. It is for `basel` only."""
    gaps: Gaps = ()
    """Stretches of the period in which nothing was collected, each as its first and last year or date."""
    development: Keyword[Literal["none", "chain_ladder"]] = "none"
    """`chain_ladder` allows for events that are still to be booked, and for those that still grow."""
    rates: dict[str, Rate] = Field(default_factory=dict)
    """What one unit of each other currency is worth in the config's currency: a number, or one for each year."""
    threshold: Threshold = 0.0
    """The smallest loss that was recorded: a number, or a mapping from the year or date from which each applies."""
    rounded_to: Positive | None = None
    """Amounts were rounded to the nearest multiple of this, so each stands for the interval around it."""
    censored_at: Positive | None = None
    """An amount at or over this means only that the loss reached it."""
    date_format: str | None = None
    """How dates are written, such as "%d/%m/%Y", for a column that reads both ways."""
    bad_rows: Keyword[Literal["error", "skip"]] = "error"
    """Whether an unreadable row stops the run, or is left out with a warning."""
    blank_amounts: Keyword[Literal["error", "skip"]] = "error"
    """Whether a row with no money in any column is unreadable, or is left out."""
    inflation: Inflation | None = None
    """Scales amounts and thresholds alike to the money of one year."""
    exposure: ByYear | None = None
    """The size of the business in each year. Rates are for the twelve months after the period."""
    min_losses: Count = 10
    """Under `split_by`, combinations with fewer losses are pooled into one cell named `pooled`."""

    @property
    def is_undated(self) -> bool:
        return self.columns.date == NO_COLUMN

    @property
    def develops(self) -> bool:
        return self.development != "none"

    @model_validator(mode="after")
    def _undated_losses_have_a_period(self) -> Self:
        if self.is_undated and self.period is None:
            raise_faults([(("period",), "undated losses need the period in which they were collected. Add it")])
        if self.is_undated and self.inflation:
            raise_faults([(("inflation",), "undated losses have no year whose prices could be used. Remove it")])
        if self.is_undated and (self.as_of or self.develops):
            raise_faults([(("as_of" if self.as_of else "development",), "this needs losses with dates. Remove it")])
        return self

    @model_validator(mode="after")
    def _books_close_after_the_start(self) -> Self:
        if self.as_of and self.period and last_day(self.as_of) < first_day(self.period[0]):
            raise_faults(
                [(("as_of",), "this is before the period starts, which leaves no losses. Correct one of them")]
            )
        return self

    @field_validator("date_format")
    @classmethod
    def _has_a_year(cls, text: str | None) -> str | None:
        if text is not None:
            codes = re.findall("%(.?)", text)
            known = set(codes) <= set("aAbBdfHIjmMpSyYzZ") and len(set(codes)) == len(codes)
            if not known or not {"y", "Y"} & set(codes) or ("d" in codes and not {"m", "b", "B"} & set(codes)):
                raise ValueError('write the format with %d, %m and %Y, like "%d/%m/%Y" or "%m/%d/%Y"')
        return text


class ExternalFile(LossFile):
    """Other banks' losses, such as a consortium's."""

    columns: ExternalColumns = ExternalColumns()
    """The header of each role, where it is not recognised."""
    sizes: dict[str, Positive] | None = None
    """Each bank's exposure indicator, in place of a size column."""
    periods: dict[str, Period] | None = None
    """For each bank that reported for only part of `period`, its first and last year or date."""
    own_size: Positive | None = None
    """Our own bank's exposure indicator, in the same unit. Needed when sizes are used."""
    severity_exponent: Annotated[Number, Field(ge=-2, le=2)] = 0.0
    """A bank's amounts and thresholds are multiplied by (own_size / size) to this power."""

    @model_validator(mode="after")
    def _sizes_compare(self) -> Self:
        column = self.columns.size not in (None, NO_COLUMN)
        if self.sizes and column:
            raise_faults([(("sizes",), "give the sizes here or in `columns.size`, not in both")])
        if (self.sizes or column or self.severity_exponent) and self.own_size is None:
            raise ValueError("scaling by size needs `own_size`: our own bank's, in the same unit as the others'")
        return self
