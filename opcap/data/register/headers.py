"""Which column of a register holds what."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from opcap.config.base import suggest
from opcap.config.register import RegisterFile
from opcap.config.table_file import NO_COLUMN
from opcap.data.columns.headers import FULL_HEADER, USUAL_NAMES, bare_name, columns_named, names_quantity
from opcap.data.formats.sheet import Sheet, as_column, as_text, shown
from opcap.data.values.amounts import as_number
from opcap.data.values.remarks import read_words
from opcap.messages.errors import DataError
from opcap.messages.phrases import listing

FREQUENCY_FORMS = ("rate",), ("once_in",), ("probability",)
SEVERITY_FORMS = ("low", "high"), ("typical", "severe", "severe_one_in"), ("minimum", "mode", "maximum")
AMOUNTS = ("low", "high", "typical", "severe", "minimum", "mode", "maximum", "maximum_loss")
FIGURES = ("rate", "once_in", "probability", "severe_one_in", *AMOUNTS)
_BARE_LAYOUT = ["id", "name", "rate", "low", "high"]  # of a file with no header, as riskquant keeps it
_TWO_ENDS = (
    " A minimum and a maximum need a most likely amount between them. If one event in 20 falls outside each, name "
    "them as `low` and `high`."
)
_LONGEST_HEADER = 14  # words: a longer text is a description

# The usual names of each role, without spaces, the likeliest first.
_NAMES = {
    "name": "name scenarioname scenario riskname risk title eventname risktitle scenariotitle riskevent riskscenario "
    "lossevent threatevent event threat riskdescription scenariodescription description riskid scenarioid id",
    "business_line": " ".join(USUAL_NAMES["business_line"]),
    "event_type": " ".join(USUAL_NAMES["event_type"]),
    "entity": "entity legalentity",
    "joins": "joins joinscell joinsto",
    "currency": " ".join(USUAL_NAMES["currency"]),
    "distribution": "distribution",
    "maximum_loss": "maximumloss maxloss losscap cap",
    "rate": "rate eventsayear eventsperyear annualrate annualfrequency frequency",
    "once_in": "oncein onceinyears onceevery returnperiod yearsbetweenevents",
    "probability": "probability annualprobability",
    "low": "low lowloss",
    "high": "high highloss",
    "typical": "typical typicalloss median medianloss",
    "severe": "severe severeloss",
    "severe_one_in": "severeonein severe1in severeoneinevents",
    "minimum": "minimum min",
    "mode": "mode mostlikely",
    "maximum": "maximum max",
}
# The words that give a role away, in a header that has no usual name.
_KEYWORDS = {
    "rate": "rate frequency freq lambda lef aro occurrences haufigkeit frequence frecuencia often",
    "once_in": "return recurrence between",
    "probability": "probability prob likelihood chance wahrscheinlichkeit eintrittswahrscheinlichkeit probabilite",
    "low": "low lower lb",
    "high": "high upper ub",
    "typical": "typical median",
    "severe": "severe extreme",
    "minimum": "minimum min optimistic",
    "mode": "mode likely likeliest ml",
    "maximum": "maximum max pessimistic worst",
}
_MONEY_WORDS = "loss losses cost costs impact amount value severity magnitude damage schaden financial monetary"
# The words that leave a figure's meaning as it is.
_HARMLESS = (
    "a an the of in if it is that this for to at on by with will would how what no number count times event events "
    "occur occurs occurring occurrence happen happens happening risk scenario incident incidents estimate estimated "
    "est guess best most case bound limit end point period interval ci gross direct total inherent residual current "
    "assessed stated workshop expert approx one once every least cap plausible"
)
_ROLE_OF_WORD = {word: role for role, words in _KEYWORDS.items() for word in words.split()}
KNOWN_WORDS = frozenset([*_ROLE_OF_WORD, *_MONEY_WORDS.split(), *_HARMLESS.split()])


def _role_by_words(header: str) -> str | None:
    said = read_words(header)
    roles = {_ROLE_OF_WORD[word] for word in said.words if word in _ROLE_OF_WORD}
    if len(said.words) > _LONGEST_HEADER or len(roles) > 1:  # such as `Frequency (min)`, which no form has
        return None
    if roles:
        role = roles.pop()
        if role == "severe" and said.is_one_in and not said.one_in:
            return "severe_one_in"
        is_quantity = role in AMOUNTS and not said.level and not said.coverage and names_quantity(header)
        return None if is_quantity else role
    if said.level:
        return "low" if said.level < 0.5 else "high" if said.level > 0.5 else "typical"
    if said.is_one_in and not said.one_in:
        return "once_in"
    if "best" in said.words and "case" in said.words:
        return "minimum"
    return "rate" if said.years and not {"events", "times", "incidents", "number"}.isdisjoint(said.words) else None


def _candidates(headers: Sequence[str], settings: RegisterFile) -> dict[str, list[int]]:
    """Return for each role the columns that the config names, or else those that name it best.

    Single words count only where the usual names leave open how often an event comes, or how much it costs.
    """
    named, found = settings.columns.named(), {}
    taken = {index for header in named.values() for index in columns_named(header, headers)}
    names = [None if index in taken else bare_name(header) for index, header in enumerate(headers)]
    for role, usual in _NAMES.items():
        if role in named:
            found[role] = [] if named[role] == NO_COLUMN else columns_named(named[role], headers)
        else:
            best = next((name for name in usual.split() if name in names), "")
            found[role] = [index for index, name in enumerate(names) if best and name == best]
    for forms in (FREQUENCY_FORMS, SEVERITY_FORMS):
        if not _has_a_form(found, forms):
            _add_by_words(found, headers, [role for form in forms for role in form if role not in named])
    if not _has_a_form(found, SEVERITY_FORMS) and found["minimum"] and "maximum_loss" not in named:
        found["maximum"], found["maximum_loss"] = found["maximum"] or found["maximum_loss"], []
    return found


def _add_by_words(found: dict[str, list[int]], headers: Sequence[str], roles: Sequence[str]) -> None:
    """Give each of these roles that has no column those whose words name it, in place.

    Of several columns for a role, those with the fewest unknown words are kept: `cost_min`, not `delay_min`.
    """
    taken = {index for columns in found.values() for index in columns}
    free = {index: _role_by_words(header) for index, header in enumerate(headers) if index not in taken}
    for role in (role for role in roles if not found[role]):
        unknown = {i: len(set(read_words(headers[i]).words) - KNOWN_WORDS) for i, own in free.items() if own == role}
        found[role] = [index for index, count in unknown.items() if count == min(unknown.values())]


def _has_a_form(found: Mapping[str, object], forms: Sequence[Sequence[str]]) -> bool:
    return any(all(found.get(role) not in (None, []) for role in form) for form in forms)


def register_score(headers: Sequence[str], settings: RegisterFile) -> int:
    """Score a row as a register's header: half of `FULL_HEADER` each for a name and any figure, and 1 for each role."""
    if sum(as_number(text) is not None for text in headers) > 1:
        return 0
    roles = [role for role, columns in _candidates(headers, settings).items() if columns]
    return FULL_HEADER // 2 * (("name" in roles) + any(role in FIGURES for role in roles)) + len(roles)


def with_header(sheet: Sheet) -> Sheet:
    """Return the sheet with the headers of the bare layout, if its first row is a scenario in that layout."""
    is_figure = [as_number(text) is not None for text in sheet.headers]
    if sheet.title_lines or is_figure[1:] != [False, True, True, True]:
        return sheet
    columns = [as_column([first, *column]) for first, column in zip(sheet.headers, sheet.columns, strict=True)]
    if len(set(map(as_text, columns[1]))) < len(columns[1]):  # names may repeat in that layout, and ids may not
        columns[1] = as_column([f"{as_text(name)} ({as_text(key)})" for key, name in zip(*columns[:2], strict=True)])
    lines, ragged = (
        np.append(sheet.how["header_line"], sheet.lines),
        {row + 1: own for row, own in sheet.ragged.items()},
    )
    return replace(
        sheet, headers=_BARE_LAYOUT, columns=columns, lines=lines, ragged=ragged, how=sheet.how | {"header_line": 0}
    )


def roles_of(sheet: Sheet, settings: RegisterFile) -> dict[str, int]:
    """Return the column of each role, or raise a DataError if one that is needed is missing or any is in doubt."""
    found, headers = _candidates(sheet.headers, settings), [header for header in sheet.headers if header]
    for role, header in settings.columns.named().items():
        if header != NO_COLUMN and not found[role]:
            raise DataError(f"{sheet.name} has no column {shown(header)} for the {role}. {suggest(header, headers)}")
    for role, columns in found.items():
        if len(columns) > 1:
            both = " and ".join(shown(sheet.headers[index]) for index in columns)
            raise DataError(
                f"{sheet.name} has {both}, and either could be the {role}. Rename one of them, or choose with "
                f"`register.columns.{role}`."
            )
    roles = {role: columns[0] for role, columns in found.items() if columns}
    if "name" not in roles and "name" not in settings.columns.named():
        roles = _name_by_content(sheet, roles) | roles
    forms = [*SEVERITY_FORMS, *([("typical", "severe")] if _states_its_rarity(sheet, roles) else [])]
    needs = {"a scenario's name": [("name",)], "how often it comes": FREQUENCY_FORMS, "how much it costs": forms}
    for what, ways in needs.items():
        if not _has_a_form(roles, ways):
            raise DataError(
                f"{sheet.name} has no columns for {what}: {in_words(ways)}. Its headers are "
                f"{listing(map(shown, headers), 20)}. Rename them, or name them under `register.columns`."
                + (_TWO_ENDS if ways is forms and {"minimum", "maximum"} <= roles.keys() else "")
            )
    if "typical" in roles and read_words(sheet.headers[roles["typical"]]).level and "severe" not in roles:
        del roles["typical"]  # a P50 between two other percentiles, which settle the lognormal
    return roles


def _states_its_rarity(sheet: Sheet, roles: Mapping[str, int]) -> bool:
    said = read_words(sheet.headers[roles["severe"]]) if "severe" in roles else None
    return bool(said and (said.level or said.one_in))


def _name_by_content(sheet: Sheet, roles: Mapping[str, int]) -> dict[str, int]:
    """Return the first column with a different text in each row, if there is one."""
    for index, column in enumerate(sheet.columns):
        texts = [text for value in column if (text := as_text(value))]
        is_text = texts and all(as_number(text) is None for text in texts)
        if index not in roles.values() and is_text and len(set(texts)) == len(texts):
            return {"name": index}
    return {}


def in_words(forms: Sequence[Sequence[str]]) -> str:
    return "; or ".join(", ".join(f"`{role}`" for role in form) for form in forms)
