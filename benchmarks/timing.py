import subprocess
import sys
import tempfile
import time
from functools import cache

import numpy as np


def best(function, repeats=3):
    """The shortest of several runs in seconds, and what the function returned."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


@cache
def yardstick():
    """The time that NumPy takes to draw and add 10^8 lognormal losses, in blocks of 10^5."""
    rng = np.random.default_rng(0)
    return best(lambda: sum(rng.lognormal(0, 2, 10**5).sum() for _ in range(1000)), 2)[0]


def in_yardsticks(value):
    return f"{value / yardstick():.2g} yardsticks ({seconds(value)})"


def whole_process(*arguments, repeats=2):
    """Of Python with these arguments, in an empty folder."""

    def run():
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([sys.executable, *map(str, arguments)], cwd=folder, capture_output=True, check=True)

    return best(run, repeats)[0]


def seconds(value):
    return f"{1e3 * value:.3g} ms" if value < 1 else f"{value:,.3g} s" if value < 1000 else f"{value:,.0f} s"


def faster(ours, theirs):
    return f"{theirs / ours:,.{int(theirs < 100 * ours)}f}x ({seconds(ours)} against {seconds(theirs)})"


def cost(ours, base):
    return f"{ours / base:.2f}x ({seconds(ours)} against {seconds(base)})"


def show(rows):
    for what, measured, target in rows:
        print(f"  {what:<62} {measured:<46} {target}", flush=True)
