"""The one way from a result to its JSON."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from opcap.notices import Notice
from opcap.warning_codes import RANKS

_OPTIONAL = "left out of the JSON if None"


def optional() -> Any:
    """For a field of a result that the JSON has only where it applies."""
    return dataclasses.field(default=None, metadata={_OPTIONAL: True})


def plain(value: Any) -> Any:
    """As strict JSON has it: Python's own types, a mapping for a dataclass, and None for what is not finite."""
    kind = type(value)
    if kind is float:
        return value if math.isfinite(value) else None
    if kind is dict:
        return {key: plain(item) for key, item in value.items()}
    if kind is list or kind is tuple:
        return [plain(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return plain(value.tolist())
    return plain(fields_of(value)) if dataclasses.is_dataclass(value) else value


def fields_of(result: Any) -> Mapping[str, Any]:
    """A dataclass's fields by name, without the optional ones that do not apply."""
    values = ((field, getattr(result, field.name)) for field in dataclasses.fields(result))
    return {field.name: value for field, value in values if value is not None or _OPTIONAL not in field.metadata}


def warnings_of(notices: Iterable[Notice]) -> list[dict[str, str | None]]:
    """Each once, the gravest first."""
    return [notice.to_dict() for notice in sorted(dict.fromkeys(notices), key=lambda notice: RANKS[notice.code])]
