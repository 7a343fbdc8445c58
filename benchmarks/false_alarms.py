"""How often the checks against experience warn of a model that is true."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import opcap
from benchmarks.truth import KINDS, RATES, Truth, estimate

CODES = ("below_experience", "mean_mismatch", "poor_fit", "tied_amounts", "capped_amounts")
HISTORIES = 600
MU, SIGMA, THRESHOLD = 9.5, 1.8, 1e4


def lognormal_cell(given, rounded, seed):
    rng, rate = np.random.default_rng(seed), 2 * RATES[seed % len(RATES)]
    years = np.repeat(np.arange(2016, 2026), rng.poisson(rate, 10))
    losses = pd.DataFrame({"year": years, "amount": rng.lognormal(MU, SIGMA, len(years))}).query(
        f"amount >= {THRESHOLD}"
    )
    file, laws = {"period": [2016, 2025], "threshold": THRESHOLD}, {"severity": "lognormal"}
    if given:
        laws = {
            "frequency": {"family": "poisson", "rate": rate},
            "severity": {"family": "lognormal", "mu": MU, "sigma": SIGMA},
        }
    if rounded:
        losses = losses.assign(amount=losses.amount.round(-4).clip(upper=1e6))
        file |= {"rounded_to": 1e4, "censored_at": 1e6}
    return opcap.capital({"losses": file, "defaults": laws}, losses=losses, workers=1).to_dict()["warnings"]


def any_law(seed):
    cell = Truth(list(KINDS)[seed % len(KINDS)], RATES[seed % len(RATES)], np.random.default_rng([3, seed]))
    return estimate([cell], "ensemble", 2015)["warnings"]


def rows():
    cases = {
        "The true parameters, given": partial(lognormal_cell, True, False),
        "The true family, fitted": partial(lognormal_cell, False, False),
        "The same, rounded and capped as declared": partial(lognormal_cell, False, True),
        "`ensemble`, on nine kinds of law": any_law,
    }
    with ProcessPoolExecutor() as pool:
        for what, case in cases.items():
            raised = [{warning["code"] for warning in said} for said in pool.map(case, range(HISTORIES), chunksize=20)]
            shares = (f"{code} {np.mean([code in codes for codes in raised]):.1%}" for code in CODES)
            yield what, ", ".join(shares), "at most 2% each"
