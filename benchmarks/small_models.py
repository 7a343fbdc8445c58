"""The random banks of the comparison with brute force, on default settings, in yardsticks."""

import os

import numpy as np

import opcap
from benchmarks.timing import best, in_yardsticks, yardstick
from tests.portfolio.random_models import random_model

SEEDS = range(*map(int, os.environ.get("SEEDS", "100").split(":")))


def timed(seed):
    model = random_model(seed)
    return best(lambda: opcap.capital(model.config, losses=model.losses, workers=2), 1)[0]


def rows():
    times = np.array([timed(seed) for seed in SEEDS])
    yield f"The median of {len(SEEDS)} random models", in_yardsticks(np.median(times)), ""
    yield "  the share within one yardstick", f"{np.mean(times <= yardstick()):.0%}", "at least 95%"
    for index in np.argsort(-times)[:5]:
        yield f"  model {SEEDS[index]}, among the slowest", in_yardsticks(times[index]), "at most 4"
