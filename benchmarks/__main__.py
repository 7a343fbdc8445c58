"""Prints the named benchmarks, or all the ratios of speed."""

import importlib
import sys

from benchmarks.timing import show

SPEED = ("single_cell", "fitting", "sampling", "simulation", "scaling", "commands", "reports", "reading")

for name in sys.argv[1:] or SPEED:
    print(f"\n{name}", flush=True)
    show(importlib.import_module(f"benchmarks.{name}").rows())
