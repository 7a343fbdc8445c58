"""Decides which cell each loss belongs to."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from opcap.config.base import suggest
from opcap.config.basel_names import BUSINESS_LINES, EVENT_TYPES, ROLES, canonical
from opcap.config.loss_file import ByYear, Gaps, Threshold
from opcap.data.formats.sheet import shown
from opcap.data.ledger.account import Ledger
from opcap.data.ledger.table import Table
from opcap.data.values.labels import Labels, combine, read_labels
from opcap.execution import limits
from opcap.messages.errors import ConfigError, DataError
from opcap.messages.phrases import counted, listing
from opcap.numeric.arrays import Flags, Ints

Match: TypeAlias = Mapping[str, tuple[str, ...]]

NO_CELL = -1
POOLED = "pooled"
UNSPECIFIED = "unspecified"  # stands for a blank label in the name of a cell
_BASEL = BUSINESS_LINES + EVENT_TYPES


@dataclass(frozen=True)
class CellRule:
    """The rule for which losses a cell takes: those with a listed value under every key, or all that are left."""

    name: str
    match: Match | Literal["rest"]
    threshold: Threshold | None = None
    exposure: ByYear | None = None
    gaps: Gaps | None = None
    split: bool = False  # made by `split_by`, so it takes only what no named cell does
    any_of: tuple[Match, ...] = ()  # the combinations in `pooled`, whose `match` is empty

    def with_terms_of(self, other: "CellRule") -> "CellRule":
        return replace(self, threshold=other.threshold, exposure=other.exposure, gaps=other.gaps)

    @property
    def wanted(self) -> Match:
        """The listed values by key, of which `rest` has none."""
        return {} if isinstance(self.match, str) else self.match


def keys_of(rules: Iterable[CellRule]) -> list[str]:
    matches = [match for rule in rules for match in (rule.wanted, *rule.any_of)]
    return list(dict.fromkeys(key for match in matches for key in match))


class Matcher:
    """The cell rules as applied to one table, of which each column of labels is read once."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._labels: dict[str, Labels] = {}

    def labels(self, key: str) -> Labels:
        if key not in self._labels:
            self._labels[key] = read_labels(self.table, key)
        return self._labels[key]

    def assign(self, rules: Sequence[CellRule], live: Flags) -> Ints:
        """Return each live loss's index into `rules`, or `NO_CELL`.

        Named cells choose first, then `rest`, then the cells of a split.
        """
        cell = np.full(len(self.table), NO_CELL, dtype=np.int64)
        for tier in range(3):
            free = live & (cell == NO_CELL)
            for index, rule in enumerate(rules):
                if tier != (2 if rule.split else 1 if rule.match == "rest" else 0):
                    continue
                taken = free & self._takes(rule)
                if (twice := taken & (cell != NO_CELL)).any():
                    loss = int(twice.argmax())
                    raise DataError(
                        f"{self.table.place(loss)} is in two cells, {shown(rules[cell[loss]].name)} and "
                        f"{shown(rule.name)}, which share {counted(int(twice.sum()), 'loss')}. Narrow one `match`, "
                        "or give one of the cells `match: rest`."
                    )
                cell[taken] = index
        return cell

    def _takes(self, rule: CellRule) -> Flags:
        taken = np.zeros(len(self.table), bool)
        for match in rule.any_of or (rule.wanted,):
            agrees = np.ones(len(self.table), bool)
            for key, values in match.items():
                agrees &= self.labels(key).among(values)
            taken |= agrees
        return taken

    def split(self, keys: Sequence[str], free: Flags, min_losses: int, ledger: Ledger) -> tuple[list[CellRule], Ints]:
        """Return a rule for each combination of labels among the free losses, and each free loss's index into those.

        The combinations with fewer than `min_losses` share one rule.
        """
        columns = [self.labels(key) for key in keys]
        codes = [column.codes[free] for column in columns]
        combination = combine(codes)
        counts = np.bincount(combination)
        if len(counts) > limits.CELLS:
            raise DataError(
                f"`split_by` gives {len(counts):,} combinations, and the limit is {limits.CELLS:,}. "
                "Split by columns with fewer values."
            )
        example = np.zeros(len(counts), np.int64)
        example[combination] = np.arange(len(combination))
        values = [[column.names[code[row]] for column, code in zip(columns, codes, strict=True)] for row in example]
        names = ["/".join(value or UNSPECIFIED for value in row) for row in values]
        matches = [{key: (value,) for key, value in zip(keys, row, strict=True)} for row in values]
        order = sorted(range(len(names)), key=names.__getitem__)
        thick = [index for index in order if counts[index] >= min_losses]
        thin = [index for index in order if counts[index] < min_losses]
        rules = [CellRule(names[index], matches[index], split=True) for index in thick]
        if thin:
            rules.append(CellRule(POOLED, {}, split=True, any_of=tuple(matches[index] for index in thin)))
            listed = listing((f"{names[index]} ({counts[index]})" for index in thin), 12)
            ledger.warn(
                "thin_cells_pooled",
                f"This cell pools {counted(len(thin), 'combination')} with fewer than {min_losses} losses: "
                f"{listed}. To model one apart, give it a cell or lower "
                "`min_losses`.",
                POOLED,
            )
        position = np.full(len(counts), len(thick))
        position[thick] = np.arange(len(thick))
        return rules, position[combination]

    def warn_of_absent_values(self, rules: Sequence[CellRule], ledger: Ledger) -> None:
        for rule in rules:
            for key, values in rule.wanted.items():
                labels = self.labels(key)
                for value in values:
                    if labels.code(value) is None:
                        message = f"No row has the {key} {shown(value)}. {_advice(labels, value)}"
                        ledger.warn("match_not_found", message, rule.name)

    def warn_of_misspellings(self, rules: Sequence[CellRule], ledger: Ledger) -> None:
        """Warn of labels that nearly spell a Basel name, since a slip sends its losses to another cell or to none."""
        for key in keys_of(rules):
            labels = self.labels(key)
            listed = {canonical(labels.role, value): rule.name for rule in rules for value in rule.wanted.get(key, ())}
            wanted = [name for name in listed if name in _BASEL]
            for code, name in enumerate(labels.names if wanted else ()):
                if name not in (*listed, *_BASEL) and (close := difflib.get_close_matches(name, wanted, 1, 0.8)):
                    message = (
                        f"{self.table.place(int(np.argmax(labels.codes == code)))} has the {key} {shown(name)}, which "
                        f"is not taken for {shown(close[0])}. Correct the file, or add that spelling to a `match`."
                    )
                    ledger.warn("similar_label", message, listed[close[0]])

    def warn_of_guessed_letters(self, ledger: Ledger) -> None:
        """Warn of a guessed code page if labels have letters outside ASCII, which are all that it can change."""
        guessed = [source.how["encoding"] for source in self.table.sources if source.how.get("encoding_guessed")]
        names = [name for labels in self._labels.values() for name in labels.names if not name.isascii()]
        if guessed and names:
            ledger.warn(
                "encoding_guessed",
                f"The file does not state its encoding and was read as {guessed[0]}, which gives labels such as "
                f"{shown(names[0])}. Confirm or correct it with `encoding`.",
            )

    def basel_labels(self, rule: CellRule, losses: Ints) -> dict[str, str]:
        """Return the business line and the event type of a cell, where its match or all its losses agree on one."""
        found = {}
        for role in ROLES:
            if len(losses) and all(role in source.roles for source in self.table.sources):
                labels = self.labels(role)
                names = {labels.names[code] for code in np.flatnonzero(np.bincount(labels.codes[losses]))}
            else:
                values = [v for key, listed in rule.wanted.items() if self.table.role_of(key) == role for v in listed]
                names = {canonical(role, value) for value in values}
            if len(names) == 1 and "" not in names:
                found[role] = names.pop()
        return found


def _advice(labels: Labels, value: str) -> str:
    names = [name for name in labels.names if name]
    wanted = canonical(labels.role, value)
    if wanted in _BASEL and names and all(name.isdecimal() for name in names):
        return "The file has bare numbers, which are not guessed because schemes differ. Match on the number."
    return suggest(wanted, names)


def check_names(rules: Sequence[CellRule]) -> None:
    seen: set[str] = set()
    for rule in rules:
        if rule.name in seen:
            raise ConfigError(f"`split_by` makes a cell named {shown(rule.name)}, but that name is taken. Rename it.")
        seen.add(rule.name)
