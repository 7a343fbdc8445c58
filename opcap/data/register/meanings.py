"""What a register's headers and titles say of its figures. Each word is understood, harmless, named or refused."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NoReturn

from opcap.config.register import RegisterFile
from opcap.config.scenario_row import USUAL_LEVELS
from opcap.data.formats.sheet import Sheet, shown
from opcap.data.register.headers import AMOUNTS, FIGURES, KNOWN_WORDS
from opcap.data.values.remarks import Qualifiers, read_words, word_set
from opcap.messages.errors import DataError
from opcap.messages.notices import Notice
from opcap.messages.phrases import listing

# What each role can make use of, beside a currency and a scale for an amount.
_USES = {
    "rate": ("years", "is_percent", "is_one_in"),
    "once_in": ("years", "is_one_in"),
    "probability": ("years", "is_percent", "is_one_in"),
    "severe_one_in": ("years", "is_one_in"),
    "low": ("level", "coverage"),
    "high": ("level", "coverage"),
    "typical": ("level",),
    "severe": ("level", "one_in", "is_one_in", "years"),
}
_PHRASES = {
    "years": "a period",
    "is_percent": "a percentage",
    "one_in": "a rarity",
    "is_one_in": "a rarity",
    "level": "a percentile",
    "coverage": "an interval",
    "scale": "a scale",
    "currency": "a currency",
}
_AVERAGES = frozenset(("mean", "average", "avg", "expected"))  # harmless of a frequency, and no quantile of a loss
_OF_FREQUENCY = word_set("frequency frequencies rate rates probability probabilities likelihood likelihoods horizon")


@dataclass(frozen=True)
class Meanings:
    said: dict[str, Qualifiers]  # by each figure's header
    levels: tuple[float, float]  # of `low` and `high`
    notices: tuple[Notice, ...]

    @classmethod
    def of(cls, sheet: Sheet, roles: Mapping[str, int], settings: RegisterFile) -> "Meanings":
        headers = {role: sheet.headers[index] for role, index in roles.items() if role in FIGURES}
        said = {role: read_words(header) for role, header in headers.items()}
        notices: list[Notice] = []
        for role, header in headers.items():
            _refuse_what_has_no_use(sheet, role, header, said)
            notices += _of_unknown_words(sheet, role, header, is_named=role in settings.columns.named())
        meanings = cls(said, _levels(sheet, headers, said), tuple(notices))
        for line in sheet.title_lines:
            meanings.check_against(sheet, line)
        return meanings

    def check_against(self, sheet: Sheet, line: str) -> None:
        """Refuse a title or a note that says more of the figures than their headers do."""
        said, (low, high) = read_words(line), self.levels
        periods = {own.years or 1.0 for role, own in self.said.items() if role in ("rate", "once_in", "probability")}
        if said.years and said.years not in periods and not _OF_FREQUENCY.isdisjoint(said.words):
            what = "a period"
        elif "low" in self.said and said.coverage and round(high - low - said.coverage, 9):
            what = "an interval"
        elif (
            "low" in self.said
            and said.level not in (None, low, high)
            and not {"low", "high", "lower", "upper"}.isdisjoint(said.words)
        ):
            what = "percentiles"
        else:
            return
        raise DataError(
            f"{sheet.name} says {shown(line)}, and it is not clear which columns {what} there holds for. Say it in "
            "their headers, as in `Frequency (per month)` or `Low (P10)`, or delete that line."
        )


def _refuse(sheet: Sheet, header: str, why: str) -> NoReturn:
    raise DataError(f"{sheet.name}, column {shown(header)}: {why}.")


def _refuse_what_has_no_use(sheet: Sheet, role: str, header: str, all_said: Mapping[str, Qualifiers]) -> None:
    said, uses = all_said[role], {*_USES.get(role, ()), *(("scale", "currency") if role in AMOUNTS else ())}
    if role in AMOUNTS and said.years == 1 and not {"rate", "once_in"} & all_said.keys():
        uses.add("years")  # with at most one event a year, a year's loss is an event's
    elif role == "severe" and not said.one_in:
        uses.discard("years")
    for field, phrase in _PHRASES.items():
        if getattr(said, field) and field not in uses:
            _refuse(
                sheet,
                header,
                f"the header states {phrase}, which `{role}` cannot have. Restate the figures, or correct the header",
            )
    if role == "probability" and (said.years or 1) < 1:
        _refuse(sheet, header, "a probability for less than a year allows several events in one. Give a rate instead")
    if role in AMOUNTS and (averages := _AVERAGES.intersection(said.words)):
        _refuse(sheet, header, f"`{role}` is no {min(averages)} loss. Restate the figures, or correct the header")
    if role == "typical" and said.level not in (None, 0.5):
        _refuse(sheet, header, "`typical` is the median. Give two percentiles as `low` and `high`")
    if role == "severe" and (said.level or said.one_in):
        if "severe_one_in" in all_said:
            _refuse(sheet, header, "both this header and `severe_one_in` say how rare that is. Keep one of them")
        if said.one_in and not said.years and not {"event", "events"} & set(said.words):
            _refuse(sheet, header, f"1 in {said.one_in:g} may count years or events. Add the word to the header")


def _of_unknown_words(sheet: Sheet, role: str, header: str, is_named: bool) -> Iterator[Notice]:
    """Warn of the words in a header that are not understood, or refuse those that could change the figures.

    A column that the config names is the user's word for its meaning. It is never refused, and only a suspect word is
    warned of.
    """
    said = read_words(header)
    known = KNOWN_WORDS | _AVERAGES
    changing = [word for word in said.changing if word not in known]
    if changing and not is_named:
        _refuse(
            sheet,
            header,
            f"{listing(map(shown, changing), 4)} could change what the figures mean, and opcap does not understand "
            f"that. Restate them as `{role}`. If they are that already, name the column in `register.columns.{role}`",
        )
    if unknown := changing if is_named else [word for word in said.words if word not in known and not word.isdigit()]:
        message = (
            f"In the header {shown(header)} of {sheet.name}, {listing(map(shown, unknown), 4)} is not understood, and "
            f"the column is taken as `{role}`. If that is right, "
            + ("accept this warning." if is_named else f"name it in `register.columns.{role}`.")
        )
        yield Notice("words_not_understood", message)


def _levels(sheet: Sheet, headers: Mapping[str, str], said: Mapping[str, Qualifiers]) -> tuple[float, float]:
    if "low" not in said or "high" not in said:
        return USUAL_LEVELS
    low, high = said["low"], said["high"]
    coverages = {own.coverage for own in (low, high) if own.coverage}
    ends = ((1 - min(coverages)) / 2, (1 + max(coverages)) / 2) if coverages else USUAL_LEVELS
    levels = round(low.level or ends[0], 12), round(high.level or ends[1], 12)
    is_half_stated = not coverages and bool(low.level) != bool(high.level) and levels != USUAL_LEVELS
    if is_half_stated or len(coverages) > 1 or not 0 < levels[0] < levels[1] < 1:
        why = (
            f"this and {shown(headers['high'])} do not say which two percentiles they are. Write them like `Low "
            "(P10)` and `High (P90)`"
        )
        _refuse(sheet, headers["low"], why)
    return levels
