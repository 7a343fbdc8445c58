"""The types of those parts of a result that are plain JSON, for editors and type checkers.

Each is a `Fields` when the program runs, and has every field that the JSON has, whether or not it is listed here.
"""

from collections.abc import Mapping
from typing import Any

from opcap.api.fields import Fields


class Warned(Fields):
    code: str
    cell: str | None
    message: str


class Run(Fields):
    id: str
    seed: int
    versions: Mapping[str, str]
    inputs: Mapping[str, str]
    config: Mapping[str, Any]
    time: str
    seconds: float


class Parameter(Fields):
    value: float
    se: float | None


class Verdict(Fields):
    cell: str | None  # None for a check of the whole bank
    check: str
    status: str
    message: str
    details: Fields


class CellAccount(Fields):
    n: int
    amount: float
    threshold: float
    frequency: str
    severity: str


class Change(Fields):
    change: float
    within_error: bool


class CellMove(Change):
    status: str
    frequency: float
    severity: float
    dependence: float
    insurance: float
    other: float
