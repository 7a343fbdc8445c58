"""Whole commands: the time to --help, and twenty scenarios against one capital run."""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.timing import best, cost

BANK = Path(__file__).parents[1] / "configs/bank.yaml"
CELLS = (
    "retail-fraud",
    "retail-conduct",
    "retail-processing",
    "commercial-fraud",
    "commercial-conduct",
    "rogue-trading",
    "cyber",
    "asset_management",
    "trading_and_sales",
    "pooled",
)


def timed(*arguments, repeats=2):
    with tempfile.TemporaryDirectory() as folder:
        return best(
            lambda: subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, check=True), repeats
        )[0]


def rows():
    ours, click = timed("-m", "opcap", "--help", repeats=10), timed("-c", "import click", repeats=10)
    yield "`opcap --help`, against importing click", cost(ours, click), "at most 3x"
    scenarios = ", ".join(
        f"{name}-{kind}: {{cells: {name}, {kind}: 1.5}}" for name in CELLS for kind in ("frequency", "severity")
    )
    stress = timed("-m", "opcap", "stress", BANK, "--set", f"stress={{{scenarios}}}")
    yield (
        "`stress`, 20 scenarios and all sensitivities, against `capital`",
        cost(stress, timed("-m", "opcap", "capital", BANK)),
        "at most 5x",
    )
