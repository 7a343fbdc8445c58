"""A result as the bytes of its JSON and CSV files."""

import csv
import io
import json
from typing import Any

from opcap.analysis.outcome import Outcome, Rows
from opcap.messages.spreadsheet import guarded


def json_text(data: dict[str, Any]) -> str:
    """Return the data as JSON in ASCII throughout, so that it survives any locale."""
    return json.dumps(data, indent=1, allow_nan=False) + "\n"


def csv_bytes(rows: Rows, run_id: str) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\r\n")
    writer.writerow([*(rows[0] if rows else ()), "run_id"])
    writer.writerows([*map(_field, row.values()), run_id] for row in rows)
    return text.getvalue().encode("utf-8", "backslashreplace")


def _field(value: Any) -> Any:
    """Return a value for a CSV field."""
    if isinstance(value, bool):
        return str(value).lower()
    return guarded(value) if isinstance(value, str) else value


def files_of(outcome: Outcome[Any]) -> dict[str, bytes]:
    files = {f"{stem}.csv": csv_bytes(rows, outcome.data["run"]["id"]) for stem, rows in outcome.tables.items()}
    return files | {f"{outcome.kind}.json": json_text(outcome.data).encode()}
