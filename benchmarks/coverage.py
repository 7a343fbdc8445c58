"""Whether a simulation's 95% interval covers the truth 95 times in 100, and what its one approximation costs."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import opcap
from benchmarks import banks

SEEDS = 200


def total(config, seed=0, **simulation):
    return opcap.capital(config | {"seed": seed, "capital": {"simulation": simulation}}, workers=1).to_dict()["total"]


def covered(config, truth, side=None):
    with ProcessPoolExecutor() as pool:
        runs = [own[side] if side else own for own in pool.map(partial(total, config), range(1, SEEDS + 1))]
    share = np.mean([abs(own["var"] - truth) <= own["var_error"] for own in runs])
    return f"{share:.1%}, bias {np.mean([own['var'] for own in runs]) / truth - 1:+.2%}"


def rows():
    bank = banks.large_bank()
    yield (
        "56 cells, t copula, against 100 times the years",
        covered(bank, total(bank, tolerance=0.001)["var"]),
        "92 to 98%",
    )
    small = dict(list(bank["cells"].items())[:6])
    kinds = {
        "lognormal": small,
        "infinite means": {
            name: own | {"severity": {"family": "gpd", "xi": 1.1, "beta": 1}} for name, own in small.items()
        },
        "light tails": {name: own | {"severity": {"family": "exponential", "scale": 1}} for name, own in small.items()},
    }
    for kind, cells in kinds.items():
        truth = total({"cells": cells, "dependence": {"model": "independent"}})["var"]
        for model in ("annual_loss", "counts"):
            loose = {"cells": cells, "dependence": {"model": model, "copula": {"family": "gaussian", "correlation": 0}}}
            yield f"6 cells, {kind}, {model} untied, against the FFT", covered(loose, truth), "92 to 98%"

    names = list(small)
    insured = {"cells": small, "insurance": {"policies": {"p": {"cells": names[:3], "deductible": 1e6, "limit": 3e7}}}}
    truth = total(insured | {"dependence": {"model": "independent"}})["net"]["var"]
    loose = insured | {"dependence": {"model": "annual_loss", "copula": {"family": "gaussian", "correlation": 0}}}
    yield "6 cells, net of insurance, annual_loss untied, against the FFT", covered(loose, truth, "net"), "92 to 98%"

    # Drawing every loss singly is plain simulation. The same random numbers cannot serve both, so each is run long.
    busy = {name: own | {"frequency": {"family": "poisson", "rate": 40}} for name, own in small.items()}
    for name, dependence in banks.dependences({"cells": busy}).items():
        if dependence["model"] != "annual_loss":
            config = {"cells": busy, "dependence": dependence}
            rough, exact = (total(config, tolerance=0.002, single_losses=count)["var"] for count in (4, 200))
            yield (
                f"4 losses drawn singly against all of them, {name}",
                f"{rough / exact - 1:+.2%} (noise 0.3%)",
                "well inside 1%",
            )
