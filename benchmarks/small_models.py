"""The random banks of the comparison with brute force, to the default tolerances, in yardsticks."""

import os

import numpy as np

import opcap
from benchmarks.timing import best, in_yardsticks, yardstick
from tests.portfolio.random_models import random_model

SEEDS = range(*map(int, os.environ.get("SEEDS", "100").split(":")))


def timed(seed, keeps_requests):
    """The comparison's `capital` section asks for mild levels, further levels and amounts, and uncertainty."""
    model = random_model(seed)
    config = model.config if keeps_requests else model.config | {"capital": {}}
    return best(lambda: opcap.capital(config, losses=model.losses, workers=2), 1)[0]


def rows():
    for keeps_requests, settings in ((False, "default settings"), (True, "all that the comparison asks")):
        times = np.array([timed(seed, keeps_requests) for seed in SEEDS])
        yield f"The median of {len(SEEDS)} models, on {settings}", in_yardsticks(np.median(times)), ""
        yield "  the share within one yardstick", f"{np.mean(times <= yardstick()):.0%}", "at least 95%"
        yield "  the share within four", f"{np.mean(times <= 4 * yardstick()):.0%}", "all"
        for index in np.argsort(-times)[:3]:
            yield f"  model {SEEDS[index]}, among the slowest", in_yardsticks(times[index]), "at most 4"
