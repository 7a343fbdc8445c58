"""How far capital could be from the truth because the parameters are only estimates."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from opcap.aggregate.tally import Z95
from opcap.analysis.study import Study
from opcap.arrays import Floats
from opcap.portfolio.predictive import log_var_error

_ENDS = np.array([0.025, 0.975])
_DRAWS = 20_000


@dataclass(frozen=True, eq=False)
class Spread:
    """The law of a cell's true VaR as a multiple of its plug-in VaR: from draws, or lognormal by the delta method."""

    log_error: float = 0.0
    ratios: Floats | None = None  # rising
    weights: Floats | None = None

    def interval(self) -> Floats:
        if self.ratios is None or self.weights is None:
            return np.asarray(np.exp(Z95 * self.log_error * np.array([-1, 1])))
        return np.asarray(np.interp(_ENDS, np.cumsum(self.weights) - self.weights / 2, self.ratios))

    def draw(self, rng: np.random.Generator) -> Floats:
        if self.ratios is None or self.weights is None:
            return np.exp(self.log_error * rng.standard_normal(_DRAWS))
        return self.ratios[np.searchsorted(np.cumsum(self.weights)[:-1], rng.random(_DRAWS))]


def spread_of(study: Study, name: str) -> Spread | None:
    """None for a cell with nothing estimated, or whose errors cannot be computed."""
    fit, cell = study.fits[name], study.plugin.by_name[name]
    if not len(fit.theta):
        return None
    margin = study.engine.margins.of(cell, study.request)
    if (found := study.predictives.get(name)) and found.cell.weights is not None:
        var, order = margin.by_fft[0].var, np.argsort(found.conditional)
        return Spread(ratios=found.conditional[order] / var, weights=found.cell.weights[order]) if var > 0 else None
    error = log_var_error(cell, fit, margin)
    return None if error is None else Spread(error)


def total_interval(study: Study, spreads: Mapping[str, Spread], shares: Floats) -> Floats:
    """As multiples of the total. To first order it moves with each cell's VaR by that cell's share of it, and the
    cells' estimates are independent."""
    if len(shares) == 1:
        return next(iter(spreads.values())).interval()
    moves = np.ones(_DRAWS)
    for name, spread in spreads.items():
        moves += shares[study.plugin.places[name]] * (spread.draw(study.request.streams.rng("interval", name)) - 1)
    return np.asarray(np.quantile(moves, _ENDS))
