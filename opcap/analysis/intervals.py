"""The 95% intervals of a capital result, from the uncertainty of the parameters."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from opcap.aggregate.request import Request
from opcap.analysis.study import Study
from opcap.arrays import Floats
from opcap.fitting.result import CellFit
from opcap.portfolio.spread import Spread, joined, spread_of_fit
from opcap.portfolio.total import Total

_DRAWS = 10_000


def spreads_of(study: Study) -> dict[str, Spread]:
    """For each cell that has estimated parameters, of its VaR by FFT."""
    if study.predictives:
        drawn = ((name, own.conditional, own.cell.weights) for name, own in study.predictives.items())
        return {
            name: Spread.of_draws(var, weights) for name, var, weights in drawn if weights is not None and var.any()
        }
    cells = [
        (cell.name, study.fits[cell.name], cell.scale)
        for cell in study.plugin.cells
        if len(study.fits[cell.name].theta)
    ]
    found = study.runner.map(partial(_spread, study.request), cells, "Finding intervals")
    return {name: spread for (name, _, _), spread in zip(cells, found, strict=True) if spread}


def _spread(request: Request, cell: tuple[str, CellFit, float]) -> Spread | None:
    name, fit, scale = cell
    return spread_of_fit(fit, scale, request, request.streams.rng("spread", name))


def total_interval(study: Study, plugin: Total, own_vars: Mapping[str, float], spreads: Mapping[str, Spread]) -> Floats:
    """The cells' estimates are independent of each other."""
    if len(own_vars) == 1:
        return next(iter(spreads.values())).interval
    totals = np.zeros(_DRAWS)
    for names, unit in zip(plugin.bank.units, plugin.units, strict=True):
        drawn = [
            spreads[name].at(study.request.streams.rng("interval", name).standard_normal(_DRAWS))
            if name in spreads
            else own_vars[name]
            for name in names
        ]
        totals += joined(np.array([own_vars[name] for name in names]), unit.gross.figures.var, drawn)
    return np.asarray(np.quantile(totals, [0.025, 0.975]))
