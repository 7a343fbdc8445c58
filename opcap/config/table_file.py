"""Settings that a loss file and a register share: where the table is, and how to read it."""

import codecs
import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from opcap.config.base import Names, Positive, Section
from opcap.config.yaml_reader import BACKSLASH_IN_QUOTES

NO_COLUMN = "none"


def _as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


Name = Annotated[str, Field(min_length=1), BeforeValidator(_as_text, json_schema_input_type=str | int)]


class Headers(Section):
    """The header of each role, where it is not recognised."""

    def named(self) -> dict[str, str]:
        return {role: header for role, header in self if header is not None}


class TableFile(Section):
    file: Names | None = None
    """A CSV, TSV, xlsx, xls, ods or Parquet file, perhaps gzipped, or a list of them. Relative to the config."""
    unit: Positive | None = None
    """What an amount of 1 in the file is worth, such as 1e6 for millions. The config's own amounts are never scaled."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for a column that reads both ways."""
    delimiter: str | None = None
    """The character between the fields of a text file, or `tab`."""
    sheet: Name | None = None
    """The sheet of a workbook, by name or by position from 1."""
    encoding: str | None = None
    """The encoding of a text file, such as cp1250."""

    @field_validator("file")
    @classmethod
    def _each_once(cls, files: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if any(re.search(r"[\x00-\x1f\x85]", name) for name in files or ()):  # "data\new.csv" holds a line break
            raise ValueError(BACKSLASH_IN_QUOTES)
        if files and len(set(files)) < len(files):
            raise ValueError("a file is listed twice, which would count its rows twice. List each once")
        return files

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, text: str | None) -> str | None:
        if text is not None and text.lower() in ("tab", "\\t"):
            return "\t"
        if text is not None and (len(text) != 1 or not text.isascii() or text.isalnum() or text in '"\r\n\0'):
            raise ValueError('give one character, such as ";", or `tab`')
        return text

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            "a".encode(name)
        except (LookupError, ValueError):
            raise ValueError(f"'{name}' is not an encoding. Usual ones are utf-8, utf-16, cp1252 and cp1250") from None
        return codecs.lookup(name).name
