"""The posterior of a truncated lognormal cell against emcee, and the time to a predictive VaR."""

import numpy as np
import pandas as pd
from scipy import special

import opcap
from benchmarks.fitting import THRESHOLD, sample
from benchmarks.timing import best, seconds

YEARS = 14
CELL = {
    "match": "rest",
    "frequency": {"family": "poisson", "rate": {"prior": {"shape": 4, "scale": 10}}},
    "severity": {
        "family": "lognormal",
        "mu": {"prior": {"mean": 14, "sd": 0.5}},
        "sigma": {"prior": {"family": "uniform", "low": 0.1, "high": 2}},
    },
}


def with_emcee(amounts):
    """At its best: vectorised over the walkers, with the same sufficient statistics. Returns the effective draws."""
    import emcee

    n, mean, variance = len(amounts), np.log(amounts).mean(), np.log(amounts).var()

    def log_posterior(x):
        rate, mu, sigma = np.exp(x[:, 0]), x[:, 1], np.clip(x[:, 2], 0.1, 2)
        expected = YEARS * rate * special.ndtr((mu - np.log(THRESHOLD)) / sigma)
        data = n * (np.log(rate / sigma) - (variance + (mean - mu) ** 2) / (2 * sigma**2)) - expected
        return np.where(sigma == x[:, 2], data + 4 * x[:, 0] - rate / 10 - 2 * (mu - 14) ** 2, -np.inf)

    sampler = emcee.EnsembleSampler(32, 3, log_posterior, vectorize=True)
    sampler.random_state = np.random.RandomState(1).get_state()
    sampler.run_mcmc([3.6, 14.3, 0.5] + 0.01 * np.random.default_rng(1).standard_normal((32, 3)), 6000)
    return 32 * 5500 / sampler.get_autocorr_time(discard=500).max()


def rows():
    amounts = sample()
    losses = pd.DataFrame({"year": 2010 + np.arange(len(amounts)) % YEARS, "amount": amounts})
    config = {"losses": {"period": [2010, 2023], "threshold": THRESHOLD}, "cells": {"a": CELL}}
    theirs, their_size = best(lambda: with_emcee(amounts), 1)
    for sampler, target in (("adaptive", "5x"), ("gibbs", "")):
        terms = {"fitting": {"bootstrap": 0, "sampler": sampler}}
        taken, result = best(lambda terms=terms: opcap.fit(config | terms, losses=losses))
        ours = result.to_dict()["cells"]["a"]["posterior"]["ess"] / taken
        measured = f"{ours * theirs / their_size:.1f}x ({ours:,.0f} against {their_size / theirs:,.0f})"
        yield f"Effective draws a second, {sampler}, against emcee", measured, target

    heavy = pd.DataFrame(
        {"year": 2010 + np.arange(140) % YEARS, "amount": np.random.default_rng(2).lognormal(1, 2, 140)}
    )
    flat = {"losses": {"period": [2010, 2023], "threshold": 0}, "defaults": {"severity": "lognormal"}}
    for what, own, data in (("that cell", config, losses), ("140 lognormal(1, 2) losses", flat, heavy)):
        taken, result = best(
            lambda own=own, data=data: opcap.capital(own | {"capital": {"uncertainty": "posterior"}}, losses=data)
        )
        total = result.to_dict()["total"]
        yield f"Predictive VaR of {what}", f"{seconds(taken)}, to {total['var_error'] / total['var']:.1%}", "under 2 s"
