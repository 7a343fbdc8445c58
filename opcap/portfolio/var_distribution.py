"""Where a cell's true VaR may lie: the VaR under each draw of its model.

An FFT for each of thousands of draws would be slow. So each gets the single-loss approximation, they are cut into
strata in that order, and the middle draw of each stratum gets the FFT and stands for it with its weight.
Along a ridge with no prior, `fitting/profile.py` picks and weights the draws instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opcap import special
from opcap.aggregate.annual import Compound
from opcap.aggregate.by_row import row_vars
from opcap.aggregate.draws import ParameterDraws
from opcap.aggregate.estimate import Z95
from opcap.aggregate.on_grid import by_fft
from opcap.aggregate.request import Request
from opcap.arrays import Floats, Values
from opcap.distributions.maximum import MaximumLoss
from opcap.fitting.bayes.importance import in_chunks
from opcap.fitting.model import Laws, LimitedModel
from opcap.fitting.profile import along_profile, confidence_weights, has_vague_ridge
from opcap.fitting.result import CellFit
from opcap.fitting.single_loss import rough_var
from opcap.fitting.uncertainty import Uncertainty

INTERVAL = np.array([0.025, 0.975])
_DRAWS = 2000  # evenly spread, so they place an end of the interval to about 1% of its width
# The strata's edges, as shares of the draws. They are finest at the two ends, where the interval is read.
_STRATA = special.ndtr(np.concatenate([[-np.inf], np.linspace(-2.6, 2.6, 95), [np.inf]]))
FEWEST_DRAWS = 20  # that make a model, from which anything can be said
_LARGEST = 1e200  # stands in for an infinite VaR


@dataclass(frozen=True, eq=False)
class VarDistribution:
    amounts: Floats  # rising
    weights: Floats  # adding up to 1

    @classmethod
    def of(cls, amounts: Floats, weights: Floats) -> "VarDistribution":
        order = np.argsort(amounts)
        return cls(np.minimum(amounts[order], _LARGEST), weights[order] / weights.sum())

    @classmethod
    def equal(cls, amounts: Floats) -> "VarDistribution":
        return cls.of(amounts, np.ones(len(amounts)))

    @classmethod
    def mixed(cls, parts: Sequence["VarDistribution"], shares: Sequence[float]) -> "VarDistribution":
        weights = [share * part.weights for share, part in zip(shares, parts, strict=True)]
        return cls.of(np.concatenate([part.amounts for part in parts]), np.concatenate(weights))

    def transformed(self, factor: float = 1.0, shift: float = 0.0) -> "VarDistribution":
        return VarDistribution(factor * self.amounts + shift, self.weights)

    def quantile(self, p: Values) -> Floats:
        return np.asarray(np.interp(p, np.cumsum(self.weights) - self.weights / 2, self.amounts))

    @property
    def log_error(self) -> float:
        """The standard error of the log VaR, as the 95% interval implies it."""
        low, high = self.quantile(INTERVAL)
        return float(np.log(high / max(low, 1e-9 * high))) / (2 * Z95) if high > 0 else 0.0


def var_distribution(
    uncertainty: Uncertainty, request: Request, rng: np.random.Generator, maximum: MaximumLoss | None = None
) -> VarDistribution | None:
    """None if nothing was estimated, or if next to no draw makes a model."""
    if not uncertainty.blocks:
        return None
    fit, thetas = uncertainty.fit, uncertainty.draw(_DRAWS, rng).thetas
    if len(thetas) < FEWEST_DRAWS:
        return None
    thetas = thetas[:: max(len(thetas) // (2 * _DRAWS), 1)]
    thetas = thetas[np.argsort(rough_vars(fit, thetas, request.tail))]
    model = LimitedModel(fit.model, maximum) if maximum else fit.model
    if has_vague_ridge(fit):
        picked = along_profile(fit, thetas, request.tail)
        return VarDistribution.of(*confidence_weights(fit, picked, _exact_vars(fit, model, picked, request)))
    edges = np.unique(np.rint(len(thetas) * _STRATA).astype(int))
    sizes = np.diff(edges)
    return VarDistribution.of(_exact_vars(fit, model, thetas[edges[:-1] + sizes // 2], request), sizes.astype(float))


def _exact_vars(fit: CellFit, model: Laws, thetas: Floats, request: Request) -> Floats:
    """The batch's coarse grids err alike, so the estimate joins it, and its known error is taken off them all."""
    thetas = np.vstack([thetas, fit.theta])
    rough = rough_var(model, fit.values_at(thetas), request.tail).clip(1 / _LARGEST, _LARGEST)
    compound = Compound(*model.laws(fit.values_at(thetas)), ParameterDraws.equal(len(thetas)))
    found = row_vars(compound, rough, request.tail)
    estimate = by_fft((Compound(*model.laws(fit.values)),), Request(request.level, tolerance=1e-3))[0].var
    correction = estimate / found[-1] if estimate > 0 and found[-1] > 0 else 1.0
    # No grid holds the most extreme draws, and for those the approximation is as good as exact.
    return np.where(np.isnan(found), rough, correction * found)[:-1]


def rough_vars(fit: CellFit, thetas: Floats, tail: float) -> Floats:
    return np.concatenate([rough_var(fit.model, fit.values_at(rows), tail) for rows in in_chunks(thetas)])


def joined(plugin: Floats, total: float, drawn: Sequence[Values]) -> Values:
    """The VaR of a set of cells whose own VaRs are `drawn`, given that it is `total` when they are `plugin`.

    VaRs are taken to combine like the sides of a norm, (sum V^a)^(1 / a), whose power is the one that gives the plug-in
    total: 1 when they add, and about the tail index for independent heavy tails. Unlike a linear rule, that lets a
    small cell take over.
    """
    if len(plugin) == 1 or not plugin.any():
        return sum(drawn)
    unit, powers = plugin.max(), np.geomspace(0.3, 3, 200)
    norms = unit * np.sum((plugin / unit) ** powers[:, None], axis=1) ** (1 / powers)
    best = int(np.abs(np.log(norms / total)).argmin())
    drawn_norm = unit * sum(np.minimum(var / unit, 1e80) ** powers[best] for var in drawn) ** (1 / powers[best])
    return total / norms[best] * drawn_norm
