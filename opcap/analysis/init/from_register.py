"""A register to fill in, and its section of a config for one that has been filled in."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from opcap.analysis.init.draft import (
    Section,
    key_lines,
    relative_path,
    table_settings,
    unused_in,
)
from opcap.config.register import RegisterFile
from opcap.data.formats.sheet import shown
from opcap.data.register.reader import EXAMPLE, Register, read_register
from opcap.messages.phrases import counted

# One row for each way to say how often, and for each way to say how much.
BLANK_REGISTER = f"""\
name,entity,rate,once_in,probability,low,high,typical,severe,severe_one_in,minimum,mode,maximum,maximum_loss,notes
{EXAMPLE}dealing error,,4,,,10000,300000,,,,,,,,rate is events a year. 9 in 10 events cost between low and high.
{EXAMPLE}data breach,,,5,,,,250000,5000000,20,,,,50000000,once_in is years. severe_one_in counts events and not years.
{EXAMPLE}loss of the office,,,,2%,,,,,,200000,600000,3000000,,probability is for what can happen at most once a year.
"""

_WITHIN = {"rate": 2, "amount": 2}


def draft_register(file: Path, config: Path, overrides: Mapping[str, Any]) -> Section:
    """Draft the `register` of a config. `overrides` are `currency` and keys of that section."""
    keys = {key: value for key, value in overrides.items() if value is not None and key != "file"}
    currency = str(keys.pop("currency", "")) or None
    register, comments = _read(file, keys, currency), {}
    columns = register.files[0]["columns"]
    roles = ", ".join(role if role == header else f"{role} is {shown(header)}" for role, header in columns.items())
    findings = [f"{file.name} has {counted(len(register.rows), 'scenario')}. Columns: {roles}."]
    findings += unused_in(register.files[0], "Give one a role under `columns` if it has one.")
    if "unit" not in keys and register.scale:
        keys["unit"], comments["unit"] = register.scale, "A guess, from the headers or the title."
        findings.append(f"An amount of 1 is taken to mean {register.scale:,.10g}.")
        register = _read(file, keys, currency)
    findings += [notice.message for notice in register.notices]
    if "within" not in keys:
        keys["within"] = _WITHIN
        comments["within"] = (
            "A judgement, not a finding: each row is right to within these factors. It gives the range."
        )
    is_one_currency = len(register.currencies) == 1 and not keys.get("rates")
    lines = ["register:", *key_lines({"file": relative_path(file, config), **keys}, comments)]
    return Section(lines, findings, register.currencies[0] if is_one_currency else None)


def _read(file: Path, keys: Mapping[str, Any], currency: str | None) -> Register:
    return read_register(table_settings(RegisterFile, "register", {**keys, "file": file.name}), file.parent, currency)
