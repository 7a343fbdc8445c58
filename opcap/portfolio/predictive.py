"""Parameter uncertainty in a cell's capital: the predictive distribution.

The predictive tail comes from a few dangerous draws among very many. So a large pool of draws is ranked by a cheap
guess of its capital and cut into strata that are finest at the dangerous end. One draw stands for each stratum, with
its weight, and only those go through the FFT. Shevchenko, "Implementing Loss Distribution Approach for Operational
Risk", section 10.
"""

from dataclasses import dataclass, replace

import numpy as np

from opcap import special
from opcap.aggregate import fft
from opcap.aggregate.annual import missed_tolerance
from opcap.aggregate.request import Request
from opcap.aggregate.tally import Z95
from opcap.arrays import Floats, Ints
from opcap.errors import CalculationError
from opcap.fitting.uncertainty import Uncertainty
from opcap.notices import Notice
from opcap.portfolio.cell import Cell
from opcap.portfolio.margins import Margin
from opcap.portfolio.var_distribution import VarDistribution, rough_vars

_POOL, _MOST_POOL = 2**14, 2**20
_STRATA, _MOST_STRATA = 96, 1536


@dataclass(frozen=True, eq=False)
class Predictive:
    cell: Cell
    thetas: Floats  # the cell's draws, as coordinates
    margin: Margin
    error: float  # the 95% half-width from the finite number of draws, relative to the VaR
    true_var: VarDistribution  # the VaR under each of the cell's draws
    notices: tuple[Notice, ...]


def predictive(cell: Cell, uncertainty: Uncertainty, request: Request) -> Predictive:
    """More draws, or finer strata, until their error is within the tolerance of simulations."""
    fit, wanted, unbounded = uncertainty.fit, request.simulation.tolerance, uncertainty.mean_is_infinite()
    count, strata, worth, fresh = _POOL, _STRATA, 0.0, True
    for attempt in range(6):
        rng = request.streams.rng("predictive", cell.name, attempt)
        if fresh:
            had = worth
            draws = uncertainty.draw(count, rng)
            pool, worth, dropped = draws.thetas, draws.effective_size, draws.left_out
            if len(pool) < 20:
                raise CalculationError("Its parameters are too uncertain to draw. Give priors.")
            danger = rough_vars(fit, pool, request.tail)
            pool, exhausted = pool[np.argsort(-danger)], worth < 1.2 * had or worth < count / 20 or count >= _MOST_POOL
        edges = np.unique(np.rint(len(pool) * special.betainc(3, 1.5, np.linspace(0, 1, strata + 1))).astype(int))
        sizes = np.diff(edges)
        thetas = pool[edges[:-1] + rng.integers(sizes)]
        drawn = replace(
            cell,
            values=fit.values_at(thetas),
            weights=sizes / len(pool),
            unbounded=unbounded,
        )
        margin = Margin(cell.name, drawn.compound, request)
        of_strata, of_pool = _errors(margin, sizes, worth)
        finer = of_strata > 0.5 * wanted and strata < _MOST_STRATA and of_strata > 0.3 * of_pool
        fresh = of_pool > 0.8 * wanted and not exhausted
        if np.hypot(of_strata, of_pool) <= 0.9 * wanted or not (finer or fresh):
            break
        strata = min(strata * (2 if of_strata < 0.9 * wanted else 4), _MOST_STRATA) if finer else strata
        count = int(min(max(worth, count) * 1.5 * (of_pool / (0.7 * wanted)) ** 2, _MOST_POOL)) if fresh else count
    error, notices = float(np.hypot(of_strata, of_pool)), list(uncertainty.notices)
    if error > wanted:
        cure = f"It rests on about {worth:,.0f} independent draws of very uncertain parameters; the stated error holds."
        notices.append(missed_tolerance("The predictive VaR", error, 1.0, wanted, cure))
    if dropped > 1e-3:
        message = f"{dropped:.1%} of the parameter draws imply an absurd number of unseen losses, and are left out."
        notices.append(Notice("draws_left_out", message + " Consider `truncation: above_threshold`."))
    true_var = VarDistribution.of(margin.curve.row_quantiles(np.array([request.tail]))[:, 0], sizes / len(pool))
    return Predictive(drawn, thetas, margin, error, true_var, tuple(notices))


def _errors(margin: Margin, sizes: Ints, worth: float) -> tuple[float, float]:
    """Relative half-widths of the VaR: from one draw standing for its stratum, and from the pool's being finite."""
    (figures, lattice), part, tail = margin.by_fft, margin.part, margin.request.tail
    if lattice is None or part.weights is None or figures.var == 0:
        return 0.0, 0.0
    node = min(int(figures.var / lattice.grid.step), len(lattice.survival) - 1)
    beyond = np.broadcast_to(fft.row_survival(part, lattice.grid)[..., node], sizes.shape)
    # What a smooth run through the neighbours does not explain is the scatter within a stratum.
    scatter = np.gradient(beyond) ** 2 / 12 + np.pad(np.diff(beyond, 2) ** 2 / 6, 1, mode="edge")
    variances = (
        (part.weights**2 * (1 - 1 / sizes)) @ scatter,
        part.weights @ (beyond - part.weights @ beyond) ** 2 / worth,
    )
    elasticity = np.log(figures.var / max(lattice.quantile(1.2 * tail), figures.var / 100)) / np.log(1.2)
    of_strata, of_pool = Z95 * elasticity * np.sqrt(variances) / tail
    return float(of_strata), float(of_pool)
