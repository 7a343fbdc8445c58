"""What the drafts of a config share: settings from the command line, and their YAML."""

import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import ValidationError

from opcap.config.base import suggest
from opcap.config.table_file import TableFile
from opcap.data.formats.sheet import shown
from opcap.messages.errors import ConfigError
from opcap.messages.phrases import listing

HEADING = "# Drafted by `opcap init`. Check each guess, then run `opcap capital` on this file."
Ask = Callable[[str, Sequence[str]], int]  # puts a question with options to the user, and gives the chosen one's place
_Table = TypeVar("_Table", bound=TableFile)


@dataclass(frozen=True)
class Section:
    """The draft of one file's part of a config."""

    lines: list[str]
    findings: list[str]  # for the terminal
    currency: str | None  # that the file's amounts seem to be in


def table_settings(kind: type[_Table], section: str, keys: Mapping[str, Any]) -> _Table:
    """Validate keys that stand in no file yet as the config's `section`, and return its settings."""
    for key in keys:
        if key not in kind.model_fields:
            raise ConfigError(f"'{key}' is not a setting of `{section}`. {suggest(key, kind.model_fields)}")
    try:
        return kind.model_validate(keys)
    except ValidationError as error:
        faults = [
            ".".join(str(part) for part in (section, *fault["loc"]) if not str(part).startswith("<"))
            + f": {fault['msg'].removeprefix('Value error, ')}"
            for fault in error.errors()
        ]
        raise ConfigError("\n".join(faults)) from None


def unused_in(account: Mapping[str, Any], cure: str) -> list[str]:
    """Return a sentence for each kind of thing that a file holds beside the table that is used."""
    parts = {
        "titles": "Read beside the table: {}.",
        "other_sheets": "Other sheets, not used: {}.",
        "unused": "Not used: {}. " + cure,
    }
    return [text.format(listing(map(shown, account[key]), 12)) for key, text in parts.items() if account.get(key)]


def currency_line(given: str | None, guessed: str | None) -> str:
    if given:
        return f"currency: {yaml_value(given)}"
    return f"currency: {yaml_value(guessed)}  # A guess, from the file." if guessed else "# currency: EUR"


def key_lines(keys: Mapping[str, Any], comments: Mapping[str, str]) -> list[str]:
    return [
        f"  {key}: {yaml_value(value)}" + (f"  # {comments[key]}" if key in comments else "")
        for key, value in keys.items()
    ]


def relative_path(table: Path, config: Path) -> str:
    target = table.parent.resolve() / table.name
    try:
        return Path(os.path.relpath(target, config.parent.resolve())).as_posix()
    except ValueError:  # on another drive
        return target.as_posix()


def yaml_value(value: Any) -> str:
    """Return a value as one line of YAML. Text is quoted unless no reader could take it for anything else."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{yaml_value(key)}: {yaml_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(yaml_value, value)) + "]"
    if isinstance(value, int | float):
        digits = np.format_float_positional(value, trim="-")
        return digits + "0" if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", digits) else digits  # 1.112 may be a thousand
    text = str(value)
    is_word = re.fullmatch(r"(\.\./)*[A-Za-z][\w./-]*", text, re.ASCII)
    reserved = text.lower() in ("y", "n", "yes", "no", "on", "off", "true", "false", "null")
    return text if is_word and not reserved else json.dumps(text, ensure_ascii=not text.isprintable())
