"""How near the truth is capital from data, and does its range hold it?

Each history is ten years of Poisson losses above 10,000, from a law drawn at random among nine kinds. Several kinds are
none of opcap's families. The true VaR comes from an FFT written here. Ratios are compared on the log scale.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import opcap

THRESHOLD, YEARS, TAIL = 1e4, 10, 1e-3
RATES = (3, 10, 30, 100)
HISTORIES = {"ensemble": 720, "auto": 360}
LOGS = np.linspace(0, 30, 30_001)  # of the loss over the threshold, where laws are tabled
X = np.exp(LOGS)


def g_and_h(b, g, h):
    z = np.linspace(0, 12, 24_001)
    return special.ndtr(-np.interp(X, b * np.expm1(g * z) / g * np.exp(h * z**2 / 2), z))


def lognormal(median, sigma, x=X):
    return stats.lognorm.sf(x, sigma, scale=median)


def spliced(draw):
    at = draw(10, 50)
    tail = stats.genpareto.sf(X, draw(0.35, 0.95), loc=at, scale=at * draw(0.6, 1.2))
    return lognormal(draw(0.8, 3), draw(1.2, 2), np.minimum(X, at)) * tail


def burr(draw):
    power = draw(0.6, 1.8)
    return stats.burr12.sf(X, power, draw(1, 2.4) / power, scale=draw(1, 8))


def loggamma(draw):
    rate = draw(2, 4)
    return stats.gamma.sf(LOGS + np.log(THRESHOLD), rate * draw(8.5, 10.5), scale=1 / rate)


# Each takes a function that draws uniformly from a range, and gives P(loss > X), with the threshold as the unit.
KINDS = {
    "lognormal": lambda draw: stats.norm.sf(draw(-0.7, 1.2) + LOGS / draw(1.1, 2.7)),
    "gpd": lambda draw: stats.genpareto.sf(X, draw(0.3, 1.05), scale=draw(0.5, 4)),
    "burr": burr,
    "weibull": lambda draw: np.exp(-draw(0.4, 2.5) * X ** draw(0.2, 0.6)),
    "loggamma": loggamma,
    "two lognormals": lambda draw: (
        lognormal(draw(0.8, 2.2), draw(0.9, 1.5)) + draw(0.03, 0.2) * lognormal(draw(6, 27), draw(1.3, 2.1))
    ),
    "splice": spliced,
    "tapered pareto": lambda draw: X ** -draw(0.6, 1.2) * np.exp(-np.sqrt(X / 10 ** draw(2.7, 4.5))),
    "g-and-h": lambda draw: g_and_h(draw(0.5, 3), draw(1.3, 2.2), draw(0.03, 0.28)),
}


class Truth:
    """A cell whose law is known."""

    def __init__(self, kind, rate, rng):
        survival = KINDS[kind](rng.uniform)
        self.rate, self.hazard = rate, -np.log(np.maximum(survival / survival[0], 1e-300))
        years = np.repeat(2015 + np.arange(YEARS + 1), rng.poisson(rate, YEARS + 1))
        self.losses = pd.DataFrame({"year": years, "amount": self.at(rng.exponential(size=len(years)))})

    def at(self, hazard):
        return THRESHOLD * np.exp(np.interp(hazard, self.hazard, LOGS))

    def limited_mean(self, amounts):
        heights = np.exp(LOGS - self.hazard)
        table = 1 + np.append(0, np.cumsum(heights[1:] + heights[:-1]) * LOGS[1] / 2)
        return THRESHOLD * np.interp(amounts / THRESHOLD, np.append(0, X), np.append(0, table))


def true_var(cells, nodes=2**16):
    """Of independent cells together. Wrap-around is damped by exp(-20)."""
    largest = [cell.at(np.log(cell.rate / TAIL)) for cell in cells]
    step = 3 * sum(x + cell.rate * cell.limited_mean(x) for cell, x in zip(cells, largest, strict=True)) / nodes
    damping, exponent = np.exp(-20 * np.arange(nodes) / nodes), 0
    for cell in cells:
        survival = np.diff(cell.limited_mean(step * np.arange(nodes + 1))) / step
        exponent = exponent + cell.rate * (np.fft.rfft(-np.diff(survival, prepend=1) * damping) - 1)
    cdf = np.cumsum(np.fft.irfft(np.exp(exponent)) / damping)[: nodes // 2]
    return np.interp(1 - TAIL, np.maximum.accumulate(cdf), step * (np.arange(nodes // 2) + 0.5))


def estimate(cells, severity, first_year):
    period = [first_year, first_year + YEARS - 1]
    losses = pd.concat([cell.losses.assign(cell=f"c{index}") for index, cell in enumerate(cells)])
    config = {
        "losses": {"period": period, "threshold": THRESHOLD},
        "defaults": {"frequency": "auto", "severity": severity, "truncation": "above_threshold"},
        "cells": {name: {"match": {"cell": name}} for name in losses.cell.unique()},
    }
    return opcap.capital(config, losses=losses[losses.year.between(*period)], workers=1).to_dict()


def scored(cells, truth, severity):
    now, later = (estimate(cells, severity, first) for first in (2015, 2016))
    low, high = np.log(np.array(now["capital_interval"]) / truth)
    return np.log(now["capital"] / truth), low, high, np.log(later["capital"] / now["capital"])


def one_cell(severity, seed):
    cell = Truth(list(KINDS)[seed % len(KINDS)], RATES[seed % len(RATES)], np.random.default_rng([1, seed]))
    return scored([cell], true_var([cell]), severity)


def summary(results):
    """The range's score is Winkler's: its log width, plus 40 times any miss."""
    error, low, high, change = np.transpose(list(results))
    score = np.mean(high - low + 40 * (np.maximum(low, 0) - np.minimum(high, 0)))
    return (
        f"error {np.sqrt(np.mean(error**2)):.2f}, median ratio {np.exp(np.median(error)):.2f}, above "
        f"{np.mean(high < 0):.1%}, below {np.mean(low > 0):.1%}, score {score:.1f}, "
        f"jumps {np.mean(np.abs(change) > np.log(2)):.1%}"
    )


def rows():
    with ProcessPoolExecutor() as pool:
        for severity, count in HISTORIES.items():
            results = pool.map(partial(one_cell, severity), range(count), chunksize=10)
            yield f"One cell, `{severity}`, {count} histories", summary(results), "2.5% on each side"
