"""How the cost of a bank grows with its losses, its cells, its years and its workers."""

import json
import subprocess
import sys

import opcap
from benchmarks import banks
from benchmarks.timing import best, cost, faster, in_yardsticks

PEAK = r"""
import json, re, resource, sys, opcap
opcap.capital(json.load(sys.stdin), workers=int(sys.argv[1]))
own = int(re.search(r"VmHWM:\s*(\d+)", open("/proc/self/status").read())[1])
print(max(own, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss) / 1024)
"""


def timed(config, workers=2, repeats=3):
    return best(lambda: opcap.capital(config, workers=workers), repeats)[0]


def for_years(bank, years):
    return bank | {"capital": {"simulation": {"years": years}}}


def in_a_process(config, workers):
    """Its seconds, and the peak memory of its largest process in MB."""
    command = [sys.executable, "-c", PEAK, str(workers)]
    taken, run = best(
        lambda: subprocess.run(command, input=json.dumps(config), capture_output=True, text=True, check=True), 1
    )
    return taken, float(run.stdout)


def many_cells():
    for name, changes in (("independent", {"dependence": {"model": "independent"}}), ("under a t copula", {})):
        (few, _), (many, peak) = (in_a_process(banks.large_bank(size) | changes, 2) for size in (500, 5000))
        yield f"5,000 cells, {name}", f"{in_yardsticks(many)}, {peak:,.0f} MB", "at most 25, and 1 GB"
        yield "  against 500", cost(many, few), "about 10x"


def rows():
    bank = banks.large_bank()
    base = timed(bank)
    yield "Every rate times 100", cost(timed(banks.busier(bank, 100)), base), "at most 3x"
    counts = bank | {"dependence": banks.dependences(bank)["counts"]}
    yield "  under counts", cost(timed(banks.busier(counts, 100), repeats=1), timed(counts, repeats=1)), "at most 3x"
    yield from many_cells()
    long = for_years(bank, 5_000_000)
    two, one = map(min, zip(*((timed(long, 2, 1), timed(long, 1, 1)) for _ in range(3)), strict=True))
    yield "Two workers against one, 5 million years", faster(two, one), "1.6x"
    peaks = [in_a_process(for_years(bank, years), 1)[1] for years in (100_000, 20_000_000)]
    yield "Peak memory at 100,000 and at 20 million years", f"{peaks[0]:.0f} MB and {peaks[1]:.0f} MB", "under 500 MB"
