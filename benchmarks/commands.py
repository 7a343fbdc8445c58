"""Whole commands on the sample bank, from its loss file to its HTML, in yardsticks."""

from pathlib import Path

from benchmarks.timing import cost, in_yardsticks, whole_process

BANK = Path(__file__).parents[1] / "configs/bank.yaml"
SEVERITIES = "ensemble", "auto"  # as the config has it, and as that of release 1.0.0 had
COMMANDS = {
    "capital": (["capital"], 2),
    "fit": (["fit"], 4),
    "stress": (["stress"], 4),
    "stress --reverse 1e9": (["stress", "--reverse", "1e9"], 8),
    "validate": (["validate"], 10),
    "capital, with `uncertainty: posterior`": (["capital", "--set", "capital.uncertainty=posterior"], 8),
}


def rows():
    ours, click = whole_process("-m", "opcap", "--help", repeats=10), whole_process("-c", "import click", repeats=10)
    yield "`opcap --help`, against importing click", cost(ours, click), "at most 3x"
    for name, (arguments, most) in COMMANDS.items():
        for severity in SEVERITIES:
            options = "--set", f"defaults.severity={severity}", "--workers", 2
            taken = whole_process("-m", "opcap", *arguments, BANK, *options, repeats=2 if most <= 4 else 1)
            yield f"{name}; {severity}", in_yardsticks(taken), f"at most {most}"
