"""A large register as a whole process, and what the bounds cost."""

import tempfile
from pathlib import Path

import numpy as np
import yaml

import opcap
from benchmarks.banks import T_COPULA, large_bank
from benchmarks.timing import best, in_yardsticks, whole_process

LEVELS = [0.5, 0.75, 0.8, 0.9, 0.95, 0.975, 0.98, 0.99, 0.995, 0.9995]


def large_register(size=200):
    rng, lines = np.random.default_rng(200), ["name,entity,rate,low,high"]
    for index in range(size):
        rate, low, ratio = np.exp(rng.uniform(np.log([0.02, 1e3, 5]), np.log([10, 1e6, 300])))
        lines.append(f"scenario-{index},entity-{index % 5},{rate:.3f},{low:.0f},{low * ratio:.0f}")
    return "\n".join(lines) + "\n"


def rows():
    config = {
        "register": {"file": "register.csv"},
        "dependence": {"model": "annual_loss", "copula": T_COPULA},
        "capital": {"levels": LEVELS},
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "register.csv").write_text(large_register())
        Path(folder, "firm.yaml").write_text(yaml.safe_dump(config))
        whole = whole_process("-m", "opcap", "capital", Path(folder, "firm.yaml"))
    yield "200 scenarios, t copula, ten levels, five entities", in_yardsticks(whole), "at most 3"
    bank = large_bank() | {"dependence": {"model": "sum"}}
    bounded, _ = best(lambda: opcap.capital(bank | {"capital": {"bounds": True}}))
    yield "Capital with bounds, for 56 cells", in_yardsticks(bounded), "at most 1"
