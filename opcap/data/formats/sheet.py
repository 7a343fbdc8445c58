"""A file's rows under their headers, before any value is interpreted."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from opcap.execution import limits
from opcap.messages.errors import DataError
from opcap.numeric.arrays import Flags, Ints

# An array of text, numbers, dates, or objects that mix them; or a pandas Categorical of text, which indexes alike.
Column: TypeAlias = Any


# What a workbook's reader puts in a cell whose formula was never calculated. It reads as an error value does.
UNSAVED_FORMULA = "#FORMULA!"
_ERROR_VALUE = re.compile(
    r"#(N/A|NV|N/D|REF!|BEZUG!|VALUE!|WERT!|VALEUR!|DIV/0!|NAME\?|NOM\?|NUM!|ZAHL!|NULL!|SPILL!|CALC!|ERROR!?|FORMULA!)"
    r"|Err:\d{3}"
)


@dataclass(frozen=True)
class Formatted:
    """A number that a workbook shows with something that only its format holds."""

    value: float  # as it is shown, except that 5% is 0.05
    currency: str = ""
    scale: float | None = None
    is_percent: bool = False

    def __str__(self) -> str:
        return f"{100 * self.value:.12g}%" if self.is_percent else as_text(self.value)


@dataclass(frozen=True, eq=False)
class Sheet:
    name: str
    headers: list[str]
    columns: list[Column]
    lines: Ints  # where a person finds each row
    how: dict[str, Any]  # what was found out on the way: format, encoding, delimiter, ...
    unit: str = "line"
    ragged: dict[int, list[str]] = field(default_factory=dict)  # rows with too few or too many fields
    titles: list[list[Any]] = field(default_factory=list)  # the rows above the header
    multiline: list[int] = field(default_factory=list)  # rows with a quoted field that runs over several lines
    merged: Mapping[int, list[int]] = field(default_factory=dict)  # by column, the rows that continue a merged cell
    decimal: str | None = None  # the mark that the amounts had, if they have been made numbers already

    @classmethod
    def of_frame(cls, name: str, headers: Iterable[Any], columns: list[Column], rows: int, form: str) -> "Sheet":
        """Return the sheet of a DataFrame or a Parquet file, which has only a header and rows that count from 1."""
        return cls(name, as_headers(headers), columns, np.arange(1, rows + 1, dtype=np.int64), {"format": form}, "row")

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        return f"{self.name}, {self.unit} {self.lines[row]}"

    @property
    def title_lines(self) -> list[str]:
        return [line for row in self.titles if (line := " ".join(filter(None, map(as_text, row))))]

    def unused(self, used: Iterable[int]) -> list[int]:
        """Return the other columns that have a header or hold anything."""
        others = sorted(set(range(len(self.headers))) - set(used))
        return [index for index in others if self.headers[index] or not is_blank(self.columns[index]).all()]

    def account(self, unused: Iterable[int], notes: Iterable[str]) -> dict[str, Any]:
        """Return how it was read, with the words that stand beside its table and the columns that were not used."""
        beside = {
            "titles": [*self.title_lines, *notes],
            "unused": [self.headers[i] or f"column {i + 1}" for i in unused],
        }
        return self.how | {key: texts for key, texts in beside.items() if texts}

    def sample(self, rows: int) -> list[list[Any]]:
        return [list(column[:rows]) for column in self.columns]

    def texts(self, row: int) -> list[str]:
        return [as_text(column[row]) for column in self.columns]


def as_text(value: Any) -> str:
    """Return a value as it would be typed: 12.0 from a spreadsheet is `12`, and a missing value is empty."""
    if isinstance(value, str):
        return value.strip()
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating) and float(value).is_integer() and abs(float(value)) < 1e16:
        return str(int(value))
    return str(value)


def as_headers(values: Iterable[Any]) -> list[str]:
    """Return each value as text on one line, with single spaces."""
    return [" ".join(as_text(value).split()) for value in values]


def error_in(value: Any) -> str | None:
    """Say what is wrong with a spreadsheet's error value, which text exports keep too. Return None for any other."""
    if not isinstance(value, str) or not _ERROR_VALUE.fullmatch(value.strip()):
        return None
    if value == UNSAVED_FORMULA:
        return "a formula with no saved value. Open the workbook in a spreadsheet, let it calculate, and save it"
    return f"{shown(value)} is a spreadsheet's error value"


def shown(value: Any) -> str:
    """Return a value in quotes, short and on one line, for a message."""
    text = "".join(letter if letter.isprintable() else " " for letter in as_text(value)[:61])
    return f"'{text[:57]}...'" if len(text) > 60 else f"'{text}'"


def distinct(column: Column) -> tuple[Ints, list[Any]]:
    """Return each row's index into the column's distinct values, and those values.

    A value is then interpreted once, however often it occurs.
    """
    if isinstance(column, pd.Categorical):
        codes, occurs = column.codes.astype(np.int64), np.zeros(len(column.categories), bool)
        occurs[codes] = True
        return codes if occurs.all() else (np.cumsum(occurs) - 1).take(codes), column.categories[occurs].tolist()
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # lists or mappings inside a DataFrame
        codes, values = pd.factorize(as_column([as_text(value) for value in column]))
    listed = list(values) if column.dtype.kind == "M" else values.tolist()
    if column.dtype == object and _may_hide_flags(listed) and any(isinstance(own, bool | np.bool_) for own in column):
        return distinct(as_column([str(own) if isinstance(own, bool | np.bool_) else own for own in column]))
    if (missing := codes < 0).any():
        return np.where(missing, len(listed), codes).astype(np.int64), [*listed, None]
    return codes.astype(np.int64, copy=False), listed


def first_example(column: Column, codes: Ints, place: Callable[[int], str], among: Flags) -> str:
    """Return the place and the value of the first row that has one of the flagged `distinct` values."""
    row = int(among[codes].argmax())
    return f"{place(row)}: {shown(column[row])}"


def _may_hide_flags(values: list[Any]) -> bool:
    """Return whether the distinct values include a 0 or a 1 that may stand for a flag too.

    TRUE equals 1 in Python, and so would be taken for that number if it came later.
    """
    return set(map(type, values)) != {str} and any(
        isinstance(value, int | float | np.bool_) and value in (0, 1) for value in values
    )


def is_blank(column: Column) -> Flags:
    codes, values = distinct(column)
    return np.array([not as_text(value) for value in values], dtype=bool)[codes]


def as_column(values: list[Any]) -> Column:
    return np.fromiter(values, dtype=object, count=len(values))


def columns_of(rows: list[list[Any]], width: int) -> list[Column]:
    return [as_column([row[index] if index < len(row) else "" for row in rows]) for index in range(width)]


def check_row_count(name: str, count: int) -> None:
    if count > limits.ROWS:
        raise DataError(f"{name} has over {limits.ROWS:,} rows, the most that opcap reads. Export fewer losses.")


def check_size(name: str, size: int) -> None:
    if size > limits.FILE_BYTES:
        most = f"{limits.FILE_BYTES / 10**9:g} GB"
        raise DataError(f"{name} holds over {most}, the most that opcap reads. Export fewer columns.")
