"""Goodness of fit, with p-values from the parametric bootstrap.

Tables of critical values assume known parameters and no truncation. Neither holds here, and with them a wrong model
nearly always passes. So each statistic is compared with its values on histories drawn from the fit and refitted.
Rounded and censored losses are first drawn within their intervals, in the real history and the simulated ones alike.

Stute, Gonzalez Manteiga and Presedo Quindimil (1993), "Bootstrap based goodness-of-fit tests", Metrika.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from opcap.distributions.families import SEVERITIES
from opcap.fitting.estimation import bootstrap
from opcap.fitting.estimation.distances import DISTANCES, conditional_log_survival
from opcap.fitting.estimation.mle import maximum_likelihood, respecified
from opcap.fitting.estimation.search import find_peak
from opcap.fitting.models.spec import EMPIRICAL, SPLICE, CellSpec, DistributionSpec
from opcap.fitting.record.likelihood import Likelihood
from opcap.fitting.result import CellFit
from opcap.messages.errors import CalculationError
from opcap.numeric.arrays import Floats
from opcap.numeric.streams import Streams

_REJECTS = 0.01  # several tests are run on each cell, so each has a small size
_FEWEST_REPLICATES = 10  # from which a p-value or an error is given
_ENOUGH_EXCEEDANCES = 10  # at which the sequential test stops
_ASTRAY = 12  # from the refits' median, in a coordinate: a factor of 160,000 is a run to a boundary


@dataclass(frozen=True)
class Test:
    statistic: float
    p_value: float | None
    replicates: int
    against: str | None = None  # the simpler family of a likelihood ratio

    @property
    def rejects(self) -> bool:
        return self.p_value is not None and self.p_value <= _REJECTS


@dataclass(frozen=True)
class Goodness:
    frequency: dict[str, Test] = field(default_factory=dict)
    severity: dict[str, Test] = field(default_factory=dict)
    errors: dict[str, float | None] = field(default_factory=dict)  # bootstrap standard errors


def assess(fit: CellFit, count: int | None, streams: Streams, errors_from_losses: bool = False) -> Goodness:
    """Return the tests of fit and the bootstrap errors, from `count` refits or as many as are affordable.

    A cell with beliefs has its families judged on the data alone.

    An ensemble's central law is not refitted, so its tests reject a true model less often than their p-values say.
    """
    likelihood = fit.likelihood
    if likelihood.history is None or count == 0:
        return Goodness()
    on_data_alone = fit.rests_on_losses_alone and not likelihood.spec.severity.fitted
    if not on_data_alone:
        try:
            fit = maximum_likelihood(respecified(likelihood, likelihood.spec.on_data_alone()))
        except CalculationError:
            return Goodness()
        likelihood = fit.likelihood
    count = bootstrap.affordable(likelihood) if count is None else count
    imputing = streams.rng("imputation")
    observed = _statistics(likelihood, fit.theta, imputing)
    drawn, thetas = [], []
    for replicate, peak in bootstrap.replicates(fit, count, streams.rng("goodness")):
        drawn.append(_statistics(replicate, peak.at, imputing))
        thetas.append(peak.at)
    if errors_from_losses:  # a p-value needs histories under which the model is true, whatever the errors come from
        thetas = [peak.at for _, peak in bootstrap.replicates(fit, count, streams.rng("errors"), from_losses=True)]
    tests = {
        name: _test(value, [statistics[name] for statistics in drawn if name in statistics])
        for name, value in observed.items()
    }
    result = Goodness(
        {name: test for name, test in tests.items() if name not in DISTANCES},
        {name: test for name, test in tests.items() if name in DISTANCES},
        _errors(fit, np.array(thetas)) if on_data_alone and len(thetas) > _FEWEST_REPLICATES and len(fit.theta) else {},
    )
    for part, simpler in _nested(likelihood):
        if test := _likelihood_ratio(fit, simpler, count // 2, streams.rng("ratio", part)):
            getattr(result, part)["likelihood_ratio"] = replace(test, against=getattr(simpler, part).family)
    return result


def _test(observed: float, drawn: list[float]) -> Test:
    beyond = sum(not value < observed - 1e-9 for value in drawn)
    return Test(observed, (1 + beyond) / (1 + len(drawn)) if len(drawn) >= _FEWEST_REPLICATES else None, len(drawn))


def _statistics(likelihood: Likelihood, theta: Floats, rng: np.random.Generator) -> dict[str, float]:
    values, found = likelihood.values(theta), {}
    counts = likelihood.yearly_counts(values)
    if len(likelihood.counts) > 1 and np.all(counts.variance > 0):
        found["chi_square"] = float(np.sum((likelihood.counts - counts.mean) ** 2 / counts.variance))
    severity = likelihood.parameterisation.build(values)
    amounts, thresholds, law = likelihood.exact_amounts(severity, rng), likelihood.thresholds, likelihood.spec.severity
    if not likelihood.parameterisation.has_density:
        if law.family != SPLICE or law.parts[1].family == EMPIRICAL:
            return found
        at = values["at"]  # an empirical body fits by construction, so the tail is judged alone
        amounts, thresholds = amounts[amounts > at], np.maximum(thresholds[amounts > at], np.nextafter(at, np.inf))
    if len(amounts) > 2:
        log_survival = conditional_log_survival(severity, amounts, thresholds)
        found |= {name: float(distance(log_survival)) for name, distance in DISTANCES.items()}
    return found


def _errors(fit: CellFit, thetas: Floats) -> dict[str, float | None]:
    """Return each reported parameter's standard deviation over the refits.

    It is None where refits run off to a boundary, since the spread then measures only where the search stopped.
    """
    frequency, severity = fit.model.report(fit.values_at(thetas))
    astray = np.abs(thetas - np.median(thetas, axis=0)).max(axis=0) > _ASTRAY
    lost = {name for name, out in zip(fit.likelihood.names, astray, strict=True) if out}
    if lost & set(fit.likelihood.parameterisation.free) and fit.likelihood.sample.threshold > 0:
        lost |= {*severity, "rate"}
    columns = {name: column for name, column in (frequency | severity).items() if np.ndim(column)}
    return {name: None if name in lost else float(np.std(column, ddof=1)) for name, column in columns.items()}


def _nested(likelihood: Likelihood) -> Iterator[tuple[str, CellSpec]]:
    spec = likelihood.spec
    if spec.estimator != "likelihood":
        return
    if "size" in likelihood.names:
        yield "frequency", spec.as_poisson()
    family = SEVERITIES.get(spec.severity.family)
    if family and family.NESTS and not spec.severity.fixed and len(likelihood.sample):
        yield "severity", replace(spec, severity=DistributionSpec(family.NESTS[0]))


def _likelihood_ratio(fit: CellFit, simpler: CellSpec, count: int, rng: np.random.Generator) -> Test | None:
    """Test the fit against a simpler family by their likelihood ratio, on histories drawn from the simpler one.

    Drawing stops at the tenth ratio as large as the observed one, and the p-value is then ten over the number drawn.
    Besag and Clifford (1991), "Sequential Monte Carlo p-values", Biometrika.
    """
    full = fit.likelihood
    try:
        small = respecified(full, simpler)
        peak = find_peak(small)
    except CalculationError:
        return None
    observed = max(2 * (float(full.total(fit.theta[None])[0]) - peak.value), 0.0)
    drawn: list[float] = []
    for replicate, simpler_peak in bootstrap.replicates(CellFit(small, peak.at, np.empty((0, 0))), count, rng):
        try:
            larger = find_peak(full.on(replicate.history, replicate.borrowed, replicate.spec.counts), fit.theta)
        except CalculationError:
            continue
        drawn.append(max(2 * (larger.value - simpler_peak.value), 0.0))
        if sum(value >= observed for value in drawn) == _ENOUGH_EXCEEDANCES:
            return Test(observed, _ENOUGH_EXCEEDANCES / len(drawn), len(drawn))
    return _test(observed, drawn)
