"""What the evidence leaves open of a cell's model, as draws of it.

Each kind of fit gives independent blocks of draws:

    likelihood, beliefs, scenarios   the posterior, with vague priors where there are none
    another estimator                the bootstrap, since the likelihood does not describe it
    ensemble                         its own posterior, under any prior that the bank has taught it
    weighted sources                 each source's, side by side
    a register's figures             the factors of `within`, beside the draws of any cell that they join

`capital.uncertainty` can ask for the normal approximation or the bootstrap instead, where a fit has them.
"""

from dataclasses import dataclass, replace

import numpy as np

from opcap.fitting.bayes.block import Block, NormalBlock, joint_draws
from opcap.fitting.bayes.chains import FOR_A_FIGURE, FOR_A_RANGE
from opcap.fitting.bayes.posterior import sampler_notices
from opcap.fitting.bayes.target import Target
from opcap.fitting.estimation.bootstrap import affordable, bootstrap_thetas
from opcap.fitting.models.model import reaches_infinite_mean
from opcap.fitting.result import CellFit
from opcap.fitting.uncertainty.draws import FEWEST_DRAWS, Draws
from opcap.fitting.uncertainty.overlaid_fit import OverlaidFit, without_overlay
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats
from opcap.numeric.streams import Streams

ASYMPTOTIC, BOOTSTRAP, POSTERIOR = "asymptotic", "bootstrap", "posterior"
_FEWEST_REFITS = 50
_PREDICTIVE_REFITS = 999  # the predictive tail comes from the few most dangerous of them


@dataclass(frozen=True)
class DrawSettings:
    kind: str | None = None  # as `capital.uncertainty` asks; None for a range alone, from the fit's natural draws
    sampler: str = "auto"
    refits: int | None = None
    from_losses: bool = False  # whether those resample the data, and not the model


_NATURAL = DrawSettings()


class _Refits(Block):
    method = "bootstrap"

    def __init__(self, rows: Floats) -> None:
        super().__init__(slice(0, rows.shape[1]))
        self._rows = rows

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
        return self._rows, float(len(self._rows))


class _OfSource(Block):
    """A block of one of a blend's sources, whose coordinates begin at `offset` among the blend's."""

    def __init__(self, block: Block, offset: int) -> None:
        super().__init__(slice(block.coordinates.start + offset, block.coordinates.stop + offset))
        self.method, self.most_draws, self._block = block.method, block.most_draws, block

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
        return self._block.draw(count, rng)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    fit: CellFit
    blocks: tuple[Block, ...]
    notices: tuple[Notice, ...] = ()

    @classmethod
    def of(cls, fit: CellFit, streams: Streams, settings: DrawSettings = _NATURAL) -> "Uncertainty":
        notices: list[Notice] = []
        blocks = _blocks(fit, settings, streams.rng("uncertainty"), notices)
        return cls(fit, blocks, tuple(dict.fromkeys(notices)))

    def draw(self, count: int, tail: float, rng: np.random.Generator) -> Draws:
        """Return draws that are worth about `count` independent ones, in order of their VaR at this tail."""
        draws = Draws.ranked(self.fit, *joint_draws(self.fit.theta, self.blocks, count, rng), tail)
        if len(draws) < FEWEST_DRAWS:
            raise CalculationError("Its parameters are too uncertain to draw. Give priors.")
        return replace(draws, notices=self.notices)

    @property
    def most_draws(self) -> float:
        """The largest number of draws that one request can give."""
        return min(block.most_draws for block in self.blocks)

    def mean_is_infinite(self) -> bool:
        """Return whether the predictive mean is infinite.

        It is if a tail parameter can come arbitrarily near to a value whose mean is infinite. A bootstrap is a finite
        set of models, so its own mean tells, and the result is False.
        """
        own_blocks = [block for block in self.blocks if block.coordinates.start < len(without_overlay(self.fit).theta)]
        if all(block.method == _Refits.method for block in own_blocks):
            return False
        fit, beliefs = without_overlay(self.fit), self.fit.likelihood.spec.beliefs
        varying = [name for name, value in fit.values_at(fit.theta[None]).items() if np.ndim(value)]
        ranges = {name: beliefs[name].support if name in beliefs else (0, np.inf) for name in varying}
        return reaches_infinite_mean(fit.model, fit.values, ranges)


def _blocks(fit: CellFit, settings: DrawSettings, rng: np.random.Generator, notices: list[Notice]) -> tuple[Block, ...]:
    if isinstance(fit, OverlaidFit):
        return *_blocks(fit.own, settings, rng, notices), *fit.factor_blocks
    if fit not in fit.sources:  # it is made of separate fits, whose draws stand side by side
        blocks, offset = list[Block](), 0
        for source in fit.sources:
            blocks += [_OfSource(block, offset) for block in _blocks(source, settings, rng, notices)]
            offset += len(source.theta)
        return tuple(blocks)
    if not len(fit.theta):
        return ()
    kind = _kind_for(fit, settings.kind)
    if settings.kind not in (None, kind):
        message = f"A fit by {fit.method} has no {settings.kind} uncertainty, so the {kind} one is used for this cell."
        notices.append(Notice("uncertainty_fallback", message))
    if kind == ASYMPTOTIC:
        return (_asymptotic(fit, rng, notices),)
    if kind == BOOTSTRAP:
        return (_bootstrap(fit, settings, rng),)
    solved = fit.natural_blocks(settings.sampler, rng, FOR_A_FIGURE if settings.kind else FOR_A_RANGE)
    if settings.kind:
        notices += sampler_notices(solved)
    else:
        cure = "so its range may be too narrow or too wide. Give priors, or a simpler family."
        notices += [Notice("range_unreliable", f"{doubt}, {cure}") for block in solved for doubt in block.doubts]
    return solved


def _kind_for(fit: CellFit, asked: str | None) -> str:
    """Return the kind of draws that was asked for or, where the fit has no such kind, the nearest that it has."""
    if fit.posterior or fit.COVERS_FAMILY:  # a posterior may be far from normal, and is known already
        return POSTERIOR
    if fit.refits is not None:
        return BOOTSTRAP if asked in (None, BOOTSTRAP) else ASYMPTOTIC
    if fit.method == "scenarios" and asked == BOOTSTRAP:  # there are no losses to draw again
        return POSTERIOR
    return asked or POSTERIOR


def _bootstrap(fit: CellFit, settings: DrawSettings, rng: np.random.Generator) -> Block:
    if settings.kind is None and fit.refits is not None:
        return _Refits(fit.refits)
    if settings.refits is not None and settings.refits < _FEWEST_REFITS:
        raise CalculationError(
            f"`uncertainty: bootstrap` needs {_FEWEST_REFITS} or more refits. Raise `fitting.bootstrap`."
        )
    count = settings.refits or affordable(fit.likelihood, _PREDICTIVE_REFITS)
    return _Refits(bootstrap_thetas(fit, count, rng, settings.from_losses))


def _asymptotic(fit: CellFit, rng: np.random.Generator, notices: list[Notice]) -> Block:
    """Return the normal law around the estimate, within the parameters' bounds."""
    if fit.unknown:
        message = f"The uncertainty of {', '.join(sorted(fit.unknown))} cannot be computed and is partly left out."
        notices.append(Notice("uncertainty_fallback", message))
    block = NormalBlock(slice(0, len(fit.theta)), fit.theta, fit.covariance, Target(fit.likelihood, fit.theta).allowed)
    if fit.refits is None and _is_far_from_normal(fit, block, rng):
        message = (
            "The likelihood is far from normal, so many asymptotic draws are models that the data rules out, and the "
            "predictive VaR is unreliable. Use `uncertainty: posterior` or `bootstrap`."
        )
        notices.append(Notice("far_from_normal", message))
    return block


def _is_far_from_normal(fit: CellFit, block: Block, rng: np.random.Generator) -> bool:
    """Return whether a tenth of the normal draws lose over 10 + 2 k of log-likelihood, with k parameters.

    The limit is a heuristic. Under a normal likelihood, draws lose k / 2 on average.
    """
    falls = fit.likelihood.total(fit.theta[None]) - fit.likelihood.total(block.draw(200, rng)[0])
    return not np.quantile(np.minimum(falls, 1e6), 0.9) < 10 + 2 * len(fit.theta)
