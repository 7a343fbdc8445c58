"""The bad years of a total, gross and net, from which its VaR, expected shortfall and allocation are read.

No sample holds enough of a heavy tail to give a stop-loss, E[max(Z - v, 0)]. But far out, a bad year is one cell's, and
each cell's own stop-loss is known from its FFT. So the sum of the cells' excesses serves as a control variate.

That choice of control, and the stopping rule, are heuristics.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np

from opcap.aggregate.sampling.histogram import GUARD_TAILS, WeightedHistogram, bits_for
from opcap.numeric.arrays import TINY, Floats, Ints
from opcap.portfolio.insurance.policy import PolicyNames
from opcap.portfolio.simulation.question import Question, SimulatedYears
from opcap.portfolio.simulation.sample_means import SampleMeans

_PILOT_BITS = 12
_ALLOCATION_BITS = 7  # its bins are under 1% wide, and each holds a sum for every cell
_ORDINARY = 1 / 64  # of the VaR: years under this share one bin of the allocation
_UNDER_THE_QUANTILE = 1.3  # times the tail is aimed at, since the pilot's VaR is rough and its interval reaches lower
_WEIGHT_OF_GUARD = 0.15  # in tuning, of the milder years that the stopping rule also asks for: it asks for fewer
_FURTHEST_FROM_PLAN = 5  # the factor by which a scenario's VaR may differ from the one that its plan aimed at
# Where a mild level, or cover, leaves next to nothing, a share of that is not worth waiting for. After so many years,
# a tolerance is taken as relative to this share of the rarest gross VaR, if that is more.
_PATIENCE, _SMALL_NET = 1_000_000, 0.1
SIDE_TOLERANCES = 3  # times the tolerance: the least precision of a figure that stands beside capital and is not in it
_COARSER_BITS = 2  # of such a figure's histogram, whose bins are then a tenth of the tolerance wide
_YEARS_FOR_ROUGH_TAILS = 16  # over the squared tolerance: 160,000 by default


@dataclass(frozen=True, eq=False)
class Controls:
    """The control of a total's excess over v is the sum over the cells of slope * max(Z(j) - point, 0).

    Far out, a cell's part in the total is slope * Z(j) - cover, so the point is (v + cover) / slope.
    """

    slopes: Floats  # 0 for a cell that has no control
    covers: Floats
    lowest: Floats  # of each point: the sampler is aimed at the tail, and says little about a mean under it

    def points(self, var: float) -> Floats:
        points = np.maximum((var + self.covers) / self.slopes, self.lowest)
        return np.where(self.slopes > 0, points, np.inf)


@dataclass(frozen=True)
class TailFindings:
    gross_var: float
    net_var: float
    overlap: float  # the correlation between the errors of the gross and the net exceedance probabilities


@dataclass(frozen=True, eq=False)
class TotalSample:
    """What is kept of the simulated years of one total, gross or net."""

    histogram: WeightedHistogram
    by_cell: WeightedHistogram | None  # coarser, with the cells as companions
    controls: Floats  # each cell's weighted excesses over its point, summed over the years
    residual: SampleMeans  # the total's excess over the pilot's VaR, less its control
    exceedance: SampleMeans  # of the pilot's VaR

    @property
    def widening(self) -> float:
        """The factor by which the dependence between years widens the VaR's error."""
        return float(self.exceedance.widening[0])


@dataclass(frozen=True, eq=False)
class TailSample:
    gross: TotalSample
    net: TotalSample | None
    net_without: Mapping[PolicyNames, WeightedHistogram]


@dataclass(frozen=True, eq=False)
class BadYears(Question[TailFindings, TailSample]):
    tail: float
    tolerance: float
    gross_controls: Controls
    net_controls: Controls
    by_cell: bool  # whether the total is to be allocated
    withdrawals: tuple[PolicyNames, ...]  # the sets of policies that the net total is also wanted without
    milder_tails: tuple[float, ...] = ()  # that are to meet the tolerance too
    rough_tails: frozenset[float] = frozenset()  # of all those: the ones that are waited for only a while
    cuts: tuple[float, ...] = ()  # amounts at which the histograms are divided
    is_gross_known: bool = False  # so that its sample serves only as a control
    rows: Ints | slice = field(default_factory=lambda: slice(None))  # of its cells, among those of the run
    patience: float = math.inf  # the years after which a side figure is content with less than the tolerance

    @property
    def _bits(self) -> int:
        return bits_for(self.tolerance) - (_COARSER_BITS if self.patience < math.inf else 0)

    def study(self, pilot: SimulatedYears) -> tuple[Floats, TailFindings]:
        """Return the squares to tune the proposals by, and the pilot's VaRs and overlap.

        The quantity whose variance is minimised is the indicator of a year in the tail, gross or net.
        """
        gross, net = pilot.gross[self.rows].sum(axis=0), pilot.net[self.rows].sum(axis=0)
        gross_var, is_bad_gross = self._bad_years(gross, pilot.weights, self.tail)
        net_var, is_bad_net = self._bad_years(net, pilot.weights, self.tail)
        squared_weights = pilot.weights**2
        scale = float(np.sqrt((squared_weights @ is_bad_gross) * (squared_weights @ is_bad_net)))
        overlap = squared_weights @ (is_bad_gross * is_bad_net) / max(scale, TINY)
        aims = [(tail, 1.0) for tail in (self.tail, *self.milder_tails)]
        aims.append((min(GUARD_TAILS * max(tail for tail, _ in aims), 0.5) / _UNDER_THE_QUANTILE, _WEIGHT_OF_GUARD))
        squares = []
        for totals in (gross, net):
            for tail, weight in aims:
                is_bad = self._bad_years(totals, pilot.weights, tail)[1]
                # Relative to its own chance, which an atom at the edge can make far larger than the tail.
                squares.append(weight * is_bad / max(float(is_bad @ pilot.weights), 1e-100) ** 2)
        return np.sum(squares, axis=0), TailFindings(gross_var, net_var, float(overlap))

    def _bad_years(self, totals: Floats, weights: Floats, tail: float) -> tuple[float, Floats]:
        """Return the VaR, and 1 for each year that is beyond it or near it."""
        histogram = WeightedHistogram.of(totals, weights, _PILOT_BITS)
        is_bad = (totals >= histogram.quantile(_UNDER_THE_QUANTILE * tail)) & (totals > 0)
        return histogram.quantile(tail), is_bad.astype(float)

    def summarise(self, block: SimulatedYears, findings: TailFindings) -> TailSample:
        gross = self._sample(block, block.gross[self.rows], findings.gross_var, self.gross_controls)
        if block.settlement is None:
            return TailSample(gross, None, {})
        net, bits = block.net[self.rows], self._bits
        without = {
            policies: WeightedHistogram.of(
                net.sum(axis=0) + block.settlement.lost_without(policies, self.rows), block.weights, bits
            )
            for policies in self.withdrawals
        }
        return TailSample(gross, self._sample(block, net, findings.net_var, self.net_controls), without)

    def _sample(self, block: SimulatedYears, cells: Floats, var: float, controls: Controls) -> TotalSample:
        totals, weights = cells.sum(axis=0), block.weights
        by_cell = None
        if self.by_cell and len(cells) > 1:
            coarse = np.where(totals < _ORDINARY * var, 0, totals)
            by_cell = WeightedHistogram.of(coarse, weights, _ALLOCATION_BITS, companions=cells)
        points, gross = controls.points(var), block.gross[self.rows]
        far = np.flatnonzero(gross.max(axis=0) > points.min())
        excesses = controls.slopes[:, None] * np.maximum(gross[:, far] - points[:, None], 0)
        residuals = np.maximum(totals - var, 0)
        residuals[far] -= excesses.sum(axis=0)
        return TotalSample(
            WeightedHistogram.of(totals, weights, self._bits, cuts=self.cuts),
            by_cell,
            excesses @ weights[far],
            SampleMeans.of(weights * residuals, block.is_pooled),
            SampleMeans.of(weights * (totals >= var), block.is_pooled),
        )

    def growth_needed(self, summary: TailSample) -> float:
        small = _SMALL_NET * summary.gross.histogram.quantile(self.tail)
        growth = 0.0
        for sample in filter(None, (summary.gross, summary.net)):
            for tail in (self.tail, *self.milder_tails):
                histogram, tolerance = sample.histogram, self.tolerance
                if self.is_gross_known and sample is summary.gross:
                    tolerance = math.inf
                if histogram.years > _PATIENCE:
                    tolerance *= float(np.clip(small / max(histogram.quantile(tail), TINY), 1, 1e6))
                needed = histogram.growth_needed(tail, tolerance, sample.widening)
                if tail in self.rough_tails:
                    needed = min(
                        needed, min(_YEARS_FOR_ROUGH_TAILS / self.tolerance**2, self.patience) / histogram.years
                    )
                elif needed > self.patience / histogram.years:
                    at_least = histogram.growth_needed(tail, SIDE_TOLERANCES * tolerance, sample.widening)
                    needed = max(at_least, self.patience / histogram.years)
                growth = max(growth, needed)
        if self.milder_tails and summary.gross.histogram.years <= _PATIENCE:
            return min(growth, 1.05 * _PATIENCE / summary.gross.histogram.years)  # not to leap past it
        return growth

    def is_served_by(self, summary: TailSample, findings: TailFindings, has_fixed_years: bool) -> bool:
        var, aimed_at = summary.gross.histogram.quantile(self.tail), findings.gross_var
        is_near = aimed_at / _FURTHEST_FROM_PLAN <= var <= _FURTHEST_FROM_PLAN * aimed_at
        return is_near and super().is_served_by(summary, findings, has_fixed_years)


@dataclass(frozen=True, eq=False)
class SeveralBadYears(Question[dict[Hashable, TailFindings], dict[Hashable, TailSample]]):
    """Several totals, or one at several depths, from one set of years that is aimed at them all."""

    questions: Mapping[Hashable, BadYears]

    @property
    def kind(self) -> Hashable:
        return tuple((key, own.tail, own.milder_tails) for key, own in self.questions.items())

    @property
    def is_of_each_cell(self) -> bool:
        return any(not isinstance(own.rows, slice) for own in self.questions.values())

    def study(self, pilot: SimulatedYears) -> tuple[Floats, dict[Hashable, TailFindings]]:
        studied = {key: own.study(pilot) for key, own in self.questions.items()}
        squares = np.sum([own for own, _ in studied.values()], axis=0)
        return squares, {key: findings for key, (_, findings) in studied.items()}

    def summarise(self, block: SimulatedYears, findings: dict[Hashable, TailFindings]) -> dict[Hashable, TailSample]:
        return {key: own.summarise(block, findings[key]) for key, own in self.questions.items()}

    def growth_needed(self, summary: dict[Hashable, TailSample]) -> float:
        return max(own.growth_needed(summary[key]) for key, own in self.questions.items())

    def is_served_by(
        self, summary: dict[Hashable, TailSample], findings: dict[Hashable, TailFindings], has_fixed_years: bool
    ) -> bool:
        return all(
            own.is_served_by(summary[key], findings[key], has_fixed_years) for key, own in self.questions.items()
        )
