"""Looks at a loss file and drafts a config that runs, with each guess marked as one."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from opcap.config.base import suggest
from opcap.config.loss_file import LossFile
from opcap.data.currencies import resolve
from opcap.data.headers import SeveralColumnsError
from opcap.data.ledger import counted, money
from opcap.data.matching import POOLED, CellRule
from opcap.data.screening import apparent_threshold
from opcap.data.selection import Selection, select
from opcap.data.sheet import distinct, shown
from opcap.errors import ConfigError

_WHOLE_FILE = [CellRule("all", "rest")]
_ANSWERED = ("period_assumed", "threshold_suspected", "thin_cells_pooled")  # by the draft itself


@dataclass(frozen=True)
class Draft:
    text: str
    findings: tuple[str, ...]


def draft_config(losses: Path, config: Path, overrides: Mapping[str, Any]) -> Draft:
    """A config for `losses`, to be saved as `config`. `overrides` are `currency` and keys of `losses`, as settled."""
    keys = {key: value for key, value in overrides.items() if value is not None and key != "file"}
    given = set(keys)
    whole, doubts = _read_whole(losses, keys)
    table = whole.table.take(whole.inside)
    how = whole.summary["files"][0]
    comments = {"columns": " ".join(doubts)} if doubts else {}
    columns = ", ".join(f"{role} is {shown(header)}" for role, header in how["columns"].items())
    findings = [f"{losses.name} has {counted(whole.summary['rows'], 'row')}. Columns: {columns}.", *doubts]
    if unused := [own for own in whole.table.sources[0].sheet.headers if own and own not in how["columns"].values()]:
        findings.append(
            f"Not used: {', '.join(map(shown, unused[:12]))}. Give one a role under `columns`, or `split_by` it."
        )

    if "period" not in given:
        keys["period"] = [whole.period.first.year, whole.period.last.year]
        comments["period"] = "A guess: the years that the data spans. State when losses were collected."
    first, last = (date.fromordinal(int(day)) for day in (table.days.min(), table.days.max()))
    ends = f"{first.year} to {last.year}" if table.bare.any() else f"{first} to {last}"
    findings.append(f"The losses run from {ends}; the period is taken as {whole.period}.")

    if "threshold" not in given and not table.has("threshold") and (table.gross > 0).any():
        threshold = apparent_threshold(table.gross)
        smallest = money(table.gross[table.gross > 0].min())
        keys["threshold"] = threshold or 0
        sign = f"seem cut off at {money(threshold)}" if threshold else "show no clear threshold"
        comments["threshold"] = f"A guess: the smallest loss is {smallest}. State the collection threshold."
        findings.append(f"The losses {sign}; the smallest is {smallest}.")

    split_by, finding = _choose_split(losses, keys, whole)
    findings.append(finding)
    findings += [notice.message for notice in whole.notices if notice.code not in _ANSWERED]
    currency = keys.pop("currency", None)
    guessed = currency is None and _currency(whole, keys)
    line = (
        f"currency: {_yaml(currency or guessed)}{'  # A guess, from the file.' * bool(guessed)}"
        if currency or guessed
        else "# currency: EUR"
    )
    return Draft(_render({"file": _relative(losses, config), **keys}, comments, split_by, line), tuple(findings))


def _select(losses: Path, keys: Mapping[str, Any], split_by: list[str]) -> Selection:
    keys = dict(keys)
    currency = keys.pop("currency", None)
    for key in keys:
        if key not in LossFile.model_fields:
            raise ConfigError(f"'{key}' is not a setting of a loss file. {suggest(key, LossFile.model_fields)}")
    try:
        settings = LossFile.model_validate({**keys, "file": losses.name})
    except ValidationError as error:
        faults = [
            ".".join(str(part) for part in ("losses", *fault["loc"]) if not str(part).startswith("<"))
            + f": {fault['msg'].removeprefix('Value error, ')}"
            for fault in error.errors()
        ]
        raise ConfigError("\n".join(faults)) from None
    return select(
        settings, [] if split_by else _WHOLE_FILE, split_by, folder=losses.parent, currency=currency and str(currency)
    )


def _read_whole(losses: Path, keys: dict[str, Any]) -> tuple[Selection, list[str]]:
    """Reads the file as one cell. Where several columns could play a role, the likeliest is entered in `keys`."""
    doubts: list[str] = []
    while True:
        try:
            return _select(losses, keys, []), doubts
        except SeveralColumnsError as error:
            best, *others = error.headers
            keys["columns"] = {**keys.get("columns", {}), error.role: best}
            doubts.append(f"A guess: the {error.role} is {shown(best)}, not {' or '.join(map(shown, others))}.")


def _choose_split(losses: Path, keys: Mapping[str, Any], whole: Selection) -> tuple[list[str], str]:
    """The finest split by Basel labels that leaves most losses out of the pool, and enough in it to be fitted."""
    roles = [role for role in ("business_line", "event_type") if whole.table.has(role)]
    needed = keys.get("min_losses", LossFile().min_losses)
    for split_by in [roles, roles[1:], roles[:1]] if len(roles) == 2 else [roles] if roles else []:
        cells = _select(losses, keys, split_by).cells
        counts = np.array([len(cell.losses) for cell in cells if not cell.rule.any_of])
        pooled = sum(len(cell.losses) for cell in cells if cell.rule.any_of)
        if len(counts) >= 2 and pooled <= counts.sum() and not 0 < pooled < min(5, int(needed)):
            rest = f"; {counted(pooled, 'loss')} in thinner ones go to the cell `{POOLED}`" if pooled else ""
            return split_by, f"By {' and '.join(split_by)}, {len(counts)} cells have {needed} or more losses{rest}."
    reason = "There are too few losses to split" if roles else "There is no business line or event type"
    return [], f"{reason}, so one cell holds all {counted(whole.summary['losses'], 'loss')}."


def _currency(whole: Selection, keys: Mapping[str, Any]) -> str | None:
    marks = whole.table.sources[0].currency
    if marks is None or keys.get("rates"):
        return None
    found = {resolve(mark, None, {}) for mark in distinct(marks[whole.table.origin])[1] if mark}
    return found.pop() if len(found) == 1 else None


def _relative(losses: Path, config: Path) -> str:
    target = losses.parent.resolve() / losses.name
    try:
        return Path(os.path.relpath(target, config.parent.resolve())).as_posix()
    except ValueError:  # on another drive
        return target.as_posix()


def _yaml(value: Any) -> str:
    """A value on one line. Text is quoted unless no YAML reader could take it for anything else."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_yaml(key)}: {_yaml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_yaml, value)) + "]"
    if isinstance(value, int | float):
        return np.format_float_positional(value, trim="-")
    text = str(value)
    is_word = re.fullmatch(r"(\.\./)*[A-Za-z][\w./-]*", text, re.ASCII)
    reserved = text.lower() in ("y", "n", "yes", "no", "on", "off", "true", "false", "null")
    return text if is_word and not reserved else json.dumps(text, ensure_ascii=not text.isprintable())


def _render(keys: Mapping[str, Any], comments: Mapping[str, str], split_by: list[str], currency: str) -> str:
    lines = ["# Drafted by `opcap init`. Check each guess, then run `opcap capital` on this file."]
    lines += [currency, "", "losses:"]
    lines += [
        f"  {key}: {_yaml(value)}" + (f"  # {comments[key]}" if key in comments else "") for key, value in keys.items()
    ]
    if split_by:
        lines += ["", f"split_by: {_yaml(split_by)}  # A guess: a cell for each; thin ones are pooled."]
    lines += [
        "",
        "defaults:",
        "  frequency: auto  # Poisson, or negative binomial if the yearly counts vary more than that allows.",
        "  severity: ensemble  # Averages over shapes of the tail. It models the losses from the threshold up.",
        "",
        "capital:",
        "  level: 0.999",
    ]
    return "\n".join(lines) + "\n"
