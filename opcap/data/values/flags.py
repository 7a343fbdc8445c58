"""Reads a column that says yes or no, or open or closed."""

import re

import numpy as np

from opcap.data.formats.sheet import Column, as_text, distinct
from opcap.data.values.remarks import without_accents, word_set
from opcap.numeric.arrays import Floats

_YES = (
    "yes",
    "y",
    "true",
    "t",
    "1",
    "1.0",
    "1,0",
    "1.00",
    "x",
    "open",
    "ja",
    "j",
    "wahr",
    "oui",
    "vrai",
    "si",
    "sí",
    "sì",
)
_NO = ("no", "n", "false", "f", "0", "0.0", "0,0", "0.00", "", "-", "closed", "nein", "falsch", "non", "faux", "nee")
_VALUES = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)


def read_flags(column: Column) -> Floats:
    """Return 1 for yes, 0 for no or blank, and NaN for anything else."""
    codes, values = distinct(column)
    return np.array([_VALUES.get(as_text(value).casefold(), np.nan) for value in values], dtype=float)[codes]


_OPEN = word_set(
    "open opened reopened reopen o new pending active ongoing provisional progress investigation review litigation "
    "unsettled unresolved outstanding offen laufend ouvert abierto aperto"
)
_CLOSED = word_set(
    "closed close c settled final finalised finalized resolved complete completed paid rejected denied cancelled "
    "canceled withdrawn geschlossen abgeschlossen erledigt clos cloture ferme cerrado chiuso gesloten"
)
OPEN, CLOSED, NOT_STATED = 1.0, 0.0, -1.0


def read_status(column: Column) -> Floats:
    """Return `OPEN`, `CLOSED`, `NOT_STATED` for a blank, and NaN for words that say neither, or both."""

    def status(text: str) -> float:
        said = set(re.findall(r"[a-z]+", without_accents(text).casefold().replace("re-", "re")))
        is_open, is_closed = bool(said & _OPEN), bool(said & _CLOSED)
        if is_open == is_closed or said & {"not", "partly", "partially"}:
            return np.nan if text else NOT_STATED
        return OPEN if is_open else CLOSED

    codes, values = distinct(column)
    return np.array([status(as_text(value)) for value in values], dtype=float)[codes]
