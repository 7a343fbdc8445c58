"""Loss files from known dependence, each with a config that leaves it to be fitted and the true values."""

import copy

import numpy as np
import pandas as pd
from scipy import special, stats

import opcap
from tests.portfolio import brute
from tests.support import cell


def as_losses(events, names, ids=None):
    """`events` has each cell's years, days as shares of a year, and amounts."""
    frames = []
    for index, (name, (year, day, amount)) in enumerate(zip(names, events, strict=True)):
        dates = pd.to_datetime((2000 + year).astype(str)) + pd.to_timedelta((365 * day).astype(int), unit="D")
        frames.append(pd.DataFrame({"date": dates, "amount": amount, "unit": name}))
        if ids is not None:
            frames[-1]["event_id"] = ids[index]
    return pd.concat(frames, ignore_index=True)


def config_for(names, years, dependence, threshold=0):
    cells = {name: {"match": {"unit": name}, "severity": "lognormal"} for name in names}
    losses = {"period": [2000, 1999 + years], "threshold": threshold}
    return {"losses": losses, "cells": cells, "dependence": dependence, "fitting": {"bootstrap": 0}}


def from_brute_force(seed, years, rates, truth, asked, with_ids=False):
    rng, frequencies = np.random.default_rng(seed), [cell(rate)["frequency"] for rate in rates.values()]
    drawn = brute.EVENTS[truth["model"]](truth, list(rates), frequencies, years, rng)
    events = [(year, day, np.exp(9 + 1.5 * special.ndtri(u))) for year, day, u in drawn]
    ids = [[f"e{moment!r}" for moment in (year + day).tolist()] for year, day, _ in drawn] if with_ids else None
    return config_for(rates, years, asked), as_losses(events, rates, ids)


def by_quarter(seed, copula, asked, size, years=10, season=(1, 1, 1, 1)):
    """One loss a quarter in each cell, so that the quarters' totals have the copula."""
    rng, quarter = np.random.default_rng(seed), np.arange(4 * years)
    if copula["family"] == "t":
        matrix = np.where(np.eye(size), 1, copula["correlation"])
        uniforms = stats.t.cdf(
            stats.multivariate_t(shape=matrix, df=copula["df"]).rvs(len(quarter), rng), copula["df"]
        ).T
    else:
        uniforms = brute.copula(copula, rng, (size, len(quarter)))
    amounts = np.exp(9 + special.ndtri(uniforms)) * np.tile(season, years)
    names = [f"c{index}" for index in range(size)]
    losses = as_losses([(quarter // 4, (quarter % 4 + 0.5) / 4, row) for row in amounts], names)
    return config_for(names, years, {"model": "annual_loss", "copula": asked}), losses


def correlation(seed, season=(1, 1, 1, 1)):
    truth, asked = {"family": "t", "df": 4, "correlation": 0.4}, {"family": "t", "df": 4, "correlation": "fit"}
    return *by_quarter(seed, truth, asked, 4, season=season), {"correlation": 0.4}


def seasonal_correlation(seed):
    return correlation(seed, season=(1, 1, 2, 8))


def gumbel(seed):
    return *by_quarter(seed, {"family": "gumbel", "theta": 2}, {"family": "gumbel", "theta": "fit"}, 3), {"theta": 2}


def degrees_of_freedom(seed):
    truth = {"family": "t", "df": 4, "correlation": 0.3}
    return *by_quarter(seed, truth, {"family": "t", "correlation": "fit"}, 10, years=20), {"df": 4}


def loadings(seed, years=25):
    given = {"frequency": {"a": 0.7, "b": 0.5}, "severity": {"a": 0.4, "b": 0.3, "c": 0.5}}
    asked = {"model": "factor", "factors": {"f": {part: list(cells) for part, cells in given.items()}}}
    truth = {f"f.{part}.{name}": value for part, cells in given.items() for name, value in cells.items()}
    rates = dict.fromkeys("abc", 25)
    return *from_brute_force(seed, years, rates, {"model": "factor", "factors": {"f": given}}, asked), truth


def shocks(seed, with_ids=True):
    given = {"model": "common_shock", "shocks": {"s": {"rate": 8, "hits": {"a": 0.8, "b": 0.6, "c": 0.5}}}}
    asked = {"model": "common_shock", "shocks": {"s": {"hits": ["a", "b", "c"]}}}
    truth = {"s.rate": 8, "s.hits.a": 0.8, "s.hits.b": 0.6, "s.hits.c": 0.5}
    return *from_brute_force(seed, 10, {"a": 20, "b": 12, "c": 30}, given, asked, with_ids), truth


def shocks_by_date(seed):
    return shocks(seed, with_ids=False)


def levy(seed, with_ids=True):
    rates = {"a": 6, "b": 10, "c": 20}
    return *from_brute_force(seed, 10, rates, {"model": "levy", "theta": 2}, {"model": "levy"}, with_ids), {"theta": 2}


def levy_by_date(seed):
    return levy(seed, with_ids=False)


def with_profiles(rng, rates, mus, sigma, threshold=0):
    """From each cell's rate and mu in each year."""
    events = []
    for rate, mu in zip(rates, mus, strict=True):
        year = np.repeat(np.arange(len(rate)), rng.poisson(rate))
        amounts = rng.lognormal(mu[year], sigma)
        events.append(
            (year[amounts >= threshold], rng.random(np.sum(amounts >= threshold)), amounts[amounts >= threshold])
        )
    return as_losses(events, "ab"[: len(rates)])


def one_profile(seed, years=20, threshold=0):
    rng = np.random.default_rng(seed)
    losses = with_profiles(rng, [np.full(years, 25.0)], [rng.normal(9, 0.7, years)], 1.2, threshold)
    config = config_for("a", years, {"model": "profiles", "profiles": {"a.mu": "normal"}}, threshold)
    return config, losses, {"a.mu.mean": 9, "a.mu.sd": 0.7, "a.sigma": 1.2} | ({"a.rate": 25} if threshold else {})


def truncated_profile(seed):
    return one_profile(seed, threshold=2000)


def two_cells(rng, years, scales=(2, 2), means=(1, 1), matrix=None):
    """Section 8.7 of the paper: gamma rates, normal mus and a sigma of 2, under a Gaussian copula."""
    z = np.linalg.cholesky(matrix) @ rng.standard_normal((4, years))
    rates = [stats.gamma.ppf(special.ndtr(z[j]), shape, scale=scales[j]) for j, shape in enumerate((2.5, 5))]
    return with_profiles(rng, rates, [means[0] + z[2], means[1] + z[3]], 2)


def papers_example(seed):
    matrix = np.kron(np.eye(2), [[1, 0.5], [0.5, 1]])
    profiles = {"a.rate": "gamma", "b.rate": "gamma", "a.mu": "normal", "b.mu": "normal"}
    dependence = {"model": "profiles", "profiles": profiles, "copula": {"family": "gaussian", "correlation": "fit"}}
    truth = {"a.rate.mean": 5, "b.rate.mean": 10, "a.rate.cv": 2.5**-0.5, "b.rate.cv": 5**-0.5, "a.sigma": 2}
    truth |= {"a.mu.mean": 1, "b.mu.sd": 1, "correlation.a.rate.b.rate": 0.5, "correlation.a.mu.b.mu": 0.5}
    return config_for("ab", 20, dependence), two_cells(np.random.default_rng(seed), 20, matrix=matrix), truth


def papers_example_from_priors(seed, years=10):
    """The truth is drawn from the config's own priors, so its rank among the posterior's draws is uniform."""
    rng = np.random.default_rng(seed)
    scales, means, rho = rng.gamma(8, 0.25, 2), rng.normal(1, 0.5, 2), rng.uniform(0, 0.8)
    scale, mean = {"prior": {"family": "gamma", "shape": 8, "scale": 0.25}}, {"prior": {"mean": 1, "sd": 0.5}}
    profiles = {"a.rate": {"shape": 2.5, "scale": scale}, "b.rate": {"shape": 5, "scale": scale}}
    profiles |= {key: {"mean": mean, "sd": 1} for key in ("a.mu", "b.mu")}
    copula = {"family": "gaussian", "correlation": {"prior": {"family": "uniform", "low": 0, "high": 0.8}}}
    config = config_for("ab", years, {"model": "profiles", "profiles": profiles, "copula": copula})
    for terms in config["cells"].values():
        terms["severity"] = {"family": "lognormal", "sigma": 2}
    truth = {"a.rate.scale": scales[0], "b.rate.scale": scales[1], "a.mu.mean": means[0], "b.mu.mean": means[1]}
    return config, two_cells(rng, years, scales, means, np.where(np.eye(4), 1, rho)), truth | {"correlation": rho}


def fitted(config, losses):
    return opcap.fit(copy.deepcopy(config), losses=losses, workers=1).to_dict()
