"""How much a column looks like the losses' amounts or their dates, as an analyst would judge: content first.

The points are a heuristic. They only rank the columns of one file, and a choice is clear where it leads by
`CLEAR_LEAD`.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from opcap.data.columns.headers import names_money, rank, words
from opcap.data.formats.sheet import as_text
from opcap.data.values.amounts import as_number, currency_of
from opcap.data.values.currencies import currency_in
from opcap.data.values.dates import kind_of_date
from opcap.data.values.remarks import word_set
from opcap.numeric.arrays import Floats

CLEAR_LEAD = 2
_READABLE_SHARE = 0.8  # of a column's filled values; the rest may be faults, which are then reported as such
_TELLING = 12  # values, from which their pattern says what they are
_SKEWED = 0.7  # the least standard deviation of the logs of losses: durations and scores have less
_IDENTIFYING = word_set(
    "id no nr number num code zip postcode ref key index row year month day date lat latitude longitude lon lng age "
    "time uhrzeit hour phone"
)
_WHOLE = word_set("total all gross overall gesamt totale incurred")
_PROVISIONAL = word_set(
    "net estimated estimate reserve reserves reserved claimed sought requested demanded potential adjusted average "
    "mean max maximum min minimum limit insured"
)
_YEAR_WORDS = word_set("year yr fy fiscal jahr annee ano anno jaar exercice")
_OF_THE_EVENT = re.compile("event|loss|occur|incident|accident|schaden|ereignis")
_OF_THE_RECORD = re.compile("updat|modif|creat|extract|export|load|birth|expir|due|reset|policy")


@dataclass(frozen=True, eq=False)
class Content:
    """A column's header and its first values."""

    header: str
    cells: Sequence[Any]

    @cached_property
    def values(self) -> list[Any]:
        return [value for value in self.cells if as_text(value)]

    @cached_property
    def by_row(self) -> Floats:
        """The column's numbers, with NaN where a row has none."""
        return np.array([as_number(value) for value in self.cells], dtype=float)

    @cached_property
    def numbers(self) -> Floats:
        """The column's numbers without the gaps. There are none unless most of its filled values are numbers."""
        numbers = self.by_row[~np.isnan(self.by_row)]
        return numbers if len(numbers) >= _READABLE_SHARE * len(self.values) else numbers[:0]

    @cached_property
    def has_signs(self) -> bool:
        return any(currency_of(value) for value in self.values)

    @property
    def is_identifier(self) -> bool:
        """Whether its header or its pattern makes it an id, a year, a flag, a row number or a time of day."""
        numbers = self.numbers
        if self.has_signs:
            return False
        if (
            _IDENTIFYING.intersection(words(self.header))
            or re.search("[a-z]ID$", self.header)
            or set(numbers) <= {0, 1}
        ):
            return True
        if len(numbers) > 2 and np.all(np.diff(numbers) == 1):
            return True
        if len(numbers) < _TELLING or np.any(numbers % 1) or names_money(self.header):
            return False
        is_clock = (
            numbers.max() <= 2359 and np.median(numbers) > 600 and np.all(numbers % 100 < 60) and np.any(numbers % 5)
        )
        is_serial = len(set(numbers)) == len(numbers) and len({len(str(int(own))) for own in numbers}) == 1
        return bool(is_clock or is_serial or np.all((numbers >= 1900) & (numbers <= 2100)))

    @property
    def amount_points(self) -> int:
        positive, named, header_words = self.numbers[self.numbers > 0], rank("amount", self.header), words(self.header)
        is_telling = len(positive) >= _TELLING
        cents = 100 * positive
        return sum(
            points
            for points, holds in (
                (4, self.has_signs or currency_in(self.header)),
                (
                    2,
                    is_telling and np.std(np.log(positive)) > _SKEWED and np.mean(positive) > 1.2 * np.median(positive),
                ),
                (1, np.any(positive % 1) and np.allclose(cents, np.rint(cents), rtol=0, atol=1e-4)),
                (-2, is_telling and positive.max() <= 100 and not np.any(positive % 1)),
                (-2, 2 * len(positive) < len(self.cells)),
                (2, named and not named.is_last_resort),
                (2, names_money(self.header)),
                (1, _WHOLE.intersection(header_words)),
                (-2, _PROVISIONAL.intersection(header_words)),
            )
            if holds
        )

    @cached_property
    def holds_dates(self) -> bool:
        """Whether most of its values are dates. Bare numbers are years or serials only under a header that says so."""
        kinds = [kind for value in self.values if (kind := kind_of_date(value))]
        if not kinds or len(kinds) < _READABLE_SHARE * len(self.values):
            return False
        is_named = bool(rank("date", self.header) or _YEAR_WORDS.intersection(words(self.header)))
        are_months = set(kinds) == {"months"} and (len(kinds) >= _TELLING or "month" in words(self.header))
        return is_named or are_months or not len(self.numbers)

    @property
    def is_of_the_record(self) -> bool:
        """Whether its header speaks of the record, as `Last updated` does, and not of the event."""
        return bool(_OF_THE_RECORD.search("".join(words(self.header))))

    @property
    def date_points(self) -> int:
        header, is_bare = "".join(words(self.header)), kind_of_date(self.values[0] if self.values else "") == "years"
        named = rank("date", self.header)
        return sum(
            points
            for points, holds in (
                (-8, not self.holds_dates),
                (-6, len(self.values) < 0.95 * len(self.cells)),
                (-6, len(self.values) >= _TELLING and len(set(map(as_text, self.values))) == 1 and not is_bare),
                (-3, is_bare),
                (2, _OF_THE_EVENT.search(header)),
                (-2, self.is_of_the_record),
                (2, named and not named.is_last_resort),
            )
            if holds
        )


def amount_points(columns: Mapping[int, Content]) -> dict[int, int]:
    """Return each column's own points, with more for one that adds up others."""
    points = {index: column.amount_points for index, column in columns.items()}
    for index, column in columns.items():
        others = [other for other in columns if other != index]
        if not 2 <= len(others) < len(column.numbers) - 2:
            continue
        parts, whole = np.nan_to_num([columns[other].by_row for other in others]).T, np.nan_to_num(column.by_row)
        weights = np.rint(np.linalg.lstsq(parts, whole, rcond=None)[0])
        adds_up = np.mean(np.isclose(parts @ weights, whole, rtol=1e-3, atol=0.011)) > _READABLE_SHARE
        if adds_up and set(weights) <= {0, 1} and weights.sum() >= 2:
            points[index] += 4
    return points
