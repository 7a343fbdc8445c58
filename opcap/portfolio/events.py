"""Single losses, as a simulation hands them to insurance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opcap.numeric.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Events:
    year: Ints
    amount: Floats
    day: Floats  # as a share of the year

    @classmethod
    def joined(cls, parts: Sequence["Events"]) -> "Events":
        return cls(
            np.concatenate([np.empty(0, dtype=np.int64), *(part.year for part in parts)]),
            np.concatenate([np.empty(0), *(part.amount for part in parts)]),
            np.concatenate([np.empty(0), *(part.day for part in parts)]),
        )

    def of_years(self, picked: Ints, years: int) -> "Events":
        """Return the events of new years, the ith of which copies the year `picked[i]` among these `years`."""
        counts = np.bincount(self.year, minlength=years)
        starts = np.cumsum(counts) - counts
        new_year, places = copied_years(starts[picked], counts[picked])
        source = np.argsort(self.year, kind="stable")[places]
        return Events(new_year, self.amount[source], self.day[source])


def copied_years(starts: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """Return the new year and the source index of each loss, where year i copies `counts[i]` from `starts[i]` on."""
    year = np.repeat(np.arange(len(counts)), counts)
    offsets = starts - (np.cumsum(counts) - counts)
    return year, np.arange(len(year)) + offsets[year]
