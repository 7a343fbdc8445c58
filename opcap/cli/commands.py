"""The commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from opcap.cli import options
from opcap.version import VERSION

if TYPE_CHECKING:
    from opcap.analysis.ask import Command


def _example(*lines: str) -> str:
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)


@click.group(
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog=_example("opcap init losses.xlsx", "opcap capital opcap.yaml")
    + '\n\n\b\nShell completion (or zsh_source, fish_source):\n  eval "$(_OPCAP_COMPLETE=bash_source opcap)"',
)
@click.version_option(VERSION, message="opcap %(version)s")
def opcap() -> None:
    """Operational-risk capital by the Loss Distribution Approach, with the range that the evidence leaves open."""


@opcap.command(
    epilog=_example(
        "opcap init losses.xlsx --register scenarios.xlsx --external consortium.csv",
        "opcap init losses.xlsx --set sheet=Events",
        "opcap init --register",
        "opcap init --example",
    )
)
@click.argument("file", required=False, type=click.Path())
@click.option(
    "--register",
    is_flag=False,
    flag_value="",
    metavar="[FILE]",
    help="A register of scenarios, beside the losses or alone. If there is none, write one to fill in.",
)
@click.option("--external", type=click.Path(), metavar="FILE", help="Other banks' losses, beside the bank's own.")
@click.option("--example", is_flag=True, help="Copy the synthetic examples into a folder instead.")
@click.option(
    "-o", "--out", type=click.Path(), help="Where to write. Default: opcap.yaml, or the folder opcap-example."
)
@click.option("--force", is_flag=True, help="Overwrite what is there.")
@options.assignments("losses.decimal=,")
@click.option("-q", "--quiet", is_flag=True, help="Print only errors.")
def init(file: str | None, register: str | None, external: str | None, example: bool, **given: Any) -> None:
    """Look at a loss file, a register and other banks' losses, and write one config that runs."""
    if example == bool(file or register is not None):
        raise click.UsageError("Give a loss file, or --register, or --example.")
    if external and (not file or register == ""):
        raise click.UsageError("Other banks' losses go beside your own. Give a loss file, and a FILE after --register.")
    from opcap.cli.starting import Start

    if file and register != "":
        files = {"losses": file, "external": external, "register": register}
        Start(**given).from_files({section: Path(path) for section, path in files.items() if path})
    elif example:
        Start(**given).from_example()
    else:
        Start(**given).from_register(register or file)


def _run(
    command: "Command", given: dict[str, Any], changes: dict[str, Any] | None = None, reverse: float | None = None
) -> int:
    from opcap.cli.job import Job

    return Job(**given).run(command, changes or {}, reverse)


@opcap.command(epilog=_example("opcap check bank.yaml"))
@options.shared
@click.option("--rows", type=click.Path(), metavar="FILE.csv", help="Write what became of each row of the loss file.")
def check(**given: Any) -> int:
    """Validate a config and its data, and account for every row. It writes files only with --xlsx or --rows."""
    return _run("check", given)


@opcap.command(epilog=_example("opcap fit bank.yaml --set defaults.severity=lognormal"))
@options.shared
def fit(**given: Any) -> int:
    """Fit each cell, with standard errors and tests of fit."""
    return _run("fit", given)


@opcap.command(epilog=_example("opcap capital bank.yaml -o 'results/{date}' --level 0.9997"))
@options.shared
@click.option(
    "--method", metavar="NAME", help="auto, fft, panjer, mc, integration, sla, sla_corrected, normal or gamma."
)
@click.option("--level", type=float, metavar="P", help="The quantile of the annual loss. Default: 0.999.")
def capital(method: str | None, level: float | None, **given: Any) -> int:
    """Fit, aggregate, and report the capital with its error."""
    return _run("capital", given, {"capital.method": method, "capital.level": level})


@opcap.command(epilog=_example("opcap stress bank.yaml --reverse 5e8"))
@options.shared
@click.option(
    "--reverse",
    type=float,
    metavar="AMOUNT",
    help="Find what brings capital to this amount.",
)
def stress(reverse: float | None, **given: Any) -> int:
    """Run stress scenarios, and rank the sensitivities."""
    return _run("stress", given, reverse=reverse)


@opcap.command(epilog=_example("opcap project bank.yaml --set projection.years=2.25"))
@options.shared
def project(**given: Any) -> int:
    """Project the losses over several years, under the base and under every stress."""
    return _run("project", given)


@opcap.command(epilog=_example("opcap validate bank.yaml --strict"))
@options.shared
def validate(**given: Any) -> int:
    """Backtest the model, and check its stability and its numerics."""
    return _run("validate", given)


@opcap.command(epilog=_example("opcap basel bank.yaml --set basel.ilm=1"))
@options.shared
def basel(**given: Any) -> int:
    """Work out the regulatory formulas of Basel II and III."""
    return _run("basel", given)


@opcap.command(epilog=_example("opcap diff results/2026-09-30 results/2026-12-31 --max-change 10%"))
@click.argument("old", type=click.Path())
@click.argument("new", type=click.Path())
@click.option(
    "--max-change", callback=options.percentage, metavar="PERCENT", help="Exit 7 if capital moved by more, either way."
)
@click.option("-o", "--out", type=click.Path(), metavar="DIR", help="Write diff.html there. {date} stands for today.")
@click.option("--no-html", is_flag=True, hidden=True)
@options.output
def diff(old: str, new: str, max_change: float | None, out: str | None, no_html: bool, **given: Any) -> int:
    """Explain the change in capital between two result folders."""
    from opcap.cli.job import Printer

    return Printer(**given).compare(old, new, max_change, None if no_html else out)
