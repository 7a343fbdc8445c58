"""Whole commands on the sample bank, from its loss file to its HTML, in yardsticks."""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import cost, in_yardsticks, whole_process

BANK = Path(__file__).parents[1] / "configs/bank.yaml"
SEVERITIES = "ensemble", "auto"  # as the config has it, and as that of release 1.0.0 had
COMMANDS = {
    "capital": (["capital"], 3),
    "fit": (["fit"], 4),
    "stress": (["stress"], 6),
    "stress --reverse 1e9": (["stress", "--reverse", "1e9"], 8),
    "validate": (["validate"], 12),
    "capital, with `uncertainty: posterior`": (["capital", "--set", "capital.uncertainty=posterior"], 6),
}


def many_cells(count=5000):
    rng = np.random.default_rng(0)
    cells = {
        f"c{index}": {
            "frequency": {"family": "poisson", "rate": rng.uniform(1, 60)},
            "severity": {"family": "lognormal", "mu": rng.uniform(8, 11), "sigma": rng.uniform(1, 2.3)},
        }
        for index in range(count)
    }
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "bank.yaml")
        config.write_text(json.dumps({"cells": cells, "dependence": {"model": "independent"}}))
        return whole_process("-m", "opcap", "capital", config, "--workers", 2, repeats=1)


def rows():
    ours, click = whole_process("-m", "opcap", "--help", repeats=10), whole_process("-c", "import click", repeats=10)
    yield "`opcap --help`, against importing click", cost(ours, click), "at most 3x"
    firm = whole_process("-m", "opcap", "capital", BANK.with_name("firm.yaml"), "--workers", 2)
    yield "capital of the sample firm", in_yardsticks(firm), "at most 2"
    yield "capital of 5,000 independent cells", in_yardsticks(many_cells()), "at most 25"
    three = whole_process("-m", "opcap", "project", BANK, "--workers", 2)
    path = "stress.recession.frequency=[1.5, 1.3, 1.1, 1, 1, 1, 1, 1, 1, 1]"
    ten = whole_process("-m", "opcap", "project", BANK, "--workers", 2, "--set", "projection.years=10", "--set", path)
    yield "project, with its stresses", in_yardsticks(three), "at most 6"
    yield "project over ten years, against three", cost(ten, three), "at most 4x"
    for name, (arguments, most) in COMMANDS.items():
        for severity in SEVERITIES:
            options = "--set", f"defaults.severity={severity}", "--workers", 2
            taken = whole_process("-m", "opcap", *arguments, BANK, *options, repeats=2 if most <= 4 else 1)
            yield f"{name}; {severity}", in_yardsticks(taken), f"at most {most}"
