"""What a register holds beside its scenarios' figures: totals, notes, the names of laws, and columns with no role."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from opcap.config.register import RegisterFile
from opcap.config.scenario_row import ScenarioRow
from opcap.config.table_file import NO_COLUMN
from opcap.data.columns.headers import TOTAL, bare_name
from opcap.data.formats.sheet import Sheet, as_text, shown
from opcap.data.register.figures import place_of
from opcap.data.register.headers import AMOUNTS
from opcap.data.values.amounts import as_number
from opcap.data.values.remarks import read_words
from opcap.messages.notices import Notice

# Headers of numbers that say nothing of a loss.
_NUMBERINGS = ("id", "no", "nr", "number", "ref", "reference", "rank", "year", "riskid", "scenarioid", "")
_NOTE = re.compile(r"[*†]|(notes?|source|nb|remarks?)\b|(all )?(amounts|figures|values)\b", re.IGNORECASE)
# Each law that a row may name, with the roles of which it must then state one. Any other law is one that no row has.
_LAWS = {
    "lognormal": ("low", "typical"),
    "pert": ("mode",),
    "betapert": ("mode",),
    "poisson": ("rate", "once_in"),
    "bernoulli": ("probability",),
}
_OTHER_LAWS = "uniform triangular triangle triang normal gaussian pareto gpd weibull gamma beta exponential loglogistic"
_LAW_NAMES = frozenset([*_LAWS, *_OTHER_LAWS.split(), "binomial", "negativebinomial", "fixed", "constant", "discrete"])
_LAW_HEADER = re.compile(r"distribution|^dist|dist$|^(law|family|verteilung)$")


def foot_notes(sheet: Sheet) -> dict[int, str]:
    """Return the lone remarks under the last scenario, by row."""
    notes: dict[int, str] = {}
    for row in reversed(range(len(sheet))):
        texts = [text for text in sheet.texts(row) if text]
        if len(texts) > 1 or (texts and not _NOTE.match(texts[0])):
            break
        if texts:
            notes[row] = texts[0]
    return notes


def is_total(sheet: Sheet, row: int, name: str, stated: Mapping[str, float], above: Sequence[ScenarioRow]) -> bool:
    """Return whether a row is a total of the scenarios above it.

    A row that is called just `Total` is one. `Total outage` is one only if its amounts add up those above.
    """
    if TOTAL.fullmatch(name.rstrip(": ")) or (not name and any(map(TOTAL.match, sheet.texts(row)))):
        return bool(above)
    amounts = [role for role in stated if role in AMOUNTS]
    if len(above) < 2 or not amounts or (name and not TOTAL.search(name)):
        return False
    return all(np.isclose(stated[role], sum(own.stated.get(role, 0) for own in above), rtol=1e-3) for role in amounts)


def law_columns(sheet: Sheet, roles: Mapping[str, int], settings: RegisterFile) -> list[int]:
    """Return the columns that name a distribution, as their headers or all their values show."""
    if settings.columns.distribution == NO_COLUMN:
        return []
    found = [roles["distribution"]] if "distribution" in roles else []
    for index, (header, column) in enumerate(zip(sheet.headers, sheet.columns, strict=True)):
        names = {_law_name(value) for value in column} - {""}
        is_laws = names <= _LAW_NAMES and names != {"normal"} if not _LAW_HEADER.search(bare_name(header)) else True
        if index not in roles.values() and names and is_laws:
            found.append(index)
    return found


def _law_name(value: object) -> str:
    return "".join(read_words(as_text(value)).words).removesuffix("distribution")


def law_faults(sheet: Sheet, row: int, columns: Sequence[int], stated: Mapping[str, float]) -> Iterator[str]:
    for index in columns:
        value = sheet.columns[index][row]
        if _law_name(value) and not stated.keys() & set(_LAWS.get(_law_name(value), ())):
            taken = "a PERT" if "mode" in stated else "a lognormal"
            yield (
                f"{place_of(sheet, row, index)}: the row names the law {shown(value)}, and its figures make {taken}. "
                "Restate it, or write it as a cell of the config. To ignore such columns, set "
                "`register.columns.distribution: none`."
            )


def unused_figures(sheet: Sheet, unused: Sequence[int]) -> Iterator[Notice]:
    for index in unused:
        header, filled = sheet.headers[index], [value for value in sheet.columns[index] if as_text(value)]
        figures = sum(as_number(as_text(value).removesuffix("%")) is not None for value in filled)
        if 2 * figures > len(filled) and bare_name(header) not in _NUMBERINGS:
            message = (
                f"The column {shown(header)} of {sheet.name} holds figures, and is not used. If it should be, name it "
                "under `register.columns`."
            )
            yield Notice("column_not_used", message)
