"""Parameter uncertainty in a cell's capital: the predictive distribution.

The predictive tail comes from a few dangerous draws among very many. So a large pool of draws is ranked by a cheap
guess of its capital and cut into strata that are finest at the dangerous end. One draw stands for each stratum, with
its weight, and only those go through the FFT. Shevchenko, "Implementing Loss Distribution Approach for Operational
Risk", section 10.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from opcap.aggregate.annual_loss import missed_tolerance
from opcap.aggregate.draws.parameters import StratifiedDraws
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.aggregate.request import Request
from opcap.fitting.uncertainty.draws import Draws
from opcap.fitting.uncertainty.pairing import RANK_EDGES
from opcap.fitting.uncertainty.source import Uncertainty
from opcap.messages.notices import Notice
from opcap.numeric import special
from opcap.numeric.arrays import Floats
from opcap.portfolio.cell import Cell
from opcap.portfolio.simulation.bad_years import SIDE_TOLERANCES

_POOL, _MOST_POOL = 2**14, 2**20
_STRATA, _MOST_STRATA = 96, 1536  # each costs an FFT
_EDGE_SHAPE = 3, 1.5  # the strata's edges follow this beta cdf, which is flattest at the dangerous end
_MOST_ATTEMPTS = 6
# Shares of the tolerance: for the whole error, and for each of its two parts before more is spent on it.
_ALLOWED, _ALLOWED_OF_STRATA, _ALLOWED_OF_POOL = 0.9, 0.5, 0.8
_NEGLIGIBLE = 0.45  # of the pool's error: finer strata do not help while theirs is under this
_POOL_MARGIN = 3  # times the size at which the pool's error would just be the tolerance
_LEAST_GAIN, _LEAST_YIELD = 1.2, 1 / 20  # of the effective size: where a larger pool gave less, the source is spent
_KEPT = 8192  # of the pool's draws
_NOTABLE_LEFT_OUT = 1e-3  # of the draws


@dataclass(frozen=True, eq=False)
class Predictive:
    cell: Cell
    thetas: Floats  # the cell's draws, as coordinates
    margin: OnGrid
    pool: Draws  # some of those that they stand for, which give the cell's range
    notices: tuple[Notice, ...]

    def sharing_doubt(self, cdfs: Floats) -> "Predictive":
        """Return the same law, with its strata's weights in each class of banks. `cdfs` are from `common_doubt`."""
        draws = self.cell.draws
        edges = 1 - np.append(0, np.cumsum(draws.weights))  # of the strata, the most dangerous first
        given_class = -np.diff([np.interp(edges, RANK_EDGES, cdf) for cdf in cdfs])
        cell = replace(self.cell, draws=replace(draws, given_class=given_class))
        return replace(self, cell=cell, margin=self.margin.for_part(cell.compound))


def predictive(cell: Cell, uncertainty: Uncertainty, request: Request, others: float) -> Predictive:
    """Return the cell's predictive distribution, adding draws or strata until their error meets the tolerance.

    `others` is the VaR of the rest of the bank. A cell that is a share s of the two may err by the tolerance over the
    root of s, and the bank's figure still meets it. It makes at most six attempts, and warns if that is missed.
    """
    has_infinite_mean = uncertainty.mean_is_infinite()
    size, strata = _POOL, _STRATA
    pool: Draws | None = None
    asked, can_grow = 0, True
    for attempt in range(_MOST_ATTEMPTS):
        rng = request.streams.rng("predictive", cell.name, attempt)
        if pool is None or asked != size:
            expected = max(_LEAST_GAIN * pool.effective_size if pool else 0.0, _LEAST_YIELD * size)
            pool, asked = uncertainty.draw(size, request.tail, rng), size
            can_grow = pool.effective_size >= expected and size < min(_MOST_POOL, uncertainty.most_draws)
        thetas, draws = _stratified(pool, strata, has_infinite_mean, rng)
        drawn = replace(cell, values=uncertainty.fit.values_at(thetas), draws=draws)
        margin = OnGrid((drawn.compound,), request)
        errors, var = margin.draw_errors, margin.var().value
        wanted = request.simulation.tolerance * min(math.sqrt(1 + others / var) if var else 1, SIDE_TOLERANCES)
        of_strata, of_pool = errors.var_from_strata / wanted, errors.var_from_pool / wanted
        needs_strata = of_strata > max(_ALLOWED_OF_STRATA, _NEGLIGIBLE * of_pool) and strata < _MOST_STRATA
        needs_draws = of_pool > _ALLOWED_OF_POOL and can_grow
        if errors.var <= _ALLOWED * wanted or not (needs_strata or needs_draws):
            break
        if needs_strata:
            strata = min(strata * (2 if of_strata < _ALLOWED else 4), _MOST_STRATA)
        if needs_draws:
            size = int(min(max(pool.effective_size, size) * _POOL_MARGIN * of_pool**2, _MOST_POOL))
    assert pool
    _ = margin.curve  # here, so that it travels back from the worker
    notices = (*uncertainty.notices, *_notices(pool, errors.var, wanted))
    return Predictive(drawn, thetas, margin, pool.at_most(_KEPT), notices)


def _stratified(
    pool: Draws, strata: int, has_infinite_mean: bool, rng: np.random.Generator
) -> tuple[Floats, StratifiedDraws]:
    """Return one draw at random from each stratum, the most dangerous first."""
    edges = 1 - special.betainc(*_EDGE_SHAPE, np.linspace(0, 1, strata + 1))
    rows, sizes = (column[::-1] for column in pool.strata(edges, rng))
    draws = StratifiedDraws(sizes / sizes.sum(), has_infinite_mean, sizes=sizes, effective_size=pool.effective_size)
    return pool.thetas[rows], draws


def _notices(pool: Draws, error: float, wanted: float) -> list[Notice]:
    notices = []
    if error > wanted:
        cure = (
            f"It rests on about {pool.effective_size:,.0f} independent draws of very uncertain parameters; the stated "
            "error holds."
        )
        notices.append(missed_tolerance("The predictive VaR", error, 1.0, wanted, cure))
    if pool.left_out > _NOTABLE_LEFT_OUT:
        message = (
            f"{pool.left_out:.1%} of the parameter draws imply an absurd number of unseen losses, and are left out. "
            "Consider `truncation: above_threshold`."
        )
        notices.append(Notice("draws_left_out", message))
    return notices
