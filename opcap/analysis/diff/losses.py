"""The large losses that came, went or changed between two results.

A result lists only each cell's largest losses. So one that is missing from the other list is reported only if it is
larger than all that the other list leaves out: a smaller one may have been there all along.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Literal

_DAY = len("2020-12-31")


@dataclass(frozen=True)
class Listed:
    cell: str
    date: str | None
    event_id: str | None
    amount: float


@dataclass(frozen=True)
class LossChange:
    status: Literal["came", "went", "changed"]
    old: Listed | None
    new: Listed | None
    change: float  # of the amount, in the money of its day
    unlisted_up_to: float | None  # on the side that lacks it, losses up to this are not listed, and it may be one
    cause: str | None = None  # its step in the roll, where both results have their events

    @property
    def loss(self) -> Listed:
        """The loss as the new result lists it, or as the old one does if it went."""
        found = self.new or self.old
        assert found
        return found


def changed_losses(old_fit: dict[str, Any], new_fit: dict[str, Any]) -> list[LossChange] | None:
    """Return the losses that came, went or changed, with the largest change first.

    The answer is None if a result is of a release that listed no losses.
    """
    if any("largest_losses" not in cell for fit in (old_fit, new_fit) for cell in fit["cells"].values()):
        return None
    olds, news = _listed(old_fit), _listed(new_fit)
    pairs = _paired(olds, news, lambda loss: loss)
    pairs += _paired(olds, news, lambda loss: (loss.cell, loss.date, loss.amount))
    pairs += _paired(olds, news, lambda loss: (loss.date, loss.amount))
    # Ids come after dates and amounts, because some files number their rows afresh each time.
    pairs += _paired(olds, news, lambda loss: loss.event_id and (loss.cell, loss.event_id))
    pairs += _paired(olds, news, lambda loss: loss.event_id)
    olds = [loss for loss in olds if loss.amount > _unlisted_up_to(new_fit, loss.cell)]
    news = [loss for loss in news if loss.amount > _unlisted_up_to(old_fit, loss.cell)]
    # With no ids, two amounts of one day in one cell are taken for one loss that was restated.
    pairs += _paired(
        olds, news, lambda loss: not loss.event_id and len(loss.date or "") == _DAY and (loss.cell, loss.date)
    )
    changes = [
        *(LossChange("came", None, new, new.amount, _unlisted_up_to(old_fit, new.cell) or None) for new in news),
        *(LossChange("went", old, None, -old.amount, _unlisted_up_to(new_fit, old.cell) or None) for old in olds),
        *(
            LossChange("changed", old, new, new.amount - old.amount, None)
            for old, new in pairs
            if (old.cell, old.date, old.amount) != (new.cell, new.date, new.amount)
        ),
    ]
    return sorted(changes, key=lambda moved: (-abs(moved.change), -moved.loss.amount))


def _listed(fit: dict[str, Any]) -> list[Listed]:
    return [
        Listed(name, loss["date"], loss["event_id"], loss["amount"])
        for name, cell in fit["cells"].items()
        for loss in cell["largest_losses"]
    ]


def _unlisted_up_to(fit: dict[str, Any], name: str) -> float:
    """Return how large a loss can be and not be listed. If the cell is not there, the loss could be in any."""
    cells = [fit["cells"][name]] if name in fit["cells"] else fit["cells"].values()
    cut_short = [cell["largest_losses"] for cell in cells if cell["n"] > len(cell["largest_losses"])]
    return float(max((listed[-1]["amount"] for listed in cut_short), default=0.0))


def _paired(olds: list[Listed], news: list[Listed], mark: Callable[[Listed], Hashable]) -> list[tuple[Listed, Listed]]:
    """Take out of both lists the losses that have the same mark, and return them in pairs. A false mark is none."""
    waiting, pairs, unpaired = defaultdict[Hashable, list[Listed]](list), [], []
    for old in olds:
        waiting[mark(old)].append(old)
    for new in news:
        if (key := mark(new)) and waiting[key]:
            pairs.append((waiting[key].pop(0), new))
        else:
            unpaired.append(new)
    olds[:], news[:] = [old for left in waiting.values() for old in left], unpaired
    return pairs
