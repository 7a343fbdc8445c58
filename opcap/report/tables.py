"""Every table of a result, as rows: those of its CSV files, and the lists that otherwise only its JSON has."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from opcap.analysis.outcome import CapitalOutcome, Outcome, Rows

Data = dict[str, Any]
Tables = Iterator[tuple[str, Rows]]


def main_table(outcome: Outcome[Any]) -> Rows:
    return next(iter(outcome.tables.values())) if outcome.tables else _named("cell", outcome.data["cells"])


def every_table(outcome: Outcome[Any]) -> dict[str, Rows]:
    """Return all of a result's tables by name, the main one first. One that would have no rows is left out."""
    data, tables = outcome.data, dict(outcome.tables) or {"cells": main_table(outcome)}
    if isinstance(outcome, CapitalOutcome):
        from opcap.analysis.fit import run_fit

        assert outcome.study
        of_fit = run_fit(outcome.study, tested=False).tables
        tables = {"capital": tables["capital"], **dict(_of_capital(data)), **with_curve(outcome).tables, **of_fit}
    elif outcome.kind in _FURTHER:
        tables |= dict(_FURTHER[outcome.kind](data))
    warnings = [{**w, "accepted": key != "warnings"} for key in ("warnings", "accepted_warnings") for w in data[key]]
    return {name: rows for name, rows in (tables | {"warnings": warnings}).items() if rows}


def with_curve(outcome: CapitalOutcome) -> CapitalOutcome:
    """Return the outcome with the table `exceedance`, which is worked out only for those who want it."""
    if "exceedance" in outcome.tables:
        return outcome
    assert outcome.study
    return replace(outcome, tables={**outcome.tables, "exceedance": outcome.curves.rows(outcome.study)})


def _flat(entry: Mapping[str, Any], prefix: str = "") -> Data:
    """Return an entry as one row, with a column for each field, however deep, and for each end of an interval.

    Other lists become text.
    """
    row: Data = {}
    for key, value in entry.items():
        if isinstance(value, Mapping):
            row |= _flat(value, f"{prefix}{key}_")
        elif key.endswith(("interval", "interval_error")) and not isinstance(value, float):
            row[f"{prefix}{key}_low"], row[f"{prefix}{key}_high"] = value or (None, None)
        else:
            row[prefix + key] = ", ".join(map(str, value)) if isinstance(value, list) else value
    return row


def _named(heading: str, entries: Mapping[str, Mapping[str, Any]] | None) -> Rows:
    """Return a row for each entry, with its name under `heading`. All rows have the same columns."""
    rows = [{heading: name, **_flat(entry)} for name, entry in (entries or {}).items()]
    blank = dict.fromkeys(key for row in rows for key in row)
    return [blank | row for row in rows]


def _of_capital(data: Data) -> Tables:
    figures = {key: value for key, value in data.items() if key.startswith(("capital", "level", "interval", "upper"))}
    insurance = {key: value for key, value in data["insurance"].items() if key != "policies"}
    further = {"insurance": insurance, "bounds": data["total"].get("bounds", {})}
    yield "summary", [_flat(figures | {"expected_loss_deducted": data["expected_loss_deducted"]} | further)]
    rolled_up = ((role, *item) for role, amounts in data["allocation"].items() for item in amounts.items())
    yield "allocation", [dict(zip(("by", "label", "allocation"), row, strict=True)) for row in rolled_up]
    yield "policies", _named("policy", data["insurance"]["policies"])
    entities = {name: {**entity, "cells": list(entity["cells"])} for name, entity in data.get("entities", {}).items()}
    yield "entities", _named("entity", entities)
    owners = [("cell", name, cell) for name, cell in data["cells"].items()] + [("total", "total", data["total"])]
    sides = [
        ({"row": kind, "cell": name, "side": side}, measures)
        for kind, name, figures in owners
        for side, measures in (("gross", figures), ("net", figures["net"]))
    ]
    yield (
        "levels",
        [{**at, "level": float(key), **point} for at, m in sides for key, point in m.get("levels", {}).items()],
    )
    yield "chances", [at | point for at, measures in sides for point in measures.get("exceedance", ())]
    yield "appetite", data.get("appetite", [])
    yield (
        "scenarios",
        _named("cell", {name: cell["playback"] for name, cell in data["cells"].items() if "playback" in cell}),
    )
    joined = {name: cell["sources"] for name, cell in data["cells"].items() if "sources" in cell}
    yield "sources", _named("cell", {name: {**own, "rows": list(own["rows"])} for name, own in joined.items()})
    rows = {title: {"cell": name, **row} for name, own in joined.items() for title, row in own["rows"].items()}
    yield "joined_rows", _named("scenario", rows)
    yield "dependence", _named("parameter", data["dependence"].get("parameters"))


def _of_fit(data: Data) -> Tables:
    cells = data["cells"].items()
    members = (
        {"cell": name, **_flat(member)} for name, cell in cells for member in cell["severity"].get("members", ())
    )
    yield "members", list(members)
    yield "hierarchy", [_flat(member) for member in data.get("hierarchy", {}).get("members", ())]
    yield (
        "tests",
        [
            {"cell": name, "part": part, "test": test, **found}
            for name, cell in cells
            for part in ("frequency", "severity")
            for test, found in cell[part].get("tests", {}).items()
        ],
    )
    yield (
        "counts",
        [{"cell": name, "year": year, "losses": n} for name, cell in cells for year, n in cell["counts"].items()],
    )
    yield (
        "development",
        [{"cell": name, **row} for name, cell in cells for row in _named("year", cell.get("development"))],
    )
    yield "dependence", _named("parameter", data.get("dependence"))
    profiles = ((name, *item) for name, cell in cells for item in cell.get("profiles", {}).items())
    yield (
        "profiles",
        [{"cell": name, "parameter": key, **row} for name, key, years in profiles for row in _named("year", years)],
    )


def _of_diff(data: Data) -> Tables:
    yield "causes", _named("cause", data["causes"])
    yield "inputs", data["inputs"]
    yield "roll", _named("step", data["roll"] and data["roll"]["steps"])
    absent = dict.fromkeys(("cell", "date", "event_id", "amount"))
    yield "losses", [_flat(m | {side: m[side] or absent for side in ("old", "new")}) for m in data["losses"] or ()]


def _of_stress(data: Data) -> Tables:
    cases = {("base", "base"): data["base"]} | {("scenario", name): own for name, own in data["scenarios"].items()}
    rows = [
        {"row": kind, "name": name, "level": float(key), **point}
        for (kind, name), case in cases.items()
        for key, point in case.get("levels", {}).items()
    ]
    yield "levels", rows


_FURTHER: dict[str, Callable[[Data], Tables]] = {"fit": _of_fit, "diff": _of_diff, "stress": _of_stress}
