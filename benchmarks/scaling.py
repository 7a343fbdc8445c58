"""How the cost of a bank grows with its losses, its cells, its years and its workers."""

import json
import subprocess
import sys

import opcap
from benchmarks import banks
from benchmarks.timing import best, cost, faster

PEAK = r"""
import json, re, sys, opcap
opcap.capital(json.load(sys.stdin), workers=1)
print(int(re.search(r"VmHWM:\s*(\d+)", open("/proc/self/status").read())[1]) / 1024)
"""


def timed(config, workers=2, repeats=3):
    return best(lambda: opcap.capital(config, workers=workers), repeats)[0]


def for_years(bank, years):
    return bank | {"capital": {"simulation": {"years": years}}}


def rows():
    bank = banks.large_bank()
    base = timed(bank)
    yield "Every rate times 100", cost(timed(banks.busier(bank, 100)), base), "at most 3x"
    counts = bank | {"dependence": banks.dependences(bank)["counts"]}
    yield "  under counts", cost(timed(banks.busier(counts, 100), repeats=1), timed(counts, repeats=1)), "at most 3x"
    yield "560 cells against 56", cost(timed(banks.large_bank(560), repeats=2), base), "about 10x"
    long = for_years(bank, 5_000_000)
    two, one = map(min, zip(*((timed(long, 2, 1), timed(long, 1, 1)) for _ in range(3)), strict=True))
    yield "Two workers against one, 5 million years", faster(two, one), "1.6x"
    peaks = [
        float(
            subprocess.run(
                [sys.executable, "-c", PEAK],
                input=json.dumps(for_years(bank, years)),
                capture_output=True,
                text=True,
                check=True,
            ).stdout
        )
        for years in (100_000, 20_000_000)
    ]
    yield "Peak memory at 100,000 and at 20 million years", f"{peaks[0]:.0f} MB and {peaks[1]:.0f} MB", "under 500 MB"
