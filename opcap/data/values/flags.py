"""Reads a column that says yes or no."""

import numpy as np

from opcap.data.formats.sheet import Column, as_text, distinct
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
