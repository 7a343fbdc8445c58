"""Normal common factors behind the cells' counts and the sizes of their losses.

A count's normal score is its loadings times the factors, plus noise of whatever variance is left to make 1, and so is
each single loss's. Counts and single losses keep their laws, but a year's losses move together, so a loading on the
severity makes the cell's own annual loss heavier.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from opcap import special
from opcap.arrays import Floats
from opcap.distributions.rows import take_rows
from opcap.portfolio.cell import Cell
from opcap.portfolio.copulas.elliptical import Gaussian
from opcap.portfolio.dependence.base import Dependence, Sampler, Scene, Years
from opcap.portfolio.dependence.counts import Conditions, CountSampler, counts_at, pushed_copula
from opcap.portfolio.largest import Losses
from opcap.portfolio.tilting import Push
from opcap.streams import Streams


@dataclass(frozen=True)
class Loadings:
    frequency: Mapping[str, float]
    severity: Mapping[str, float]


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
        """A row for the frequency and one for the severity; a column for each factor."""
        return np.array(
            [(own.frequency.get(name, 0.0), own.severity.get(name, 0.0)) for own in self.factors.values()]
        ).T

    def explained(self, name: str) -> Floats:
        """The covariance matrix of the factors' parts in the cell's two scores."""
        return np.asarray(self.loadings(name) @ self.correlation @ self.loadings(name).T)

    def changes(self, cell: Cell) -> bool:
        return bool(self.explained(cell.name)[1, 1] > 0)

    def mean(self, cell: Cell) -> float:
        """E[N X], by quadrature over the two scores. With draws of the parameters, the likeliest gives the uplift."""
        part, rho = cell.compound, float(np.clip(self.explained(cell.name)[0, 1], -1, 1))
        if rho == 0 or not 0 < part.mean < np.inf:
            return part.mean
        law = part if part.weights is None else take_rows(part, int(part.weights.argmax()))
        z, coarse, own = np.linspace(-8, 30, 1521), np.linspace(-8, 30, 77), np.linspace(-6, 6, 241)
        tails = special.ndtr(-rho * coarse[:, None] - np.sqrt(1 - rho**2) * own)
        counts = law.frequency.isf(np.clip(tails, 1e-18, 1 - 1e-15)) @ special.softmax(-(own**2) / 2)
        shares = special.softmax(np.log(law.severity.at_score(z).clip(1e-300, 1e300)) - z**2 / 2)
        # Against the same quadrature's own mean count, so that its error cancels.
        counts = np.interp(z, coarse, counts)
        return float(part.mean * (shares @ counts) / (special.softmax(-(z**2) / 2) @ counts))

    def sampler(self, scene: Scene) -> Sampler:
        return _Factors(scene, self)


class _Factors(CountSampler):
    def __init__(self, scene: Scene, model: Factor) -> None:
        loadings = np.array([model.loadings(cell.name) for cell in scene.cells])
        signs = np.where(loadings.sum(axis=(0, 1)) < 0, -1.0, 1.0)  # each factor is turned so that high is bad
        super().__init__(scene, Gaussian(model.correlation * np.outer(signs, signs)))
        self._loadings = loadings * signs
        self._spreads = np.sqrt(np.maximum([1 - np.diag(model.explained(cell.name)) for cell in scene.cells], 0))

    @property
    def work(self) -> float:
        return super().work + 16 * len(self.scene.cells)

    def _drivers(self, focus: Floats) -> Floats:
        return np.asarray(focus @ np.abs(self._loadings).sum(axis=1) > 0, dtype=float)

    def _conditions(self, streams: Streams, block: Years, pushes: Sequence[Push]) -> Iterator[Conditions]:
        years = block.gross.shape[1]
        positions, block.hits[1] = pushed_copula(self._copula, streams.rng("factors"), years, pushes[1])
        factors, noise = self._copula.latent(positions), streams.rng("counts").standard_normal(block.gross.shape)
        for index, (loadings, spreads) in enumerate(zip(self._loadings, self._spreads, strict=True)):
            frequency, losses = self._laws(index, streams, years)
            count_shift, loss_shift = loadings @ factors
            counts = counts_at(frequency, special.ndtr(-count_shift - spreads[0] * noise[index]))
            yield Conditions(counts, Losses(losses.severity, loss_shift, spreads[1]) if loadings[1].any() else losses)
