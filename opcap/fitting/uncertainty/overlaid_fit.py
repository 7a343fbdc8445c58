"""A cell's fit together with what a register adds to it, as the draws of its model must see it."""

from dataclasses import dataclass

import numpy as np

from opcap.distributions.frequency import Frequency
from opcap.distributions.severity import Severity
from opcap.fitting.bayes.block import Block
from opcap.fitting.models.model import Model
from opcap.fitting.models.overlay import NO_OVERLAY, ScenarioOverlay, even_scores
from opcap.fitting.result import CellFit
from opcap.numeric.arrays import Floats, Values


def with_overlay(fit: CellFit, overlay: ScenarioOverlay) -> CellFit:
    """Return the fit with the register's scenarios and factors, or the fit itself if there are none."""
    if not overlay.scenarios and not overlay.deviations:
        return fit
    theta = np.append(fit.theta, np.zeros(len(overlay.deviations)))
    return OverlaidFit(fit.likelihood, theta, fit.covariance, own=fit, overlay=overlay)


def without_overlay(fit: CellFit) -> CellFit:
    """Return the fit without what a register adds to it."""
    return fit.own if isinstance(fit, OverlaidFit) else fit


def overlay_of(fit: CellFit) -> ScenarioOverlay:
    return fit.overlay if isinstance(fit, OverlaidFit) else NO_OVERLAY


@dataclass(frozen=True, eq=False, kw_only=True)
class OverlaidFit(CellFit):
    """A fit with what a register adds to it.

    Its coordinates are those of the cell's `own` fit, and then the normal scores of the workshop's factors.
    """

    own: CellFit
    overlay: ScenarioOverlay

    @property
    def sources(self) -> tuple[CellFit, ...]:
        return self.own.sources

    @property
    def model(self) -> Model:
        return self.own.model

    def values_at(self, theta: Floats) -> dict[str, Values]:
        split = len(self.own.theta)
        return self.own.values_at(theta[..., :split]) | self.overlay.factors_at(theta[..., split:])

    def laws_at(self, theta: Floats) -> tuple[Frequency, Severity]:
        values = self.values_at(theta)
        return self.overlay.laws(*self.model.laws(values), values)

    @property
    def factor_blocks(self) -> tuple[Block, ...]:
        return (_Scores(slice(len(self.own.theta), len(self.theta))),) if self.overlay.deviations else ()


class _Scores(Block):
    method = "within"

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
        return even_scores(count, self.coordinates.stop - self.coordinates.start, rng), float(count)
