"""Splits the change in capital by cell and by cause.

Capital is the gross VaR less insurance and any deduction. Each cell's own VaR is recomputed with the old frequency and
the new severity, and the other way round, which splits its change between the two. That change reaches the total at the
cell's ratio of contribution to own VaR. What is left of the gross change is dependence.

Under a hierarchy a cell's severity also moves with its neighbours' losses. Its own losses move each log quantile by w
times what they move it in the cell alone, where `fit.json` has the weight w. The rest is the neighbours'.

Averaging over the two orders gives the Shapley value of each cause. The other steps are heuristics.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from opcap.analysis.diff.losses import LossChange, changed_losses
from opcap.analysis.diff.roll import Roll, keep_their_ids, rolled
from opcap.analysis.diff.stored import Stored
from opcap.analysis.outcome import Outcome
from opcap.analysis.serialise import inline, optional, plain, warnings_of
from opcap.messages.errors import DataError
from opcap.messages.notices import Notice
from opcap.version import RESULT_FORMAT, VERSION

CAUSES = ("frequency", "severity", "dependence", "insurance", "other")
_REBUILT = 1e-3  # the relative error of a VaR rebuilt from the table of quantiles
_ADJUSTMENTS = ("multiplier", "maximum_loss")
_ABSENT = {"var": 0.0, "var_error": 0.0, "contribution": 0.0, "allocation": 0.0}


@dataclass(frozen=True)
class CauseChange:
    change: float
    within_error: bool
    from_neighbours: float | None = optional()  # of the severity, under a hierarchy


@dataclass(frozen=True, kw_only=True)
class CellChange:
    status: str
    by_cause: dict[str, float] = inline()
    change: float
    within_error: bool
    severity_from_neighbours: float | None = optional()
    from_scenarios: float | None = optional()  # of the change by frequency and severity, in a joined cell


@dataclass(frozen=True)
class DiffResult:
    old: dict[str, Any]
    new: dict[str, Any]
    change: float
    relative_change: float | None
    error: float
    within_error: bool
    main_cause: dict[str, str] | None
    causes: dict[str, CauseChange]
    cells: dict[str, CellChange]
    losses: list[LossChange] | None  # None if a result is of a release that listed none
    inputs: list[dict[str, Any]]
    roll: Roll | None = None  # if both results have their events


def run_diff(old: Stored, new: Stored) -> Outcome[DiffResult]:
    try:
        body, notices = _compare(old, new)
    except (KeyError, TypeError, AttributeError) as error:
        raise DataError(
            f"{old.origin} or {new.origin} has been altered ({error!r}). Run `opcap capital` again."
        ) from None
    run = {
        "id": body.new["id"],
        "versions": {"opcap": VERSION},
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
    }
    head = {"format": RESULT_FORMAT, "name": new.capital["name"], "currency": new.capital["currency"]}
    return Outcome(
        "diff", body, {**head, **plain(body), "warnings": warnings_of(notices), "accepted_warnings": [], "run": run}
    )


def _compare(old: Stored, new: Stored) -> tuple[DiffResult, list[Notice]]:
    before, after = old.capital, new.capital
    names = list(after["cells"] | before["cells"])
    parts = {name: _own_change(old, new, name) for name in names}
    sides = [[side["cells"].get(name, _ABSENT) for name in names] for side in (before, after)]
    gross, charged = (
        np.array([[cell[key] for cell in side] for side in sides]) for key in ("contribution", "allocation")
    )
    shares = gross.sum(axis=0) / gross.sum() if gross.sum() else np.full(len(names), 1 / len(names))
    tied = float(np.diff(gross.sum(axis=1))[0]) - sum(sum(by_cause.values()) for by_cause in parts.values())
    relief = before["insurance"]["relief"] - after["insurance"]["relief"]
    change = after["capital"] - before["capital"]
    deducted = change - relief - float(np.diff(gross.sum(axis=1))[0])
    recovered = np.abs(gross - charged).sum(axis=0) * [_is_insured(name, before, after) for name in names]
    insured = recovered / recovered.sum() if recovered.sum() else shares
    error = (before["capital_error"] or 0) + (after["capital_error"] or 0)
    cells, has_hierarchy = {}, any("hierarchy" in side.fit for side in (old, new))
    for index, name in enumerate(names):
        by_cause = parts[name] | {"dependence": tied * shares[index], "insurance": relief * insured[index]}
        by_cause["other"] += deducted * shares[index]
        noise = sum(side[index]["var_error"] or 0 for side in sides) + error * shares[index]
        moved = math.fsum(by_cause.values())
        status = "added" if name not in before["cells"] else "removed" if name not in after["cells"] else "kept"
        cells[name] = CellChange(
            status=status,
            by_cause={cause: by_cause[cause] for cause in CAUSES},
            change=moved,
            within_error=abs(moved) <= noise,
            severity_from_neighbours=_from_neighbours(old, new, name, by_cause["severity"]) if has_hierarchy else None,
            from_scenarios=_from_scenarios(old, new, name) if status == "kept" else None,
        )
    causes = {cause: math.fsum(cell.by_cause[cause] for cell in cells.values()) for cause in CAUSES}
    main = max(CAUSES, key=lambda cause: abs(causes[cause]))
    main_cell = max(names, key=lambda name: abs(cells[name].by_cause[main]))
    lent = {"severity": math.fsum(c.severity_from_neighbours or 0 for c in cells.values())} if has_hierarchy else {}
    roll, losses = None, changed_losses(old.fit, new.fit)
    if old.events and new.events and keep_their_ids(old.events, new.events):
        roll, losses = rolled(old.events, new.events, after["data"]["period"][0], losses or [])
    body = DiffResult(
        old=_summary(before),
        new=_summary(after),
        change=change,
        relative_change=change / before["capital"] if before["capital"] else None,
        error=error,
        within_error=abs(change) <= error,
        main_cause={"cause": main, "cell": main_cell} if abs(causes[main]) > error else None,
        causes={cause: CauseChange(own, abs(own) <= error, lent.get(cause)) for cause, own in causes.items()},
        cells=cells,
        losses=losses,
        roll=roll,
        inputs=list(_differences(_fingerprint(before), _fingerprint(after))),
    )
    message = (
        f"The results are in different currencies, {before['currency']} and {after['currency']}, and are compared as "
        "numbers."
    )
    return body, [Notice("currency_differs", message)] if before["currency"] != after["currency"] else []


def _summary(result: dict[str, Any]) -> dict[str, Any]:
    run, period = result["run"], (result.get("data") or {}).get("period")
    return {"capital": result["capital"], "currency": result["currency"], "id": run["id"], "period": period}


def _is_insured(name: str, *results: dict[str, Any]) -> bool:
    return any(name in policy["cells"] for result in results for policy in result["insurance"]["policies"].values())


def _own_change(old: Stored, new: Stored, name: str) -> dict[str, float]:
    before, after = (side.capital["cells"].get(name, _ABSENT) for side in (old, new))
    if _ABSENT in (before, after):  # a cell that comes or goes is a change in how many losses there are
        return {"frequency": after["contribution"] - before["contribution"], "severity": 0.0, "other": 0.0}
    reach = _reach(before, after)
    frequency, severity = _split(old, new, name)
    rest = after["var"] - before["var"] - frequency - severity
    slack = sum((side["var_error"] or 0) + _REBUILT * side["var"] for side in (before, after))
    if abs(rest) <= slack and (size := abs(frequency) + abs(severity)):
        frequency, severity, rest = frequency + rest * abs(frequency) / size, severity + rest * abs(severity) / size, 0
    other = 0.0 if _moved_by_dependence(old, new) else rest
    return {"frequency": reach * frequency, "severity": reach * severity, "other": reach * other}


def _from_scenarios(old: Stored, new: Stored, name: str) -> float | None:
    """Return the part of a cell's change that came from the rows that join it, averaged over the two orders."""
    before, after = (side.fit["cells"][name].get("joined") for side in (old, new))
    if before == after:
        return 0.0 if before else None
    neither, rows, losses, both = (
        side.var_with(name, side.own_laws(name), of_rows.overlay(name), old.capital["level"])
        for side in (old, new)
        for of_rows in (old, new)
    )
    reach = _reach(old.capital["cells"][name], new.capital["cells"][name])
    return reach * _loading(old, new, name, neither, both) * (rows - neither + both - losses) / 2


def _loading(old: Stored, new: Stored, name: str, *rebuilt: float) -> float:
    """Return the ratio of the reported VaR to the rebuilt one, averaged over the two results.

    Parameter uncertainty, a factor or an approximation moves it away from 1.
    """
    # Both were rebuilt at the old level, so a result at another level cannot be set against its own.
    sides = zip((old, new), rebuilt, strict=True)
    pairs = [(side, var) for side, var in sides if side.capital["level"] == old.capital["level"]]
    return float(np.mean([side.capital["cells"][name]["var"] / var if var else 1.0 for side, var in pairs]))


def _from_neighbours(old: Stored, new: Stored, name: str, by_severity: float) -> float:
    """Return the part of a cell's change by severity that came from the other cells' losses."""
    cells = [side.fit["cells"].get(name) for side in (old, new)]
    if None in cells or _lenders(old, name) == _lenders(new, name):
        return 0.0
    tables, alone, weights = zip(*(_learnt_tables(cell) for cell in cells), strict=True)
    if len({len(table) for table in (*tables, cells[1]["severity"]["table"]["quantiles"])}) > 1:
        return 0.0
    is_own_same = alone[0] == alone[1] and all(cells[0].get(key) == cells[1].get(key) for key in _ADJUSTMENTS)
    if (
        is_own_same
        and cells[0].get("joined") == cells[1].get("joined")
        and not any("weights" in cell for cell in cells)
    ):
        return by_severity
    shift = np.diff(np.log(tables), axis=0)[0] - np.mean(weights, axis=0) * np.diff(np.log(alone), axis=0)[0]
    shift *= cells[1].get("weights", {}).get("severity", {"internal": 1.0}).get("internal", 0.0)
    before, after = (side.capital["cells"][name] for side in (old, new))
    moved, unmoved = (
        new.var_with(name, new.own_laws(name, factors), new.overlay(name), old.capital["level"])
        for factors in (1, np.exp(-shift))
    )
    if not (unmoved and moved and before["var"] and after["var"]):
        return 0.0
    # The log change becomes an amount at the geometric mean of the two VaRs, so that neither cause comes first.
    return _reach(before, after) * math.sqrt(before["var"] * after["var"]) * math.log(moved / unmoved)


def _learnt_tables(cell: dict[str, Any]) -> tuple[list[float], list[float], list[float]]:
    """Return its ensemble's quantiles with the other cells and alone, and the weight of its own losses in each."""
    if table := cell.get("hierarchy", {}).get("table"):
        return table["quantiles"], table["quantiles_alone"], table["own_weights"]
    quantiles = cell["severity"]["table"]["quantiles"]
    return quantiles, quantiles, [1.0] * len(quantiles)


def _lenders(side: Stored, name: str) -> dict[str, list[float]]:
    """Return the cells that this one learns from, each with its severity alone, and what marks any peers."""
    names = side.fit["hierarchy"]["cells"] if "hierarchy" in side.fit["cells"][name] else ()
    peers = {"": list(side.fit["hierarchy"].get("peers", {}).values())} if names else {}
    return peers | {other: _learnt_tables(side.fit["cells"][other])[1] for other in names if other != name}


def _reach(before: dict[str, Any], after: dict[str, Any]) -> float:
    """Return how much of a change in a cell's own VaR reaches the total."""
    ratios = [side["contribution"] / side["var"] for side in (before, after) if side["var"]]
    return float(np.mean(ratios)) if ratios else 0.0


def _moved_by_dependence(old: Stored, new: Stored) -> bool:
    """Return whether a factor or a profile changed, which moves a cell's own VaR, while the method did not."""
    before, after = (side.capital["run"]["config"] for side in (old, new))
    return (
        all(
            before["capital"].get(key) == after["capital"].get(key)
            for key in ("level", "method", "uncertainty", "grid")
        )
        and before["dependence"] != after["dependence"]
        and any(side["dependence"]["model"] in ("factor", "profiles") for side in (before, after))
    )


def _split(old: Stored, new: Stored, name: str) -> tuple[float, float]:
    """Return the change of the cell's own VaR by frequency and by severity, averaged over the two orders.

    The frequency is that of the losses above the threshold. Under it, a refit trades rate against size for nothing. A
    joined row's rate counts as frequency, as does a row that comes or goes, and its amounts count as severity.
    """
    cells = [side.fit["cells"][name] for side in (old, new)]
    if all(cells[0].get(key) == cells[1].get(key) for key in ("frequency", "severity", "joined", *_ADJUSTMENTS)):
        return 0.0, 0.0
    sides, threshold = (old, new), max(cell["threshold"] for cell in cells)
    laws = [side.own_laws(name) for side in sides]
    seen = [float(np.exp(severity.logsf_inclusive(threshold * (1 - 1e-9)))) or 1.0 for _, severity in laws]

    def var(counts: int, sizes: int) -> float:
        frequency = laws[counts][0].thinned(seen[counts] / seen[sizes])
        overlay = sides[sizes].overlay(name).with_rates_of(sides[counts].overlay(name))
        return sides[sizes].var_with(name, (frequency, laws[sizes][1]), overlay, old.capital["level"])

    neither, counts, sizes, both = var(0, 0), var(1, 0), var(0, 1), var(1, 1)
    loading = _loading(old, new, name, neither, both)
    return loading * (counts - neither + both - sizes) / 2, loading * (sizes - neither + both - counts) / 2


def _fingerprint(result: dict[str, Any]) -> dict[str, Any]:
    return {key: result["run"][key] for key in ("versions", "inputs", "config")}


def _differences(old: Any, new: Any, key: str = "") -> Iterator[dict[str, Any]]:
    if isinstance(old or {}, dict) and isinstance(new or {}, dict) and (isinstance(old, dict) or isinstance(new, dict)):
        old, new = old or {}, new or {}
        for name in old | new:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}" if key else name)
    elif old != new:
        yield {"key": key, "old": old, "new": new}
