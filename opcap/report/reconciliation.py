"""The file of `check --rows`, which says what became of each row of the loss file."""

from pathlib import Path
from typing import Any

from opcap.analysis.outcome import Outcome
from opcap.messages.errors import ConfigError, OutputError
from opcap.report.files import csv_bytes
from opcap.report.folder import write_whole


def write_rows(outcome: Outcome[Any], path: Path) -> int:
    """Write the file, and return the number of its lines under the header."""
    inputs = outcome.inputs
    if not (inputs and inputs.data):
        raise ConfigError("--rows accounts for the rows of a loss file, and the config has no `losses`. Leave it out.")
    settings, folder = inputs.settings, inputs.config.folder
    read = [name for own in (settings.losses, settings.external, settings.register) if own for name in own.file or ()]
    if path.exists() and any(path.samefile(folder / name) for name in read):
        raise OutputError(f"{path} is one of the inputs, and --rows would write over it. Choose another name.")
    rows = inputs.data.row_fates()
    try:
        write_whole(path, csv_bytes(rows, outcome.data["run"]["id"]))
    except OSError as error:
        raise OutputError(f"{path}: cannot write it ({error.strerror}). Choose another file with --rows.") from None
    return len(rows)
