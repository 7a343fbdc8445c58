"""The ranges of a capital result: the VaR of each cell, and of the bank, under the joint draws of its model."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from opcap.aggregate.estimate import Estimate
from opcap.analysis.capital.dependence_range import dependence_factors
from opcap.analysis.study import Study
from opcap.execution import limits
from opcap.fitting.bank import JointDraws
from opcap.fitting.cell import FitTask
from opcap.fitting.models.overlay import NO_OVERLAY
from opcap.fitting.result import CellFit
from opcap.fitting.uncertainty.draws import Draws
from opcap.fitting.uncertainty.source import Plausible
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice
from opcap.messages.phrases import listing
from opcap.numeric.arrays import Floats
from opcap.portfolio.cell import Cell
from opcap.portfolio.dependence.base import Coupling
from opcap.portfolio.engine.annual import each_cell
from opcap.portfolio.total import Total
from opcap.portfolio.true_var import CellVars, TrueVar, unit_parts

USUAL_COVERAGE = 0.95
DRAWS = 4096  # joint ones, which place an end of a 95% range to within a tenth of a standard deviation
_DRAWS_FOR_A_BOUND = 4 * DRAWS  # since that is the capital itself
_NEAR_AN_END = 0.02  # in probability: the draws so near an end of the range say which cells make it
_POOR_FORMULA = math.log(1.5)  # by which the formula for a total may miss it at the estimates, unsaid
_NOTABLE_SHARE = 0.05  # of a range's width


Range = tuple[Estimate, Estimate]  # its ends. The upper one is infinite where nothing bounds it


def interval_fields(name: str, found: Range | None) -> dict[str, Any]:
    """Return a range as the result's fields `<name>_interval` and `<name>_interval_error`."""
    ends, errors = zip(*((end.value, end.error) for end in found), strict=True) if found else (None, None)
    return {f"{name}_interval": ends, f"{name}_interval_error": errors}


@dataclass(frozen=True, eq=False)
class _Drawn:
    """One cell's drawn VaRs and warnings. It has no `vars` if its parameters could not be drawn."""

    vars: CellVars | None
    covers_family: bool
    notices: tuple[Notice, ...]


@dataclass(frozen=True, eq=False)
class TotalDraws:
    """The gross VaR of a bank, or of an entity, under each joint draw."""

    plugin: Total
    true_var: TrueVar
    departures: dict[str, Floats]  # how much of it comes from each cell's VaR not being its estimate
    formula_error: float = 0.0  # relative, where the cells' VaRs do not simply add

    def capital(self, level: float) -> Estimate:
        """Return the capital that goes with this quantile of the VaR."""
        var = self.true_var.quantile(level)
        if var.value == math.inf:
            return var
        error = var.error if math.isfinite(var.error) else 0.0
        low, value, high = self.plugin.capital_at(np.maximum(var.value + np.array([-error, 0, error]), 0)).tolist()
        return Estimate(value, max(value - low, high - value) if math.isfinite(var.error) else var.error)

    def width_shares(self, coverage: float) -> dict[str, float]:
        """Return how far each cell's departure rises from the range's lower end to its upper, as shares of 1."""
        ranks = (np.argsort(np.argsort(self.true_var.amounts)) + 0.5) / len(self.true_var.amounts)
        departures = np.minimum(list(self.departures.values()), limits.AMOUNT)
        levels = 0.5 - coverage / 2, 0.5 + coverage / 2
        at_low, at_high = (departures[:, np.abs(ranks - level) < _NEAR_AN_END].mean(axis=1) for level in levels)
        rises = np.maximum(at_high - at_low, 0)
        return dict(zip(self.departures, (rises / (rises.sum() or 1.0)).tolist(), strict=True))


class Ranges:
    """The joint draws of a study's bank, and the ranges that are read from them."""

    def __init__(self, study: Study) -> None:
        settings = study.inputs.settings.capital
        self._study, self.coverage = study, settings.interval or USUAL_COVERAGE
        count = _DRAWS_FOR_A_BOUND if settings.upper_bound else DRAWS
        self._joint = JointDraws(count, study.request.streams, study.bank_fit.hierarchy)
        annuals = each_cell(study.calculation(study.plugin.uninsured))
        self.plugin_vars = {name: annual.gross.var().value for name, annual in annuals.items()}
        pools = {name: predictive.pool for name, predictive in study.predictives.items()}
        cells = study.plugin.by_name
        jobs = [(cells[name], study.tasks[name], fit, pools.get(name)) for name, fit in study.uncertain_fits.items()]
        found = study.runner.map(partial(_draw_cell, self._joint), jobs, "Finding ranges")
        self._drawn = {cell.name: drawn for (cell, *_), drawn in zip(jobs, found, strict=True)}
        self._vars = {
            name: drawn.vars.around(self.plugin_vars[name]) for name, drawn in self._drawn.items() if drawn.vars
        }
        self._factors = dependence_factors(study)

    def of_losses_alone(self, name: str) -> TrueVar | None:
        """Return where a joined cell's VaR may lie without its scenarios, if anything of that was estimated."""
        study, alone = self._study, replace(self._study.plugin.by_name[name], overlay=NO_OVERLAY)
        if not len(study.fits[name].theta):
            return None
        drawn = _draw_cell(self._joint, (alone, study.tasks[name], study.fits[name], None)).vars
        return drawn.true_var if drawn else None

    def covers_family(self, name: str) -> bool:
        """Return whether the cell's range includes the doubt about its severity family."""
        return name in self._vars and self._drawn[name].covers_family

    def of_cell(self, name: str) -> Range | None:
        true_var = self._of_cell(name)
        return self._range(true_var.quantile) if true_var else None

    def _of_cell(self, name: str) -> TrueVar | None:
        """Return the cell's VaR under each joint draw, or None if it is certain.

        A factor or a profile makes a cell's own VaR depend on the draws of the dependence too.
        """
        factors = self._factors.cells.get(name) if self._factors else None
        if factors is None:
            return self._vars[name].true_var if name in self._vars else None
        own = self._cell_vars(name).true_var
        amounts = own.amounts * np.resize(factors, self._joint.count)
        return replace(own, amounts=amounts, effective_size=min(own.effective_size, len(factors)))

    def _cell_vars(self, name: str) -> CellVars:
        if name in self._vars:
            return self._vars[name]
        certain = CellVars.certain(self._study.plugin.by_name[name], self._study.request.tail)
        return certain.around(self.plugin_vars[name])

    def _range(self, quantile: Callable[[float], Estimate]) -> Range:
        return quantile(0.5 - self.coverage / 2), quantile(0.5 + self.coverage / 2)

    def of_total(self, draws: TotalDraws) -> tuple[Range, Range]:
        """Return the range of the gross VaR, and that of capital."""
        return self._range(draws.true_var.quantile), self._range(draws.capital)

    def total_draws(self, plugin: Total, shares: Mapping[str, float] | None = None) -> TotalDraws | None:
        """Return the total's gross VaR under each joint draw, or None if nothing is uncertain.

        `plugin` is the total at the estimates. With `shares` of the cells, it is an entity's.
        """
        shares, bank = shares or dict.fromkeys(self.plugin_vars, 1.0), plugin.bank
        if len(shares) == 1:
            ((name, share),) = shares.items()
            if not (own := self._of_cell(name)):
                return None
            own = replace(own, amounts=share * own.amounts, estimate=share * own.estimate)
            return TotalDraws(plugin, own, {name: own.amounts - own.estimate})
        if not self._factors and self._vars.keys().isdisjoint(shares):
            return None
        factors = np.resize(self._factors.total if self._factors else 1.0, self._joint.count)
        cells = {name: self._cell_vars(name).times(share) for name, share in shares.items()}
        is_independent = bank.dependence.COUPLING is Coupling.INDEPENDENT
        amounts, departures, error = np.zeros(self._joint.count), dict[str, Floats](), 0.0
        for names, unit in zip(bank.units, plugin.units, strict=True):
            parts, of_unit = unit_parts([cells[name] for name in names], unit.gross.var().value, is_independent)
            amounts += factors * parts.sum(axis=0)
            error += of_unit * unit.gross.var().value / (plugin.gross_var or 1.0)
            for name, part in zip(names, parts, strict=True):
                var, estimate = cells[name].drawn.var, cells[name].at_estimate.var
                reach = np.where((var > 0) & (var < np.inf), part / var, 1.0)
                departures[name] = np.broadcast_to(reach * (var - estimate), amounts.shape)
        true_var = TrueVar(amounts, plugin.gross_var, self._joint.effective_size, (0.0, 0.0))
        draws = TotalDraws(plugin, true_var, departures, error)
        return replace(draws, true_var=self._with_errors(draws, cells))

    def _with_errors(self, draws: TotalDraws, cells: Mapping[str, CellVars]) -> TrueVar:
        """Return the total's drawn VaR with its numerical errors.

        As a heuristic, each cell's own errors count by its share of the range's width.
        """
        widths, true_var = draws.width_shares(self.coverage), draws.true_var
        shares = np.array([widths[name] for name in cells])
        of_cells = float(shares**2 @ [1 / cell.effective_size for cell in cells.values()])
        errors = np.array([cell.log_errors for cell in cells.values()])[shares > 0] * shares[shares > 0, None]
        plugin, errors = draws.plugin, np.sqrt(np.sum(errors**2, axis=0))
        of_estimate = plugin.gross.var().error / plugin.gross_var if plugin.gross_var else 0.0
        low, high = np.hypot(errors, math.hypot(draws.formula_error, of_estimate)).tolist()
        return replace(true_var, effective_size=1 / (1 / true_var.effective_size + of_cells), log_errors=(low, high))

    def prudent(self, total: Total, shares: Mapping[str, float] | None = None) -> Total:
        """Return the total with its capital at the `upper_bound`, if there is one."""
        level = self._study.inputs.settings.capital.upper_bound
        draws = self.total_draws(total, shares) if level and total.estimate else None
        if not level or not draws:
            return total
        bound = draws.capital(level)
        if not math.isfinite(bound.value + bound.error):
            widths = draws.width_shares(2 * level - 1)
            causes = [name for name in widths if widths[name] > _NOTABLE_SHARE] or list(widths)
            raise CalculationError(
                f"`upper_bound: {level:g}` has no value, because the evidence sets no upper end to the VaR of "
                f"{listing(causes, 6)}. Give priors, a `maximum_loss` or a simpler severity, or lower the bound."
            )
        return replace(total, uplift=bound.value / total.estimate, uplift_error=bound.error / total.estimate)

    def notices(self, draws: TotalDraws | None) -> Iterator[Notice]:
        if draws and draws.formula_error > _POOR_FORMULA:
            message = (
                f"The formula that joins the cells' ranges misses the total by a factor of "
                f"{math.exp(draws.formula_error):.2g} at the estimates, so the bank's range is rough. The cells' own "
                "ranges stand."
            )
            yield Notice("range_unreliable", message)
        for name, drawn in self._drawn.items():
            yield from (notice.about(name) for notice in drawn.notices)
            is_joined = self._study.plugin.by_name[name].overlay.scenarios
            if (
                drawn.vars
                and is_joined
                and self.plugin_vars[name] > math.exp(_POOR_FORMULA) * drawn.vars.at_estimate.var.item()
            ):
                message = (
                    "A factor or a profile raises its VaR by over a half, and its range is scaled up in proportion. "
                    "That may give the doubt about its losses and about its scenarios the wrong weights."
                )
                yield Notice("range_unreliable", message, name)
            if (found := self.of_cell(name)) and found[1].value == math.inf:
                message = (
                    "The evidence sets no upper end to its VaR, so its range has none. Give its tail a prior, a "
                    "`maximum_loss` or a simpler severity."
                )
                yield Notice("range_unbounded", message, name)


def _draw_cell(joint: JointDraws, job: tuple[Cell, FitTask, CellFit, Draws | None]) -> _Drawn:
    cell, task, fit, pool = job
    try:
        plausible = Plausible.of(task, fit, joint.count, joint.streams.child("range", cell.name), pool)
    except CalculationError as error:
        message = f"It has no range, and the bank's range takes it as certain. {error}"
        return _Drawn(None, False, (Notice("range_unreliable", message),))
    rising = CellVars.of(cell, plausible, joint.count, 1 - task.level)
    in_joint_order = replace(rising, drawn=rising.drawn.take(joint.ranks(cell.name, plausible)))
    notices = tuple(notice for part in plausible.parts for notice in part.draws.notices)
    return _Drawn(in_joint_order if rising.drawn.var.any() else None, plausible.covers_family, notices)
