"""A result folder read back: its capital, and each cell's model rebuilt from what the fit recorded."""

import csv
import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.aggregate.grid.on_grid import var_of
from opcap.distributions.frequency import FREQUENCIES, Frequency, ZeroModified
from opcap.distributions.maximum import MaximumLoss
from opcap.distributions.severity import Severity
from opcap.distributions.tabulated import Tabulated
from opcap.distributions.transformed import Affine
from opcap.fitting.models.overlay import ScenarioOverlay
from opcap.messages.errors import DataError
from opcap.messages.spreadsheet import as_written
from opcap.numeric.arrays import Values
from opcap.version import PREVIOUS, RESULT_FORMAT


@dataclass(frozen=True, eq=False)
class Stored:
    origin: str  # for messages
    capital: dict[str, Any]
    fit: dict[str, Any]
    events: list[dict[str, Any]] | None = None  # of a loss file with ids

    @classmethod
    def read(cls, folder: Path) -> "Stored":
        folder = folder.parent if folder.suffix == ".json" and folder.is_file() else folder
        if not (folder / "capital.json").exists() and (folder / PREVIOUS / "capital.json").exists():
            raise _moved_aside(folder)
        capital, fit = _read(folder / "capital.json"), _read(folder / "fit.json")
        if capital["run"]["id"] != fit["run"]["id"]:
            raise DataError(f"{folder}: capital.json and fit.json are from different runs. Run `opcap capital` again.")
        return cls(str(folder), capital, fit, _events(folder / "events.csv", capital["run"]["id"]))

    def own_laws(self, name: str, factors: Values = 1.0) -> tuple[Frequency, Severity]:
        """Return the cell's fitted frequency and severity. `factors` multiply the severity's tabled quantiles."""
        cell = self.fit["cells"][name]
        family, table = FREQUENCIES[cell["frequency"]["family"]], cell["severity"]["table"]
        values = {key: entry.get("plugin", entry["value"]) for key, entry in cell["frequency"]["parameters"].items()}
        base = family(**{key: values[key] for key in family.DOMAINS})
        quantiles = np.maximum.accumulate(factors * np.array(table["quantiles"], dtype=float))
        frequency = ZeroModified.of(base, values["zero"]) if "zero" in values else base
        return frequency, Tabulated(np.array(table["scores"]), quantiles)

    def overlay(self, name: str) -> ScenarioOverlay:
        return ScenarioOverlay.from_description(self.fit["cells"][name].get("joined"))

    def var_with(self, name: str, laws: tuple[Frequency, Severity], overlay: ScenarioOverlay, level: float) -> float:
        """Return the VaR of these laws and scenarios, under the cell's multiplier and maximum loss."""
        cell, (frequency, severity) = self.fit["cells"][name], overlay.laws(*laws, {})
        severity = Affine(severity, cell["multiplier"])
        if "maximum_loss" in cell:
            severity = MaximumLoss(**cell["maximum_loss"]).limit(severity)
        return var_of(Compound(frequency, severity), level)


def _moved_aside(folder: Path) -> DataError:
    moved = f"{folder} has no capital.json, because a later run with other inputs moved it to {folder / PREVIOUS}."
    with suppress(DataError):
        Stored.read(folder / PREVIOUS)
        return DataError(f"{moved} Give that folder instead.")
    return DataError(f"{moved} The fit.json of its run was replaced, so run `opcap capital` again.")


def _read(path: Path) -> dict[str, Any]:
    try:
        data: dict[str, Any] = json.loads(path.read_bytes())
        version, _ = data["format"], data["run"]["id"]
    except OSError as error:
        raise DataError(f"{path}: {error.strerror}. Give a folder that `opcap capital` has written.") from None
    except (ValueError, KeyError, TypeError):
        raise DataError(f"{path} is not a result of opcap's. Give a folder that `opcap capital` has written.") from None
    if version != RESULT_FORMAT:
        raise DataError(f"{path} has the format {version}, and this opcap reads {RESULT_FORMAT}. Upgrade opcap.")
    return data


def _events(path: Path, run_id: str) -> list[dict[str, Any]] | None:
    """Return the run's events, or None if the folder has none of that run."""
    try:
        with path.open(encoding="utf-8", newline="") as file:
            rows = [{key: as_written(text) or None for key, text in row.items()} for row in csv.DictReader(file)]
        if not rows or rows[0].get("run_id") != run_id:
            return None
        return [row | {"amount": float(row["amount"] or "")} for row in rows]
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, AttributeError, csv.Error):
        raise DataError(
            f"{path} has been altered, or cannot be read. Remove it, or run `opcap capital` again."
        ) from None
