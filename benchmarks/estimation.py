"""Whether the fit's errors and p-values mean what they say, under truncation."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import opcap
from benchmarks.banks import cell
from opcap.distributions.families import SEVERITIES

LAWS = {
    "lognormal": {"mu": 9, "sigma": 2},
    "gpd": {"xi": 0.6, "beta": 9000},
    "weibull": {"shape": 0.5, "scale": 9000},
    "loglogistic": {"shape": 1.3, "scale": 9000},
}
THRESHOLD = 3000


def fitted(family, losses, refits, seed, unit=1.0):
    """From about that many recorded losses in ten years. Also the true ground-up rate."""
    rng, law = np.random.default_rng(seed), SEVERITIES[family](**LAWS[family])
    rate = losses / 10 / law.sf(THRESHOLD)
    years = np.repeat(np.arange(2016, 2026), rng.poisson(rate, 10))
    frame = pd.DataFrame({"year": years, "amount": law.sample(rng, len(years))}).query(f"amount >= {THRESHOLD}")
    config = {
        "losses": {"period": [2016, 2025], "threshold": THRESHOLD * unit},
        "defaults": {"severity": family},
        "fitting": {"bootstrap": refits},
        "seed": seed,
    }
    return opcap.fit(config, losses=frame.assign(amount=frame.amount * unit), workers=1).to_dict()["cells"]["all"], rate


def capital_interval(rate, threshold, seed):
    rng = np.random.default_rng(seed)
    years = np.repeat(np.arange(2016, 2026), rng.poisson(rate, 10))
    frame = pd.DataFrame({"year": years, "amount": rng.lognormal(9, 1.5, len(years))}).query(f"amount >= {threshold}")
    config = {"losses": {"period": [2016, 2025], "threshold": threshold}, "defaults": {"severity": "lognormal"}}
    return opcap.capital(config, losses=frame, workers=1).to_dict()["total"]["var_interval"]


def rows():
    with ProcessPoolExecutor() as pool:
        for family, true in LAWS.items():
            runs = list(pool.map(partial(fitted, family, 500, 0), range(1000), chunksize=50))
            shares = {}
            for name, value in (true | {"rate": runs[0][1]}).items():
                found = [(own["severity"]["parameters"] | own["frequency"]["parameters"])[name] for own, _ in runs]
                shares[name] = np.mean([abs(own["value"] - value) <= 1.96 * own["se"] for own in found])
            yield (
                f"95% Fisher intervals at 500 losses, {family}",
                ", ".join(f"{k} {v:.1%}" for k, v in shares.items()),
                "93 to 97%",
            )
        for rate, threshold, losses in ((2, 0, 20), (10, 1e4, 45), (100, 1e4, 450)):
            truth = opcap.capital({"cells": {"a": cell(rate, family="lognormal", mu=9, sigma=1.5)}}).to_dict()[
                "capital"
            ]
            low, high = np.transpose(
                list(pool.map(partial(capital_interval, rate, threshold), range(400), chunksize=20))
            )
            missed = f"above {np.mean(truth > high):.1%}, below {np.mean(truth < low):.1%}"
            yield f"True VaR outside its interval, {losses} losses", missed, "2.5% each"
        runs = list(pool.map(partial(fitted, "lognormal", 150, 99), range(600), chunksize=20))
    for part in ("severity", "frequency"):
        for test in runs[0][0][part]["tests"]:
            rejected = np.mean(
                [
                    own[part]["tests"][test]["p_value"] <= 0.05
                    for own, _ in runs
                    if own["severity"]["family"] == "lognormal"
                ]
            )
            yield f"A true model rejected at 5% by {test}", f"{rejected:.1%}", "about 5%"
    far = [
        [fitted(family, 500, 0, 1, unit)[0]["severity"]["table"]["quantiles"][60] / unit for unit in (1e-3, 1e6)]
        for family in LAWS
    ]
    yield (
        "Largest change in a far quantile from the currency unit",
        f"{max(abs(a / b - 1) for a, b in far):.0e}",
        "none",
    )
