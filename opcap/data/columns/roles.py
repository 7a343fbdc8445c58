"""Decides which column plays each role, from the config, the headers and the first rows. A doubt is an error."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from opcap.config.base import suggest
from opcap.config.loss_file import LossFile
from opcap.config.table_file import NO_COLUMN
from opcap.data.columns.content import CLEAR_LEAD, Content, amount_points
from opcap.data.columns.headers import (
    MONEY_DATES,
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
from opcap.data.formats.sheet import shown
from opcap.data.values.remarks import read_words
from opcap.messages.errors import DataError
from opcap.messages.phrases import listing, shell_word

SAMPLE_ROWS = 200  # whose values say what a column holds
FIGURES = ("amount", "recovery", "insurance_recovery", "threshold", "size", "count")  # the roles that hold numbers
_MOST_LISTED = 25
_AVERAGES = frozenset(("average", "avg", "mean", "median"))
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
    """More than one column could play a role.

    `headers` lists them, the likeliest first, and `examples` describes them.
    """

    def __init__(
        self,
        message: str,
        role: str = "",
        headers: Sequence[str] = (),
        examples: Sequence[str] = (),
        has_favourite: bool = False,
    ) -> None:
        super().__init__(message)
        self.role, self.headers, self.examples, self.has_favourite = role, list(headers), list(examples), has_favourite


class _Columns:
    def __init__(self, file: str, headers: Sequence[str], sample: Sample) -> None:
        self.file, self.headers = file, headers
        self.contents = [Content(header, cells) for header, cells in zip(headers, sample, strict=True)]

    def could_be_money(self, index: int) -> bool:
        """Return whether a column holds numbers that are no quantity, no identifier and no recovery."""
        content, key = self.contents[index], header_key(self.headers[index])
        is_something_else = any(hint.search(key) for hint in _HINTS.values()) or "insur" in key
        return bool(len(content.numbers)) and not (
            is_something_else or names_quantity(content.header) or content.is_identifier
        )

    def undecided(self, role: str, options: Sequence[int], why: str, has_favourite: bool) -> SeveralColumnsError:
        """Return the error that asks the user to choose a column. Only a clear favourite is offered ready to paste."""
        contents = [self.contents[index] for index in options]
        examples = [f"{shown(own.header)} (such as {shown(next(iter(own.values), ''))})" for own in contents]
        header = contents[0].header if has_favourite else "HEADER"
        # A placeholder is in quotes, so that any header can take its place.
        assignment = _assignment(role, header) if has_favourite else f'losses.columns.{role}="{header}"'
        return SeveralColumnsError(
            f"{self.file} {why}: {listing(examples, _MOST_LISTED)}. Choose one, like this: columns: {{{role}: "
            f"{shown(header)}}}, or on the command line --set {shell_word(assignment)}",
            role,
            [own.header for own in contents],
            examples,
            has_favourite,
        )


def _assignment(role: str, header: str) -> str:
    """Return the argument of `--set` that gives a role this header, in quotes if it needs them.

    `--set` reads its value as YAML, where a colon, a hash or a bracket has a meaning.
    """
    is_plain = re.fullmatch(r"[^\W\d][\w ().$€£/-]*", header)
    return f"losses.columns.{role}=" + (header if is_plain else "'" + header.replace("'", "''") + "'")


def assign_roles(file: str, headers: Sequence[str], sample: Sample, settings: LossFile) -> dict[str, int]:
    """Return the column of each role, or raise a DataError if one that is needed is missing or any is in doubt."""
    columns, named = _Columns(file, headers, sample), settings.columns.named()
    roles = {role: _named_column(columns, role, header) for role, header in named.items() if header != NO_COLUMN}
    # The amount comes last, so that its search by content sees only the columns that are nothing else.
    for role in sorted(recognised_roles(settings), key=lambda role: role == "amount"):
        if role in named:
            continue
        free = {index: header for index, header in enumerate(headers) if header and index not in roles.values()}
        found, has_favourite = _SEARCHES.get(role, _by_name)(columns, free, role)
        if len(found) > 1 and role in MONEY_DATES:
            continue  # the date then stands for it, and `overlooked` says so
        if len(found) > 1:
            why = f"has several columns that could be the {role}, the likeliest first"
            raise columns.undecided(role, found, why, has_favourite)
        if found:
            roles[role] = found[0]
        elif role in REQUIRED:
            raise DataError(_not_found(columns, role))
    _refuse_double_deduction(columns, roles, named)
    if "amount" not in named:
        _refuse_other_meaning(file, headers[roles["amount"]])
    return roles


def column_of(key: str, roles: Mapping[str, int], headers: Sequence[str]) -> int | None:
    """Return the column that a key of a `match` or of `split_by` means. A role goes before a header."""
    if found := columns_named(key, list(roles)):
        return list(roles.values())[found[0]]
    return next(iter(columns_named(key, headers)), None)


def _named_column(columns: _Columns, role: str, header: str) -> int:
    found = columns_named(header, columns.headers)
    if not found:
        cure = suggest(header, filter(None, columns.headers))
        raise DataError(f"{columns.file} has no column {shown(header)} for `columns.{role}`. {cure}")
    if len(found) > 1:
        raise DataError(f"{columns.file} has {len(found)} columns named {shown(header)}. Rename all but the {role}.")
    return found[0]


# Each search gives the columns that could play a role, the likeliest first, and whether that one is clearly the best.


def _by_name(columns: _Columns, free: Mapping[int, str], role: str) -> tuple[list[int], bool]:
    return candidates(role, free), True


def _date_columns(columns: _Columns, free: Mapping[int, str], role: str) -> tuple[list[int], bool]:
    """Return the columns that could be the date, the likeliest first, which always counts as the favourite.

    A lone column that is named as the date is taken, unless it has gaps or no dates, and another has neither.
    """
    named = candidates(role, free)
    named = [index for index in named if not rank("valued", free[index])] or named  # which dates no event
    named = [index for index in named if not names_year(free[index])] or named  # a full date says more than its year
    if len(named) == 1 and columns.contents[named[0]].date_points >= 0:
        return named, True
    dated = [index for index in free if columns.contents[index].holds_dates]
    points = {index: columns.contents[index].date_points for index in dict.fromkeys([*named, *dated])}
    if len(named) == 1 and max(points.values()) < points[named[0]] + CLEAR_LEAD:
        return named, True
    return sorted(points, key=lambda index: -points[index]), True


def _amount_columns(columns: _Columns, free: Mapping[int, str], role: str) -> tuple[list[int], bool]:
    """Return the columns that could be the amount, the likeliest first, and whether that one is clearly the best.

    Columns of numbers with a usual name go first, then those whose header or signs speak of money, then any.
    """
    contents, by_name = columns.contents, candidates(role, free)
    numeric = [index for index in free if columns.could_be_money(index)]
    in_money = [index for index in numeric if names_money(free[index]) or contents[index].has_signs]
    named = [index for index in by_name if not names_quantity(free[index])]
    if in_money or (numeric and any(len(contents[index].numbers) for index in named)):
        named = [index for index in named if len(contents[index].numbers)]
    if len(named) == 1:
        return named, True
    points = amount_points({index: contents[index] for index in dict.fromkeys([*named, *numeric])})
    found = sorted([*dict.fromkeys([*named, *in_money])] or numeric, key=lambda index: -points[index])
    if not named and (quantities := [index for index in by_name if names_quantity(free[index])]):
        why = f"has {shown(free[quantities[0]])}, which seems to be a quantity and not money. The amount could be"
        is_clear = bool(in_money) and (len(found) == 1 or points[found[0]] >= points[found[1]] + CLEAR_LEAD)
        raise columns.undecided(role, [*found, *quantities], why, is_clear)
    if len(found) < 2:
        return found, True
    if named and rank(role, free[named[0]]) != rank(role, free[named[1]]) and points[named[0]] >= points[found[0]] - 1:
        return [named[0], *(index for index in found if index != named[0])], True  # such as the gross loss
    return found, points[found[0]] >= points[found[1]] + CLEAR_LEAD and bool(named or in_money)


def _money_dates(columns: _Columns, free: Mapping[int, str], role: str) -> tuple[list[int], bool]:
    """Return the columns that are named for the role, but for those that hold something other than dates."""

    def may_hold_dates(content: Content) -> bool:
        return not content.values or "date" in words(content.header) or content.holds_dates

    return [index for index in candidates(role, free) if may_hold_dates(columns.contents[index])], True


_SEARCHES = {"date": _date_columns, "amount": _amount_columns} | dict.fromkeys(MONEY_DATES, _money_dates)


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


def _refuse_other_meaning(file: str, header: str) -> None:
    """Refuse a header such as `Loss per share`, `Cumulative amount` or `Amount x100`, which names no single loss.

    A small number in a header only tells columns apart.
    """
    changing = [word for word in read_words(header).changing if not re.fullmatch(r"\d\d?|/|x", word)]
    if changing:
        raise DataError(
            f"{file}, column {shown(header)}: {listing(map(shown, changing), 4)} could change what the amounts mean, "
            "and opcap does not understand that. If each is one whole loss, name the column in `columns.amount`, and "
            "set "
            "`unit` if 1 is worth something else."
        )


def is_aggregate(header: str, settings: LossFile) -> bool:
    """Return whether a header that was only recognised speaks of a period's total or of an average."""
    said = read_words(header)
    is_average = not _AVERAGES.isdisjoint(said.words) and settings.columns.count is None
    return settings.columns.amount is None and (is_average or bool(said.years))


def amount_is_a_guess(header: str, settings: LossFile) -> bool:
    """Return whether the amount was taken only for being the one column of numbers. `Claims` is as often a count."""
    is_money = (rank("amount", header) or names_money(header)) and header_key(header) != "claims"
    return settings.columns.amount is None and not is_money


def overlooked(
    headers: Sequence[str], sample: Sample, roles: Mapping[str, int], settings: LossFile
) -> list[tuple[str, str]]:
    """Return each unfilled role that would change the result, with a header that hints at it."""
    columns = _Columns("", headers, sample)

    def fits(role: str, index: int) -> bool:
        if role == "count":  # small whole numbers that repeat, as identifiers do not
            numbers = columns.contents[index].numbers.tolist()
            repeats = len(set(numbers)) < len(numbers) or "count" in header_key(headers[index])
            return (
                repeats and all(number >= 0 and number % 1 == 0 for number in numbers) and set(numbers) - {1} != set()
            )
        return (
            role != "recovery" or "recover" in header_key(headers[index]) or bool(len(columns.contents[index].numbers))
        )

    named, free = settings.columns.named(), {i: own for i, own in enumerate(headers) if i not in roles.values()}
    rivals = {role: _money_dates(columns, free, role)[0] for role in MONEY_DATES if role not in (*roles, *named)}
    return [(role, headers[found[0]]) for role, found in rivals.items() if len(found) > 1] + [
        (role, header)
        for role, hint in _HINTS.items()
        if role not in roles and role not in named
        for index, header in enumerate(headers)
        if index not in roles.values() and hint.search(header_key(header)) and fits(role, index)
    ]
