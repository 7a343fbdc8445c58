"""What the questions return: the JSON as attributes, and its tables and charts."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NoReturn

from opcap.analysis.capital import results as of_capital
from opcap.analysis.outcome import CapitalOutcome, Outcome, StressOutcome
from opcap.analysis.serialise import plain
from opcap.analysis.stress import results as of_stress
from opcap.api import shapes
from opcap.api.fields import Fields, attribute, frozen
from opcap.api.laws import CellWithLaws, FittedFrequency, FittedSeverity
from opcap.execution.runner import numerics
from opcap.report.headline import headline
from opcap.report.tables import every_table, main_table

if TYPE_CHECKING:
    import pandas as pd

    from opcap.report.html.notebook import Chart


class Result:
    """The immutable answer to one question. Its attributes are the fields of the command's JSON."""

    _outcome: Outcome
    name: str | None
    currency: str | None
    warnings: tuple[shapes.Warned, ...]
    accepted_warnings: tuple[shapes.Warned, ...]
    run: shapes.Run

    def __init__(self, _outcome: Outcome, /) -> None:
        object.__setattr__(self, "_outcome", _outcome)

    def to_dict(self) -> dict[str, Any]:
        """What the command writes as JSON. Each call gives a new copy."""
        data: dict[str, Any] = plain(self._outcome.data)
        return data

    def to_frame(self) -> "pd.DataFrame":
        """What the command writes as its main CSV file."""
        import pandas as pd

        return pd.DataFrame(main_table(self._outcome))

    @property
    def tables(self) -> Mapping[str, "pd.DataFrame"]:
        """Every table by name, as `--xlsx` has them. Each call gives new copies."""
        import pandas as pd

        return MappingProxyType({name: pd.DataFrame(rows) for name, rows in self._rows.items()})

    @cached_property
    def charts(self) -> Mapping[str, "Chart"]:
        """Those of the HTML report, by name. Each displays itself in a notebook."""
        from opcap.report.html.notebook import charts_of

        return MappingProxyType(charts_of(self._outcome))

    @cached_property
    def _rows(self) -> Mapping[str, list[dict[str, Any]]]:
        with numerics():
            return every_table(self._outcome)

    @cached_property
    def _fields(self) -> Mapping[str, Any]:
        outcome, typed = self._outcome, {}
        if isinstance(outcome, CapitalOutcome | StressOutcome):  # which keep their infinities
            typed = {field.name: getattr(outcome.result, field.name) for field in dataclasses.fields(outcome.result)}
        return {name: frozen(value) for name, value in (outcome.data | typed).items()}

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
    dependence: Mapping[str, shapes.Parameter]
    hierarchy: Fields | None
    data: Fields | None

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


class Capital(Result):
    level: float
    capital: float
    capital_error: float | None
    capital_error_kind: str
    capital_interval: of_capital.Interval | None
    capital_interval_error: of_capital.Interval | None
    interval: float
    upper_bound: float | None
    capital_estimate: float | None
    capital_plugin: float | None
    capital_without_maximum: float | None
    uncertainty: str
    expected_loss_deducted: float
    total: of_capital.TotalResult
    cells: Mapping[str, of_capital.CellResult]
    allocation: Mapping[str, Mapping[str, float]]
    entities: Mapping[str, of_capital.EntityResult] | None
    appetite: tuple[of_capital.AppetiteResult, ...] | None
    insurance: of_capital.InsuranceResult
    dependence: of_capital.DependenceResult
    route: tuple[of_capital.RouteResult, ...]
    basel: Fields | None
    data: Fields | None
    external: Fields | None
    register: Fields | None


class Stress(Result):
    level: float
    base: of_stress.Base
    scenarios: Mapping[str, of_stress.ScenarioResult]
    controls: tuple[str, ...]
    sensitivities: tuple[of_stress.Sensitivity, ...]
    reverse: of_stress.Reverse | None


class Validation(Result):
    level: float
    status: str
    summary: Mapping[str, int]
    checks: tuple[shapes.Verdict, ...]


class Basel(Result):
    bia: float | None
    tsa: float | None
    standardised: Fields | None


class Check(Result):
    cells: Mapping[str, shapes.CellAccount]
    data: Fields | None


class Diff(Result):
    old: Fields
    new: Fields
    change: float
    relative_change: float | None
    error: float
    within_error: bool
    main_cause: Fields | None
    causes: Mapping[str, shapes.Change]
    cells: Mapping[str, shapes.CellMove]
    inputs: tuple[Fields, ...]
