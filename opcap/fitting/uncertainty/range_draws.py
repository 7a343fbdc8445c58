"""The draws of one cell's model that stand behind its ranges."""

import math
from dataclasses import dataclass, replace

import numpy as np

from opcap.aggregate.estimate import Z95
from opcap.fitting.cell import FitTask, fit_cell
from opcap.fitting.ensemble.members import EnsembleSpec
from opcap.fitting.models.overlay import even_scores
from opcap.fitting.models.spec import AUTO, ENSEMBLE, DistributionSpec
from opcap.fitting.record.truncation import Truncation
from opcap.fitting.result import CellFit
from opcap.fitting.uncertainty.draws import Draws
from opcap.fitting.uncertainty.overlaid_fit import overlay_of, with_overlay, without_overlay
from opcap.fitting.uncertainty.profile_likelihood import along_profile, has_vague_ridge
from opcap.fitting.uncertainty.source import Uncertainty
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats, Ints
from opcap.numeric.streams import Streams

# Under `auto`, the share of a range's draws that come from the chosen family. The rest come from an ensemble, which
# stands for the families that might have been chosen. It is enough to keep the estimate well inside the range.
_CHOSEN_SHARE = 0.2
_FIRST_POOL = 2048  # effective draws that are asked for. Most sources give twice as many, which are thinned by rank
_MOST_GROWTH = 8  # of the pool of a cell that decides the upper end of the bank's range
_UPPER_END, _WANTED_ERROR = 0.975, 0.03  # that pool grows until it leaves this relative error in that end


@dataclass(frozen=True, eq=False)
class WeightedDraws:
    """The draws of one fit, and the share of a cell's range that they have."""

    share: float
    draws: Draws
    rival: CellFit | None = None  # the fit that they are of, if that is not the cell's own
    unseen: float = 0.0  # the mean yearly loss under the threshold, where these draws have none of it


@dataclass(frozen=True, eq=False)
class RangeDraws:
    """The models behind a cell's range. The first part is of the fit itself."""

    parts: tuple[WeightedDraws, ...]
    covers_family: bool  # whether they allow for other shapes of the tail than the fitted one
    leans_on_priors: bool  # on an ensemble's, or on vague ones along a ridge

    @classmethod
    def of(
        cls, task: FitTask, fit: CellFit, count: int, streams: Streams, others: float, known: Draws | None = None
    ) -> "RangeDraws":
        """Draw at most `count` models for the cell's range. Under `auto` these include an ensemble's.

        `others` is the VaR of the rest of the bank: the less this cell matters beside it, the fewer draws it needs.
        `known` are the draws behind a predictive VaR, which then give the range too.
        """
        tail = 1 - task.level
        if task.spec.severity.family == AUTO and (rival := _under_other_families(task, fit, count, streams, others)):
            own = known or _for_a_range(fit, tail, streams, np.inf)
            return cls((WeightedDraws(_CHOSEN_SHARE, own.at_most(round(_CHOSEN_SHARE * count))), rival), True, True)
        own, covers_family = known or _for_a_range(fit, tail, streams, others), fit.sources[0].COVERS_FAMILY
        leans_on_priors = covers_family or has_vague_ridge(without_overlay(fit))
        return cls((WeightedDraws(1.0, own.at_most(count)),), covers_family, leans_on_priors)

    def rising(self, count: int) -> Ints:
        """Return `count` equally likely draws in order of their VaR, as rows of the parts laid end to end."""
        sizes = np.diff(np.rint(count * np.cumsum([0, *(part.share for part in self.parts)]))).astype(int)
        starts = np.cumsum([0, *(len(part.draws) for part in self.parts[:-1])])
        rows = np.concatenate(
            [start + part.draws.rows_for(size) for part, start, size in zip(self.parts, starts, sizes, strict=True)]
        )
        amounts = np.concatenate([part.draws.approximate_vars + part.unseen for part in self.parts])
        return np.asarray(rows[np.argsort(amounts[rows], kind="stable")])

    @property
    def effective_size(self) -> float:
        return 1 / sum(part.share**2 / part.draws.effective_size for part in self.parts)

    @property
    def end_errors(self) -> Floats:
        return np.asarray(np.sum([part.share * np.array(part.draws.end_errors) for part in self.parts], axis=0))

    @property
    def notices(self) -> tuple[Notice, ...]:
        return tuple(notice for part in self.parts for notice in part.draws.notices)


def _for_a_range(fit: CellFit, tail: float, streams: Streams, others: float) -> Draws:
    own = without_overlay(fit)
    if not has_vague_ridge(own):
        source = Uncertainty.of(fit, streams)
        draws = source.draw(_FIRST_POOL, tail, streams.rng("draws"))
        growth = 2 ** math.ceil(math.log2(np.clip(_growth_needed(draws, others), 1, _MOST_GROWTH)))
        if growth == 1:
            return draws.at_most(_FIRST_POOL)
        return source.draw(growth * _FIRST_POOL, tail, streams.rng("more draws"))
    draws = Uncertainty.of(own, streams).draw(_FIRST_POOL, tail, streams.rng("draws")).at_most(4 * _FIRST_POOL)
    draws = along_profile(own, draws, tail)
    if own is fit:
        return draws
    scores = even_scores(len(draws), len(fit.theta) - len(own.theta), streams.rng("factors"))
    joined = Draws.ranked(fit, np.hstack([draws.thetas, scores]), draws.effective_size, tail)
    return replace(joined, notices=draws.notices, end_errors=draws.end_errors)


def _growth_needed(draws: Draws, others: float) -> float:
    """Return the factor by which the pool must grow, from the binomial interval of its upper end."""
    reach = Z95 * np.sqrt(_UPPER_END * (1 - _UPPER_END) / draws.effective_size)
    levels = np.minimum(_UPPER_END + reach * np.array([-1, 0, 1]), 1)
    low, end, high = np.quantile(draws.approximate_vars, levels, method="lower")
    return float(np.nan_to_num(((high - low) / 2 / (end + others) / _WANTED_ERROR) ** 2))


def _under_other_families(
    task: FitTask, fit: CellFit, count: int, streams: Streams, others: float
) -> WeightedDraws | None:
    """Return draws from an ensemble of the same losses. Those under the threshold are added at their fitted mean."""
    asked, fitted = task.spec, fit.likelihood
    if not task.history:
        return None
    frequency = replace(asked.frequency, family=fitted.spec.frequency.family, parts=())
    unseen = 0.0
    if fitted.spec.truncation.counts_unseen and fitted.threshold > 0:
        unseen = without_overlay(fit).compound.mean_under(fitted.threshold)
        if unseen > 0:  # what is given or believed of the rate counts losses that an ensemble does not have
            frequency = DistributionSpec(AUTO)
    spec = replace(
        asked,
        frequency=frequency,
        severity=DistributionSpec(ENSEMBLE, ensemble=EnsembleSpec()),
        truncation=Truncation.ABOVE_THRESHOLD,
        estimator="likelihood",
    )
    share = 1 - _CHOSEN_SHARE
    try:
        rival = with_overlay(fit_cell(replace(task, spec=spec)), overlay_of(fit))
        draws = _for_a_range(rival, 1 - task.level, streams, others)
    except CalculationError:  # the result then says that the range takes the family as known
        return None
    return WeightedDraws(share, draws.at_most(round(share * count)), rival, unseen)
