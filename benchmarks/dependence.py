"""Each estimator of the dependence on histories from a known model: its median, and how often its interval covers."""

import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy import stats

from benchmarks.timing import best, in_yardsticks
from opcap.analysis.inputs import Inputs
from opcap.analysis.study import Study
from opcap.config.load import load_config
from opcap.execution.runner import Runner, numerics
from tests.portfolio import histories

HISTORIES = {
    **dict.fromkeys(
        ("correlation", "seasonal_correlation", "gumbel", "degrees_of_freedom", "levy", "levy_by_date"), 300
    ),
    **dict.fromkeys(("loadings", "shocks", "shocks_by_date", "one_profile", "truncated_profile"), 100),
    "papers_example": 40,
}
RANKED = 100
SHARE = float(os.environ.get("SHARE", "1"))  # of those numbers, for a quick look


def estimates(kind, seed):
    config, losses, truth = getattr(histories, kind)(seed)
    with numerics():
        found = Study(Inputs(load_config(config, {}, has_frame=True), losses), Runner()).dependence.findings.estimates
    return {name: (true, found[name].value, np.mean(found[name].draws < true)) for name, true in truth.items()}


def rows():
    kinds = os.environ.get("KINDS", ",".join([*HISTORIES, "ranks"])).split(",")
    with ProcessPoolExecutor() as pool:
        for kind in filter(HISTORIES.get, kinds):
            runs = list(pool.map(partial(estimates, kind), range(int(SHARE * HISTORIES[kind]))))
            table = np.array([list(run.values()) for run in runs])
            covered = np.abs(table[..., 2] - 0.5) <= 0.475
            for name, (true, median, _), hits in zip(runs[0], np.median(table, axis=0), covered.T, strict=True):
                yield f"  {name}, truly {true:.3g}", f"median {median:.3g}, covered {hits.mean():.0%}", ""
            yield f"{kind}, {len(runs)} histories", f"covered {covered.mean():.1%}", "90 to 98%"
        if "ranks" in kinds:
            runs = list(pool.map(partial(estimates, "papers_example_from_priors"), range(int(SHARE * RANKED))))
            for name in runs[0]:
                p_value = stats.kstest([run[name][2] for run in runs], "uniform").pvalue
                yield f"Uniformity of the rank of {name}, {len(runs)} histories", f"p = {p_value:.2f}", "none tiny"
    config, losses, _ = histories.papers_example(0)
    yield (
        "The paper's example with 20 years",
        in_yardsticks(best(lambda: histories.fitted(config, losses), 1)[0]),
        "at most 10",
    )
