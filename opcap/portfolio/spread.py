"""How far a VaR could be from the truth because the parameters are only estimates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from opcap import limits
from opcap.aggregate.annual import Compound
from opcap.aggregate.on_grid import by_fft
from opcap.aggregate.request import Request
from opcap.aggregate.tally import Z95
from opcap.arrays import Floats, Values
from opcap.errors import CalculationError
from opcap.fitting.bayes.block import joint_draws
from opcap.fitting.danger import rough_var
from opcap.fitting.newton import maximise
from opcap.fitting.result import CellFit

_SCORES = np.array([-Z95, 0.0, Z95])
_DRAWS = 4000
_SLACK = 0.08  # how much further than the contour the likelihood may fall


@dataclass(frozen=True, eq=False)
class Spread:
    """The law of a cell's true VaR: its values at some normal scores, and log-linear between and beyond them."""

    scores: Floats
    amounts: Floats

    @classmethod
    def of_draws(cls, amounts: Floats, weights: Floats) -> "Spread":
        order = np.argsort(amounts)
        scores = np.linspace(-Z95, Z95, 9)
        return cls(
            scores, np.interp(special.ndtr(scores), np.cumsum(weights[order]) - weights[order] / 2, amounts[order])
        )

    def at(self, z: Values) -> Values:
        logs = np.log(np.maximum(self.amounts, 1e-9 * self.amounts[self.amounts > 0].min()))
        slope = (logs[-1] - logs[-2]) / (self.scores[-1] - self.scores[-2])
        return np.exp(np.interp(z, self.scores, logs) + slope * np.maximum(z - self.scores[-1], 0))

    @property
    def interval(self) -> Floats:
        return self.amounts[[0, -1]]

    @property
    def log_error(self) -> float:
        return float(np.log(self.at(Z95) / self.at(-Z95))) / (2 * Z95)


def spread_of_fit(fit: CellFit, scale: float, request: Request, rng: np.random.Generator) -> Spread | None:
    """By the delta method, with the VaR worked out at the ends rather than extrapolated: its law is skewed upwards.

    The parameters move along the direction in which a standard error raises the VaR most. A posterior's own draws
    take the place of that line. None if nothing was estimated, or nothing has an error.
    """
    if not len(fit.theta) or not len(fit.root):
        return None
    if fit.posterior and not fit.blend:
        solved = [block.coordinates for block in fit.posterior]
        thetas, _ = joint_draws(fit.theta, fit.posterior, _DRAWS, rng)
        rest = np.ones(len(fit.theta), dtype=bool)
        rest[np.r_[*solved]] = False
        thetas = thetas[:: max(len(thetas) // _DRAWS, 1)]
        thetas = thetas + (rng.standard_normal((len(thetas), len(fit.root))) @ fit.root) * rest
        order = np.argsort(rough_var(fit.model, fit.values_at(thetas), request.tail))
        # The guess orders the draws only roughly, so each place is the middle of several neighbours.
        places = [order[int(len(order) * share) + np.arange(-2, 3)] for share in special.ndtr(_SCORES)]
        points = [thetas[own] for own in places]
    else:
        slopes = fit.slopes(lambda values: np.log(rough_var(fit.model, values, request.tail))[:, None])[:, 0]
        if not 0 < np.linalg.norm(slopes) < np.inf:
            return None
        error = float(np.linalg.norm(slopes))
        points = [_end(fit, z * slopes / error, z * error, request.tail)[None] for z in _SCORES]
    amounts = np.sort([np.median([_var(fit, theta, request) for theta in own]) for own in points])
    return Spread(_SCORES, scale * amounts) if amounts[-1] > 0 else None


def _end(fit: CellFit, step: Floats, rise: float, tail: float) -> Floats:
    """The delta method's end, `step` standard errors out, corrected to where the likelihood has fallen as far as that
    method supposes. A straight line leaves a curved ridge, and with few losses stops short on the dangerous side."""
    if fit.blend or fit.likelihood.spec.estimator != "likelihood" or not step.any():
        return np.asarray(fit.theta + step @ fit.root)
    peak = fit.likelihood.total(fit.theta[None])[0]
    low, high = fit.likelihood.box(fit.theta)

    def objective(steps: Floats) -> Floats:
        """Under a normal likelihood its maximum is at `step`. Otherwise the barrier keeps it near that contour."""
        thetas = np.clip(fit.theta + steps @ fit.root, low, high)
        values, fall = fit.values_at(thetas), 2 * (peak - fit.likelihood.total(thetas)) / Z95**2
        gain = np.log(rough_var(fit.model, values, tail)) / rise + _SLACK / 2 * np.log(1 + _SLACK - fall)
        return np.where((gain < np.inf) & np.ravel(values.get("rate", 0) <= limits.RATE), 0.1 * gain, -np.inf)

    bound = np.full(len(step), 8.0)
    best = maximise(objective, step * np.array([[1.0], [0.9], [0.7], [0.4], [0.1], [0.0]]), -bound, bound)
    return np.clip(fit.theta + best.at @ fit.root, low, high)


def _var(fit: CellFit, theta: Floats, request: Request) -> float:
    values = fit.values_at(theta)
    try:
        return by_fft((Compound(*fit.model.laws(values)),), Request(request.level, tolerance=3e-3))[0].var
    except CalculationError:  # too large for any grid, where the guess is as good as exact
        return float(min(rough_var(fit.model, values, request.tail)[0], 1e200))


def joined(plugin: Floats, total: float, drawn: Sequence[Values]) -> Values:
    """The VaR of a set of cells whose own VaRs are `drawn`, given that it is `total` when they are `plugin`.

    VaRs are taken to combine like the sides of a norm, whose power is the one that gives the plug-in total: 1 when they
    add, and about the tail index for independent heavy tails. Unlike a linear rule, that lets a small cell take over.
    """
    if len(plugin) == 1 or not plugin.any():
        return sum(drawn)
    powers = np.geomspace(0.3, 3, 200)
    norms = plugin.max() * np.sum((plugin / plugin.max()) ** powers[:, None], axis=1) ** (1 / powers)
    best = int(np.abs(np.log(norms / total)).argmin())
    power = powers[best]
    return (
        total
        / norms[best]
        * plugin.max()
        * sum(np.minimum(own / plugin.max(), 1e80) ** power for own in drawn) ** (1 / power)
    )
