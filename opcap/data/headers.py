"""Finds the header row of a file, and the column that plays each role."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from opcap.config.base import suggest
from opcap.config.loss_file import NO_COLUMN, ExternalFile, LossFile
from opcap.data.currencies import currency_in, is_currency
from opcap.data.sheet import as_text, shown
from opcap.errors import DataError

HEADER_ROWS = 100  # how far down a header is looked for

# The usual names of each role, without spaces, the likeliest first.
_NAMES = {
    "date": "date eventdate lossdate dateofevent dateofloss occurrencedate dateofoccurrence accountingdate "
    "bookingdate datum fecha schadendatum ereignisdatum buchungsdatum timestamp datetime year lossyear eventyear "
    "accidentyear jahr annee",
    "amount": "grossloss grosslossamount grossamount lossamount amount loss losses totalloss lossvalue grosslosses "
    "lossgross lossamt amt betrag schaden schadenhohe schadenhoehe verlust bruttoverlust bruttoschaden montant perte "
    "importe importo bedrag netloss",
    "business_line": "businessline businesslines bl baselbusinessline lineofbusiness lob businesslinelevel1 "
    "businesslinel1 businesslinename geschaftsfeld baselbusinesslinel1 baselbusinesslinelevel1",
    "event_type": "eventtype eventtypes et baseleventtype losseventtype eventtypelevel1 eventtypel1 eventtypename "
    "eventcategory eventtypecategory ereigniskategorie baseleventtypel1 baseleventtypelevel1 baseleventcategory",
    "event_id": "eventid losseventid eventref eventreference eventno eventnumber incidentid incidentnumber",
    "currency": "currency ccy currencycode losscurrency wahrung waehrung devise",
    "recovery": "recovery recoveries directrecovery directrecoveries recoveryamount recovered amountrecovered "
    "recoveredamount directrecoveryamount noninsurancerecovery noninsurancerecoveries otherrecoveries",
    "insurance_recovery": "insurancerecovery insurancerecoveries insurancerecoveryamount insurancerecovered",
    "censored": "censored iscensored rightcensored",
    "bank": "bank bankid bankname institution member memberid",
    "size": "size banksize",
}
_USUAL = {role: names.split() for role, names in _NAMES.items()}
_LAST_RESORT = {
    "date": ["booked", "occurred", "day", "when", "time"],
    "amount": ["total", "gross", "value", "cost", "claim", "severity"],
}
_HINTS = {
    "currency": re.compile("currency|ccy"),
    "recovery": re.compile("^(?!.*(insur|date)).*recover"),
    "insurance_recovery": re.compile("^(?!.*date)(?=.*insur).*recover"),
    "threshold": re.compile("threshold"),
}
_NOT_THE_LOSS = re.compile("recover|insur|threshold")
_BRACKETS = re.compile(r"[(\[].*?[)\]]")


class SeveralColumnsError(DataError):
    """More than one column could play a role. `headers` lists them, the likeliest first."""

    def __init__(self, message: str, role: str = "", headers: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.role, self.headers = role, list(headers)


def header_key(header: str) -> str:
    """A header without regard to case, spaces or punctuation."""
    return "".join(words(header)) or header.strip()


def words(header: str) -> list[str]:
    plain = "".join(c for c in unicodedata.normalize("NFKD", header[:200]) if not unicodedata.combining(c))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", plain).casefold())


def _rank(role: str, header: str) -> tuple[int, int] | None:
    """How well a header names a role, lower being better. Tier 1 counts only where nothing is in tier 0."""
    parts = words(_BRACKETS.sub(" ", header)) or words(header)
    if role in ("amount", "recovery", "insurance_recovery") and currency_in(header):
        parts = [word for word in parts if word != "in" and not is_currency(word)]
    name, whole = "".join(parts), header_key(header)
    if role in _LAST_RESORT and _NOT_THE_LOSS.search(whole):
        return None
    if role == "recovery" and "insur" in whole and "noninsur" not in whole:
        return None
    if role == "insurance_recovery" and "insur" in whole and "noninsur" not in whole and name in _USUAL["recovery"]:
        return 0, 0
    if name in _USUAL[role]:
        return 0, _USUAL[role].index(name) + 100 * ("net" in words(header))
    if role in _LAST_RESORT and role in parts and len(parts) <= 6:
        return 0, 50 + 100 * ("net" in parts)
    return (1, _LAST_RESORT[role].index(name)) if name in _LAST_RESORT.get(role, ()) else None


def _candidates(role: str, headers: Mapping[int, str]) -> list[int]:
    ranked = sorted((rank, index) for index, header in headers.items() if (rank := _rank(role, header)))
    return [index for rank, index in ranked if rank[0] == ranked[0][0][0]]


def columns_named(name: str, headers: Sequence[str]) -> list[int]:
    exact = [index for index, header in enumerate(headers) if header == name.strip()]
    return exact or [index for index, header in enumerate(headers) if header and header_key(header) == header_key(name)]


def _roles(settings: LossFile) -> list[str]:
    return [role for role in _USUAL if isinstance(settings, ExternalFile) or role not in ("bank", "size")]


def header_score(row: Sequence[Any], settings: LossFile) -> int:
    """20 or more for a row that names both a date and an amount, plus one for each other role."""
    headers = [as_text(value) for value in row[:1000]]
    texts = {index: text for index, text in enumerate(headers) if text and not text[0].isdigit()}
    named = settings.columns.named()
    found = {
        role: columns_named(named[role], headers) if role in named else _candidates(role, texts)
        for role in _roles(settings)
    }
    score = sum((10 if role in _LAST_RESORT else 1) for role, columns in found.items() if columns)
    return min(score, 10) if len({*found["date"], *found["amount"]}) < 2 else score


def find_header(rows: Sequence[Sequence[Any]], settings: LossFile) -> tuple[int, int]:
    """The index of the header among a file's first rows, and its score. Title rows may stand above it."""
    filled = [[text for value in row if (text := as_text(value))] for row in rows[:HEADER_ROWS]]
    best, best_score, figures = 0, 0, 0
    for index, texts in enumerate(filled):
        if len(texts) > 1 and (score := header_score(rows[index], settings)) > best_score:
            best, best_score = index, score
        # Once rows of figures follow a full header, a later header must not hide them as titles.
        figures += best_score >= 20 and index > best and sum(text[-1].isdigit() for text in texts) >= 2
        if figures:
            break
    if best_score == 0 and filled:
        best = max(range(len(filled)), key=lambda index: min(len(filled[index]), len(filled[len(filled) // 2])))
    return best, best_score


def overlooked(headers: Sequence[str], roles: Mapping[str, int], settings: LossFile) -> list[tuple[str, str]]:
    """Each unfilled role that would change the result, with a header that hints at it."""
    unused = [header for index, header in enumerate(headers) if index not in roles.values()]
    return [
        (role, header)
        for role, hint in _HINTS.items()
        if role not in roles and role not in settings.columns.named()
        for header in unused
        if hint.search(header_key(header))
    ]


def _only_other_column(headers: Sequence[str], roles: Mapping[str, int]) -> list[int]:
    """The one column, if there is just one, that has a header and is no date and nothing else that is known."""
    left = [
        index
        for index, header in enumerate(headers)
        if header and index not in roles.values() and not any(_rank(role, header) for role in _USUAL)
    ]
    return left if len(left) == 1 and not _NOT_THE_LOSS.search(header_key(headers[left[0]])) else []


def assign_roles(name: str, headers: Sequence[str], settings: LossFile) -> dict[str, int]:
    """Each role's column. A doubt is an error."""
    named = settings.columns.named()
    present = [header for header in headers if header]
    roles: dict[str, int] = {}
    for role, header in named.items():
        if header == NO_COLUMN:
            continue
        found = columns_named(header, headers)
        if not found:
            raise DataError(f"{name} has no column {shown(header)} for `columns.{role}`. {suggest(header, present)}")
        if len(found) > 1:
            raise DataError(f"{name} has {len(found)} columns named {shown(header)}. Rename all but the {role}.")
        roles[role] = found[0]
    for role in _roles(settings):
        if role in named:
            continue
        found = _candidates(role, {i: header for i, header in enumerate(headers) if header and i not in roles.values()})
        if len(found) > 1:
            options = [headers[index] for index in found]
            raise SeveralColumnsError(
                f"{name} has several columns that could be the {role}: {', '.join(map(shown, options))}. "
                f"Choose one, like this: columns: {{{role}: {shown(options[0])}}}",
                role,
                options,
            )
        if not found and role == "amount":
            found = _only_other_column(headers, roles)
        if found:
            roles[role] = found[0]
        elif role in _LAST_RESORT:
            raise DataError(
                f"{name} has no column that is recognisably the {role}. Its headers are "
                f"{', '.join(map(shown, present[:25])) or 'empty'}. Name it with `columns: {{{role}: HEADER}}`; "
                "if these are not the headers, add a header row or set `delimiter`."
            )
    deducted = [role for role in ("recovery", "insurance_recovery") if role in roles and role not in named]
    if deducted and "net" in words(headers[roles["amount"]]):
        raise DataError(
            f"{name}: {shown(headers[roles['amount']])} looks net of recoveries, and "
            f"{shown(headers[roles[deducted[0]]])} would be taken off it again. "
            f"Name the gross loss in `columns.amount`, or set `columns.{deducted[0]}: none`."
        )
    return roles
