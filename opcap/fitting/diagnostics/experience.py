"""A fitted cell against its own history: how likely the recorded years and losses are under the model.

The comparison is like for like. Each past year is set against the model of that year: the losses from that year's
threshold up, at that year's exposure and length, in the money of the coming year, and before any multiplier. Every test
is against the model's own distribution, and never against its mean: most years of a heavy tail lie under that.

The estimates were fitted to this same history, so the tests reject a true model less often than their p-values say.
"""

from dataclasses import dataclass

import numpy as np

from opcap.aggregate.compound import Compound, rough_quantile
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.aggregate.request import Request
from opcap.distributions.truncated import Truncated
from opcap.fitting.models.overlay import NO_OVERLAY, ScenarioOverlay
from opcap.fitting.record.history import History
from opcap.fitting.record.truncation import Truncation
from opcap.fitting.result import CellFit
from opcap.numeric import special
from opcap.numeric.arrays import Floats

FOR_A_P_VALUE = Request(level=0.99, tolerance=0.02)  # no test needs more
_JUST_UNDER = 1 - 1e-7  # so that an atom at an amount counts as reaching it
_ORDINARY = 0.05  # a total that comes roughly so often is no surprise, and is spared the FFT
_COUNT_REPLICATES = 2000
_FEWEST_EXPECTED = 2.5  # losses in the top class of the tail's test, for the chi-square law to hold well enough


@dataclass(frozen=True, eq=False)
class PastYear:
    year: int
    threshold: float
    amounts: Floats  # from the threshold up
    model: Compound  # of those

    @classmethod
    def of(cls, history: History, index: int, coming: Compound, floor: float, sees_all: bool = False) -> "PastYear":
        """Return the history's year under its highest threshold, or the `floor`, with the `coming` year's law scaled
        to it. A model that `sees_all` takes its whole severity for that of the recorded losses."""
        spans, in_year = history.span_year == index, history.span_year[history.span] == index
        threshold = float(max(history.spans.threshold[spans].max(), history.thresholds[in_year].max(initial=floor)))
        if history.by_row and len(history) and not in_year.any():
            threshold = max(float(history.thresholds_by_year[index].max()), floor)
        seen = 1.0 if sees_all else np.exp(coming.severity.logsf_inclusive(threshold))
        is_cut = np.all(seen > 0) and np.any(seen < 1)
        severity = Truncated(coming.severity, threshold) if is_cut else coming.severity
        length = float(history.lengths[index])
        exposure = float(history.effective_exposures[index]) / length
        model = Compound(coming.frequency.thinned(seen * exposure, length), severity, coming.draws)
        amounts = history.amounts[in_year & (history.amounts >= threshold)]
        return cls(int(history.years[index]), threshold, amounts, model)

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
    def __init__(self, fit: CellFit, history: History, overlay: ScenarioOverlay = NO_OVERLAY) -> None:
        """Set each past year against its model.

        Totals and the largest loss face the model with its scenarios. The tests of shape are of the fit alone.
        """
        self._fit, self._history, self.floor = fit, history, fit.floor
        sees_all = fit.likelihood.spec.truncation is Truncation.NAIVE
        coming = Compound(*overlay.laws(fit.compound.frequency, fit.compound.severity, {}))
        self.years = [PastYear.of(history, i, coming, self.floor, sees_all) for i in range(len(history.years))]

    @property
    def is_comparable(self) -> bool:
        """Whether every past year has a law. An exposure may, say, scale a binomial's probability past 1."""
        return all(year.model.frequency.is_proper for year in self.years)

    def most_surprising_year(self) -> Surprise:
        """Return the year whose total the model is least likely to reach."""
        likely = Surprise(self.years[0].year, self.years[0].total, 1.0)
        high = [year for year in self.years if year.total > rough_quantile((year.model,), _ORDINARY)[0]]
        found = [Surprise(year.year, year.total, chance_of_reaching((year.model,), year.total)) for year in high]
        return min(found, key=lambda surprise: surprise.chance, default=likely)

    def largest_loss(self) -> Surprise | None:
        """Return the largest loss, with the chance of one at least as large anywhere in the period."""
        worst = max(self.years, key=lambda year: year.amounts.max(initial=0))
        if not len(worst.amounts):
            return None
        amount = float(worst.amounts.max())
        none_in_year = [1 - year.model.chance_of_one_over(amount * _JUST_UNDER) for year in self.years]
        return Surprise(worst.year, amount, float(1 - np.prod(none_in_year)))

    def period_total(self) -> tuple[float, float, float]:
        """Return the total of all years, the model's typical total, and its chance of the recorded one or more."""
        models = tuple(year.model for year in self.years if year.model.count > 0)
        recorded = sum(year.total for year in self.years)
        typical = rough_quantile(models, 0.5)[0] if models else 0.0
        return recorded, typical, chance_of_reaching(models, recorded)

    def dispersion(self, rng: np.random.Generator) -> tuple[float, float] | None:
        """Return the counts' variance over the model's, and its p-value among counts simulated from the model.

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
        """Test the amounts by the standard likelihood-ratio (G) test on classes that halve.

        The classes are the model's lower half of the losses, its next quarter, and so on.
        """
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


def chance_of_reaching(parts: tuple[Compound, ...], amount: float) -> float:
    """Return P(Z >= amount) for a sum of independent compounds."""
    return OnGrid(parts, FOR_A_P_VALUE).sf(amount * _JUST_UNDER).value if amount > 0 else 1.0
