"""Whether the stated errors of the sample bank's range hold: its ends under twenty seeds, against their mean."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

import opcap
from benchmarks.commands import BANK

SEEDS = range(20)


def ends(seed):
    result = opcap.capital(BANK, overrides={"seed": seed}, workers=1)
    return result.capital_interval, result.capital_interval_error


def rows():
    with ProcessPoolExecutor() as pool:
        values, errors = np.transpose(list(pool.map(ends, SEEDS)), (1, 2, 0))
    for name, own, stated in zip(("lower", "upper"), values, errors, strict=True):
        shares, held = stated / own, np.sum(np.abs(own - own.mean()) <= stated)
        yield f"The {name} end's stated error: mean and most", f"{shares.mean():.1%}, {shares.max():.1%}", "at most 10%"
        yield "… 1.96 standard deviations over the seeds", f"{1.96 * own.std(ddof=1) / own.mean():.1%}", "no more"
        yield "… seeds within it of the mean", f"{held} of {len(SEEDS)}", "19 or 20"
