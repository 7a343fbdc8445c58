"""What a simulation can be asked, and the years that it answers from."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, cast

import numpy as np

from opcap.numeric.arrays import Floats
from opcap.portfolio.insurance.claims import Settlement

Findings = TypeVar("Findings")  # what a pilot run has learned
Summary = TypeVar("Summary")  # what is kept of any number of years: a dataclass whose fields can be merged

_TOLERATED_GROWTH = 2  # a run to another model's plan may miss the tolerance by the root of this


@dataclass(frozen=True, eq=False)
class SimulatedYears:
    """The simulated losses and payments of the cells in focus. Arrays have a column for each year."""

    gross: Floats  # a row for each cell
    net: Floats
    paid: Floats  # a row for each policy
    weights: Floats
    likelihood_ratios: list[Floats]  # for each proposal, a row for each level
    is_pooled: bool = False  # the net years depend on each other
    settlement: Settlement | None = None  # of one block, if there are policies

    @classmethod
    def joined(cls, blocks: Sequence["SimulatedYears"]) -> "SimulatedYears":
        if len(blocks) == 1:
            return blocks[0]
        ratios = zip(*(block.likelihood_ratios for block in blocks), strict=True)
        gross = np.hstack([block.gross for block in blocks])
        return cls(
            gross,
            gross if blocks[0].settlement is None else np.hstack([block.net for block in blocks]),
            np.hstack([block.paid for block in blocks]),
            np.hstack([block.weights for block in blocks]),
            [np.hstack(of_proposal) for of_proposal in ratios],
        )


class Question(Generic[Findings, Summary]):
    @property
    def kind(self) -> Hashable:
        """A key that is equal for questions which can run to each other's plans."""
        return type(self).__name__

    @property
    def is_of_each_cell(self) -> bool:
        """Whether it asks about single cells among several, so that the bad years of the smallest matter too."""
        return False

    def study(self, pilot: SimulatedYears) -> tuple[Floats, Findings]:
        """Return, for each pilot year, the square of the quantity whose mean is wanted, and the pilot's findings."""
        raise NotImplementedError

    def summarise(self, block: SimulatedYears, findings: Findings) -> Summary:
        raise NotImplementedError

    def growth_needed(self, summary: Summary) -> float:
        """Return the factor by which the years must still grow to meet the tolerance."""
        raise NotImplementedError

    def is_served_by(self, summary: Summary, findings: Findings, has_fixed_years: bool) -> bool:
        """Return whether a run to another model's plan is precise enough. With fixed years, it always is."""
        return has_fixed_years or self.growth_needed(summary) < _TOLERATED_GROWTH


def merged(parts: Sequence[Summary]) -> Summary:
    """Merge summaries into that of all their years: sums add, and dataclasses and mappings merge entry by entry."""
    first: Any = parts[0]
    result: Any
    if first is None:
        result = None
    elif hasattr(first, "merged"):
        result = first.merged(parts)
    elif isinstance(first, Mapping):
        result = {key: merged([cast(Any, part)[key] for part in parts]) for key in first}
    elif dataclasses.is_dataclass(first):
        names = [field.name for field in dataclasses.fields(first)]
        result = cast(Any, type(first))(**{name: merged([getattr(part, name) for part in parts]) for name in names})
    else:
        result = np.sum(cast(Any, parts), axis=0)
    return cast(Summary, result)
