"""What must be said beside a capital figure, in the same words on a terminal and on a page."""

from typing import Any

from opcap.phrases import listing
from opcap.report.amounts import amount, percent

_NOTABLE_UNSEEN = 0.2  # of the mean
_MOST_NAMED = 3


def listed(names: list[str]) -> str:
    return listing(names, _MOST_NAMED)


def range_scope(data: dict[str, Any]) -> str:
    """Whether the range allows for other families than the fitted ones."""
    ranged = {name: cell for name, cell in data["cells"].items() if cell["var_interval"]}
    named = [name for name, cell in ranged.items() if not cell["interval_covers_family"]]
    if not named:
        return "The range allows for other shapes of the tail."
    if len(named) == len(ranged):
        return "The range takes the family of the severity as known. Another family could lie far outside it."
    return (
        f"The range allows for other shapes of the tail, except in {listed(named)}, where it takes the family as known."
    )


def worst_year(data: dict[str, Any]) -> str:
    """Empty if there is no history."""
    experience = data["total"]["experience"]
    if not experience:
        return ""
    worst, average = experience["worst_year"], experience["average_year"]
    if not worst:
        return f"The average year on record cost {amount(average, data['currency'], 3)} before insurance."
    return (
        f"The worst year on record, {worst['year']}, cost {amount(worst['amount'], data['currency'], 3)} before "
        f"insurance, and the average one {amount(average, data['currency'], 3)}."
    )


def unseen_losses(data: dict[str, Any]) -> str:
    """Empty unless losses under the thresholds are much of the bank's mean."""
    cells = [cell for cell in data["cells"].values() if cell["experience"] and cell["mean"]]
    unseen = sum(cell["mean"] * cell["experience"]["unseen_share_of_mean"] for cell in cells)
    share = unseen / data["total"]["mean"] if data["total"]["mean"] else 0.0
    if share < _NOTABLE_UNSEEN:
        return ""
    return f"{percent(share)} of the model's mean comes from losses too small to be recorded."
