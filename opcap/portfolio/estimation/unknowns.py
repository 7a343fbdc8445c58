"""A parameter of the dependence that is not given, and its posterior.

Each is written as a function of a uniform u: its prior's quantile, or with no prior a scale on which all values are
alike, such as 1 / df or Kendall's tau. The posterior of u is then the likelihood itself, on a bounded range, so it is
proper however little the data can tell. How much of that range the 95% interval takes up shows whether it can.

The limits for "cannot tell" and "on the boundary" are heuristics.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from opcap.fitting.bayes.beliefs import Belief
from opcap.fitting.bayes.block import INTERVAL
from opcap.fitting.bayes.chains import Chains
from opcap.fitting.bayes.importance import even_points
from opcap.fitting.bayes.posterior import sampler_notices
from opcap.fitting.estimation.newton import finite_or_ruled_out, maximise
from opcap.messages.errors import CalculationError
from opcap.messages.notices import Notice
from opcap.messages.phrases import listing
from opcap.numeric import special
from opcap.numeric.arrays import Floats, Values
from opcap.portfolio.yearly import DRAWS

LogLikelihood = Callable[[Floats], Floats]  # from rows of the parameters' values

_GRID = special.expit(np.linspace(-9, 9, 1201))  # of u, for one parameter: finest at the ends
_REACH = 12.0  # of a search, in the logit of u
_WORK = 100  # of a likelihood, for each parameter, in losses: it sets the chains' budget
_LEAST_PRECISION = 0.3  # of a logit, which is that of a uniform u
_OPEN_WIDTH = 0.6  # of the range of u: a 95% interval that takes up more has learned next to nothing
# Standard deviations between the median and an end. A half-normal has 1.12, and a law that peaks inside has more.
_AT_THE_EDGE = 1.2


@dataclass(frozen=True, eq=False)
class Unknown:
    name: str
    scale: Floats  # its values at evenly spaced u, rising, where it has no prior
    belief: Belief | None = None

    @property
    def is_informed(self) -> bool:
        """Whether it has a prior or opinions, and so can be estimated without data."""
        return bool(self.belief and (self.belief.prior or self.belief.opinions))

    def at(self, u: Values) -> Floats:
        """Return the parameter's value at the uniform u."""
        low, high = self._ends
        if self.belief and self.belief.prior:
            return np.clip(self.belief.prior.isf(1 - (low + u * (high - low))), *self.belief.support)
        return cast(Floats, np.interp(low + u * (high - low), self._places, self.scale))

    def place_of(self, value: Floats) -> Floats:
        """Return the uniform u at which the parameter has this value, which inverts `at`."""
        return np.interp(value, self.at(_GRID), _GRID)

    @cached_property
    def _places(self) -> Floats:
        return np.linspace(0, 1, len(self.scale))

    @cached_property
    def _ends(self) -> Floats:
        if not self.belief:
            return np.array([0.0, 1.0])
        bounds = np.array(self.belief.support)
        if self.belief.prior:
            return self.belief.prior.cdf(bounds)
        return cast(Floats, np.interp(bounds, self.scale, self._places))

    def log_opinions(self, value: Floats) -> Values:
        return self.belief.log_opinions(value) if self.belief else 0.0


@dataclass(frozen=True, eq=False)
class Estimated:
    value: float
    draws: Floats  # `DRAWS` of them, row for row with those of the parameters that it was estimated with
    is_told: bool = True  # false where the data cannot tell
    is_on_boundary: bool = False

    @classmethod
    def of(cls, unknown: Unknown, draws: Floats) -> "Estimated":
        """Summarise posterior draws, and judge whether the data determines the parameter.

        The value is the posterior median, which unlike a maximum does not run to an edge on a few years' data.
        """
        if unknown.is_informed:
            return cls(float(np.median(draws)), draws)
        places = unknown.place_of(draws)
        (low, high), middle = np.quantile(places, INTERVAL), float(np.median(places))
        is_on_boundary = min(middle, 1 - middle) < _AT_THE_EDGE * float(np.std(places))
        return cls(float(np.median(draws)), draws, bool(high - low < _OPEN_WIDTH), is_on_boundary)

    @property
    def interval(self) -> tuple[float, float]:
        """The middle 95% of the draws. If the value lies on an edge of its range, the interval runs to that edge."""
        low, high = np.quantile(self.draws, INTERVAL).tolist()
        return min(low, self.value), max(high, self.value)

    @property
    def error(self) -> float:
        """Half the width of the middle 68%, which unlike the standard deviation is not ruled by a long tail."""
        return float(np.ptp(np.quantile(self.draws, special.ndtr([-1, 1])))) / 2

    def described(self) -> dict[str, object]:
        return {"value": self.value, "se": self.error, "interval": self.interval, "told": self.is_told}


def posterior(
    unknowns: Sequence[Unknown], log_likelihood: LogLikelihood | None, rng: np.random.Generator
) -> tuple[dict[str, Estimated], list[Notice]]:
    """Return each unknown's posterior, by quadrature for one and by Markov chains for several, and any notices.

    With no likelihood, the unknowns keep their beliefs.
    """
    if log_likelihood is None or len(unknowns) == 1:
        uniforms = even_points(DRAWS, len(unknowns), rng)
        columns = zip(unknowns, uniforms.T, strict=True)
        return {u.name: Estimated.of(u, _on_grid(u, log_likelihood, column)) for u, column in columns}, []
    rows, notices = _by_chains(unknowns, log_likelihood, rng)
    return {u.name: Estimated.of(u, column) for u, column in zip(unknowns, rows.T, strict=True)}, notices


def _on_grid(unknown: Unknown, log_likelihood: LogLikelihood | None, uniforms: Floats) -> Floats:
    values = unknown.at(_GRID)
    logs = unknown.log_opinions(values) + (log_likelihood(values[:, None]) if log_likelihood else np.zeros(len(values)))
    logs = finite_or_ruled_out(logs)
    if logs.max() == -np.inf:
        raise CalculationError(f"The data is impossible under every {unknown.name} that is allowed. Widen its belief.")
    density = np.exp(logs - logs.max())
    cumulative = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(_GRID)))
    return unknown.at(np.interp(uniforms * cumulative[-1], cumulative, _GRID))


def _by_chains(
    unknowns: Sequence[Unknown], log_likelihood: LogLikelihood, rng: np.random.Generator
) -> tuple[Floats, list[Notice]]:
    def values_at(logits: Floats) -> Floats:
        return np.column_stack([u.at(special.expit(column)) for u, column in zip(unknowns, logits.T, strict=True)])

    def log_density(logits: Floats) -> Floats:
        values = values_at(logits)
        of_logits = np.sum(special.log_expit(logits) + special.log_expit(-logits), axis=1)
        opinions = sum(u.log_opinions(column) for u, column in zip(unknowns, values.T, strict=True))
        return finite_or_ruled_out(log_likelihood(values) + of_logits + opinions)

    count = len(unknowns)
    reach = np.full(count, _REACH)
    peak = maximise(log_density, np.outer([0.0, 0.3, 0.7, -1.0, -2.0], np.ones(count)), -reach, reach)
    if peak.value == -np.inf:
        raise CalculationError("The data is impossible under the dependence that is given. Check its fixed numbers.")
    eigenvalues, eigenvectors = peak.curvatures()
    covariance = (eigenvectors / np.maximum(eigenvalues, _LEAST_PRECISION)) @ eigenvectors.T
    chains = Chains(
        slice(0, count), log_density, (peak.at, covariance), (-reach, reach), "adaptive", _WORK * count, rng
    )
    logits, _ = chains.draw(DRAWS // 2, rng)
    return values_at(logits[rng.choice(len(logits), DRAWS, replace=len(logits) < DRAWS)]), sampler_notices((chains,))


def cautions(estimates: Mapping[str, Estimated], of_what: str) -> Iterator[Notice]:
    if names := [name for name, found in estimates.items() if not found.is_told]:
        ranges = ("{} may be {:.2g} to {:.2g}".format(name, *estimates[name].interval) for name in names)
        message = (
            f"The data cannot tell the dependence of {of_what}: {listing(ranges, 6)}. The middle of that is used, and "
            "the range of capital allows for the rest. Give a value or a prior."
        )
        yield Notice("dependence_unknown", message)
    if names := [name for name, found in estimates.items() if found.is_on_boundary and found.is_told]:
        message = (
            f"In {of_what}, the best fit of {listing(names, 6)} lies on the edge of its range, so the data may ask for "
            "what this model cannot give. Check that it suits these cells."
        )
        yield Notice("on_boundary", message)
