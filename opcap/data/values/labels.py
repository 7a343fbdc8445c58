"""A column of labels, such as business lines, compared without regard to case or spaces."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from opcap.config.basel_names import ROLES, canonical
from opcap.data.formats.sheet import as_text, distinct
from opcap.data.ledger.table import Table
from opcap.numeric.arrays import Flags, Floats, Ints

_DENSE = 2  # codes up to so many times their number are looked up in an array, which is quicker than hashing them


@dataclass(frozen=True, eq=False)
class Labels:
    role: str
    codes: Ints  # each loss's index into `names`
    names: list[str]  # in canonical form; a blank is the empty name
    index: dict[str, int]

    def code(self, text: str) -> int | None:
        return self.index.get(label_key(self.role, text))

    def among(self, texts: tuple[str, ...]) -> Flags:
        wanted = np.zeros(len(self.names), bool)
        wanted[[code for text in texts if (code := self.code(text)) is not None]] = True
        return wanted[self.codes]


def label_key(role: str, text: str) -> str:
    return canonical(role, text).replace("_", "")


def read_labels(table: Table, key: str) -> Labels:
    role = table.role_of(key)
    codes, values = distinct(table.column(key))
    spellings = [canonical(role, as_text(value)) for value in values]
    # Sorted, so that a label's name and code do not depend on the order of the rows.
    names = {name.replace("_", ""): name for name in sorted(set(spellings), reverse=True)}
    index = {key: code for code, key in enumerate(sorted(names))}
    recoded = np.array([index[name.replace("_", "")] for name in spellings], dtype=np.int64)
    return Labels(role, recoded[codes], [names[key] for key in index], index)


def amounts_by_labels(table: Table, amounts: Floats) -> dict[tuple[str, ...], float]:
    """Add up these amounts, which are those of the table's losses, for each pair of Basel labels that occurs."""
    if not len(table):
        return {}
    blank = Labels("", np.zeros(len(table), np.int64), [""], {})
    is_known = {role: all(role in source.roles for source in table.sources) for role in ROLES}
    columns = [read_labels(table, role) if is_known[role] else blank for role in ROLES]
    pairs = combine([column.codes for column in columns])
    firsts, sums = np.unique(pairs, return_index=True)[1], np.bincount(pairs, amounts).tolist()
    return {
        tuple(own.names[own.codes[first]] for own in columns): total for first, total in zip(firsts, sums, strict=True)
    }


def combine(columns: list[Ints]) -> Ints:
    """Return a code for each row's combination of the columns' codes, numbered from 0 in order of first occurrence."""
    combined = columns[0]
    for codes in columns[1:]:
        combined = _renumbered(combined * (int(codes.max(initial=0)) + 1) + codes)
    return combined if len(columns) > 1 else _renumbered(combined)


def _renumbered(codes: Ints) -> Ints:
    if not len(codes) or codes.min() < 0 or codes.max() > _DENSE * len(codes):
        return np.asarray(pd.factorize(codes)[0], dtype=np.int64)
    places, first = np.arange(len(codes)), np.full(int(codes.max()) + 1, len(codes))
    np.minimum.at(first, codes, places)
    first = first[codes]
    return np.asarray((np.cumsum(first == places) - 1)[first])


def groups(codes: Ints, count: int) -> list[Ints]:
    """Return the positions at which each code from 0 to `count` - 1 occurs, in their order."""
    order = np.argsort(codes.astype(np.min_scalar_type(count)), kind="stable")  # small integers sort in linear time
    return np.split(order, np.cumsum(np.bincount(codes, minlength=count))[:-1]) if count else []
