"""Normal common factors behind the cells' counts and the sizes of their losses.

A count's normal score is its loadings times the factors, plus noise of whatever variance is left to make 1, and so is
each single loss's. Counts and single losses keep their laws, but a year's losses move together, so a loading on the
severity makes the cell's own annual loss heavier.

See Shevchenko, "Implementing Loss Distribution Approach for Operational Risk", section 8.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.aggregate.estimate import Estimate
from opcap.numeric import special
from opcap.numeric.arrays import TINY, Floats, Values
from opcap.numeric.streams import Streams
from opcap.portfolio.cell import Cell
from opcap.portfolio.copulas.elliptical import Gaussian
from opcap.portfolio.correlation import ROUNDING
from opcap.portfolio.dependence.base import Dependence
from opcap.portfolio.simulation.given_counts import CONDITIONS, Conditions, CountSampler, counts_at
from opcap.portfolio.simulation.importance import Forcing
from opcap.portfolio.simulation.sampler import DrawnYears, Sampler, SimulationSpec
from opcap.portfolio.yearly import at_each, picked_draws

_FREQUENCY, _SEVERITY = 0, 1  # the rows of a cell's loadings
_LOWEST_SCORE, _HIGHEST_SCORE = -8, 30  # of a loss, in the mean's quadrature: a heavy tail has its mean far out
_FINEST_STEP, _COARSEST_STEP = 0.005, 0.05  # between those scores
_COUNT_SCORES = np.arange(-7, 16, 0.05)  # counts between two of these are taken together
_RHO_QUANTILES = (0, 0.1, 0.9, 1)  # of an uncertain correlation: a cubic through the log means at these serves the rest
_QUADRATURE_ERROR = 2e-4  # relative
_WORK_PER_CELL = 16  # random numbers' worth, since each year then has a severity of its own


@dataclass(frozen=True)
class Loadings:
    """The cells' frequency and severity loadings on one factor."""

    frequency: Mapping[str, Values]
    severity: Mapping[str, Values]


@dataclass(frozen=True, eq=False)
class Factor(Dependence):
    factors: Mapping[str, Loadings]
    correlation: Floats  # between the factors

    NAME = "factor"
    NEEDS = ("factors",)
    MAY_HAVE = ("correlation",)

    @property
    def is_gaussian(self) -> bool:
        return True

    def loadings(self, name: str) -> Floats:
        """Return the cell's loadings, by parameter draw, by part (frequency, then severity) and by factor."""
        of_counts = [factor.frequency.get(name, 0.0) for factor in self.factors.values()]
        of_losses = [factor.severity.get(name, 0.0) for factor in self.factors.values()]
        return np.column_stack(np.broadcast_arrays(*of_counts, *of_losses)).reshape(-1, 2, len(self.factors))

    def explained(self, name: str) -> Floats:
        """Return, for each draw, the covariance matrix of the factors' parts in the cell's two scores."""
        loadings = self.loadings(name)
        return np.asarray(loadings @ self.correlation @ loadings.transpose(0, 2, 1))

    def faults(self, names: Sequence[str]) -> Iterator[tuple[str, str]]:
        for name in names:
            if (share := self.explained(name).max()) > 1 + ROUNDING:
                yield "factors", f"the factors explain {share:.0%} of a score of '{name}'. Lower its loadings"

    def under_draw(self, draw: int) -> "Factor":
        factors = {
            name: Loadings(at_each(own.frequency, draw), at_each(own.severity, draw))
            for name, own in self.factors.items()
        }
        return Factor(factors, self.correlation)

    def alters_marginal(self, cell: Cell) -> bool:
        return bool(self.explained(cell.name)[:, _SEVERITY, _SEVERITY].any())

    def mean(self, cell: Cell) -> Estimate:
        """Return the mean annual loss E[N X], which is E[N] E[X] only if the two scores are uncorrelated."""
        part, draws = cell.compound, cell.draws
        rhos = np.clip(self.explained(cell.name)[:, _FREQUENCY, _SEVERITY], -1, 1)
        if not rhos.any() or not 0 < part.mean < np.inf:
            return Estimate(part.mean)
        nodes = np.unique(np.quantile(rhos, _RHO_QUANTILES))
        means = [[_mean_given(draws.under(draw, part), rho) for draw in range(draws.count)] for rho in nodes.tolist()]
        smooth = np.polynomial.Polynomial.fit(nodes, np.log(means @ draws.weights), len(nodes) - 1, domain=(-1, 1))
        mean = float(np.mean(np.exp(smooth(rhos))))
        return Estimate(mean, _QUADRATURE_ERROR * mean)

    def sampler(self, spec: SimulationSpec) -> Sampler:
        return _FactorSampler(spec, self)


def _mean_given(part: Compound, rho: float) -> float:
    """Return E[N X] = sum over k of E[X; N > k], where the scores of N and X have the correlation rho.

    Given a loss's score z, P(N > k) = Phi((rho z - c(k)) / sqrt(1 - rho^2)), with c(k) the score of P(N <= k).
    """
    frequency, severity = part.frequency, part.severity
    spread = max(np.sqrt(1 - rho**2), _FINEST_STEP)
    scores = np.arange(_LOWEST_SCORE, _HIGHEST_SCORE, min(spread, _COARSEST_STEP))
    shares_of_mean = special.softmax(np.log(np.clip(severity.at_score(scores), TINY, 1e300)) - scores**2 / 2)
    matters = shares_of_mean > 1e-14

    ends = np.unique(np.append(0, frequency.bisect(special.ndtr(-_COUNT_SCORES))))
    lengths, tails = np.diff(ends), frequency.sf((ends[:-1] + ends[1:] - 1) / 2)
    exceedances = special.ndtr((rho * scores[matters] + special.ndtri(np.minimum(tails, 1))[:, None]) / spread)
    # Against the same quadrature's own mean count, so that its error cancels.
    uplift = (lengths @ exceedances @ shares_of_mean[matters]) / max(float(lengths @ tails), TINY)
    return float(frequency.mean * severity.mean * uplift)


class _FactorSampler(CountSampler):
    """A sampler whose conditions are driven by the factors, each with its sign chosen so that high is bad."""

    def __init__(self, spec: SimulationSpec, model: Factor) -> None:
        loadings = [model.loadings(cell.name) for cell in spec.cells]
        self._mean_loadings = np.array([of_cell.mean(axis=0) for of_cell in loadings])
        signs = np.where(self._mean_loadings.sum(axis=(0, 1)) < 0, -1.0, 1.0)
        super().__init__(spec, Gaussian(model.correlation * np.outer(signs, signs)))
        self._loadings = [of_cell * signs for of_cell in loadings]
        explained = [np.diagonal(model.explained(cell.name), axis1=1, axis2=2) for cell in spec.cells]
        self._noise_scales = [np.sqrt(np.maximum(1 - shares, 0)) for shares in explained]

    @property
    def work(self) -> float:
        return super().work + _WORK_PER_CELL * len(self.spec.cells)

    def _importance_of_drivers(self, focus: Floats) -> Floats:
        return np.asarray(focus @ np.abs(self._mean_loadings).sum(axis=1) > 0, dtype=float)

    def _conditions(self, streams: Streams, block: DrawnYears, forcings: Sequence[Forcing]) -> Iterator[Conditions]:
        years = block.gross.shape[1]
        positions = self._draw_drivers(streams, "factors", block, forcings[CONDITIONS])
        factors = np.asarray(self._copula.latent(positions))
        noise = streams.rng("counts").standard_normal(block.gross.shape)
        picked = picked_draws(streams, years)
        for index, (loadings, scales) in enumerate(zip(self._loadings, self._noise_scales, strict=True)):
            frequency, severity = self._yearly_laws(index, streams, years)
            if len(loadings) == 1:
                (count_shift, loss_shift), scales = loadings[0] @ factors, scales[0]
            else:
                (count_shift, loss_shift), scales = np.einsum("ypf,fy->py", loadings[picked], factors), scales[picked].T
            counts = counts_at(frequency, special.ndtr(-count_shift - scales[_FREQUENCY] * noise[index]))
            if loadings[:, _SEVERITY].any():
                severity = severity.shifted(loss_shift, scales[_SEVERITY])
            yield Conditions(counts, severity)
