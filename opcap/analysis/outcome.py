"""What an analysis hands to the report and to the Python API."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from opcap.arrays import Floats
from opcap.notices import Notice
from opcap.warning_codes import RANKS

if TYPE_CHECKING:
    from opcap.analysis.study import Study

Rows = list[dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Outcome:
    kind: str  # the command
    data: dict[str, Any]  # the JSON
    tables: Mapping[str, Rows] = field(default_factory=dict)  # the CSV files by stem; the first is the main one
    study: "Study | None" = None  # for charts, which need the losses and the fitted laws
    curves: Mapping[str, Callable[[Floats], Floats]] = field(default_factory=dict)  # the total's quantiles, by tail


def plain(value: Any) -> Any:
    """As strict JSON has it: Python's own types, and None for a number that does not exist."""
    kind = type(value)
    if kind is float:
        return value if math.isfinite(value) else None
    if kind is dict:
        return {key: plain(item) for key, item in value.items()}
    if kind is list or kind is tuple:
        return [plain(item) for item in value]
    return plain(value.tolist()) if isinstance(value, np.generic | np.ndarray) else value


def warnings_of(notices: Iterable[Notice]) -> list[dict[str, str | None]]:
    """Each once, the gravest first."""
    return [notice.to_dict() for notice in sorted(dict.fromkeys(notices), key=lambda notice: RANKS[notice.code])]
