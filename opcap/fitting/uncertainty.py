"""What is not known of a cell's parameters, as draws of them.

This is the one source of every range and of the predictive VaR. Each kind of fit gives independent blocks of draws:

    likelihood, beliefs, scenarios   the posterior, with vague priors where there are none
    another estimator                the bootstrap, since the likelihood does not describe it
    ensemble                         its own posterior
    weighted sources                 each source's, side by side

`capital.uncertainty` can ask for the normal approximation or the bootstrap instead, where a fit has them.
"""

from dataclasses import dataclass

import numpy as np

from opcap import limits
from opcap.arrays import Flags, Floats
from opcap.errors import CalculationError
from opcap.fitting.bayes.block import Block, Gaussian, joint_draws
from opcap.fitting.bayes.importance import in_chunks
from opcap.fitting.bayes.posterior import posterior_blocks, sampler_notices
from opcap.fitting.bayes.target import Target
from opcap.fitting.bootstrap import affordable, bootstrap_thetas
from opcap.fitting.ensemble.fit import EnsembleBlock, EnsembleFit
from opcap.fitting.model import reaches_infinite_mean
from opcap.fitting.result import CellFit
from opcap.notices import Notice
from opcap.streams import Streams

ASYMPTOTIC, BOOTSTRAP, POSTERIOR = "asymptotic", "bootstrap", "posterior"
_FEWEST_REFITS = 50
_PREDICTIVE_REFITS = 999  # the predictive tail comes from the few most dangerous of them


@dataclass(frozen=True)
class DrawSettings:
    kind: str | None = None  # as `capital.uncertainty` asks; None for a range alone, from the fit's natural draws
    sampler: str = "auto"
    refits: int | None = None
    from_losses: bool = False  # whether those resample the data, and not the model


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
        self.method, self._block = block.method, block

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
        return self._block.draw(count, rng)


@dataclass(frozen=True, eq=False)
class CoordinateDraws:
    thetas: Floats  # equally likely rows of coordinates
    effective_size: float  # how many independent draws they are worth
    left_out: float  # the share that made no model, such as one with an absurd number of unseen losses


@dataclass(frozen=True, eq=False)
class Uncertainty:
    fit: CellFit
    blocks: tuple[Block, ...]
    notices: tuple[Notice, ...] = ()

    @classmethod
    def of(cls, fit: CellFit, settings: DrawSettings, streams: Streams) -> "Uncertainty":
        notices: list[Notice] = []
        blocks = _blocks(fit, settings, streams.rng("uncertainty"), notices)
        return cls(fit, blocks, tuple(dict.fromkeys(notices)))

    def draw(self, count: int, rng: np.random.Generator) -> CoordinateDraws:
        thetas, effective_size = joint_draws(self.fit.theta, self.blocks, count, rng)
        usable = np.concatenate([self._is_usable(rows) for rows in in_chunks(thetas)])
        return CoordinateDraws(thetas[usable], effective_size * usable.mean(), 1 - float(usable.mean()))

    @property
    def most_draws(self) -> float:
        """Asking for more gives no more."""
        return min(block.MOST_DRAWS for block in self.blocks)

    def _is_usable(self, thetas: Floats) -> Flags:
        values = self.fit.values_at(thetas)
        if isinstance(self.fit, EnsembleFit):  # every draw of its severity is a law, and is slow to build
            usable = self.fit.likelihood.model.frequency(values).mean <= limits.RATE
        else:
            frequency, severity = self.fit.model.laws(values)
            usable = (frequency.mean <= limits.RATE) & (severity.sf(0.0) >= 0)
        return np.broadcast_to(np.ravel(usable), len(thetas))

    def mean_is_infinite(self) -> bool:
        """Whether the predictive mean is infinite, because a tail parameter can come as near as it likes to a value
        whose mean is. A bootstrap is a finite set of models, so its own mean tells."""
        if all(block.method == _Refits.method for block in self.blocks):
            return False
        fit, beliefs = self.fit, self.fit.likelihood.spec.beliefs
        varying = [name for name, value in fit.values_at(fit.theta[None]).items() if np.ndim(value)]
        ranges = {name: beliefs[name].support if name in beliefs else (0, np.inf) for name in varying}
        return reaches_infinite_mean(fit.model, fit.values, ranges)


def _blocks(fit: CellFit, settings: DrawSettings, rng: np.random.Generator, notices: list[Notice]) -> tuple[Block, ...]:
    if fit.IS_BLEND:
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
    parametric = fit.frequency_fit if isinstance(fit, EnsembleFit) and fit.frequency_fit else fit
    solved = posterior_blocks(parametric, settings.sampler, rng, quick=settings.kind is None)
    notices += sampler_notices(solved[len(parametric.posterior) :])
    return (EnsembleBlock(fit, solved),) if isinstance(fit, EnsembleFit) else solved


def _kind_for(fit: CellFit, asked: str | None) -> str:
    """What was asked or, where that has no meaning for the fit, the nearest that has."""
    if fit.posterior or isinstance(fit, EnsembleFit):  # a posterior may be far from normal, and is known already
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
    """Normal around the estimate, within the parameters' bounds."""
    if fit.unknown:
        message = f"The uncertainty of {', '.join(sorted(fit.unknown))} cannot be computed and is partly left out."
        notices.append(Notice("uncertainty_fallback", message))
    block = Gaussian(slice(0, len(fit.theta)), fit.theta, fit.covariance, Target(fit.likelihood, fit.theta).allowed)
    if fit.refits is None and _is_far_from_normal(fit, block, rng):
        message = (
            "The likelihood is far from normal, so many asymptotic draws are models that the data rules out, and the "
            "predictive VaR is unreliable. Use `uncertainty: posterior` or `bootstrap`."
        )
        notices.append(Notice("far_from_normal", message))
    return block


def _is_far_from_normal(fit: CellFit, block: Block, rng: np.random.Generator) -> bool:
    """Under a normal likelihood, draws lose half a unit of log-likelihood for each parameter on average."""
    falls = fit.likelihood.total(fit.theta[None]) - fit.likelihood.total(block.draw(200, rng)[0])
    return not np.quantile(np.minimum(falls, 1e6), 0.9) < 10 + 2 * len(fit.theta)
