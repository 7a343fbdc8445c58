"""A cell under validation, and the form of a finding about it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from opcap.aggregate.on_grid import by_fft
from opcap.aggregate.request import Request
from opcap.errors import CalculationError
from opcap.fitting.cell import FitTask, fit_cell
from opcap.fitting.history import History
from opcap.fitting.result import CellFit
from opcap.fitting.spec import CellSpec
from opcap.portfolio.cell import Cell

PASS, WARN, FAIL = "pass", "warn", "fail"


@dataclass(frozen=True)
class Finding:
    check: str
    status: str
    message: str
    details: dict[str, Any] = field(default_factory=dict)


def by_p_value(p: float, fail: float = 0.005, warn: float = 0.05) -> str:
    return FAIL if p <= fail else WARN if p <= warn else PASS


@dataclass(frozen=True, eq=False)
class Subject:
    cell: Cell
    task: FitTask
    fit: CellFit
    request: Request
    refits: int | None

    @cached_property
    def settled(self) -> FitTask:
        """The task with the families that were chosen, so that a refit moves only the parameters."""
        asked, fitted = self.task.spec, self.fit.likelihood.spec
        frequency = fitted.frequency if asked.frequency.family == "auto" else asked.frequency
        severity = fitted.severity if asked.severity.family == "auto" or asked.severity.needs_point else asked.severity
        return replace(self.task, spec=replace(asked, frequency=frequency, severity=severity))

    def refit(self, history: History | None = None, spec: CellSpec | None = None) -> CellFit | None:
        task = self.settled
        try:
            return fit_cell(replace(task, history=task.history if history is None else history, spec=spec or task.spec))
        except CalculationError:
            return None

    def var_of(self, fit: CellFit | None) -> float | None:
        if fit is None:
            return None
        try:
            cell = replace(self.cell, model=fit.model, values=fit.values)
            return by_fft((cell.compound,), Request(self.request.level, tolerance=1e-3))[0].var
        except CalculationError:
            return None

    @cached_property
    def var(self) -> float:
        return self.var_of(self.fit) or 0.0
