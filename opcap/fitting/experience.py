"""A fitted cell against its own history: how likely the recorded years and losses are under the model.

The comparison is like for like. Each past year is set against the model of that year: the losses from that year's
threshold up, at that year's exposure and length, in the money of the coming year, and before any multiplier. Every test
is against the model's own distribution, and never against its mean: most years of a heavy tail lie under that.

The estimates were fitted to this same history, so the tests reject a true model less often than their p-values say.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opcap.aggregate import fft
from opcap.aggregate.compound import Compound, rough_quantile
from opcap.aggregate.lattice import Grid, nodes_for
from opcap.distributions.truncated import Truncated
from opcap.fitting.blend import BlendFit
from opcap.fitting.history import History
from opcap.fitting.result import CellFit
from opcap.fitting.truncation import Truncation
from opcap.numeric import special
from opcap.numeric.arrays import Floats

_NODES = (512, 2**15)  # the fewest and the most of a grid
_STEPS_PER_SPREAD = 32  # many, since one grid is all that is tried
_RESOLUTION = 1e-9  # survival probabilities under this are the FFT's rounding
_COUNT_REPLICATES = 2000
_FEWEST_EXPECTED = 2.5  # losses in the top class of the tail's test, for the chi-square law to hold well enough


@dataclass(frozen=True, eq=False)
class PastYear:
    year: int
    threshold: float
    amounts: Floats  # from the threshold up
    model: Compound  # of those

    @property
    def total(self) -> float:
        return float(self.amounts.sum())


@dataclass(frozen=True)
class Surprise:
    """Something recorded, and the model's chance of that much or more."""

    year: int
    amount: float
    chance: float


@dataclass(frozen=True)
class TailMisfit:
    """The test's p-value, and the amount above which the recorded number of losses is furthest from the expected."""

    p_value: float
    amount: float
    recorded: int
    expected: float


class Experience:
    def __init__(self, fit: CellFit, history: History) -> None:
        self._fit, self._history = fit, history
        self.years = [self._past_year(index) for index in range(len(history.years))]

    def _past_year(self, index: int) -> PastYear:
        """Under the year's highest threshold. A model that starts at the coming year's says nothing of less."""
        history, fit = self._history, self._fit
        spans, in_year = history.span_year == index, history.span_year[history.span] == index
        threshold = float(max(history.spans.threshold[spans].max(), history.thresholds[in_year].max(initial=0)))
        if history.by_row and len(history) and not in_year.any():
            threshold = float(history.thresholds_by_year[index].max())
        threshold = max(threshold, self.floor)
        severity = fit.compound.severity
        if fit.likelihood.spec.truncation is Truncation.NAIVE:  # it takes its whole severity for the recorded losses
            seen = 1.0
        else:
            seen = float(np.exp(severity.logsf_inclusive(threshold)))
            severity = Truncated(severity, threshold) if 0 < seen < 1 else severity
        length = float(history.spans.length[spans].sum())
        exposure = float(np.average(history.spans.exposure[spans], weights=history.spans.length[spans]))
        model = Compound(fit.compound.frequency.thinned(seen * exposure, length), severity)
        amounts = history.amounts[in_year & (history.amounts >= threshold)]
        return PastYear(int(history.years[index]), threshold, amounts, model)

    @cached_property
    def floor(self) -> float:
        """The amount under which the model has no losses by design."""
        fit = self._fit
        mixes_sources = isinstance(fit, BlendFit) and fit.blend.mixes_severities
        from_threshold = mixes_sources or fit.likelihood.spec.truncation.starts_at_threshold
        return fit.likelihood.threshold if from_threshold else 0.0

    @property
    def is_comparable(self) -> bool:
        """False where no past year has a law: a binomial's probability, say, scaled past 1 by an exposure."""
        return all(year.model.frequency.is_proper for year in self.years)

    def most_surprising_year(self) -> Surprise:
        """The year whose total the model is least likely to reach. Only totals above their mean can be unlikely."""
        likely = Surprise(self.years[0].year, self.years[0].total, 1.0)
        high = [year for year in self.years if year.total > _typical_total(year.model)]
        found = [Surprise(year.year, year.total, chance_of_reaching((year.model,), year.total)) for year in high]
        return min(found, key=lambda surprise: surprise.chance, default=likely)

    def largest_loss(self) -> Surprise | None:
        """With the chance of one at least as large anywhere in the period."""
        worst = max(self.years, key=lambda year: year.amounts.max(initial=0))
        if not len(worst.amounts):
            return None
        amount = float(worst.amounts.max())
        none_in_year = [
            1 + year.model.frequency.pgf_less_one(-np.exp(year.model.severity.logsf_inclusive(amount)))
            for year in self.years
        ]
        return Surprise(worst.year, amount, float(1 - np.prod(np.array(none_in_year))))

    def period_total(self) -> tuple[float, float, float]:
        """The recorded total of all years, the model's typical total, and its chance of the recorded one or more."""
        models = tuple(year.model for year in self.years if year.model.count > 0)
        recorded = sum(year.total for year in self.years)
        typical = rough_quantile(models, 0.5)[0] if models else 0.0
        return recorded, typical, chance_of_reaching(models, recorded)

    def dispersion(self, rng: np.random.Generator) -> tuple[float, float] | None:
        """The counts' variance over the model's, and its p-value among counts simulated from the model.

        Expected counts are scaled to each history's own total, so that it is the scatter that is tested, not the level.
        """
        likelihood, values = self._fit.likelihood, self._fit.values
        if len(likelihood.counts) < 3 or not likelihood.counts.any():
            return None
        law, ones = likelihood.yearly_counts(values), np.ones(len(likelihood.counts))
        mean, variance = law.mean * ones, law.variance * ones
        if not law.is_proper or not np.all(variance > 0):
            return None
        counts = np.vstack([likelihood.counts, law.isf(1 - rng.random((_COUNT_REPLICATES, len(ones))))])
        level = np.maximum(counts.sum(axis=1, keepdims=True), 1) / mean.sum()
        pearson = np.sum((counts - level * mean) ** 2 / (level * variance), axis=1) / (len(ones) - 1)
        return float(pearson[0]), float(np.mean(pearson >= pearson[0] - 1e-9))

    def tail_fit(self, rng: np.random.Generator) -> TailMisfit | None:
        """The likelihood-ratio test on classes that halve: the lower half of the losses, the next quarter, ...."""
        severity = self._fit.compound.severity
        if self._fit.likelihood.spec.truncation.bias:
            return None  # they are warned of as biased
        past_atoms = float(np.nextafter(severity.atoms[0].max(initial=0), np.inf))  # an empirical body cannot misfit
        history = self._history.above(max(self.floor, past_atoms))
        count = len(history)
        halvings = int(np.log2(max(count, 1) / _FEWEST_EXPECTED))
        if halvings < 2:
            return None
        amounts = history.recording.impute(severity, rng)
        survival = np.nan_to_num(np.exp(severity.logsf(amounts) - severity.logsf_inclusive(history.thresholds)))
        levels = 0.5 ** np.arange(halvings + 1)
        recorded = np.append(count, np.sum(survival[:, None] < levels[1:], axis=0))
        expected = count * levels
        in_class, expected_in_class = -np.diff(recorded, append=0), -np.diff(expected, append=0)
        statistic = 2 * special.xlogy(in_class, in_class / expected_in_class).sum()
        furthest = int(np.argmax(np.abs(recorded - expected) / np.sqrt(expected)))
        at_usual_threshold = np.exp(severity.logsf_inclusive(np.median(history.thresholds)))
        amount = float(severity.isf(levels[furthest] * at_usual_threshold))
        p_value = float(special.chdtrc(halvings, statistic))
        return TailMisfit(p_value, amount, int(recorded[furthest]), float(expected[furthest]))


def _typical_total(model: Compound) -> float:
    """The mean with each loss capped at the one that comes every other year: a total that is often exceeded."""
    return float(np.sum(model.sketch(0.5)[1])) if model.count > 0 else 0.0


def chance_of_reaching(parts: tuple[Compound, ...], amount: float) -> float:
    """P(Z >= amount) for a sum of independent compounds, read a step early so that an atom at the amount counts."""
    parts = tuple(part for part in parts if part.count > 0)
    if amount <= 0 or not parts:
        return float(amount <= 0)
    spread = rough_quantile(parts, 0.01)[1]
    size = nodes_for(2 * amount, spread / _STEPS_PER_SPREAD, *_NODES)
    survival = fft.solve(parts, Grid(2 * amount / size, size)).survival
    return float(np.clip(survival[size // 2 - 2], _RESOLUTION, 1))
