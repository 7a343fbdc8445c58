"""What words say of the figures beside them. Headers, titles, cells and number formats of any file are all read here.

A text is taken apart phrase by phrase. What no phrase takes is kept as `words`, so that the caller can tell what it
knows from what it must name or refuse.
"""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

from opcap.data.values.currencies import CODES, currency_in, is_currency

_LONGEST = 400  # characters of a text that are read
_SCALE_WORDS = {
    1e9: "billions? bn bln mrd milliarden? milliards? mld",
    1e7: "crores?",
    1e6: "millions? millionen millones milioni mio mill mln mn mm m",
    1e5: "lakhs? lacs",
    1e3: "thousands? tausend milliers migliaia tsd k",
    1e-2: "cents pence pennies",
}
_SCALES = {scale: re.compile("|".join(words.split())) for scale, words in _SCALE_WORDS.items()}
_DAYS = 365.25
_YEARS_IN = {
    100.0: "century centuries",
    10.0: "decade decades",
    1.0: "year years yr yrs annum jahr jahre jahren an ans annee annees ano anos anno anni",
    1 / 2: "half-year half-years halfyear",
    1 / 4: "quarter quarters qtr quartal trimestre",
    1 / 12: "month months mth mths mo monat monate monaten mois mes meses mese mesi",
    14 / _DAYS: "fortnight fortnights",
    7 / _DAYS: "week weeks wk wks woche wochen semaine semaines semana semanas",
    1 / _DAYS: "day days tag tage tagen jour jours dia dias",
}
_UNITS_OF_TIME = {word: years for years, words in _YEARS_IN.items() for word in words.split()}
_EVERY = {
    1.0: "annual annually annualised annualized yearly pa jahrlich annuel annuelle anual",
    1 / 2: "semiannual semiannually half-yearly",
    1 / 4: "quarterly",
    1 / 12: "monthly monatlich mensuel mensuelle mensual",
    14 / _DAYS: "fortnightly",
    7 / _DAYS: "weekly wochentlich",
    1 / _DAYS: "daily taglich",
}
_ADVERBS = {word: years for years, words in _EVERY.items() for word in words.split()}
_COUNTS = dict(zip(("one", "two", "three", "four", "five", "ten", "twenty"), (1, 2, 3, 4, 5, 10, 20), strict=True))
_NUMBER = r"\d{1,3}(?:,\d{3})+|\d+(?:\.\d+)?"
_PER = r"per|pro|par|por|each|every|/"
_EVENTS = r"(?:loss )?(?:events?|occurrences?|incidents?|loss(?:es)?|claims?|cases?|scenario|breach|ereignis|fall)"
_GLUED_CURRENCY = re.compile(rf"\b([kKtTmM])({'|'.join(CODES)})\b|\b({'|'.join(CODES)})(k|K|m|M|mn|mm|MM|bn)\b")
# Words that make a figure something else than it seems, whatever stands beside them.
_CHANGING = re.compile(
    rf"{_PER}|times|x|log\w*|ln|cum\w*|ytd|running|bps|basis|permille|‰|hundreds?|dozens?|score|rating"
)


@dataclass(frozen=True)
class Qualifiers:
    """What a text says. A field is None, empty or false where the text says nothing of it."""

    words: tuple[str, ...] = ()  # that no phrase below took, in lower case
    currency: str = ""
    scale: float | None = None  # what 1 is worth
    is_percent: bool = False
    years: float | None = None  # the length of a period, or of a unit of time
    is_one_in: bool = False  # the figure is the X of "1 in X"
    one_in: float | None = None  # that X, where the text gives it
    level: float | None = None  # of a quantile
    coverage: float | None = None  # of an interval

    @property
    def changing(self) -> tuple[str, ...]:
        """The words that were not understood and could change a figure. A year, such as 2021, cannot."""
        return tuple(
            word
            for word in self.words
            if _CHANGING.fullmatch(word) or (word[0].isdigit() and not re.fullmatch(r"(19|20)\d\d", word))
        )


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


def without_accents(text: str) -> str:
    return "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))


def scale_of(word: str) -> float | None:
    """Return 1e6 for `m`, `MM` or `million`. A lone B is a billion only here, where it follows a number."""
    word = word.lower().removesuffix(".")
    return 1e9 if word == "b" else next((scale for scale, words in _SCALES.items() if words.fullmatch(word)), None)


@lru_cache(maxsize=4096)
def read_words(text: str) -> Qualifiers:
    """Return what a text says of a currency, a scale, a period, a rarity or a percentile, and the words left over."""
    text = _GLUED_CURRENCY.sub(_apart, unicodedata.normalize("NFKC", text[:_LONGEST]))
    reader = _Reader(text)
    reader.take(r"\b0 ?(?:-|–|to) ?1\b(?! ?%)|\b(?:decimal|fraction)\b")
    is_percent = reader.take(r"\b0 ?%? ?(?:-|–|to) ?100\b ?%?")
    coverage = reader.take(
        r"(\d\d(?:\.\d+)?) ?% ?(?:ci|c\.i\.|confidence(?: interval)?|(?:credible )?interval|range)(?!\w)"
    )
    level = _level(reader)
    one_in = reader.take(rf"\b(?:1|one|once)[ -]?(?:in|every|:|/)(?![a-z])[ -]?(?:[xn]\b|[?_…]+|({_NUMBER}))?")
    scale = _scale(reader)
    years = _period(reader)
    reader.take(rf"(?:\b(?:{_PER}|a|an|one|single)|/) ?{_EVENTS}\b")
    is_percent = reader.take(r"%|\b(?:percent(?:age)?|per cent|pct|prozent)\b") or is_percent
    words = re.findall(rf"{_NUMBER}|[^\W\d_]+|[/‰]", reader.text)
    currency = currency_in(text)
    return Qualifiers(
        tuple(word for word in words if not (currency and is_currency(word))),
        currency,
        scale,
        bool(is_percent),
        years,
        bool(one_in),
        _number(one_in[1]) if one_in and one_in[1] else None,
        level,
        float(coverage[1]) / 100 if coverage else None,
    )


def _apart(glued: re.Match[str]) -> str:
    """Spell `TEUR` or `USDm` as a currency and a scale."""
    return f"{glued[2]} {glued[1].lower().replace('t', 'k')}" if glued[1] else f"{glued[3]} {glued[4]}"


class _Reader:
    def __init__(self, text: str) -> None:
        plain = without_accents(text)
        self.text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|_(?=\w)", " ", plain).casefold().replace("p.a.", "pa")

    def take(self, pattern: str, accept: Callable[[re.Match[str]], object] = bool) -> re.Match[str] | None:
        """Remove and return the first phrase of this pattern. A second one stays, and so counts as not understood."""
        found = next(filter(accept, re.finditer(pattern, self.text)), None)
        if found:
            self.text = f"{self.text[: found.start()]} {self.text[found.end() :]}"
        return found


def _number(text: str) -> float:
    return float(_COUNTS.get(text) or text.replace(",", ""))


def _level(reader: _Reader) -> float | None:
    point, name = r"(\d\d?(?:\.\d+)?)", r"(?:percentile|pctl|pctile|quantile|perzentil|%[ -]?ile|%[ -]?tile)"
    for pattern in (
        rf"\b[pq][ -]?{point}\b(?! ?years?)",
        rf"\b{point} ?(?:st|nd|rd|th|%)?[ -]?{name}",
        rf"{name} ?{point}\b ?%?",
        rf"\b{point} ?(?:%|th\b)",
    ):
        if found := reader.take(pattern):
            return float(found[1]) / (1 if found[1].startswith("0.") else 100)
    quartile = reader.take(r"\b(lower|first|1st|upper|third|3rd) quartile\b")
    return None if not quartile else 0.25 if quartile[1] in ("lower", "first", "1st") else 0.75


def _scale(reader: _Reader) -> float | None:
    """Take a scale such as `thousands` or `000s` from the text, and return what it makes 1 worth.

    A scale after a number, as in `losses over 1 million`, belongs to that number and not to the table.
    """
    for scale, zeros in ((1e6, r"000[,.' ]?000"), (1e3, "000")):
        if reader.take(
            rf"(?:(?:\b(?:x|in)|[*×]) ?1[,.' ]?{zeros}s?|\b1[,.' ]?{zeros}'?s|(?<![\d,.]){zeros}'?s?)(?![\w,])"
        ):
            return scale
    if reader.take(r"(?<=[$€£]) ?b\b"):
        return 1e9
    found = reader.take(r"(?<![\d'’&])(?<!\d )\b[a-z]+\b(?!&)", lambda word: word[0] != "b" and scale_of(word[0]))
    return scale_of(found[0]) if found else None


def _period(reader: _Reader) -> float | None:
    units, counts = "|".join(sorted(_UNITS_OF_TIME, key=len, reverse=True)), "|".join(_COUNTS)
    lead = rf"(?:(?:\b(?:{_PER}|a|in|over|within|during)\b|/) ?)?(?:(?:the|a|any) )?(?:(?:next|coming|given) )?"
    phrase = rf"{lead}(?:\b({_NUMBER}|{counts})[ -]?)?(?<![a-z])({units}|y(?<=\dy))\b(?: (?:period|horizon))?"
    if found := reader.take(
        phrase,
        lambda found: (
            found[2] not in ("an", "tag") or (found[0] != found[2] and found[0].startswith(("par", "pro", "/")))
        ),
    ):
        years = _number(found[1] or "1") * _UNITS_OF_TIME.get(found[2], 1.0)
        reader.take(r"\b[a-z-]+\b", lambda word: _ADVERBS.get(word[0]) == years)  # as in `annual rate (per year)`
        return years
    found = reader.take(r"\b[a-z-]+\b", lambda word: word[0] in _ADVERBS)
    return _ADVERBS[found[0]] if found else None
