"""Reads a column of event ids, of which there may be millions."""

import re
from dataclasses import dataclass
from itertools import product

import numpy as np

from opcap.data.formats.sheet import Column, as_column, as_text, distinct
from opcap.numeric.arrays import Ints

_NO_ID = {"", "-", "--", "?", "0", "n/a", "#n/a", "na", "nan", "none", "null", "tbd", "unknown"}
_SPELLINGS = {"".join(own) for text in _NO_ID for own in product(*zip(text, text.upper(), strict=True))}
_PLAIN = re.compile(r"[A-Za-z0-9_./-]*")  # so with no space to strip, and none of a spreadsheet's errors


@dataclass(frozen=True, eq=False)
class EventIds:
    codes: Ints  # which the rows of one id share. A row with no id has one of its own
    are_plain: bool  # all are text that is in no doubt

    @classmethod
    def of(cls, column: Column) -> "EventIds":
        codes, values = distinct(column)
        try:
            are_plain = bool(_PLAIN.fullmatch("".join(values)))
        except TypeError:  # some are numbers
            are_plain = False
        texts = values if are_plain else [as_text(value) for value in values]
        is_anonymous = np.zeros(len(texts), bool)
        if not _SPELLINGS.isdisjoint(texts):
            is_anonymous = np.fromiter(map(_SPELLINGS.__contains__, texts), bool, len(texts))
        shared = codes if are_plain else distinct(as_column(texts))[0][codes]
        return cls(np.where(is_anonymous[codes], len(texts) + np.arange(len(codes)), shared), are_plain)


def id_in(value: object) -> str | None:
    """Return an event's id as text, or None for a blank or a placeholder."""
    text = as_text(value)
    return None if text.lower() in _NO_ID else text
