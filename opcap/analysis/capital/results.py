"""The result of `capital`, field for field as its JSON has it. A moment that does not exist is infinite here."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from opcap.analysis.serialise import optional

if TYPE_CHECKING:  # `check` is spared the time that it takes to import
    from opcap.aggregate.annual_loss import AnnualLoss

Interval = tuple[float, float]


@dataclass(frozen=True)
class LevelResult:
    var: float
    var_error: float | None
    es: float


@dataclass(frozen=True)
class Exceedance:
    amount: float
    probability: float  # of an annual loss above it
    error: float


@dataclass(frozen=True, kw_only=True)
class Measures:
    """The VaR, expected shortfall and mean of one annual loss. An error is None where it is not known."""

    var: float
    var_error: float | None
    es: float
    es_error: float | None
    mean: float
    mean_error: float | None
    method: str
    levels: dict[str, LevelResult] | None = optional()
    exceedance: tuple[Exceedance, ...] | None = optional()

    @staticmethod
    def of(loss: "AnnualLoss") -> "Measures":
        var, es = loss.var(), loss.es()
        return Measures(
            var=var.value,
            var_error=var.stated_error,
            es=es.value,
            es_error=es.stated_error,
            mean=loss.mean.value,
            mean_error=loss.mean.stated_error,
            method=loss.method,
        )


@dataclass(frozen=True, kw_only=True)
class GrossAndNetMeasures(Measures):
    """The measures before insurance, with those after it in `net`."""

    net: Measures


@dataclass(frozen=True)
class WorstYear:
    year: int
    amount: float


@dataclass(frozen=True)
class Record:
    """The cost of the worst and of the average recorded year."""

    worst_year: WorstYear | None
    average_year: float


@dataclass(frozen=True)
class CellRecord(Record):
    largest_loss: float | None
    unseen_share_of_mean: float


@dataclass(frozen=True, kw_only=True)
class Playback:
    """The rate, the amounts and the VaR that a register's row implies."""

    place: str  # in its file
    events_a_year: float
    median: float  # of one event
    once_in_100_years: float | None  # the one event that is that rare; None if any event is rarer
    var: float


@dataclass(frozen=True, kw_only=True)
class Source:
    """A joined cell from one of its two sources alone, before insurance."""

    var: float
    var_error: float | None
    mean: float
    share: float  # of the joined cell's bad years


@dataclass(frozen=True, kw_only=True)
class JoinedRow:
    share: float  # of the joined cell's bad years
    allocation: float  # that share of the cell's
    business_line: str | None
    event_type: str | None
    playback: Playback


@dataclass(frozen=True, kw_only=True)
class Sources:
    join: str
    above: float | None
    losses: Source
    scenarios: Source
    rows: dict[str, JoinedRow]


@dataclass(frozen=True, kw_only=True)
class LabelledAllocation:
    business_line: str | None
    event_type: str | None
    allocation: float


@dataclass(frozen=True, kw_only=True)
class CellResult(GrossAndNetMeasures):
    contribution: float
    contribution_error: float | None
    allocation: float
    allocation_error: float | None
    multiplier: float
    business_line: str | None
    event_type: str | None
    var_plugin: float | None = optional()
    var_interval: Interval | None  # an end is infinite where nothing bounds it
    var_interval_error: Interval | None = optional()  # the numerical error of each end
    interval_covers_family: bool
    interval_share: float | None = optional()  # of the width of the total's interval
    experience: CellRecord | None
    maximum_loss: float | None = optional()
    var_without_maximum: float | None = optional()
    var_without_borrowing: float | None = optional()  # where the hierarchy lends it a lighter tail than its own
    playback: Playback | None = optional()
    sources: Sources | None = optional()


@dataclass(frozen=True, kw_only=True)
class BoundsResult:
    """The least and the greatest gross VaR under any dependence between the cells."""

    best: float
    best_error: float
    worst: float
    worst_error: float


@dataclass(frozen=True, kw_only=True)
class TotalResult(GrossAndNetMeasures):
    sum_of_cells: float
    diversification: float
    simulated_years: int
    var_plugin: float | None = optional()
    var_interval: Interval | None
    var_interval_error: Interval | None = optional()
    experience: Record | None
    bounds: BoundsResult | None = optional()


@dataclass(frozen=True, kw_only=True)
class EntityResult:
    standalone: float
    standalone_error: float | None
    allocated: float
    cells: dict[str, float]  # its share of each


@dataclass(frozen=True, kw_only=True)
class AppetiteResult:
    amount: float
    once_in: float
    probability: float
    error: float
    breached: bool


@dataclass(frozen=True, kw_only=True)
class PolicyResult:
    cells: tuple[str, ...]
    mean_recovery: float
    mean_recovery_error: float
    recovery_quantiles: dict[str, float]  # by level
    recovery_quantile_errors: dict[str, float]
    exhaustion_probability: float
    exhaustion_probability_error: float
    capital_saved: float
    capital_saved_error: float
    method: str
    premium: float | None
    loss_ratio: float | None = optional()
    net_cost: float | None = optional()
    cost_of_capital_saved: float | None = optional()


@dataclass(frozen=True, kw_only=True)
class InsuranceResult:
    cap: float
    gross: float
    net_before_cap: float
    relief: float
    cap_binds: bool
    excess_relief: float  # that added VaRs showed beyond their shared limits, and that is not counted
    policies: dict[str, PolicyResult]


@dataclass(frozen=True, kw_only=True)
class GroupResult(GrossAndNetMeasures):
    cells: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class DependenceResult:
    model: str
    copula: dict[str, Any] | None = optional()
    estimate: dict[str, Any] | None = optional()
    parameters: dict[str, dict[str, Any]] | None = optional()
    rank_correlation_error: float | None = optional()
    rank_correlation: dict[str, dict[str, float]] | None = optional()
    groups: tuple[GroupResult, ...] | None = optional()


@dataclass(frozen=True)
class RouteStep:
    method: str
    reason: str


@dataclass(frozen=True)
class RouteResult:
    """The methods that gave the gross and the net annual loss of some cells together, with the reasons."""

    cells: tuple[str, ...]
    gross: RouteStep
    net: RouteStep


@dataclass(frozen=True, kw_only=True)
class CapitalResult:
    level: float
    capital: float
    capital_error: float | None
    capital_error_kind: str  # an `ErrorKind`
    capital_interval: Interval | None
    capital_interval_error: Interval | None = optional()
    share_taken_as_certain: float  # of capital: that which rests on given figures, which no range covers
    interval: float  # the probability that the intervals cover
    upper_bound: float | None = optional()
    capital_estimate: float | None = optional()  # beside an upper bound
    capital_plugin: float | None = optional()
    capital_without_maximum: float | None = optional()
    capital_without_borrowing: float | None = optional()  # at the estimates, with those cells' own tails
    uncertainty: str
    expected_loss_deducted: float
    total: TotalResult
    cells: dict[str, CellResult]
    allocation: dict[str, dict[str, float]]  # by role, and then by label
    allocation_by_labels: tuple[LabelledAllocation, ...]  # by both at once
    entities: dict[str, EntityResult] | None = optional()
    appetite: tuple[AppetiteResult, ...] | None = optional()
    insurance: InsuranceResult
    dependence: DependenceResult
    route: tuple[RouteResult, ...]
    basel: dict[str, Any] | None = optional()
    data: dict[str, Any] | None
    coming_year: tuple[str, str] | None = optional()  # its first and last day
    external: dict[str, Any] | None = optional()
    register: dict[str, Any] | None = optional()
