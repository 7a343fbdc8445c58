"""What every view of a comparison says alike."""

from typing import TYPE_CHECKING, Any

from opcap.report.amounts import Money, amount

if TYPE_CHECKING:  # other commands are spared the time that these take to import
    from opcap.analysis.diff.losses import LossChange
    from opcap.analysis.diff.roll import Roll
    from opcap.analysis.diff.run import CauseChange, CellChange, DiffResult

NOT_LISTED = "One of the results is of a release that did not list its losses, so none can be named."
_STEPS = {
    "new": "New events",
    "growth": "Growth of known events",
    "window": "The window's move",
    "removed": "Events no longer in the file",
    "other": "Other thresholds or cells",
}
_WHY: dict[tuple[str | None, str], str] = {
    ("new", "came"): "is new",
    ("window", "came"): "came into the window",
    ("window", "went"): "left the window",
    ("removed", "went"): "is no longer in the file",
}
_DIGEST_SHOWN, _VALUE_SHOWN = 12, 60  # characters


def money_for(result: "DiffResult", currency: str | None) -> Money:
    return Money.suiting([result.change, result.error, *(cause.change for cause in result.causes.values())], currency)


def marked(move: "CauseChange | CellChange | DiffResult", money: Money) -> str:
    """Return the change, with a ~ if it is within numerical error."""
    text = money.number(move.change, signed=True)
    return f"~{text}" if move.within_error and move.change else text


def what_happened(moved: "LossChange", currency: str | None) -> str:
    if moved.old is None or moved.new is None:
        verb = "was" if moved.old is None else "is now"
        unless = f", or {verb} at most {amount(moved.unlisted_up_to, currency, 2)}" if moved.unlisted_up_to else ""
        return _WHY.get((moved.cause, moved.status), moved.status) + unless
    was = {
        amount(moved.old.amount, currency): moved.old.amount != moved.new.amount,
        f"in {moved.old.cell}" if moved.old.cell else "not in the model": moved.old.cell != moved.new.cell,
        f"of {moved.old.date or 'no date'}": moved.old.date != moved.new.date,
    }
    return "was " + ", ".join(text for text, differs in was.items() if differs)


def roll_rows(roll: "Roll", currency: str | None) -> tuple[Money, list[tuple[str, str, str]]]:
    """Return the unit, and the rows that lead from the old model's losses to the new one's."""
    steps = {_STEPS[cause]: own for cause, own in roll.steps.items() if own.events}
    money = Money.suiting([roll.old.amount, roll.new.amount], currency)
    rows = {"Before": roll.old, **steps, "Now": roll.new}
    return money, [(name, f"{own.events:,}", money.number(own.amount, name in steps)) for name, own in rows.items()]


def brief(difference: dict[str, Any], side: str) -> str:
    """Return one side of an input that differs, cut to what a table has room for."""
    text = "not given" if difference[side] is None else str(difference[side])
    most = _DIGEST_SHOWN if difference["key"].startswith("inputs.") else _VALUE_SHOWN
    return text if len(text) <= most else text[:most] + "..."
