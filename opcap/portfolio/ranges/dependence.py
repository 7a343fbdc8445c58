"""What the uncertain parameters of the dependence do to a VaR, roughly, as a factor on it for each of their draws.

A simulation for each of thousands of draws would be slow. So a few draws are simulated, all on the same random numbers,
and the log of their VaR is regressed on the parameters' normal scores. The regression then ranks them all.

This is a heuristic.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from opcap.numeric.arrays import Floats
from opcap.portfolio.dependence.base import Dependence
from opcap.portfolio.engine.annual import year_for
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.results import Detail
from opcap.portfolio.engine.route import has_exact_marginal
from opcap.portfolio.estimation.periods import normal_scores
from opcap.portfolio.ranges.draws import DependenceDraws
from opcap.portfolio.yearly import DRAWS

_SCORES_OF_ONE = np.linspace(-2.6, 2.6, 10)  # at which a single parameter is simulated, for a cubic through them
_FEWEST_RUNS, _RUNS_EACH, _MOST_RUNS = 12, 3, 64  # for several: so many, and so many more for each
_TOLERANCE = 0.03  # of those runs. Their differences are far more precise, since they share their random numbers


def dependence_draws(at_estimates: Calculation, drawn: Dependence, parameters: Sequence[Floats]) -> DependenceDraws:
    """Return the `drawn` model with its factors on the VaRs. `parameters` has the draws of each uncertain one."""
    bank, request = at_estimates.bank.uninsured, at_estimates.request
    scores = normal_scores(np.array(parameters), request.streams.rng("dependence range")).T
    rows, features = _design(scores)
    simulation = replace(request.simulation, tolerance=max(request.simulation.tolerance, _TOLERANCE))
    calculation = Calculation(bank, replace(request.for_draws(), simulation=simulation), at_estimates.memory.branch())
    altered = [name for name in bank.by_name if not has_exact_marginal(bank, name)]
    central = _vars(calculation, altered, bank.dependence)  # first, so that the others run to its plan
    models = [drawn.under_draw(row) for row in rows]
    found = request.runner.map(partial(_in_a_task, calculation, altered), models, "Varying the dependence")
    ratios = np.divide(found, central, where=central > 0, out=np.ones((len(rows), len(central))))
    slopes = np.linalg.lstsq(features[rows], np.log(ratios.clip(1e-6, 1e6)), rcond=None)[0]
    total, *of_cells = np.exp(features @ slopes).T
    return DependenceDraws(drawn, total, dict(zip(altered, of_cells, strict=True)))


def _design(scores: Floats) -> tuple[list[int], Floats]:
    """Return which draws to simulate, and the features to regress on.

    One parameter gets a cubic, and several a linear fit. Too many leave only the mean, and so no ranking.
    """
    count = scores.shape[1]
    if count == 1:
        within = scores.clip(_SCORES_OF_ONE[0], _SCORES_OF_ONE[-1])
        return np.abs(scores - _SCORES_OF_ONE).argmin(axis=0).tolist(), within ** np.arange(4)
    runs = _FEWEST_RUNS + _RUNS_EACH * count
    features = np.column_stack([np.ones(DRAWS), scores])
    return (list(range(runs)), features) if runs <= _MOST_RUNS else (list(range(_FEWEST_RUNS)), features[:, :1])


def _in_a_task(calculation: Calculation, altered: list[str], model: Dependence) -> Floats:
    return _vars(calculation.apart(), altered, model)


def _vars(calculation: Calculation, altered: list[str], model: Dependence) -> Floats:
    """Return the gross VaR of the total, and then of each altered cell, under this dependence model."""
    calculation = calculation.for_bank(replace(calculation.bank, dependence=model))

    def var_of(names: tuple[str, ...]) -> float:
        return year_for(calculation, names, Detail.TOTAL).gross.var().value

    return np.array([sum(map(var_of, calculation.bank.units)), *(var_of((name,)) for name in altered)])
