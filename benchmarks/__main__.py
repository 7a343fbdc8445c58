"""Prints the named benchmarks, or all the ratios of speed."""

import importlib
import sys

from benchmarks.timing import show

# Reading comes first, while this process is small: a child's peak memory starts from its parent's.
SPEED = (
    "reading",
    "single_cell",
    "fitting",
    "sampling",
    "simulation",
    "small_models",
    "scaling",
    "commands",
    "register",
    "reports",
)

for name in sys.argv[1:] or SPEED:
    print(f"\n{name}", flush=True)
    show(importlib.import_module(f"benchmarks.{name}").rows())
