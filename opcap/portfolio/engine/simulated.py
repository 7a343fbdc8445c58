"""An annual loss from simulated years.

Where the gross VaR is known exactly and only insurance needs the simulation, it serves as a control variate. If the
sample puts a probability t' in place of t beyond it, and the errors of the gross and net exceedances have the
correlation rho, the net VaR is read at the tail t + rho (t' - t), and its error falls by sqrt(1 - rho^2).
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from opcap.aggregate.annual import Figures
from opcap.aggregate.estimate import Z95, Estimate
from opcap.aggregate.histogram import WeightedHistogram
from opcap.aggregate.monte_carlo import simulation_notices
from opcap.arrays import Floats
from opcap.portfolio import allocation
from opcap.portfolio.allocation import Allocation
from opcap.portfolio.bank import Names
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.distribution import Distribution, SampledDistribution
from opcap.portfolio.engine.means import gross_mean, net_mean
from opcap.portfolio.engine.payments import model_mean
from opcap.portfolio.engine.results import FURTHEST, AnnualResult, Detail, Quantiles, Side, WithoutPolicies
from opcap.portfolio.engine.route import has_exact_marginal
from opcap.portfolio.engine.simulators import ask, simulator_for
from opcap.portfolio.insurance.per_event import retained_share
from opcap.portfolio.insurance.policy import PolicyNames
from opcap.portfolio.simulation.bad_years import BadYears, Controls, TailSample, TotalSample

_MOST_OVERLAP = 0.9  # that the net error is credited with, since the pilot's estimate of it is rough
_SAME_YEARS = 0.5  # the overlap from which net is taken to move with gross
_ATOM = 0.05  # of the tail: so much probability in the bins around the gross VaR leaves its exceedance open
_CURVE_ERROR = 2e-3  # relative, of a stop-loss from the coarse grids of a cell's curve
_FEWEST_TAIL_YEARS = 20  # effective ones beyond a quantile that is still given


@dataclass(frozen=True)
class _Anchor:
    """How a net VaR is read from the sample."""

    tail: float
    error_factor: float = 1.0  # on the sample's own error: what the control leaves of it
    inherited_error: float | None = 0.0  # from the exact gross VaR; None if that is an approximation
    scale: float = 1.0  # such an approximation over the sample's gross VaR
    ceiling: float = math.inf  # the gross VaR

    def var(self, histogram: WeightedHistogram) -> float:
        return min(self.scale * histogram.quantile(self.tail), self.ceiling)

    def error(self, sampled: float) -> float | None:
        return None if self.inherited_error is None else self.error_factor * sampled + self.inherited_error


def simulated_loss(
    calculation: Calculation,
    names: Names,
    withdrawals: Sequence[PolicyNames],
    detail: Detail,
    exact_gross: Side | None = None,
) -> AnnualResult:
    """`withdrawals` are the sets of policies that the net VaR is also wanted without."""
    request, programme = calculation.request, calculation.bank.programme
    gross_controls, net_controls = _controls(calculation, names, detail)
    question = BadYears(
        request.tail,
        request.simulation.tolerance,
        gross_controls,
        net_controls,
        detail >= Detail.CELLS,
        tuple(withdrawals),
        is_gross_known=exact_gross is not None,
    )
    answer = ask(calculation, simulator_for(calculation, names, "BadYears"), question, "Simulating")
    sample, findings = answer.summary, answer.findings

    gross, anchor = exact_gross, _Anchor(request.tail)
    if gross is None:
        excesses = _known_excesses(calculation, names, gross_controls, findings.gross_var)
        gross = _side(calculation, sample.gross, anchor, excesses, gross_mean(calculation, names))
    else:
        anchor = _anchored(sample, gross.figures, findings.overlap, request.tail)
    if sample.net is None:
        return AnnualResult(gross, gross)

    if detail == Detail.FULL:
        mean = net_mean(calculation, names)
    else:  # all that matters is whether there is one
        keeps_infinite = any(
            model_mean(calculation, name).value == math.inf and retained_share(programme.over([name])) > 0
            for name in names
        )
        mean = Estimate(math.inf if keeps_infinite else math.nan)
    excesses = _known_excesses(calculation, names, net_controls, findings.net_var)
    net = _side(calculation, sample.net, anchor, excesses, mean)
    if gross.figures.var_error is not None:  # noise must not make cover look harmful
        net = replace(net, figures=replace(net.figures, es=min(net.figures.es, gross.figures.es)))
    without = {
        policies: WithoutPolicies(
            anchor.var(histogram),
            anchor.error(histogram.half_width(request.tail, sample.net.widening)),
            histogram.quantiles,
        )
        for policies, histogram in sample.net_without.items()
    }
    every_policy = frozenset(policy.name for policy in programme.over(names))
    if every_policy in without:  # that is the gross loss, which may be known exactly
        without[every_policy] = WithoutPolicies(gross.figures.var, gross.figures.var_error, gross.quantiles)
    return AnnualResult(gross, net, without)


@dataclass(frozen=True, eq=False)
class AimedSample:
    gross: Distribution
    net: Distribution
    without: Mapping[PolicyNames, Quantiles]


def aimed_sample(
    calculation: Calculation,
    names: Names,
    withdrawals: Sequence[PolicyNames],
    tails: Sequence[float],
    rough_tails: Sequence[float],
) -> AimedSample:
    """A run of its own, so that asking for these tails moves no capital.

    It meets the tolerance at `tails`. It also aims at `rough_tails`, but stops short where they would take very long.
    """
    rarest, *milder = aims = tuple(sorted({*tails, *rough_tails}))
    gross_controls, net_controls = _controls(calculation, names, Detail.CELLS)
    tolerance = calculation.request.simulation.tolerance
    question = BadYears(
        rarest,
        tolerance,
        gross_controls,
        net_controls,
        by_cell=False,
        withdrawals=tuple(withdrawals),
        milder_tails=tuple(milder),
        rough_tails=frozenset(rough_tails) - frozenset(tails),
    )
    answer = ask(calculation, simulator_for(calculation, names, "levels"), question, "Simulating levels", aims)
    sample, findings = answer.summary, answer.findings

    def distribution(side: TotalSample, controls: Controls, pilot_var: float, mean: Estimate) -> Distribution:
        shortages = _known_excesses(calculation, names, controls, pilot_var) - side.controls / side.histogram.years
        return SampledDistribution(side.histogram, side.widening, float(shortages.sum()), mean.value)

    gross = distribution(sample.gross, gross_controls, findings.gross_var, gross_mean(calculation, names))
    net = (
        distribution(sample.net, net_controls, findings.net_var, net_mean(calculation, names)) if sample.net else gross
    )
    return AimedSample(
        gross, net, {policies: histogram.quantiles for policies, histogram in sample.net_without.items()}
    )


def _controls(calculation: Calculation, names: Names, detail: Detail) -> tuple[Controls, Controls]:
    """Gross and net. A cell has one if its own tail is known, and has a mean."""
    programme = calculation.bank.programme
    is_known = [
        detail >= Detail.CELLS
        and has_exact_marginal(calculation.bank, name)
        and model_mean(calculation, name).value < math.inf
        for name in names
    ]
    own_vars = np.array([calculation.margin(name).by_fft[0].var for name in names])
    slopes = np.array(is_known, dtype=float)
    retained = np.array([retained_share(programme.over([name])) for name in names])
    covers = np.array([programme.limited_cover(name) for name in names])
    return Controls(slopes, np.zeros(len(names)), own_vars), Controls(slopes * retained, covers, own_vars)


def _known_excesses(calculation: Calculation, names: Names, controls: Controls, pilot_var: float) -> Floats:
    """The exact mean of each cell's control."""
    terms = zip(names, controls.slopes, controls.points(pilot_var), strict=True)
    return np.array([slope and slope * calculation.margin(name).curve.stop_loss(point) for name, slope, point in terms])


def _anchored(sample: TailSample, exact: Figures, overlap: float, tail: float) -> _Anchor:
    gross = sample.gross.histogram
    if exact.var_error is None:  # an approximation is no control; net keeps its proportion to it
        sampled = gross.quantile(tail)
        if overlap > _SAME_YEARS and sampled > 0:
            return _Anchor(tail, inherited_error=None, scale=exact.var / sampled, ceiling=exact.var)
        return _Anchor(tail, inherited_error=None, ceiling=exact.var)
    two_bins = 2 * exact.var * 2.0**-gross.bits
    if gross.survival(exact.var - two_bins) - gross.survival(exact.var + two_bins) > _ATOM * tail:
        return _Anchor(tail, ceiling=exact.var)
    return _Anchor(
        tail + overlap * (gross.survival(exact.var) - tail),
        error_factor=math.sqrt(1 - min(overlap, _MOST_OVERLAP) ** 2),
        inherited_error=overlap * exact.var_error * _slope(sample, tail),
        ceiling=exact.var,
    )


def _slope(sample: TailSample, tail: float) -> float:
    """How far the net quantile moves with the gross one, around the level."""
    assert sample.net
    tails = tail * np.array([2, 0.5])
    gross_rise, net_rise = (float(np.ptp(side.histogram.quantiles(tails))) for side in (sample.gross, sample.net))
    return min(net_rise / gross_rise, 1.0) if gross_rise else 1.0


def _side(
    calculation: Calculation, sample: TotalSample, anchor: _Anchor, known_excesses: Floats, mean: Estimate
) -> Side:
    """ES = VaR + E[max(Z - VaR, 0)] / tail, where the sample's shortage of the known excesses is made up."""
    request, histogram = calculation.request, sample.histogram
    tail, has_mean = request.tail, mean.value != math.inf
    var, sampled_error = anchor.var(histogram), histogram.half_width(tail, sample.widening)
    sampled_var = histogram.quantile(tail)  # the formula holds only at the quantile itself
    shortages = known_excesses - sample.controls / histogram.years
    if not has_mean:
        es = Estimate(math.inf, math.inf)
    elif sampled_var == 0 and mean.value > 0:  # the whole mean lies beyond it
        es = Estimate(mean.value / tail, mean.error / tail)
    else:
        stop_loss = max(histogram.stop_loss(sampled_var) + float(shortages.sum()), 0)
        error = math.hypot(float(sample.residual.errors[0]), _CURVE_ERROR * float(known_excesses.sum()))
        es = Estimate(max(sampled_var + stop_loss / tail, var), error / tail)
    figures = Figures(
        var=var,
        var_error=anchor.error(sampled_error),
        es=es.value,
        es_error=es.error,
        mean=mean.value,
        mean_error=mean.error,
        method="mc",
        notices=simulation_notices(histogram, sampled_error, request),
        is_sampled=True,
    )
    shares = Allocation.equal(len(known_excesses))
    if sample.by_cell:
        shares = allocation.from_histogram(sample.by_cell, sampled_var, shortages if has_mean else None)
    rarer = tail / np.geomspace(1, FURTHEST, 14)
    trusted = itertools.takewhile(lambda chance: histogram.tail_years(chance) >= _FEWEST_TAIL_YEARS, rarer)
    tail_error = Z95 * sample.widening / math.sqrt(histogram.tail_years(tail))
    distribution = SampledDistribution(histogram, sample.widening, float(shortages.sum()), mean.value)
    rarest = float(min(trusted, default=tail))
    return Side(figures, shares, histogram.quantiles, distribution, rarest, histogram.years, tail_error)
