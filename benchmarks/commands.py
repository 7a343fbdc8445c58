"""Whole commands: the time to --help, and twenty scenarios against one capital run."""

from pathlib import Path

from benchmarks.timing import cost, whole_process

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


def rows():
    ours, click = whole_process("-m", "opcap", "--help", repeats=10), whole_process("-c", "import click", repeats=10)
    yield "`opcap --help`, against importing click", cost(ours, click), "at most 3x"
    scenarios = ", ".join(
        f"{name}-{kind}: {{cells: {name}, {kind}: 1.5}}" for name in CELLS for kind in ("frequency", "severity")
    )
    stress = whole_process("-m", "opcap", "stress", BANK, "--set", f"stress={{{scenarios}}}")
    yield (
        "`stress`, 20 scenarios and all sensitivities, against `capital`",
        cost(stress, whole_process("-m", "opcap", "capital", BANK)),
        "at most 5x",
    )
