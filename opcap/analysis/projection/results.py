"""The result of `project`, field for field as its JSON has it. A mean that does not exist is infinite here."""

from dataclasses import dataclass
from typing import Any

from opcap.analysis.capital.results import Interval
from opcap.analysis.serialise import optional


@dataclass(frozen=True, kw_only=True)
class ProjectedQuantile:
    var: float
    var_error: float
    var_interval: Interval | None = optional()  # an end is infinite where nothing bounds it
    var_interval_error: Interval | None = optional()


@dataclass(frozen=True, kw_only=True)
class ProjectedLoss:
    mean: float
    mean_error: float | None
    mean_interval: Interval | None = optional()
    mean_interval_error: Interval | None = optional()
    method: str
    levels: dict[str, ProjectedQuantile]


@dataclass(frozen=True, kw_only=True)
class ProjectedPeriod(ProjectedLoss):
    """A period's projected loss before insurance, with that after it in `net`."""

    net: ProjectedLoss


@dataclass(frozen=True)
class RecordedRun:
    first_year: int
    last_year: int
    amount: float


@dataclass(frozen=True)
class RecordedRuns:
    """The recorded cost of as many years as are projected, before insurance and in the coming year's money."""

    average: float
    worst: RecordedRun | None  # None if the record is shorter, or has no dates


@dataclass(frozen=True, kw_only=True)
class Projection:
    """The projected losses of one cell, one group or the total."""

    cells: tuple[str, ...] | None = optional()  # of a group
    years: tuple[ProjectedPeriod, ...]
    cumulative: ProjectedPeriod
    running: tuple[ProjectedPeriod, ...] | None = optional()  # of the total: the sum up to the end of each year
    recorded: RecordedRuns | None
    below_worst_run: tuple[str, ...] | None = optional()  # the levels at which a stress is under what has happened


@dataclass(frozen=True, kw_only=True)
class LossComponent:
    """Basel III's figures, once some projected years have taken the place of as many recorded ones."""

    loss_component: float | None
    ilm: float
    capital: float


@dataclass(frozen=True, kw_only=True)
class BaselOutlook:
    years: int
    today: LossComponent
    levels: dict[str, LossComponent]


@dataclass(frozen=True, kw_only=True)
class Outlook:
    """The projections of the total, the groups and the cells, under the base or under one stress."""

    description: str
    total: Projection
    groups: dict[str, Projection]
    cells: dict[str, Projection]
    basel: BaselOutlook | None = optional()


@dataclass(frozen=True, kw_only=True)
class ProjectionResult:
    years: float
    levels: tuple[float, ...]
    interval: float  # the probability that the intervals cover
    uncertainty: str
    base: Outlook
    scenarios: dict[str, Outlook]
    data: dict[str, Any] | None
    coming_year: tuple[str, str] | None = optional()  # its first and last day
    external: dict[str, Any] | None = optional()
    register: dict[str, Any] | None = optional()
