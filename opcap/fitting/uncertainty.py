"""What is not known of a cell's parameters, as draws of them."""

from dataclasses import dataclass

import numpy as np

from opcap import limits
from opcap.arrays import Floats
from opcap.errors import CalculationError
from opcap.fitting.bayes.block import Block, Gaussian, joint_draws
from opcap.fitting.bayes.posterior import blocks_of, sampler_notices, solve_block
from opcap.fitting.bayes.target import Target
from opcap.fitting.bootstrap import affordable, bootstrap_thetas
from opcap.fitting.recipe import reaches_infinite_mean
from opcap.fitting.result import CellFit
from opcap.notices import Notice
from opcap.streams import Streams

_FEWEST_REFITS = 50


class _Refits(Block):
    method = "bootstrap"

    def __init__(self, fit: CellFit, count: int, rng: np.random.Generator) -> None:
        super().__init__(slice(0, len(fit.theta)))
        self._rows = bootstrap_thetas(fit, count, rng)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
        return self._rows, float(len(self._rows))


@dataclass(frozen=True, eq=False)
class Uncertainty:
    fit: CellFit
    blocks: tuple[Block, ...]
    notices: tuple[Notice, ...]

    @classmethod
    def of(cls, fit: CellFit, kind: str, sampler: str, refits: int | None, streams: Streams) -> "Uncertainty":
        """`kind` is asymptotic, bootstrap or posterior. Where it has no meaning for the cell, the nearest is used."""
        likelihood, rng, notices = fit.likelihood, streams.rng("uncertainty"), []
        wanted = kind
        if (
            fit.blend
            or (fit.method == "scenarios")
            or (kind == "posterior" and likelihood.spec.estimator != "likelihood")
        ):
            kind = "asymptotic"
        elif fit.posterior:  # which may be far from normal, and is known already
            kind = "posterior"
        if kind != wanted:
            message = f"A fit by {fit.method} has no {wanted} uncertainty, so the {kind} one is used for this cell."
            notices.append(Notice("uncertainty_fallback", message))
        if fit.unknown and kind == "asymptotic":
            message = f"The uncertainty of {', '.join(sorted(fit.unknown))} cannot be computed and is partly left out."
            notices.append(Notice("uncertainty_fallback", message))
        blocks: tuple[Block, ...]
        if kind == "bootstrap":
            if refits is not None and refits < _FEWEST_REFITS:
                raise CalculationError(
                    f"`uncertainty: bootstrap` needs {_FEWEST_REFITS} or more refits. Raise `fitting.bootstrap`."
                )
            blocks = (_Refits(fit, refits or affordable(likelihood, 999), rng),)
        elif kind == "posterior":
            solved = [block.coordinates for block in fit.posterior]
            target = Target(likelihood, fit.theta)
            flat = tuple(
                solve_block(target, own, sampler, rng) for own in blocks_of(likelihood, fit.theta) if own not in solved
            )
            blocks, notices = (*fit.posterior, *flat), notices + sampler_notices(flat)
        else:
            keep = None if fit.blend else Target(likelihood, fit.theta).allowed
            blocks = (Gaussian(slice(0, len(fit.theta)), fit.theta, fit.covariance, keep),)
            notices += _far_from_normal(fit, blocks[0], rng)
        return cls(fit, blocks, tuple(notices))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, float, float]:
        """Rows of coordinates, the independent draws that they are worth, and the share that made no model."""
        rows, worth = joint_draws(self.fit.theta, self.blocks, count, rng)
        frequency, severity = self.fit.model.laws(self.fit.values_at(rows))
        usable = np.ravel((frequency.mean <= limits.RATE) & (severity.sf(0.0) >= 0)) & np.ones(len(rows), dtype=bool)
        return rows[usable], worth * usable.mean(), 1 - float(usable.mean())

    def mean_is_infinite(self) -> bool:
        """Whether the draws come from a law that reaches tails with an infinite mean, or unboundedly near them."""
        if all(isinstance(block, _Refits) for block in self.blocks):
            return False
        fit, beliefs = self.fit, self.fit.likelihood.spec.beliefs
        varying = [name for name, value in fit.values_at(fit.theta[None]).items() if np.ndim(value)]
        ranges = {name: beliefs[name].support if name in beliefs else (0, np.inf) for name in varying}
        return reaches_infinite_mean(fit.model, fit.values, ranges)


def _far_from_normal(fit: CellFit, block: Block, rng: np.random.Generator) -> list[Notice]:
    """Under a normal likelihood, draws lose half a unit of log-likelihood for each parameter on average."""
    if fit.blend or fit.likelihood.spec.estimator != "likelihood":
        return []
    falls = fit.likelihood.total(fit.theta[None]) - fit.likelihood.total(block.draw(200, rng)[0])
    if np.quantile(np.minimum(falls, 1e6), 0.9) < 10 + 2 * len(fit.theta):
        return []
    message = (
        "The likelihood is far from normal, so many asymptotic draws are models that the data rules out, and the "
        "predictive VaR is unreliable. Use `uncertainty: posterior` or `bootstrap`."
    )
    return [Notice("far_from_normal", message)]
