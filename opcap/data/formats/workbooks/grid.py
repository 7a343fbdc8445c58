"""What the reader of each format gives: the cells of a sheet that hold something."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from opcap.data.formats.sheet import Formatted
from opcap.data.values.currencies import is_currency
from opcap.data.values.remarks import read_words

# The built-in formats that show a percentage. The others that matter show the currency of whoever opens the file.
BUILT_IN_FORMATS = {9: "0%", 10: "0.00%"}


class Merged(NamedTuple):
    """A range of merged cells. Rows and columns count from 0, and the last are included."""

    first_row: int
    first_column: int
    last_row: int
    last_column: int


@dataclass(frozen=True, eq=False)
class CellGrid:
    """The cells of a sheet. A far cell costs nothing, since the empty rows and columns on the way are not there."""

    rows: dict[int, list[Any]]  # by number, rising; each has a value for the first so many of `columns`
    columns: list[int]  # their numbers, rising
    merged: list[Merged] = field(default_factory=list)

    @classmethod
    def of(cls, cells: dict[int, dict[int, Any]], merged: list[Merged]) -> "CellGrid":
        columns = sorted({column for row in cells.values() for column in row})
        rows = {number: [cells[number].get(column, "") for column in columns] for number in sorted(cells)}
        return cls(rows, columns, merged)


@dataclass(frozen=True)
class Tab:
    title: str
    is_hidden: bool
    read: Callable[[], CellGrid]


@dataclass(frozen=True)
class Book:
    tabs: list[Tab]
    from_1904: bool  # whether serial numbers count days from then, and not from 1900


class NumberFormat(NamedTuple):
    """What a number format shows beside the number, or does to it."""

    currency: str = ""
    scale: float | None = None
    divisor: float = 1.0  # each comma after the digits divides what is shown by 1,000
    is_percent: bool = False

    @classmethod
    def of(cls, code: str) -> "NumberFormat":
        """Read a number format's code. A currency may stand in brackets as in [$€-407], in quotes, or as it is."""
        first = cls._of_section(code.split(";")[0])
        # A format with conditions has a scale for each size of number, so the cell holds the whole amount.
        return cls(first.currency) if re.search(r"\[[<>]", code) else first

    @classmethod
    def _of_section(cls, section: str) -> "NumberFormat":
        shown = re.sub(r"\[[^\]]*\]|[_*].|General", " ", section).replace("\\", "").replace('"', "")
        if bracketed := re.search(r"\[\$([^\]-]+)", section):
            shown += f" {bracketed[1]}"
        marks = re.findall(r"[^\d\s#?.,()+%@-]+\.?", shown)
        digits = re.sub(r'"[^"]*"|\\.|\[[^\]]*\]', "", section)
        is_number = bool(re.search("[0#?]", digits)) and not re.search("[:/]", digits)  # and no date or time
        said = read_words(" ".join(marks) if is_number else "")
        scale = said.scale or (1e9 if is_number and "B" in marks else None)
        commas = re.search(r"[0#?.](,+)(?![,0#?])", digits)
        divisor = 1000.0 ** len(commas[1]) if commas and scale else 1.0
        return cls(next(filter(is_currency, marks), said.currency), scale, divisor, "%" in digits)

    def applied(self, value: Any) -> Any:
        if type(value) not in (int, float) or self == NumberFormat():
            return value
        if self.scale == self.divisor:  # as in 0.0,,"m": the cell holds the whole amount
            return Formatted(float(value), self.currency)
        return Formatted(value / self.divisor, self.currency, self.scale, self.is_percent)
