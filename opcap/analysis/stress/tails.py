"""Which parameter decides a cell's tail, and how to move it towards a heavier one."""

from collections.abc import Callable, Iterable

import numpy as np

from opcap.aggregate.approximate_var import approximate_var
from opcap.aggregate.compound import Compound
from opcap.analysis.dependence.profiles import laws_of
from opcap.analysis.study import Study
from opcap.fitting.models.parameterisation import Named
from opcap.fitting.result import CellFit
from opcap.numeric.arrays import Floats, Values


def tail_step(fit: CellFit) -> tuple[str, Floats] | None:
    """Return the estimated parameter that decides the tail, and the coordinates' move for one standard error of it.

    The other parameters follow as their correlation says, so the model still fits the data.
    """
    names, ways = fit.names, fit.model.tail_parameters()

    def step(name: str) -> Floats:
        index = names.index(name)
        return np.asarray(ways[name] * fit.covariance[index] / np.sqrt(fit.covariance[index, index]))

    estimated = (name for name in ways if name in names and name not in fit.unknown)
    name = _decisive(fit, estimated, lambda name: fit.values_at(fit.theta + step(name)))
    return None if name is None else (name, step(name))


def beside_profiles(study: Study, cell: str, errors: float) -> dict[str, Values]:
    """Return the tail parameter that was fitted with the cell's profiles, made so many standard errors heavier."""
    fit, found = study.fits[cell], study.dependence.findings.profiled.get(cell)
    for name, way in fit.model.tail_parameters().items():
        if found and name in found.parameters:
            domain, estimate = fit.model.domains()[name], found.parameters[name]
            step = way * errors * float(np.std(domain.to_line(estimate.draws)))
            return {name: domain.from_line(domain.to_line(estimate.value) + step)}
    return {}


def has_estimated_tail(study: Study, cell: str) -> bool:
    return bool(tail_step(study.fits[cell]) or beside_profiles(study, cell, 1))


def fixed_tail(study: Study, cell: str) -> tuple[str, float] | None:
    """Return a tail parameter that the config gives, and its value when 5% heavier, as it has no standard error."""
    fit, profiled = study.fits[cell], [parameter for name, parameter in laws_of(study.inputs) if name == cell]
    heavier = {
        name: float(fit.values[name]) + 0.05 * way * abs(float(fit.values[name]))
        for name, way in fit.model.tail_parameters().items()
        if fit.values[name] and name not in (*fit.errors, *profiled)
    }
    name = _decisive(fit, heavier, lambda name: fit.values | {name: heavier[name]})
    return None if name is None else (name, heavier[name])


def _decisive(fit: CellFit, names: Iterable[str], moved: Callable[[str], Named]) -> str | None:
    """Return the parameter whose move raises the VaR most, among the most direct one of each component."""
    offered: dict[str, str] = {}
    for name in names:
        offered.setdefault(name.rpartition(".")[0], name)
    rises = {name: approximate_var(Compound(*fit.model.laws(moved(name)))).item() for name in offered.values()}
    return max(rises, key=rises.__getitem__, default=None)
