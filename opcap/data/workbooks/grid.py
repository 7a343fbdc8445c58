"""What the reader of each format gives: the cells of a sheet that hold something."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from opcap.data.currencies import is_currency
from opcap.data.sheet import Priced


class Merged(NamedTuple):
    """Rows and columns count from 0, and the last are included."""

    first_row: int
    first_column: int
    last_row: int
    last_column: int


@dataclass(frozen=True, eq=False)
class Grid:
    """A far cell costs nothing, since the empty rows and columns on the way are not there."""

    rows: dict[int, list[Any]]  # by number, rising; each has a value for the first so many of `columns`
    columns: list[int]  # their numbers, rising
    merged: list[Merged] = field(default_factory=list)

    @classmethod
    def of(cls, cells: dict[int, dict[int, Any]], merged: list[Merged]) -> "Grid":
        columns = sorted({column for row in cells.values() for column in row})
        rows = {number: [cells[number].get(column, "") for column in columns] for number in sorted(cells)}
        return cls(rows, columns, merged)


@dataclass(frozen=True)
class Tab:
    title: str
    is_hidden: bool
    read: Callable[[], Grid]


@dataclass(frozen=True)
class Book:
    tabs: list[Tab]
    from_1904: bool  # whether serial numbers count days from then, and not from 1900


def currency_of_format(code: str) -> str:
    """The currency that a number format shows: in brackets as in [$€-407], in quotes, or as it is. Empty for none."""
    positive = code.split(";")[0]
    if bracketed := re.search(r"\[\$([^\]-]+)", positive):
        return bracketed[1].strip() if is_currency(bracketed[1].strip()) else ""
    shown = re.sub(r"\[[^\]]*\]|[_*].|General", " ", positive).replace("\\", "").replace('"', "")
    return next((word for word in re.findall(r"[^\d\s#?.,()+%@-]+\.?", shown) if is_currency(word)), "")


def priced(value: Any, currency: str) -> Any:
    return Priced(float(value), currency) if currency and type(value) in (int, float) else value
