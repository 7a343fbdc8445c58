"""A cell under validation, and the form of a finding about it."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from opcap.aggregate.compound import Compound
from opcap.aggregate.estimate import Z95
from opcap.aggregate.grid.on_grid import var_of
from opcap.aggregate.request import Request
from opcap.analysis.draws import JointDraws, Uncertain
from opcap.distributions.severity import Severity
from opcap.fitting.cell import FitTask, fit_cell
from opcap.fitting.models.spec import CellSpec
from opcap.fitting.record.history import History
from opcap.fitting.result import CellFit
from opcap.fitting.uncertainty.overlaid_fit import with_overlay, without_overlay
from opcap.messages.errors import CalculationError
from opcap.numeric.arrays import TINY
from opcap.portfolio.cell import Cell

PASS, WARN, FAIL = "pass", "warn", "fail"
MODEL, ARITHMETIC = "model", "arithmetic"
NOTABLE = 1.5  # the factor, either way, from which a figure is said to lean on a choice


@dataclass(frozen=True)
class Finding:
    check: str
    status: str
    message: str
    details: dict[str, Any] = field(default_factory=dict)
    cell: str | None = None  # None for a check of the whole bank
    of: str = MODEL  # what it checks


def by_p_value(p: float, fail: float = 0.005, warn: float = 0.05) -> str:
    return FAIL if p <= fail else WARN if p <= warn else PASS


@dataclass(frozen=True, eq=False)
class Subject:
    cell: Cell
    task: FitTask
    fit: CellFit
    request: Request
    refits: int | None
    draws: JointDraws

    @cached_property
    def settled(self) -> FitTask:
        """The task with the families that were chosen, so that a refit moves only the parameters."""
        asked, fitted = self.task.spec, self.fit.likelihood.spec
        frequency = fitted.frequency if asked.frequency.family == "auto" else asked.frequency
        severity = fitted.severity if asked.severity.family == "auto" or asked.severity.needs_point else asked.severity
        return replace(self.task, spec=replace(asked, frequency=frequency, severity=severity), is_refit=True)

    def refit(self, history: History | None = None, spec: CellSpec | None = None) -> CellFit | None:
        """Refit the cell to another history or spec, or return None if that fails."""
        task = self.settled
        task = replace(task, history=task.history if history is None else history, spec=spec or task.spec)
        from_peers = any(belief.pool for belief in task.spec.beliefs.values())
        if from_peers and spec is None and task.thresholds == self.task.thresholds and self.fit in self.fit.sources:
            beliefs = self.fit.likelihood.spec.beliefs  # as they would be again
            task = replace(task, spec=task.spec.with_beliefs(beliefs))
        try:
            return fit_cell(task)
        except CalculationError:
            return None

    def var_of(self, fit: CellFit | None) -> float | None:
        if fit is None:
            return None
        try:
            cell = replace(self.cell, model=fit.model, values=fit.values)
            return self._var(cell.compound)
        except CalculationError:
            return None

    def var_with(self, severity: Severity) -> float:
        """Return the cell's VaR with another severity, and its own frequency, multiplier and maximum."""
        return self._var(Compound(*self.cell.adjusted(self.fit.sources[0].compound.frequency, severity, {})))

    def _var(self, compound: Compound) -> float:
        return var_of(compound, self.request.level, tolerance=1e-3)

    @cached_property
    def var(self) -> float:
        return self.var_of(self.fit) or 0.0

    def log_error_of(self, fit: CellFit) -> float:
        """Return the standard error of the log of the cell's VaR under this fit, as its 95% range implies it."""
        fit = with_overlay(fit, self.cell.overlay)
        if not len(fit.theta):
            return 0.0
        cell = replace(self.cell, model=fit.model, values=without_overlay(fit).values)
        ends = self.draws.var_quantiles(Uncertain(cell, self.settled, fit), (0.025, 0.975))
        if not ends:
            return math.inf
        return math.log(ends[1].value / max(ends[0].value, TINY)) / (2 * Z95) if ends[1].value > 0 else 0.0

    @cached_property
    def log_error(self) -> float:
        return self.log_error_of(self.fit)
