"""What the questions return: the JSON as attributes, and its tables and charts."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NoReturn

from opcap.analysis.outcome import Outcome
from opcap.analysis.serialise import plain
from opcap.api.fields import Fields, Parameter, Run, Warned, attribute, frozen
from opcap.api.laws import CellWithLaws, FittedFrequency, FittedSeverity
from opcap.execution.runner import numerics
from opcap.report.headline import headline
from opcap.report.tables import every_table, main_table

if TYPE_CHECKING:
    import pandas as pd

    from opcap.analysis.basel import BaselResult
    from opcap.analysis.capital.results import CapitalResult
    from opcap.analysis.check import CheckResult
    from opcap.analysis.diff.run import DiffResult
    from opcap.analysis.projection.results import ProjectionResult
    from opcap.analysis.stress.results import StressResult
    from opcap.analysis.validate.run import ValidationResult
    from opcap.report.html.notebook import Chart
else:  # editors take each answer's fields from its typed result, and the program from `_fields`
    BaselResult = CapitalResult = CheckResult = DiffResult = ProjectionResult = StressResult = ValidationResult = object


class Result:
    """The immutable answer to one question. Its attributes are the fields of the command's JSON."""

    _outcome: Outcome[Any]
    name: str | None
    currency: str | None
    warnings: tuple[Warned, ...]
    accepted_warnings: tuple[Warned, ...]
    run: Run

    def __init__(self, _outcome: Outcome[Any], /) -> None:
        object.__setattr__(self, "_outcome", _outcome)

    def to_dict(self) -> dict[str, Any]:
        """Return what the command writes as JSON. Each call gives a new copy."""
        data: dict[str, Any] = plain(self._outcome.data)
        return data

    def to_frame(self) -> "pd.DataFrame":
        """Return the table that the command writes as its main CSV file."""
        import pandas as pd

        return pd.DataFrame(main_table(self._outcome))

    @property
    def tables(self) -> Mapping[str, "pd.DataFrame"]:
        """Every table by name, as `--xlsx` has them. Each call gives new copies."""
        import pandas as pd

        return MappingProxyType({name: pd.DataFrame(rows) for name, rows in self._rows.items()})

    @cached_property
    def charts(self) -> Mapping[str, "Chart"]:
        """The charts of the HTML report, by name. Each displays itself in a notebook."""
        from opcap.report.html.notebook import charts_of

        return MappingProxyType(charts_of(self._outcome))

    @cached_property
    def _rows(self) -> Mapping[str, list[dict[str, Any]]]:
        with numerics():
            return every_table(self._outcome)

    @cached_property
    def _fields(self) -> Mapping[str, Any]:
        return {name: frozen(value) for name, value in self._outcome.data.items()}

    if not TYPE_CHECKING:  # so that a type checker knows only the fields that are declared

        def __getattr__(self, name):
            return attribute({} if name.startswith("_") else self._fields, name)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a result cannot be changed")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._fields]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._outcome,)

    def __repr__(self) -> str:
        return f"<opcap {self._outcome.kind}: {headline(self._outcome)}>"

    def _repr_html_(self) -> str:
        from opcap.report.html.notebook import summary_of

        return summary_of(self._outcome)


class Fit(Result):
    cells: Mapping[str, CellWithLaws]
    dependence: Mapping[str, Parameter]
    hierarchy: Fields | None
    data: Fields | None
    coming_year: tuple[str, str]

    @cached_property
    def _fields(self) -> Mapping[str, Any]:
        fields, study = dict(frozen(self._outcome.data)), self._outcome.study
        assert study
        cells = {}
        for name, cell in fields["cells"].items():
            with numerics():
                compound = study.fits[name].compound
            frequency = FittedFrequency(cell["frequency"], compound.frequency)
            cells[name] = Fields(
                {**cell, "frequency": frequency, "severity": FittedSeverity(cell["severity"], compound.severity)}
            )
        return {"dependence": Fields({}), "hierarchy": None, **fields, "cells": Fields(cells)}


class _Typed(Result):
    """A result whose fields come from the typed result and not from the JSON, so that they keep their infinities."""

    @cached_property
    def _fields(self) -> Mapping[str, Any]:
        result = self._outcome.result
        typed = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        return {name: frozen(value) for name, value in (self._outcome.data | typed).items()}


class Capital(_Typed, CapitalResult):
    """The answer of `capital`."""


class Stress(_Typed, StressResult):
    """The answer of `stress`."""


class Projected(_Typed, ProjectionResult):
    """The answer of `project`."""


class Validation(Result, ValidationResult):
    """The answer of `validate`."""


class Basel(Result, BaselResult):
    """The answer of `basel`."""


class Check(Result, CheckResult):
    """The answer of `check`."""

    data: Fields | None
    coming_year: tuple[str, str]


class Diff(Result, DiffResult):
    """The answer of `diff`."""
