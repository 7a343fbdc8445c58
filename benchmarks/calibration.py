"""Simulation-based calibration: a true value drawn from the prior has a uniform rank in the posterior."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy import stats

from opcap.config.cells import CellSettings, Defaults
from opcap.execution.runner import numerics
from opcap.fitting.bayes.block import joint_draws
from opcap.fitting.cell import FitTask, fit_cell
from opcap.fitting.record.history import History
from opcap.numeric.streams import Streams

CELLS = 500
CELL = {
    "frequency": {"family": "poisson", "rate": {"prior": {"shape": 6, "scale": 1}}},
    "severity": {
        "family": "lognormal",
        "mu": {"prior": {"mean": 0, "sd": 0.7}},
        "sigma": {"prior": {"shape": 16, "scale": 0.1}},
    },
}


def ranks(sampler, seed):
    """Of the rate, mu and sigma of a cell that is seen above 1 for ten years."""
    rng = np.random.default_rng(seed)
    true = {"rate": rng.gamma(6), "mu": rng.normal(0, 0.7), "sigma": rng.gamma(16, 0.1)}
    years = np.repeat(np.arange(10), rng.poisson(true["rate"], 10))
    amounts = rng.lognormal(true["mu"], true["sigma"], len(years))
    history = History.of_years(amounts[amounts >= 1], years[amounts >= 1], 0, 9, 1.0)
    with numerics():
        fit = fit_cell(FitTask(CellSettings(**CELL).spec(Defaults()), history, sampler=sampler, streams=Streams(seed)))
        draws = fit.values_at(joint_draws(fit.theta, fit.posterior, 1000, rng)[0])
    return [np.mean(draws[name] < value) for name, value in true.items()]


def rows():
    with ProcessPoolExecutor() as pool:
        for sampler in ("auto", "adaptive"):
            found = np.array(list(pool.map(partial(ranks, sampler), range(CELLS), chunksize=10)))
            p_values = ", ".join(f"{stats.kstest(column, 'uniform').pvalue:.2f}" for column in found.T)
            yield f"Uniform ranks of rate, mu and sigma, {sampler}, {CELLS} cells", f"p = {p_values}", "none tiny"
