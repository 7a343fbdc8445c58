"""The command line: parse options, call the analysis, hand the result to the report.

Nothing heavy is imported until a command runs, so that `opcap --help` answers at once.
"""

from opcap.cli.commands import opcap
from opcap.cli.process import run_as_process


def main() -> None:
    run_as_process(opcap)
