"""Builders and exact answers that several test files share."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import opcap
from opcap.analysis.init import config as init
from opcap.fitting.cell import FitTask, fit_cell
from opcap.fitting.models.spec import CellSpec, DistributionSpec
from opcap.fitting.record.history import History

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "opcap"]


def cell(rate, family="lognormal", **parameters):
    return {"frequency": {"family": "poisson", "rate": rate}, "severity": {"family": family, **parameters}}


def capital(config, **options):
    return opcap.capital(config, workers=1, **options).to_dict()


def fitted(config, losses=None):
    return opcap.fit({"fitting": {"bootstrap": 0}} | config, losses=losses, workers=1).to_dict()


def codes(result):
    return {warning["code"] for warning in result["warnings"]}


def run(*arguments, cwd, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, timeout=120, **options
    )


def gamma_sum_quantile(counts, shape, level, shift=0.0):
    """Of a compound of losses shift + Gamma(shape, 1), whose n-fold sums are gammas. `counts` is from scipy.stats."""
    n = np.arange(max(1, counts.ppf(1e-13)), counts.isf(1e-13) + 2)
    masses = counts.pmf(n)

    def gap(x):
        return masses @ special.gammaincc(n * shape, np.maximum(x - n * shift, 0)) - (1 - level)

    return optimize.brentq(gap, 1e-300, n[-1] * (shape + shift) * 50 + 1e3, rtol=1e-13, xtol=1e-300, maxiter=2000)


def exponential_var(rate, scale=1.0, level=0.999):
    return scale * gamma_sum_quantile(stats.poisson(rate), 1, level)


def draw_losses(seed, rate=60, years=10, threshold=0.0, law=None):
    """Amounts and years, from 2016, of a ground-up Poisson cell as a threshold lets them be seen."""
    rng = np.random.default_rng(seed)
    year = np.repeat(2016 + np.arange(years), rng.poisson(rate, years))
    amounts = (law or stats.lognorm(1.5, scale=np.exp(9))).rvs(len(year), random_state=rng)
    seen = amounts >= (threshold(year) if callable(threshold) else threshold)
    return amounts[seen], year[seen]


def frame(*arguments, **options):
    amounts, years = draw_losses(*arguments, **options)
    return pd.DataFrame({"year": years, "amount": amounts})


def history(seed, rate=60, years=10, threshold=0.0, law=None):
    return History.of_years(*draw_losses(seed, rate, years, threshold, law), 2016, 2015 + years, threshold)


def fit(own, severity="lognormal", frequency="poisson", **terms):
    laws = (DistributionSpec(law) if isinstance(law, str) else law for law in (frequency, severity))
    return fit_cell(FitTask(CellSpec(*laws, **terms), own))


def one_cell(threshold=0.0, period=(2016, 2025), **terms):
    return {"losses": {"period": period, "threshold": threshold}, "cells": {"a": {"match": "rest", **terms}}}


def parameter(result, name, cell="a"):
    own = result["cells"][cell]
    return (own["frequency"]["parameters"] | own["severity"]["parameters"])[name]


def draft_config(file, config, keys, section="losses"):
    """What `init` makes of one file."""
    return init.draft_config({section: file}, config, {section: keys, "currency": keys.get("currency")})
