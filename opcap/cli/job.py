"""One run of a command, from its options to its files, its printout and its exit code."""

import sys
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from opcap.analysis.ask import Command, ask
from opcap.analysis.inputs import Inputs
from opcap.analysis.outcome import CapitalOutcome, Outcome
from opcap.cli.process import say
from opcap.config.load import load_config
from opcap.config.overrides import parse_assignments
from opcap.execution.choice import running
from opcap.execution.runner import numerics
from opcap.messages.phrases import counted
from opcap.report.amounts import percent, wrapped
from opcap.report.cautions import cautions
from opcap.report.files import csv_bytes, files_of, json_text
from opcap.report.folder import folder_path, held, publish
from opcap.report.progress import ProgressLine
from opcap.report.reconciliation import write_rows
from opcap.version import PREVIOUS

STRICT_EXIT, CHANGED_EXIT = 6, 7


@dataclass(frozen=True)
class Printer:
    as_json: bool
    strict: bool
    quiet: bool
    verbose: bool

    def show(self, outcome: Outcome[Any], note: str = "") -> int:
        """Print the outcome, its warnings and the note, and return the exit code."""
        if self.as_json:
            say(sys.stdout, json_text(outcome.data))
        elif not self.quiet and sys.stdout:
            from opcap.report.terminal import VIEWS
            from opcap.report.terminal.page import Page

            page = Page(sys.stdout, self.verbose)
            VIEWS[outcome.kind](page, outcome)
            say(sys.stdout, page.text)
        for caution in cautions(outcome.data["warnings"]):
            for message, cells in caution.messages:
                where = f"{', '.join(cells)}: " if cells else ""
                say(sys.stderr, wrapped(f"Warning: {where}{message} [{caution.code}]\n", sys.stderr))
        if not self.quiet:
            say(sys.stderr, wrapped(note, sys.stderr))
        return STRICT_EXIT if self.strict and outcome.data["warnings"] else 0

    def compare(self, old: str, new: str, most: float | None, out: str | None) -> int:
        """Explain the change between two result folders, and return the exit code.

        The code is `CHANGED_EXIT` if capital moved by more than the share `most` of its old value.
        """
        from opcap.analysis.diff.run import run_diff
        from opcap.analysis.diff.stored import Stored

        with numerics():
            outcome = run_diff(Stored.read(Path(old)), Stored.read(Path(new)))
        note = ""
        if out is not None:
            folder = folder_path(out)
            with held(folder):
                publish(folder, {"diff.html": _page(outcome)}, None)
            note = f"Wrote diff.html to {folder}.\n"
        code, result = self.show(outcome, note), outcome.result
        if most is None or abs(result.change) <= most * result.old["capital"]:
            return code
        moved = percent(result.relative_change, signed=True)
        say(sys.stderr, f"Capital moved by {moved}, more than the {100 * most:g}% allowed.\n")
        return CHANGED_EXIT


@dataclass(frozen=True)
class Job(Printer):
    config: str
    out: str
    no_html: bool
    xlsx: bool
    assignments: tuple[str, ...]
    seed: int | None
    workers: int | None
    scheduler: str | None
    rows: str | None = None  # of `check`

    def run(self, command: Command, changes: dict[str, Any], reverse: float | None) -> int:
        """Load the config, answer the command, write and print its results, and return the exit code."""
        flags = changes | {"seed": self.seed}
        overrides = {"--set": parse_assignments(self.assignments)}
        overrides |= {f"--{key.rpartition('.')[2]}": {key: value} for key, value in flags.items() if value is not None}
        inputs = Inputs(load_config(self.config, overrides))
        folder, writes, note = folder_path(self.out), command != "check" or self.xlsx, ""
        with (
            held(folder) if writes else nullcontext(),
            ProgressLine(None if self.quiet else sys.stderr) as progress,
            running(self.workers, self.scheduler, progress, fits=command != "check") as runner,
        ):
            outcome = ask(command, inputs, runner, reverse=reverse, for_files=True)
            if writes:
                files = self._files(outcome)
                aside = publish(folder, files, outcome.data["run"]["id"])
                note = f"Wrote {', '.join(sorted(files))} to {folder}.\n"
                if aside:
                    note += f"Moved an earlier run's {', '.join(aside)} to {folder / PREVIOUS}.\n"
        if self.rows:
            note += f"Wrote {counted(write_rows(outcome, Path(self.rows)), 'line')} to {self.rows}.\n"
        return self.show(outcome, note)

    def _files(self, outcome: Outcome[Any]) -> dict[str, bytes]:
        """Return the files to write, by name. The command's own JSON comes last: when it is there, all the rest is."""
        files = files_of(outcome.fits) if isinstance(outcome, CapitalOutcome) and outcome.fits else {}
        data = outcome.study.inputs.data if isinstance(outcome, CapitalOutcome) and outcome.study else None
        if data and (events := data.event_fates()):  # for `diff`
            files["events.csv"] = csv_bytes(events, outcome.data["run"]["id"])
        if self.xlsx:
            from opcap.report.workbook import workbook_bytes

            files[f"{outcome.kind}.xlsx"] = workbook_bytes(outcome)
        if not self.no_html and outcome.kind != "check":
            files[f"{outcome.kind}.html"] = _page(outcome)
        return files | files_of(outcome)


def _page(outcome: Outcome[Any]) -> bytes:
    from opcap.report.html import render

    return render(outcome).encode("utf-8", "backslashreplace")
