"""Posteriors in closed form. Each is offered only where it is exact, which truncation mostly rules out.

Shevchenko, "Implementing Loss Distribution Approach for Operational Risk", sections 7.1 and 7.3.
"""

import numpy as np

from opcap.distributions.domains import REAL
from opcap.distributions.families.lognormal import Lognormal
from opcap.distributions.families.pareto import Pareto
from opcap.distributions.frequency import Poisson
from opcap.fitting.bayes.beliefs import Belief
from opcap.fitting.bayes.block import INTERVAL, Block, Summary
from opcap.fitting.bayes.priors import GammaPrior, InverseChiSquarePrior, NormalPrior
from opcap.fitting.models.parameterisation import Named
from opcap.fitting.record.likelihood import Likelihood
from opcap.numeric import special
from opcap.numeric.arrays import TINY, Floats

_FLAT = Belief(REAL)


def _stratified(count: int, rng: np.random.Generator) -> Floats:
    """Return one uniform number from each of `count` equal strata, in random order."""
    return np.clip((rng.permutation(count) + rng.random(count)) / count, TINY, 1 - 1e-16)


class _ClosedForm(Block):
    method = "conjugate"

    def __init__(self, likelihood: Likelihood, coordinates: slice, others: Named) -> None:
        super().__init__(coordinates)
        self._likelihood, self._others = likelihood, others

    def _values(self, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        raise NotImplementedError

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
        drawn = {name: column[:, None] for name, column in self._values(count, rng).items()}
        return self._likelihood.coordinates({**self._others, **drawn})[:, self.coordinates], float(count)


class _GammaLike(_ClosedForm):
    """A density x^(shape - 1) exp(-rate x - pull / x): a gamma, or with opinions a generalised inverse Gaussian."""

    def solve(self, name: str, belief: Belief, events: float, exposure: float) -> "_GammaLike | None":
        prior = belief.prior
        if belief.is_bounded or belief.sd or not (prior is None or isinstance(prior, GammaPrior)):
            return None
        shape, rate = (prior.shape, 1 / prior.scale) if prior else (0.0, 0.0)
        experts = len(belief.opinions) / belief.cv**2 if belief.cv else 0.0  # their precision, relative
        pull = experts * float(np.mean(belief.opinions)) if experts else 0.0
        order, total = shape + events - experts, rate + exposure
        if total == 0 or (order <= 0 and not pull):
            return None
        self._name, self._gamma = name, None if pull else GammaPrior(order, 1 / total)
        mode = (order - 1 + np.sqrt((order - 1) ** 2 + 4 * total * pull)) / (2 * total)
        if self._gamma:
            (mean, sd), interval = self._gamma.moments, self._gamma.isf(1 - INTERVAL)
        else:
            # The moments are ratios of Bessel functions, which overflow. The trapezoidal rule in log x does not, and
            # is exact to rounding for so smooth a density.
            peak = (order + np.sqrt(order**2 + 4 * total * pull)) / (2 * total)
            self._logs = np.log(peak) + np.linspace(-40, 40, 16001) / np.sqrt(total * peak + pull / peak + 1)
            x = np.exp(self._logs)
            masses = special.softmax(order * self._logs - total * x - pull / x)
            self._cdf, mean = np.cumsum(masses) - masses / 2, masses @ x
            sd, interval = np.sqrt(masses @ (x - mean) ** 2), np.exp(np.interp(INTERVAL, self._cdf, self._logs))
        self.exact[name] = Summary.of(mean, sd, mode, interval)
        precisions = {"data": exposure * mean, "prior": rate * mean, "experts": pull / mean}
        self.weights[name] = {
            source: float(precision / sum(precisions.values())) for source, precision in precisions.items()
        }
        return self

    def _values(self, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        if self._gamma:
            return {self._name: np.maximum(self._gamma.isf(_stratified(count, rng)), TINY)}
        return {self._name: np.exp(np.interp(_stratified(count, rng), self._cdf, self._logs))}


class _NormalMean(_ClosedForm):
    """The normal posterior of a lognormal's mu, with sigma known.

    The sources' precisions add, and their means are weighted by them.
    """

    def solve(self, belief: Belief) -> "_NormalMean | None":
        prior, sample, sigma = belief.prior, self._likelihood.sample, float(self._others["sigma"])
        if belief.is_bounded or belief.cv or not (prior is None or isinstance(prior, NormalPrior)):
            return None
        sources = dict.fromkeys(("data", "prior", "experts"), (0.0, 0.0))  # each one's precision and mean
        if len(sample):
            sources["data"] = len(sample) / sigma**2, sample.log_mean
        if prior:
            sources["prior"] = (
                belief.observations / sigma**2 if belief.observations else float(prior.sd) ** -2,
                float(prior.mean),
            )
        if belief.sd:
            sources["experts"] = len(belief.opinions) / belief.sd**2, float(np.mean(belief.opinions))
        precision = sum(weight for weight, _ in sources.values())
        mean = sum(weight * centre for weight, centre in sources.values()) / precision
        self._law = NormalPrior(mean, precision**-0.5)
        self.exact["mu"] = Summary.of(mean, self._law.sd, mean, self._law.isf(1 - INTERVAL))
        self.weights["mu"] = {source: weight / precision for source, (weight, _) in sources.items()}
        return self

    def _values(self, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        return {"mu": self._law.isf(_stratified(count, rng))}


class _NormalInverseChiSquare(_ClosedForm):
    """The joint posterior of a lognormal's mu and sigma. Flat priors are its limit."""

    def solve(self, mu: Belief, sigma: Belief) -> "_NormalInverseChiSquare | None":
        if mu.is_bounded or sigma.is_bounded or mu.opinions or sigma.opinions or (mu.prior and not mu.observations):
            return None
        if not (sigma.prior is None or isinstance(sigma.prior, InverseChiSquarePrior)):
            return None
        sample = self._likelihood.sample
        n, mean, variance = (len(sample), sample.log_mean, sample.log_variance) if len(sample) else (0, 0.0, 0.0)
        k, centre = (mu.observations or 0.0, mu.prior.moments[0]) if mu.prior else (0.0, 0.0)
        df, squares = (sigma.prior.df, sigma.prior.df * sigma.prior.scale**2) if sigma.prior else (0.0, 0.0)
        self._observations, after = k + n, df + n - (k == 0)  # a flat prior on mu costs a degree of freedom
        if after <= 0 or self._observations == 0:
            return None
        self._centre = (k * centre + n * mean) / self._observations
        scale = np.sqrt((squares + n * variance + k * n / self._observations * (mean - centre) ** 2) / after)
        self._sigma, spread = InverseChiSquarePrior(after, scale), scale / np.sqrt(self._observations)
        sd = spread * np.sqrt(after / (after - 2)) if after > 2 else np.inf
        interval = self._centre + spread * special.stdtrit(after, INTERVAL)
        self.exact["mu"] = Summary.of(self._centre, sd, self._centre, interval)
        mode = scale * np.sqrt(after / (after + 1))
        self.exact["sigma"] = Summary.of(*self._sigma.moments, mode, self._sigma.isf(1 - INTERVAL))
        for name, prior in (("mu", k), ("sigma", float(df))):
            self.weights[name] = {"data": n / (n + prior), "prior": prior / (n + prior), "experts": 0.0}
        return self

    def _values(self, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        sigma = self._sigma.scale * np.sqrt(self._sigma.df / rng.chisquare(self._sigma.df, count))
        return {"mu": rng.normal(self._centre, sigma / np.sqrt(self._observations)), "sigma": sigma}


def closed_form(likelihood: Likelihood, coordinates: slice, values: Named) -> Block | None:
    """Return the posterior of the coordinates in closed form, or None. They must be independent of the rest."""
    spec, sample = likelihood.spec, likelihood.sample
    if spec.statements:
        return None
    names, setting = likelihood.names[coordinates], (likelihood, coordinates, values)

    def belief(name: str) -> Belief:
        return spec.beliefs.get(name, _FLAT)

    if names == ("rate",) and spec.frequency.label == Poisson.NAME:
        exposure = float(likelihood.seen(values).sum()) if likelihood.history is not None else 0.0
        return _GammaLike(*setting).solve("rate", belief("rate"), float(likelihood.counts.sum()), exposure)
    if likelihood.inexact:
        return None
    if names == ("alpha",) and spec.severity.family == Pareto.NAME and likelihood.independent_halves(values):
        excess = np.sum(np.log(sample.amounts / np.maximum(likelihood.thresholds, values["minimum"])))
        return _GammaLike(*setting).solve("alpha", belief("alpha"), len(sample), float(excess))
    untruncated = not likelihood.thresholds.any() and likelihood.independent_halves(values)
    if spec.severity.family == Lognormal.NAME and untruncated:
        if names == ("mu",):
            return _NormalMean(*setting).solve(belief("mu"))
        if names == ("mu", "sigma"):
            return _NormalInverseChiSquare(*setting).solve(belief("mu"), belief("sigma"))
    return None
