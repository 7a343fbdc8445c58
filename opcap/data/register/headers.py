"""Which column of a register holds what."""

from collections.abc import Sequence

from opcap.config.base import suggest
from opcap.config.register import RegisterFile
from opcap.config.table_file import NO_COLUMN
from opcap.data.headers import FULL_HEADER, USUAL_NAMES, bare_name, columns_named
from opcap.data.sheet import Sheet, shown
from opcap.errors import DataError
from opcap.phrases import listing

FREQUENCY_FORMS = ("rate",), ("once_in",), ("probability",)
SEVERITY_FORMS = ("low", "high"), ("typical", "severe", "severe_one_in"), ("minimum", "mode", "maximum")
AMOUNTS = ("low", "high", "typical", "severe", "minimum", "mode", "maximum", "maximum_loss")
FIGURES = ("rate", "once_in", "probability", "severe_one_in", *AMOUNTS)

# The usual names of each role, without spaces, the likeliest first.
_NAMES = {
    "name": "name scenarioname scenario riskname risk title",
    "business_line": " ".join(USUAL_NAMES["business_line"]),
    "event_type": " ".join(USUAL_NAMES["event_type"]),
    "entity": "entity legalentity",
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


def _candidates(headers: Sequence[str], settings: RegisterFile) -> dict[str, list[int]]:
    """For each role, the columns that the config names, or else those with its likeliest name."""
    named, found = settings.columns.named(), {}
    taken = {index for header in named.values() for index in columns_named(header, headers)}
    names = [None if index in taken else bare_name(header) for index, header in enumerate(headers)]
    for role, usual in _NAMES.items():
        if role in named:
            found[role] = [] if named[role] == NO_COLUMN else columns_named(named[role], headers)
        else:
            best = next((name for name in usual.split() if name in names), "")
            found[role] = [index for index, name in enumerate(names) if best and name == best]
    return found


def register_score(headers: Sequence[str], settings: RegisterFile) -> int:
    """Of a row as the header: half of `FULL_HEADER` each for a name and for any figure, and 1 for each role."""
    roles = [role for role, columns in _candidates(headers, settings).items() if columns]
    return FULL_HEADER // 2 * (("name" in roles) + any(role in FIGURES for role in roles)) + len(roles)


def roles_of(sheet: Sheet, settings: RegisterFile) -> dict[str, int]:
    found, headers = _candidates(sheet.headers, settings), [header for header in sheet.headers if header]
    for role, header in settings.columns.named().items():
        if header != NO_COLUMN and not found[role]:
            raise DataError(f"{sheet.name} has no column {shown(header)} for the {role}. {suggest(header, headers)}")
    for role, columns in found.items():
        if len(columns) > 1:
            both = " and ".join(shown(sheet.headers[index]) for index in columns)
            raise DataError(f"{sheet.name} has {both}, and either could be the {role}. Rename one of them.")
    roles = {role: columns[0] for role, columns in found.items() if columns}
    needs = {
        "a scenario's name": [("name",)],
        "how often it comes": FREQUENCY_FORMS,
        "how much it costs": SEVERITY_FORMS,
    }
    for what, forms in needs.items():
        if not any(set(form) <= roles.keys() for form in forms):
            raise DataError(
                f"{sheet.name} has no columns for {what}: {in_words(forms)}. Its headers are "
                f"{listing(map(shown, headers), 20)}. Rename them, or name them under `register.columns`."
            )
    return roles


def in_words(forms: Sequence[Sequence[str]]) -> str:
    return "; or ".join(", ".join(f"`{role}`" for role in form) for form in forms)
