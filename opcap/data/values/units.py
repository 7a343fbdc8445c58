"""What 1 is worth in a table, by all that its titles, its headers, a column of units and its cells say.

What is said of a whole table is left to the config's `unit`, with a warning if that is missing: the user may want to
work in millions. What differs from cell to cell, or from column to column, is applied.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from opcap.data.columns.roles import SAMPLE_ROWS
from opcap.data.formats.sheet import Column, Sheet, as_column, as_text, distinct, shown
from opcap.data.values.amounts import Amounts
from opcap.data.values.currencies import is_currency
from opcap.data.values.remarks import Qualifiers, read_words
from opcap.messages.errors import DataError
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats

_HEADERS = frozenset(("unit", "units", "scale", "denomination", "magnitude", "einheit", "currency", "ccy", "in"))
_PLAIN = frozenset(("in", "of", "unit", "units", "ones", "actual", "actuals", "absolute", "whole", "1"))


@dataclass(frozen=True, eq=False)
class UnitColumn:
    """A column such as `Units`, with values such as `GBP m`."""

    index: int
    scales: Floats  # NaN where a row states none
    currencies: Column

    @classmethod
    def of(cls, sheet: Sheet) -> "UnitColumn | None":
        for index, header in enumerate(sheet.headers):
            if _HEADERS.isdisjoint(read_words(header).words):
                continue
            sample = [read_words(as_text(value)) for value in sheet.columns[index][:SAMPLE_ROWS]]
            if any(said.scale and _is_unit(said) for said in sample) and 2 * sum(map(_is_unit, sample)) > len(sample):
                return cls._read(sheet, index)
        return None

    @classmethod
    def _read(cls, sheet: Sheet, index: int) -> "UnitColumn":
        codes, values = distinct(sheet.columns[index])
        said = [read_words(as_text(value)) for value in values]
        unknown = np.array(
            [
                not _is_unit(own) and as_text(value) != sheet.headers[index]
                for own, value in zip(said, values, strict=True)
            ]
        )
        if unknown.any():
            row = int(unknown[codes].argmax())
            raise DataError(
                f"{sheet.place(row)}, column {shown(sheet.headers[index])}: {shown(sheet.columns[index][row])} is no "
                "unit that opcap knows. Write a currency, a scale such as k or m, or both."
            )
        scales = np.array([own.scale or np.nan for own in said])
        return cls(index, scales[codes], as_column([own.currency for own in said])[codes])


def _is_unit(said: Qualifiers) -> bool:
    return _PLAIN.issuperset(said.words) and not (said.years or said.level or said.is_percent)


@dataclass(frozen=True, eq=False)
class Units:
    """The scales and the currency that a sheet and the config state for the sheet's columns of money."""

    column: UnitColumn | None
    by_header: dict[int, float]  # of each column, where the headers differ
    whole: tuple[float, str] | None  # the scale that holds for all, and the text that says so
    currency: str  # that a title or a note gives
    unit: float | None  # the config's

    @classmethod
    def of(cls, sheet: Sheet, money: Sequence[int], unit: float | None, notes: Iterable[str] = ()) -> "Units":
        """Read the units of the `money` columns from the headers, the titles and the `notes` under the table."""
        lines = [*sheet.title_lines, *notes]
        headers = {index: scale for index in money if (scale := read_words(sheet.headers[index]).scale)}
        titles = {scale: line for line in lines if (scale := read_words(line).scale)}
        stated = {scale: sheet.headers[index] for index, scale in headers.items()}
        if len(titles) > 1 and not unit:
            raise DataError(f"{sheet.name} says both {' and '.join(map(shown, titles.values()))}. Set `unit`.")
        by_header = {}
        if len(stated) > 1 or (stated and len(headers) < len(money) and len(stated | titles) > 1):
            for index in money:
                if index not in headers and not titles:
                    raise DataError(
                        f"{sheet.name} has the amounts of its columns in different units, and "
                        f"{shown(sheet.headers[index])} names none. Add one to that header."
                    )
                by_header[index] = headers.get(index) or next(iter(titles))
        whole = None if by_header else next(iter((stated or titles).items()), None)
        return cls(UnitColumn.of(sheet), by_header, whole, next(filter(None, map(_currency_of_line, lines)), ""), unit)

    def factors(self, amounts: Amounts, index: int, place: Callable[[int], str]) -> Floats | float:
        """Return what each of a column's numbers must be multiplied by, beside the config's `unit`."""
        if amounts.scales is None and not self.column and not self.by_header:
            return 1.0
        scales = np.full(len(amounts.values), self.by_header.get(index, np.nan))
        for own in (self.column.scales if self.column else None, amounts.scales):  # the nearest word has the last say
            scales = scales if own is None else np.where(np.isnan(own), scales, own)
        if self.unit and (differs := ~np.isnan(scales + amounts.values) & (scales != self.unit)).any():
            row = int(differs.argmax())
            raise DataError(
                f"{place(row)} has a scale of its own, {scales[row]:,.10g}, and the config a `unit` of "
                f"{self.unit:,.10g}. Keep one of them."
            )
        return np.where(np.isnan(scales), 1.0, scales / (self.unit or 1.0))

    def notices(self, key: str) -> Iterator[Notice]:
        """Yield a warning if the sheet states a scale that the config's unit, whose key is `key`, does not match."""
        if self.whole and self.unit not in (self.whole[0], 1.0):
            scale, text = self.whole
            taken = f"in units of {self.unit:,.10g}" if self.unit else "as they stand"
            message = (
                f"{shown(text)} suggests that an amount of 1 means {scale:,.10g}, and the amounts were taken {taken}. "
                f"Set `{key}: {scale:.10g}`, or `{key}: 1` to keep the config and results in that unit."
            )
            yield Notice("amounts_in_units", message)


def _currency_of_line(line: str) -> str:
    """Return the currency that a title or a note gives for the table, or an empty text.

    A title may name a currency in passing. It counts with a scale, in brackets, or after `in`.
    """
    said = read_words(line)
    phrases = re.findall(r"(?:\b[Ii]n |\(|[Cc]urrency:? )([A-Z]{3}|[A-Z]{0,2}\$|[€£¥₹]|[Ee]uros?)(?![\w]| ?\d)", line)
    return said.currency if said.scale else next(filter(is_currency, phrases), "")
