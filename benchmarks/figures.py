"""The six figures of Shevchenko, "Implementing Loss Distribution Approach for Operational Risk", as rows of numbers."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import opcap
from benchmarks.banks import cell

SHARES, CORRELATIONS, YEARS = (0.1, 0.3, 0.5, 0.7), (-0.9, -0.5, 0, 0.5, 0.9), (5, 10, 20, 40)
COUNTS = [0, 0, 0, 0, 1, 0, 1, 1, 1, 0, 2, 1, 1, 2, 0]


def capital(config, **options):
    return opcap.capital(config, workers=1, **options).to_dict()


def truncation_bias(sigma, truncation, share):
    """Ten recorded losses a year. Evenly spaced quantiles stand for a very large sample."""
    law, count = stats.lognorm(sigma, scale=np.exp(3)), 50_000
    losses = pd.DataFrame({"year": 2020, "amount": law.isf((1 - share) * (np.arange(count) + 0.5) / count)})
    own = {
        "match": "rest",
        "truncation": truncation,
        "severity": "lognormal",
        "frequency": {"family": "poisson", "rate": 10},
    }
    config = {"losses": {"period": [2020, 2020], "threshold": law.ppf(share)}, "cells": {"a": own}}
    true = capital({"cells": {"a": cell(10 / (1 - share), family="lognormal", mu=3, sigma=sigma)}})["capital"]
    return capital(config, losses=losses)["capital"] / true - 1


def rate_estimate(years, belief):
    frequency = {"family": "poisson", "counts": COUNTS[:years], "rate": belief}
    config = {
        "cells": {"a": {"frequency": frequency, "severity": {"family": "constant", "amount": 1}}},
        "fitting": {"bootstrap": 0},
    }
    return opcap.fit(config).to_dict()["cells"]["a"]["frequency"]["parameters"]["rate"]["value"]


def rank_correlation(dependence):
    cells = {name: cell(rate, family="lognormal", mu=1, sigma=2) for name, rate in (("a", 5), ("b", 10))}
    config = {"cells": cells, "dependence": dependence, "capital": {"simulation": {"years": 1000}}}
    return capital(config)["dependence"]["rank_correlation"]["a"]["b"]


def profiles(of_rates, of_mus):
    laws = {"a.rate": {"shape": 2.5, "scale": 2}, "b.rate": {"shape": 5, "scale": 2}}
    laws |= {f"{name}.mu": {"mean": 1, "sd": 1} for name in "ab"}
    matrix = [[1, of_rates, 0, 0], [of_rates, 1, 0, 0], [0, 0, 1, of_mus], [0, 0, of_mus, 1]]
    return {"model": "profiles", "profiles": laws, "copula": {"family": "gaussian", "correlation": matrix}}


def predictive_and_plugin(years, seed):
    rng = np.random.default_rng(seed)
    year = np.repeat(1980 + np.arange(years), rng.poisson(10, years))
    losses = pd.DataFrame({"year": year, "amount": rng.lognormal(1, 2, len(year))})
    config = {"losses": {"period": [1980, 1979 + years], "threshold": 0}, "defaults": {"severity": "lognormal"}}
    total = capital(
        config | {"capital": {"uncertainty": "posterior", "simulation": {"tolerance": 0.02}}}, losses=losses
    )["total"]
    return total["var"], total["var_plugin"]


def line(values, form):
    return "  ".join(format(value, form) for value in values)


def rows():
    for number, sigma in ((1, 1), (2, 2)):
        for truncation in ("naive", "shifted", "above_threshold"):
            biases = (truncation_bias(sigma, truncation, share) for share in SHARES)
            yield (
                f"Figure {number}: bias of {truncation}, sigma {sigma}",
                line(biases, "+.0%"),
                f"at {SHARES} truncated",
            )
    prior = {"prior": {"mean": 0.5, "between": [0.25, 0.75], "probability": 2 / 3}}
    for name, belief in (
        ("three sources", prior | {"experts": {"opinions": 0.7, "cv": 0.5}}),
        ("two sources", prior),
        ("data alone", None),
    ):
        yield (
            f"Figure 3: rate from {name}",
            line((rate_estimate(k, belief) for k in (1, 4, 8, 12, 15)), ".3f"),
            "after 1, 4, 8, 12, 15 years",
        )
    for model in ("counts", "arrival_times"):
        found = (
            rank_correlation({"model": model, "copula": {"family": "gaussian", "correlation": rho}})
            for rho in CORRELATIONS
        )
        yield f"Figure 4: rank correlation under {model}", line(found, "+.2f"), f"at {CORRELATIONS}"
    for name, (rates, mus) in {"rates": (1, 0), "mus": (0, 1), "both": (1, 1)}.items():
        found = (rank_correlation(profiles(rates * rho, mus * rho)) for rho in CORRELATIONS)
        yield f"Figure 5: rank correlation with {name} tied", line(found, "+.2f"), f"at {CORRELATIONS}"
    with ProcessPoolExecutor() as pool:
        means = [np.mean(list(pool.map(partial(predictive_and_plugin, years), range(100))), axis=0) for years in YEARS]
    yield (
        "Figure 6: what uncertainty adds, mean of 100 histories",
        line((a / b - 1 for a, b in means), "+.0%"),
        f"after {YEARS} years",
    )
