"""Decides which column plays each role, from the config, the headers and the first rows. A doubt is an error."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from opcap.config.base import suggest
from opcap.config.loss_file import LossFile
from opcap.config.table_file import NO_COLUMN
from opcap.data.amounts import as_number
from opcap.data.headers import (
    REQUIRED,
    candidates,
    columns_named,
    header_key,
    names_money,
    names_quantity,
    names_year,
    rank,
    recognised_roles,
    words,
)
from opcap.data.sheet import as_text, shown
from opcap.errors import DataError
from opcap.phrases import listing, shell_word

SAMPLE_ROWS = 200  # whose values say what a column holds
_NUMERIC_SHARE = 0.8  # of a column's filled values; the rest may be faults, which are then reported as such
_MOST_LISTED = 25
_IDENTIFYING = "id no nr number num code zip postcode ref key index row year month day date lat latitude longitude age"
_IDENTIFYING_WORDS = frozenset(_IDENTIFYING.split())
_EVENTS = "(loss|losses|events?|claims?|incidents?|cases?)"
# What the header of an unused column looks like if that column would change the result.
_HINTS = {
    "currency": re.compile("currency|ccy"),
    "recovery": re.compile("^(?!.*(insur|date)).*(recover|returned|refund|reimburs|salvage|repaid|recoup|clawback)"),
    "insurance_recovery": re.compile("^(?!.*date)(?=.*insur).*recover"),
    "threshold": re.compile("threshold"),
    "count": re.compile(
        f"^(counts?|n|nb|number|freq|frequency|anzahl|(number|num|no|nb|n|count)(of)?{_EVENTS}|{_EVENTS}count)$"
    ),
}

Sample = Sequence[Sequence[Any]]  # the first values of each column


class SeveralColumnsError(DataError):
    """More than one column could play a role. `headers` lists them, the likeliest first if `has_favourite`."""

    def __init__(self, message: str, role: str = "", headers: Sequence[str] = (), has_favourite: bool = False) -> None:
        super().__init__(message)
        self.role, self.headers, self.has_favourite = role, list(headers), has_favourite


@dataclass(frozen=True)
class _Columns:
    file: str
    headers: Sequence[str]
    sample: Sample

    def values(self, index: int) -> list[Any]:
        return [value for value in self.sample[index] if as_text(value)]

    def numbers(self, index: int) -> list[float]:
        """Empty unless the column is one of numbers."""
        values = self.values(index)
        numbers = [number for value in values if (number := as_number(value)) is not None]
        return numbers if len(numbers) >= _NUMERIC_SHARE * len(values) else []

    def could_be_money(self, index: int) -> bool:
        """Numbers that are no quantity, identifier, year, flag or row number, and not a recovery."""
        header, numbers = self.headers[index], self.numbers(index)
        if not numbers or names_quantity(header) or _IDENTIFYING_WORDS.intersection(words(header)):
            return False
        if any(hint.search(header_key(header)) for role, hint in _HINTS.items()) or "insur" in header_key(header):
            return False
        is_row_number = len(numbers) > 2 and numbers == [numbers[0] + step for step in range(len(numbers))]
        return not is_row_number and not set(numbers) <= {0, 1}

    def undecided(self, role: str, options: Sequence[int], why: str, has_favourite: bool) -> SeveralColumnsError:
        examples = [
            f"{shown(self.headers[index])} (such as {shown(next(iter(self.values(index)), ''))})" for index in options
        ]
        first = self.headers[options[0]]
        setting = shell_word(_assignment(role, first))
        return SeveralColumnsError(
            f"{self.file} {why}: {listing(examples, _MOST_LISTED)}. Choose one, like this: columns: {{{role}: "
            f"{shown(first)}}}, or on the command line --set {setting}",
            role,
            [self.headers[index] for index in options],
            has_favourite,
        )


def _assignment(role: str, header: str) -> str:
    """`--set` reads its value as YAML, where a colon, a hash or a bracket has a meaning."""
    is_plain = re.fullmatch(r"[^\W\d][\w ().$€£/-]*", header)
    return f"losses.columns.{role}=" + (header if is_plain else "'" + header.replace("'", "''") + "'")


def assign_roles(file: str, headers: Sequence[str], sample: Sample, settings: LossFile) -> dict[str, int]:
    """Each role's column."""
    columns, named = _Columns(file, headers, sample), settings.columns.named()
    roles = {role: _named_column(columns, role, header) for role, header in named.items() if header != NO_COLUMN}
    # The amount comes last, so that its search by content sees only the columns that are nothing else.
    for role in sorted(recognised_roles(settings), key=lambda role: role == "amount"):
        if role in named:
            continue
        free = {index: header for index, header in enumerate(headers) if header and index not in roles.values()}
        found = _amount_columns(columns, free) if role == "amount" else _columns_for(role, free)
        if len(found) > 1:
            first, second = (rank(role, headers[index]) for index in found[:2])
            has_favourite = role != "amount" or first != second
            raise columns.undecided(role, found, f"has several columns that could be the {role}", has_favourite)
        if found:
            roles[role] = found[0]
        elif role in REQUIRED:
            raise DataError(_not_found(columns, role))
    _refuse_double_deduction(columns, roles, named)
    return roles


def _named_column(columns: _Columns, role: str, header: str) -> int:
    found = columns_named(header, columns.headers)
    if not found:
        cure = suggest(header, filter(None, columns.headers))
        raise DataError(f"{columns.file} has no column {shown(header)} for `columns.{role}`. {cure}")
    if len(found) > 1:
        raise DataError(f"{columns.file} has {len(found)} columns named {shown(header)}. Rename all but the {role}.")
    return found[0]


def _columns_for(role: str, free: Mapping[int, str]) -> list[int]:
    found = candidates(role, free)
    if role != "date":
        return found
    return [index for index in found if not names_year(free[index])] or found  # a full date says more than its year


def _amount_columns(columns: _Columns, free: Mapping[int, str]) -> list[int]:
    """By the usual names; failing those, the columns of numbers, and among them any whose header speaks of money."""
    by_name = candidates("amount", free)
    if in_money := [index for index in by_name if not names_quantity(free[index])]:
        return in_money
    numeric = [index for index in free if columns.could_be_money(index)]
    likely = [index for index in numeric if names_money(free[index])] or numeric
    if by_name:
        why = f"has {shown(free[by_name[0]])}, which seems to be a quantity and not money. The amount could be"
        raise columns.undecided("amount", [*likely, *by_name], why, has_favourite=False)
    return likely


def _not_found(columns: _Columns, role: str) -> str:
    undated = ", or state a `period` and `columns: {date: none}` if the losses have no dates" if role == "date" else ""
    return (
        f"{columns.file} has no column that is recognisably the {role}. Its headers are "
        f"{listing(map(shown, filter(None, columns.headers)), _MOST_LISTED) or 'empty'}. Name it with "
        f"`columns: {{{role}: HEADER}}`{undated}. If these are not the headers, add a header row or set `delimiter`. "
        "If this is a register of scenarios, start with `opcap init --register`."
    )


def _refuse_double_deduction(columns: _Columns, roles: Mapping[str, int], named: Mapping[str, str]) -> None:
    deducted = [role for role in ("recovery", "insurance_recovery") if role in roles and role not in named]
    amount = columns.headers[roles["amount"]]
    if deducted and "net" in words(amount):
        raise DataError(
            f"{columns.file}: {shown(amount)} looks net of recoveries, and "
            f"{shown(columns.headers[roles[deducted[0]]])} would be taken off it again. "
            f"Name the gross loss in `columns.amount`, or set `columns.{deducted[0]}: none`."
        )


def amount_is_a_guess(header: str, settings: LossFile) -> bool:
    """Whether the amount was taken only for being the one column of numbers."""
    return settings.columns.amount is None and not rank("amount", header) and not names_money(header)


def overlooked(
    headers: Sequence[str], sample: Sample, roles: Mapping[str, int], settings: LossFile
) -> list[tuple[str, str]]:
    """Each unfilled role that would change the result, with a header that hints at it."""
    columns = _Columns("", headers, sample)

    def fits(role: str, index: int) -> bool:
        if role == "count":  # small whole numbers that repeat, as identifiers do not
            numbers = columns.numbers(index)
            repeats = len(set(numbers)) < len(numbers) or "count" in header_key(headers[index])
            return (
                repeats and all(number >= 0 and number % 1 == 0 for number in numbers) and set(numbers) - {1} != set()
            )
        return role != "recovery" or "recover" in header_key(headers[index]) or bool(columns.numbers(index))

    return [
        (role, header)
        for role, hint in _HINTS.items()
        if role not in roles and role not in settings.columns.named()
        for index, header in enumerate(headers)
        if index not in roles.values() and hint.search(header_key(header)) and fits(role, index)
    ]
