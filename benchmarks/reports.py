"""What the HTML reports of a 56-cell bank cost.

Each page is drawn in a new process, and its time includes importing the report's code and compiling its templates.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from opcap.config.basel_names import BUSINESS_LINES, EVENT_TYPES

# The bootstrap tests are off: they slow the fit, and add only a line to each cell's page.
CONFIG = """\
currency: EUR
losses: {file: losses.csv, period: [2016, 2025], threshold: 10000}
split_by: [business_line, event_type]
dependence: {model: annual_loss, copula: {family: t, df: 4, correlation: 0.25}}
fitting: {bootstrap: 0}
"""
DRAW = """
import json, sys, time
from opcap.analysis.capital.run import run_capital
from opcap.analysis.fit import run_fit
from opcap.analysis.inputs import Inputs
from opcap.analysis.study import Study
from opcap.config.load import load_config
from opcap.execution.choice import running

with running(None, None) as runner:
    outcome = {"capital": run_capital, "fit": run_fit}[sys.argv[1]](Study(Inputs(load_config("bank.yaml", {})), runner))
    start = time.perf_counter()
    from opcap.report.html import render
    size = len(render(outcome).encode())
    print(json.dumps([time.perf_counter() - start, size / 1e6, len(outcome.data["cells"])]))
"""


def write_bank(folder: Path) -> None:
    rng, lines = np.random.default_rng(1), ["date,amount,business_line,event_type"]
    days = np.arange("2016-01-01", "2026-01-01", dtype="datetime64[D]")
    for line in BUSINESS_LINES:
        for event in EVENT_TYPES:
            amounts = rng.lognormal(rng.uniform(9.5, 10.5), rng.uniform(1.3, 2.1), rng.integers(200, 800))
            lines += [f"{rng.choice(days)},{amount:.2f},{line},{event}" for amount in amounts[amounts >= 10_000]]
    (folder / "losses.csv").write_text("\n".join(lines) + "\n")
    (folder / "bank.yaml").write_text(CONFIG)


def draw(kind: str, folder: Path) -> tuple[float, float]:
    """The seconds and the megabytes of one page."""
    done = subprocess.run([sys.executable, "-c", DRAW, kind], cwd=folder, stdout=subprocess.PIPE, check=True)
    seconds, megabytes, cells = json.loads(done.stdout)
    assert cells == 56
    return seconds, megabytes


def rows() -> list[tuple[str, str, str]]:
    """What was measured, the result, and its target."""
    with tempfile.TemporaryDirectory() as name:
        write_bank(Path(name))
        (capital_seconds, capital_size), (fit_seconds, fit_size) = (
            draw(kind, Path(name)) for kind in ("capital", "fit")
        )
    return [
        ("Time that `capital.html` adds to a 56-cell run", f"{capital_seconds:.2f} s", "at most 2 s"),
        ("Size of that page", f"{capital_size:.2f} MB", "under 5 MB"),
        ("Time that `fit.html` adds to a 56-cell run", f"{fit_seconds:.2f} s", "under a minute"),
        ("Size of that page, with four charts for each cell", f"{fit_size:.2f} MB", "under 5 MB"),
    ]
