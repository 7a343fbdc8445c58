"""What policies pay in all years, good and bad.

A cover with no limit pays a fixed share of a huge loss, so its mean has the loss's own heavy tail. That share of the
gross loss, whose mean is known, is therefore taken off before averaging, and its mean is added back afterwards. What is
left is regressed on the cells' gross losses, each cut off far out, and on the policies' layers before
any aggregate terms. The means of both are known exactly, so they serve as control variates.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from opcap.aggregate.sampling.histogram import WeightedHistogram
from opcap.numeric.arrays import TINY, Floats, Ints
from opcap.portfolio.simulation.question import Question, SimulatedYears
from opcap.portfolio.simulation.sample_means import SampleMeans

RECOVERY_LEVELS = (0.5, 0.9, 0.99, 0.999)  # of the quantiles of a policy's annual payment
_BITS = 10  # of their histograms: a bin is 0.1% wide
# Over the squared tolerance, which makes a million by default: more would do little for a policy that seldom pays.
_MOST_YEARS = 25
_ROUNDING = 1e-9  # of the gross mean: an error under this is that of arithmetic, as under full cover

PilotQuantiles = Mapping[str, Floats]  # by policy, at those levels


@dataclass(frozen=True, eq=False)
class Layer:
    """A year's sum of min(max(X - deductible, 0), width) over the losses of some cells."""

    cells: Ints
    deductible: float
    width: float
    mean: float


@dataclass(frozen=True, eq=False)
class PaymentSample:
    """What is kept of the simulated payments.

    The means are of what is left when the far shares of the gross losses have been taken off.
    """

    histograms: Mapping[int, WeightedHistogram]  # of each policy's payments, by its place
    by_policy: SampleMeans
    by_cell: SampleMeans
    in_all: SampleMeans
    exhaustion: SampleMeans
    exceedances: SampleMeans  # of the pilot's quantiles: for each policy, a row for each level


@dataclass(frozen=True, eq=False)
class Payments(Question[PilotQuantiles, PaymentSample]):
    tolerance: float
    policies: tuple[str, ...]
    far_shares: Floats  # policies x cells: what each pays of a further unit of a huge loss
    gross_means: Floats
    controlling: Ints  # the cells whose gross losses are controls
    cut_offs: Floats  # of each of those
    limited_means: Floats  # E[min(Z, cut-off)]
    layers: tuple[Layer, ...]

    def study(self, pilot: SimulatedYears) -> tuple[Floats, PilotQuantiles]:
        """Return the sum of the squared payments, each relative to its mean, and each policy's pilot quantiles."""
        means = np.maximum(pilot.paid @ pilot.weights, TINY)
        tails = 1 - np.array(RECOVERY_LEVELS)
        quantiles = [WeightedHistogram.of(paid, pilot.weights, _BITS).quantiles(tails) for paid in pilot.paid]
        return np.sum((pilot.paid / means[:, None]) ** 2, axis=0), dict(zip(self.policies, quantiles, strict=True))

    def summarise(self, block: SimulatedYears, findings: PilotQuantiles) -> PaymentSample:
        assert block.settlement
        weights, is_pooled = block.weights, block.is_pooled
        limited = np.minimum(block.gross[self.controlling], self.cut_offs[:, None])
        layers = [
            weights * block.settlement.layers(layer.cells, layer.deductible, layer.width) - layer.mean
            for layer in self.layers
        ]
        controls = np.vstack([weights - 1, weights * limited - self.limited_means[:, None], *layers])
        by_policy = weights * (block.paid - self.far_shares @ block.gross)
        by_cell = weights * (block.settlement.in_focus - self.far_shares.sum(axis=0)[:, None] * block.gross)
        # A plan may come from a programme with other policies.
        quantiles = np.array([findings.get(policy, np.zeros(len(RECOVERY_LEVELS))) for policy in self.policies])
        beyond = (block.paid[:, None] >= quantiles[:, :, None]).reshape(-1, len(weights))
        return PaymentSample(
            {place: WeightedHistogram.of(paid, weights, _BITS) for place, paid in enumerate(block.paid)},
            SampleMeans.of(by_policy, is_pooled, controls),
            SampleMeans.of(by_cell, is_pooled, controls),
            SampleMeans.of(by_cell.sum(axis=0), is_pooled, controls),
            SampleMeans.of(weights * block.settlement.exhausted, is_pooled),
            SampleMeans.of(weights * beyond, is_pooled),
        )

    def mean_payments(self, summary: PaymentSample) -> Floats:
        """Return each policy's mean annual payment."""
        return np.asarray(summary.by_policy.values + _times(self.far_shares, self.gross_means).sum(axis=1))

    def net_means(self, summary: PaymentSample) -> Floats:
        """Return each cell's mean annual net loss."""
        retained = np.round(1 - self.far_shares.sum(axis=0), 12)
        return np.asarray(_times(retained, self.gross_means) - summary.by_cell.values)

    def growth_needed(self, summary: PaymentSample) -> float:
        """Return the factor by which the years must grow, for each policy's mean payment and the total net mean."""
        means = np.append(self.mean_payments(summary), self.net_means(summary).sum())
        errors = np.append(summary.by_policy.errors, summary.in_all.errors)
        is_noise = errors <= _ROUNDING * np.sum(self.limited_means)
        growth = np.where(is_noise, 0, (errors / (self.tolerance * means)) ** 2)
        return min(float(growth.max()), _MOST_YEARS / self.tolerance**2 / summary.histograms[0].years)


def _times(shares: Floats, means: Floats) -> Floats:
    """Return shares times means, where a share of 0 of an infinite mean gives 0."""
    return np.where(shares > 0, shares * means, 0.0)
