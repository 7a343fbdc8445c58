"""Synthetic banks for the benchmarks, and variations on them."""

import copy
import os

import numpy as np
import pandas as pd
import yaml

T_COPULA = {"family": "t", "df": 4, "correlation": 0.25}


def cell(rate, **severity):
    return {"frequency": {"family": "poisson", "rate": float(rate)}, "severity": severity}


def large_bank(size=56):
    """Poisson-lognormal cells with about 95 losses a year each, under a t copula.

    OPCAP_BENCH_BANK may name another config of that form, which then stands in for the 56-cell one.
    """
    if size == 56 and (path := os.environ.get("OPCAP_BENCH_BANK")):
        with open(path) as file:
            return yaml.safe_load(file)
    rng = np.random.default_rng(56)
    rates = np.exp(rng.uniform(np.log(0.5), np.log(700), size))
    shapes = zip(rates * 95 / rates.mean(), rng.uniform(8.5, 10, size), rng.uniform(1.5, 2.4, size), strict=True)
    cells = {
        f"cell-{i:02}": cell(r, family="lognormal", mu=float(m), sigma=float(s)) for i, (r, m, s) in enumerate(shapes)
    }
    return {"cells": cells, "dependence": {"model": "annual_loss", "copula": T_COPULA}}


def with_cells(bank, change):
    bank = copy.deepcopy(bank)
    for index, own in enumerate(bank["cells"].values()):
        change(index, own)
    return bank


def busier(bank, factor):
    return with_cells(bank, lambda _, own: own["frequency"].update(rate=own["frequency"]["rate"] * factor))


def by_mean(bank):
    def mean(name):
        own = bank["cells"][name]
        return own["frequency"]["rate"] * np.exp(own["severity"]["mu"] + own["severity"]["sigma"] ** 2 / 2)

    return sorted(bank["cells"], key=mean, reverse=True)


def insured(bank):
    """Ten policies on the sixteen largest cells, three of them with a limit that three cells share."""
    names = by_mean(bank)
    shared = {
        f"shared-{i}": {"cells": names[i:9:3], "deductible": 5e6, "limit": 1e8, "aggregate_limit": 2e8}
        for i in range(3)
    }
    single = {f"single-{i}": {"cells": [name], "deductible": 2e6, "limit": 5e7} for i, name in enumerate(names[9:16])}
    return bank | {"insurance": {"policies": shared | single}}


def dependences(bank):
    names, rng = list(bank["cells"]), np.random.default_rng(3)
    loadings = rng.uniform(0.1, 0.45, (len(names), 3))
    matrix = np.where(np.eye(len(names)), 1, loadings @ loadings.T).tolist()
    shocks = {f"shock-{i}": {"rate": 0.4, "hits": dict.fromkeys(names[i::4], 0.5)} for i in range(4)}
    economy = {"frequency": dict.fromkeys(names, 0.5), "severity": dict.fromkeys(names, 0.2)}
    return {
        "Gaussian copula": {"model": "annual_loss", "copula": {"family": "gaussian", "correlation": 0.25}},
        "full matrix": {"model": "annual_loss", "copula": T_COPULA | {"correlation": matrix}},
        "counts": {"model": "counts", "copula": T_COPULA},
        "factor": {"model": "factor", "factors": {"economy": economy}},
        "common_shock": {"model": "common_shock", "shocks": shocks},
    }


def history(bank, years=10, threshold=0.0, least=0):
    """Losses drawn from the bank, and its config with every parameter left to be fitted to them."""
    rng, frames = np.random.default_rng(10), []
    for name, own in bank["cells"].items():
        count = max(rng.poisson(own["frequency"]["rate"] * years), least)
        amounts = rng.lognormal(own["severity"]["mu"], own["severity"]["sigma"], 20 * count + 200)
        amounts = amounts[amounts >= threshold][:count]
        frames.append(pd.DataFrame({"year": rng.integers(2016, 2016 + years, count), "amount": amounts, "unit": name}))
    cells = {name: {"match": {"unit": name}} for name in bank["cells"]}
    losses = {"period": [2016, 2015 + years], "threshold": threshold}
    return bank | {"cells": cells, "losses": losses}, pd.concat(frames, ignore_index=True)
