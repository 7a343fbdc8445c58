"""Normal common factors behind the cells' counts and the sizes of their losses.

A count's normal score is its loadings times the factors, plus noise of whatever variance is left to make 1, and so is
each single loss's. Counts and single losses keep their laws, but a year's losses move together, so a loading on the
severity makes the cell's own annual loss heavier.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from opcap import special
from opcap.aggregate.annual import Compound
from opcap.aggregate.estimate import Estimate
from opcap.arrays import Floats
from opcap.portfolio.cell import Cell
from opcap.portfolio.copulas.elliptical import Gaussian
from opcap.portfolio.correlation import ROUNDING
from opcap.portfolio.dependence.base import Dependence
from opcap.portfolio.simulation.given_counts import (
    CONDITIONS,
    Conditions,
    CountSampler,
    counts_at,
    forced_copula,
)
from opcap.portfolio.simulation.importance import Forcing
from opcap.portfolio.simulation.largest import YearlySeverity
from opcap.portfolio.simulation.sampler import DrawnYears, Sampler, SimulationSpec
from opcap.streams import Streams

_FREQUENCY, _SEVERITY = 0, 1  # the rows of a cell's loadings
_LOWEST_SCORE, _HIGHEST_SCORE = -8, 30  # of a loss, in the mean's quadrature: a heavy tail has its mean far out
_FINEST_STEP, _COARSEST_STEP = 0.005, 0.05  # between those scores
_COUNT_SCORES = np.arange(-7, 16, 0.05)  # counts between two of these are taken together
_QUADRATURE_ERROR = 2e-4  # relative
_WORK_PER_CELL = 16  # random numbers' worth, since each year then has a severity of its own


@dataclass(frozen=True)
class Loadings:
    """Of the cells on one factor."""

    frequency: Mapping[str, float]
    severity: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Factor(Dependence):
    factors: Mapping[str, Loadings]
    correlation: Floats  # between the factors

    NAME = "factor"
    NEEDS = ("factors",)
    MAY_HAVE = ("correlation",)
    TIES = "factors"

    @property
    def is_gaussian(self) -> bool:
        return True

    def loadings(self, name: str) -> Floats:
        """A row for the frequency and one for the severity; a column for each factor."""
        pairs = [(factor.frequency.get(name, 0.0), factor.severity.get(name, 0.0)) for factor in self.factors.values()]
        return np.array(pairs).T

    def explained(self, name: str) -> Floats:
        """The covariance matrix of the factors' parts in the cell's two scores."""
        loadings = self.loadings(name)
        return np.asarray(loadings @ self.correlation @ loadings.T)

    def faults(self, names: Sequence[str]) -> Iterator[tuple[str, str]]:
        for name in names:
            if (share := np.diag(self.explained(name)).max()) > 1 + ROUNDING:
                yield "factors", f"the factors explain {share:.0%} of a score of '{name}'. Lower its loadings"

    def alters_marginal(self, cell: Cell) -> bool:
        return bool(self.explained(cell.name)[_SEVERITY, _SEVERITY] > 0)

    def mean(self, cell: Cell) -> Estimate:
        """E[N X], which is E[N] E[X] only if the two scores are uncorrelated."""
        part, draws = cell.compound, cell.draws
        rho = float(np.clip(self.explained(cell.name)[_FREQUENCY, _SEVERITY], -1, 1))
        if rho == 0 or not 0 < part.mean < np.inf:
            return Estimate(part.mean)
        mean = float(draws.weights @ [_mean_given(draws.under(draw, part), rho) for draw in range(draws.count)])
        return Estimate(mean, _QUADRATURE_ERROR * mean)

    def sampler(self, spec: SimulationSpec) -> Sampler:
        return _FactorSampler(spec, self)


def _mean_given(part: Compound, rho: float) -> float:
    """E[N X] = sum over k of E[X; N > k], where the scores of N and X have the correlation rho.

    Given a loss's score z, P(N > k) = Phi((rho z - c(k)) / sqrt(1 - rho^2)), with c(k) the score of P(N <= k).
    """
    frequency, severity = part.frequency, part.severity
    spread = max(np.sqrt(1 - rho**2), _FINEST_STEP)
    scores = np.arange(_LOWEST_SCORE, _HIGHEST_SCORE, min(spread, _COARSEST_STEP))
    shares_of_mean = special.softmax(np.log(np.clip(severity.at_score(scores), 1e-300, 1e300)) - scores**2 / 2)
    matters = shares_of_mean > 1e-14

    ends = np.unique(np.append(0, frequency.bisect(special.ndtr(-_COUNT_SCORES))))
    lengths, tails = np.diff(ends), frequency.sf((ends[:-1] + ends[1:] - 1) / 2)
    exceedances = special.ndtr((rho * scores[matters] + special.ndtri(np.minimum(tails, 1))[:, None]) / spread)
    # Against the same quadrature's own mean count, so that its error cancels.
    uplift = (lengths @ exceedances @ shares_of_mean[matters]) / max(float(lengths @ tails), 1e-300)
    return float(frequency.mean * severity.mean * uplift)


class _FactorSampler(CountSampler):
    """The drivers of the conditions are the factors, each turned so that high is bad."""

    def __init__(self, spec: SimulationSpec, model: Factor) -> None:
        loadings = np.array([model.loadings(cell.name) for cell in spec.cells])
        signs = np.where(loadings.sum(axis=(0, 1)) < 0, -1.0, 1.0)
        super().__init__(spec, Gaussian(model.correlation * np.outer(signs, signs)))
        self._loadings = loadings * signs
        self._noise_scales = np.sqrt(np.maximum([1 - np.diag(model.explained(cell.name)) for cell in spec.cells], 0))

    @property
    def work(self) -> float:
        return super().work + _WORK_PER_CELL * len(self.spec.cells)

    def _importance_of_drivers(self, focus: Floats) -> Floats:
        return np.asarray(focus @ np.abs(self._loadings).sum(axis=1) > 0, dtype=float)

    def _conditions(self, streams: Streams, block: DrawnYears, forcings: Sequence[Forcing]) -> Iterator[Conditions]:
        years = block.gross.shape[1]
        positions, block.exceedances[CONDITIONS] = forced_copula(
            self._copula, streams.rng("factors"), years, forcings[CONDITIONS]
        )
        factors = np.asarray(self._copula.latent(positions))
        noise = streams.rng("counts").standard_normal(block.gross.shape)
        for index, (loadings, scales) in enumerate(zip(self._loadings, self._noise_scales, strict=True)):
            frequency, severity = self._yearly_laws(index, streams, years)
            count_shift, loss_shift = loadings @ factors
            counts = counts_at(frequency, special.ndtr(-count_shift - scales[_FREQUENCY] * noise[index]))
            if loadings[_SEVERITY].any():
                severity = YearlySeverity(severity.severity, loss_shift, scales[_SEVERITY])
            yield Conditions(counts, severity)
