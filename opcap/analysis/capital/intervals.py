"""The ranges of a capital result: where each cell's true VaR lies, and so the bank's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from opcap import special
from opcap.aggregate.estimate import Z95
from opcap.aggregate.request import Request
from opcap.analysis.capital.dependence_range import Factors, dependence_factors
from opcap.analysis.capital.results import Interval
from opcap.analysis.study import Study
from opcap.arrays import Floats
from opcap.distributions.maximum import MaximumLoss
from opcap.errors import CalculationError
from opcap.fitting.cell import FitTask, fit_cell
from opcap.fitting.ensemble.members import EnsembleSpec
from opcap.fitting.profile import has_vague_ridge
from opcap.fitting.result import CellFit
from opcap.fitting.spec import AUTO, ENSEMBLE, DistributionSpec
from opcap.fitting.truncation import Truncation
from opcap.fitting.uncertainty import DrawSettings, Uncertainty
from opcap.portfolio.engine.annual import each_cell
from opcap.portfolio.total import Total
from opcap.portfolio.var_distribution import VarDistribution, joined, var_distribution

USUAL_COVERAGE = 0.95
_BANK_DRAWS = 10_000
_EFFECTIVE_DRAWS = 2000  # behind a cell's range, which set the error of an upper bound
# Under `auto`, the share of a range's draws that come from the chosen family. The rest come from an ensemble, which
# stands for the families that might have been chosen. It is enough to keep the estimate well inside the range.
_CHOSEN_SHARE = 0.2
# Between the errors of cells whose ranges lean on the ensemble's priors, or run along a ridge. What is too heavy for
# one cell of a bank is often too heavy for the next. Independent errors would average out; these do not.
_SHARED_PRIOR_CORRELATION = 0.3


@dataclass(frozen=True, eq=False)
class CellRange:
    true_var: VarDistribution
    covers_family: bool  # whether it allows for other shapes of the tail than the fitted one
    shares_priors: bool  # whether it leans on the ensemble's priors, or on vague ones along a ridge


@dataclass(frozen=True, eq=False)
class Ranges:
    coverage: float
    cells: dict[str, CellRange]  # for those of which anything was estimated
    own: dict[str, CellRange]  # the same, without what the dependence adds
    factors: Factors | None

    def ends(self, true_var: VarDistribution) -> Floats:
        return true_var.quantile(0.5 + np.array([-0.5, 0.5]) * self.coverage)

    def of_cell(self, name: str) -> Interval | None:
        return _pair(self.ends(self.cells[name].true_var)) if name in self.cells else None


def cell_ranges(study: Study, plugin_vars: Mapping[str, float]) -> Ranges:
    """`plugin_vars` are the cells' VaRs at the estimates."""
    own = {}
    for name, cell_range in _cell_ranges(study).items():
        # A range is of the cell's exact VaR on its own. Another method, or a factor, moves both ends in proportion.
        exact, _ = study.calculation(study.plugin).margin(name).by_fft
        factor = plugin_vars[name] / exact.var if exact.var and plugin_vars[name] else 1.0
        own[name] = replace(cell_range, true_var=cell_range.true_var.transformed(factor))
    cells, factors = dict(own), dependence_factors(study)
    for name, of_cell in factors.cells.items() if factors else ():
        known = CellRange(VarDistribution.equal(np.array([plugin_vars[name]])), False, False)
        cell_range = own.get(name, known)
        amounts = cell_range.true_var.quantile((np.arange(len(of_cell)) + 0.5) / len(of_cell)) * of_cell
        cells[name] = replace(cell_range, true_var=VarDistribution.equal(amounts))
    return Ranges(study.inputs.settings.capital.interval or USUAL_COVERAGE, cells, own, factors)


def intervals_of(
    study: Study, plugin: Total, plugin_vars: Mapping[str, float], ranges: Ranges
) -> tuple[Interval | None, Interval | None]:
    """Of the total's gross VaR and of capital. `plugin` is the total at the estimates."""
    true_var = _true_total(study, plugin, plugin_vars, ranges)
    if true_var is None:
        return None, None
    ends = ranges.ends(true_var)
    return _pair(ends), _pair(plugin.capital_at(ends))


def prudent(
    study: Study, total: Total, ranges: Ranges | None = None, shares: Mapping[str, float] | None = None
) -> Total:
    """With its capital at the `upper_bound`, if there is one. `shares` are an entity's, whose total it then is."""
    bound = study.inputs.settings.capital.upper_bound
    if not bound or not total.estimate:
        return total
    annuals = each_cell(study.calculation(study.plugin.uninsured))
    plugin_vars = {name: annual.gross.figures.var for name, annual in annuals.items()}
    true_var = _true_total(study, total, plugin_vars, ranges or cell_ranges(study, plugin_vars), shares)
    if true_var is None:
        return total
    half_width = Z95 * np.sqrt(bound * (1 - bound) / _EFFECTIVE_DRAWS)
    low, capital, high = total.capital_at(true_var.quantile(bound + np.array([-1, 0, 1]) * half_width)) / total.estimate
    return replace(total, uplift=float(capital), uplift_error=float(high - low) / 2)


def _pair(ends: Floats) -> Interval:
    low, high = ends.tolist()
    return low, high


@dataclass(frozen=True, eq=False)
class _Job:
    name: str
    task: FitTask
    fit: CellFit
    multiplier: float
    maximum: MaximumLoss | None  # before the multiplier
    predictive: VarDistribution | None  # from the draws behind the predictive VaR, if there is one


def _cell_ranges(study: Study) -> dict[str, CellRange]:
    """For each cell that has estimated parameters, of its own VaR by FFT."""
    predictives = study.predictives
    jobs = [
        _Job(
            name,
            study.tasks[name],
            fit,
            cell.scale,
            cell.maximum and cell.maximum.times(1 / cell.scale),
            predictives[name].true_var if name in predictives else None,
        )
        for (name, fit), cell in zip(study.fits.items(), study.plugin.cells, strict=True)
        if len(fit.theta) and cell.compound.count > 0
    ]
    found = study.runner.map(partial(_cell_range, study.request), jobs, "Finding ranges")
    return {job.name: cell_range for job, cell_range in zip(jobs, found, strict=True) if cell_range}


def true_var_of(
    fit: CellFit, request: Request, name: str, maximum: MaximumLoss | None = None
) -> VarDistribution | None:
    """From the fit's natural draws, before any multiplier."""
    streams = request.streams.child("range", name)
    return var_distribution(Uncertainty.of(fit, DrawSettings(), streams), request, streams.rng("draws"), maximum)


def _cell_range(request: Request, job: _Job) -> CellRange | None:
    true_var = job.predictive
    if true_var is None and (unscaled := true_var_of(job.fit, request, job.name, job.maximum)):
        true_var = unscaled.transformed(job.multiplier)
    if true_var is None or not true_var.amounts.any():
        return None
    if job.task.spec.severity.family == AUTO and (others := _under_other_families(job, request)):
        parts = true_var, others.transformed(job.multiplier)
        mixed = VarDistribution.mixed(parts, (_CHOSEN_SHARE, 1 - _CHOSEN_SHARE))
        return CellRange(mixed, covers_family=True, shares_priors=True)
    is_ensemble = job.fit.likelihood.spec.severity.family == ENSEMBLE
    return CellRange(true_var, covers_family=is_ensemble, shares_priors=is_ensemble or has_vague_ridge(job.fit))


def _under_other_families(job: _Job, request: Request) -> VarDistribution | None:
    """The true VaR under an ensemble of the same losses. Losses under the threshold are added at their fitted mean."""
    asked, fitted = job.task.spec, job.fit.likelihood
    if not job.task.history:
        return None
    frequency = replace(asked.frequency, family=fitted.spec.frequency.family, parts=())
    unseen = 0.0
    if fitted.spec.truncation.counts_unseen and fitted.threshold > 0:
        unseen = job.fit.compound.mean_under(fitted.threshold)
        if unseen > 0:  # what is given or believed of the rate counts losses that an ensemble does not have
            frequency = DistributionSpec(AUTO)
    spec = replace(
        asked,
        frequency=frequency,
        severity=DistributionSpec(ENSEMBLE, ensemble=EnsembleSpec()),
        truncation=Truncation.ABOVE_THRESHOLD,
        estimator="likelihood",
    )
    try:
        true_var = true_var_of(fit_cell(replace(job.task, spec=spec)), request, job.name, job.maximum)
    except CalculationError:  # the result then says that the range takes the family as known
        return None
    return true_var and true_var.transformed(shift=unseen)


def _true_total(
    study: Study,
    plugin: Total,
    plugin_vars: Mapping[str, float],
    ranges: Ranges,
    shares: Mapping[str, float] | None = None,
) -> VarDistribution | None:
    """Each cell's true VaR is drawn, and the cells of a unit are joined as their plug-in VaRs are.

    None if nothing was estimated.
    """
    shares = shares or dict.fromkeys(plugin_vars, 1.0)
    if len(shares) == 1:
        ((name, share),) = shares.items()
        return ranges.cells[name].true_var.transformed(share) if name in ranges.cells else None
    if not ranges.factors and ranges.own.keys().isdisjoint(shares):
        return None
    streams = study.request.streams
    even_chances = (np.arange(_BANK_DRAWS) + 0.5) / _BANK_DRAWS
    even_scores = special.ndtri(even_chances)  # a Latin hypercube, once shuffled
    shared = streams.rng("interval").permutation(even_scores)

    def draws(name: str) -> Floats | float:
        if name not in ranges.own:
            return plugin_vars[name]
        correlation = _SHARED_PRIOR_CORRELATION if ranges.own[name].shares_priors else 0.0
        separate = streams.rng("interval", name).permutation(even_scores)
        scores = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * separate
        # Spread evenly again, so that a cell that dominates the total passes on its own range without noise.
        in_order = np.empty(_BANK_DRAWS)
        in_order[np.argsort(scores)] = ranges.own[name].true_var.quantile(even_chances)
        return in_order

    totals = np.zeros(_BANK_DRAWS)
    for names, unit in zip(plugin.bank.units, plugin.units, strict=True):
        at_estimates = np.array([shares[name] * plugin_vars[name] for name in names])
        totals += joined(at_estimates, unit.gross.figures.var, [shares[name] * draws(name) for name in names])
    return VarDistribution.equal(totals * np.resize(ranges.factors.total, _BANK_DRAWS) if ranges.factors else totals)
