"""An annual loss from simulated years.

Where the gross VaR is known exactly and only insurance needs the simulation, it serves as a control variate. If the
sample puts a probability t' in place of t beyond it, and the errors of the gross and net exceedances have the
correlation rho, the net VaR is read at the tail t + rho (t' - t), and its error falls by sqrt(1 - rho^2).

See Hesterberg and Nelson (1998), "Control variates for probability and quantile estimation", Management Science 44.
Taking rho itself as the coefficient is a heuristic.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from opcap.aggregate.annual_loss import AnnualLoss, Restated
from opcap.aggregate.estimate import ErrorKind, Estimate
from opcap.aggregate.sampling.simulated import Simulated
from opcap.numeric.arrays import TINY, Floats
from opcap.portfolio import allocation
from opcap.portfolio.allocation import Allocation
from opcap.portfolio.bank import Bank, Names
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.means import gross_mean, net_mean
from opcap.portfolio.engine.payments import model_mean
from opcap.portfolio.engine.results import Detail, GrossAndNet
from opcap.portfolio.engine.route import has_exact_marginal
from opcap.portfolio.engine.simulators import ask, simulator_for
from opcap.portfolio.insurance.per_event import retained_share
from opcap.portfolio.insurance.policy import PolicyNames
from opcap.portfolio.simulation.bad_years import (
    SIDE_TOLERANCES,
    BadYears,
    Controls,
    SeveralBadYears,
    TailFindings,
    TailSample,
    TotalSample,
)

_MOST_OVERLAP = 0.9  # that the net error is credited with, since the pilot's estimate of it is rough
_SAME_YEARS = 0.5  # the overlap from which net is taken to move with gross
_ATOM = 0.05  # of the tail: so much probability in the bins around the gross VaR leaves its exceedance open
# Random numbers, times the squared tolerance, that are spent on bringing a side figure to the tolerance itself. That is
# about a fifth of a second by default, in which a small bank's get there.
_WORK_FOR_SIDE_FIGURES = 1200
_CURVE_ERROR = 2e-3  # relative, of a stop-loss from the coarse grids of a cell's curve


@dataclass(frozen=True)
class _Anchor:
    """How a net VaR is read from the sample."""

    tail: float
    gross: Estimate  # the VaR that it cannot pass
    error_factor: float = 1.0  # on the sample's own error: what the control leaves of it
    inherited_error: float = 0.0  # from the exact gross VaR
    scale: float = 1.0  # where that is an approximation: its ratio to the sample's gross VaR

    def holding(self, sample: AnnualLoss, highest_es: float = math.inf) -> AnnualLoss:
        is_approximate = self.gross.kind is ErrorKind.UNKNOWN
        var = Estimate(
            min(self.scale * sample.var(self.tail).value, self.gross.value),
            self.error_factor * sample.var().error + self.inherited_error,
            ErrorKind.UNKNOWN if is_approximate else ErrorKind.HALF_WIDTH,
        )
        es = sample.es().at_least(var.value).at_most(math.inf if is_approximate else highest_es)
        return Restated(sample, var=var, es=es)


class Reading(NamedTuple):
    """What is asked of simulated years about some cells, and how the answer is read from the sample."""

    names: Names
    question: BadYears
    read: Callable[[TailSample, TailFindings], GrossAndNet]


def simulate(calculation: Calculation, readings: Sequence[Reading], purpose: str) -> list[GrossAndNet]:
    """Answer all the readings from one set of years, which runs until each meets its tolerance."""
    if not readings:
        return []
    bank, tolerance = calculation.bank, calculation.request.simulation.tolerance
    simulator = simulator_for(calculation, bank.in_order({name for own in readings for name in own.names}), purpose)
    places, questions = {name: place for place, name in enumerate(simulator.names)}, dict[Hashable, BadYears]()
    for number, (names, question, _) in enumerate(readings):
        if len(names) < len(places):
            question = replace(question, rows=np.array([places[name] for name in names]))
        if is_side_figure(bank, names):
            question = replace(question, patience=_WORK_FOR_SIDE_FIGURES / tolerance**2 / simulator.work)
        questions[number, names] = question
    rarest = min(question.tail for question in questions.values())
    samples, findings = ask(calculation, simulator, SeveralBadYears(questions), "Simulating", rarest)
    return [reading.read(samples[key], findings[key]) for reading, key in zip(readings, questions, strict=True)]


def is_side_figure(bank: Bank, names: Names) -> bool:
    """Return whether these are one cell whose own VaR is no part of capital."""
    return len(names) == 1 and bank.units_of(names) != [names]


def at_level(
    calculation: Calculation,
    names: Names,
    withdrawals: Sequence[PolicyNames],
    detail: Detail,
    exact: GrossAndNet | None = None,
) -> Reading:
    """Return the reading of the cells' annual loss at the level, gross and net.

    `withdrawals` are the sets of policies that the net VaR is also wanted without. `exact` has the gross loss.
    """
    request = calculation.request
    question = BadYears(
        request.tail,
        request.simulation.tolerance,
        *_controls(calculation, names, detail),
        by_cell=detail >= Detail.CELLS,
        withdrawals=tuple(withdrawals),
        is_gross_known=exact is not None,
    )
    return Reading(names, question, partial(_read_at_level, calculation, names, question, detail, exact))


def _read_at_level(
    calculation: Calculation,
    names: Names,
    question: BadYears,
    detail: Detail,
    exact: GrossAndNet | None,
    sample: TailSample,
    findings: TailFindings,
) -> GrossAndNet:
    request, year = calculation.request, _read(calculation, names, question, detail, sample, findings)
    if year.net is year.gross:
        return year
    if exact:
        year = replace(year, gross=exact.gross, gross_shares=exact.gross_shares)
        anchor = _anchored(sample, year.gross.var(), findings.overlap, request.tail)
    else:
        anchor = _Anchor(request.tail, Estimate(math.inf))
    every_policy = frozenset(policy.name for policy in calculation.bank.programme.over(names))
    without = {
        gone: year.gross if gone == every_policy else anchor.holding(loss) for gone, loss in year.without.items()
    }
    # Noise must not make cover look harmful.
    return replace(year, net=anchor.holding(year.net, highest_es=year.gross.es().value), without=without)


def at_tails(
    calculation: Calculation,
    names: Names,
    withdrawals: Sequence[PolicyNames],
    tails: Sequence[float],
    rough_tails: Sequence[float],
    cuts: Sequence[float],
) -> Reading:
    """Return the reading of the cells' annual loss for which the quantiles at `tails` meet the tolerance.

    The run also aims at `rough_tails`, but waits for those for at most 16 / tolerance^2 years.
    """
    rarest, *milder = sorted({*tails, *rough_tails})
    question = BadYears(
        rarest,
        calculation.request.simulation.tolerance,
        *_controls(calculation, names, Detail.CELLS),
        by_cell=False,
        withdrawals=tuple(withdrawals),
        milder_tails=tuple(milder),
        rough_tails=frozenset(rough_tails) - frozenset(tails),
        cuts=tuple(cuts),
        is_gross_known=calculation.route(names).gross.is_exact,
    )
    return Reading(names, question, partial(_read, calculation, names, question, Detail.FULL))


def _read(
    calculation: Calculation,
    names: Names,
    question: BadYears,
    detail: Detail,
    sample: TailSample,
    findings: TailFindings,
) -> GrossAndNet:
    """Return the year as the sample has it, with its shortage of each cell's known excess made up."""
    request = replace(calculation.request, level=1 - question.tail)
    if is_side_figure(calculation.bank, names):  # which is warned of only if it misses its own, wider tolerance
        request = replace(
            request, simulation=replace(request.simulation, tolerance=SIDE_TOLERANCES * question.tolerance)
        )

    def side(own: TotalSample, controls: Controls, pilot_var: float, mean: Estimate) -> tuple[Simulated, Allocation]:
        known = _known_excesses(calculation, names, controls, pilot_var)
        shortages = known - own.controls / own.histogram.years
        error = math.hypot(float(own.residual.errors[0]), _CURVE_ERROR * float(known.sum()))
        loss = Simulated(own.histogram, request, mean, own.widening, Estimate(float(shortages.sum()), error))
        if not own.by_cell:
            return loss, Allocation.equal(len(names))
        made_up = None if mean.value == math.inf else shortages
        return loss, allocation.from_histogram(own.by_cell, loss.var().value, made_up, own.widening)

    gross, gross_shares = side(
        sample.gross, question.gross_controls, findings.gross_var, gross_mean(calculation, names)
    )
    if sample.net is None:
        return GrossAndNet.uninsured(gross, gross_shares)
    net, net_shares = side(sample.net, question.net_controls, findings.net_var, _net_mean(calculation, names, detail))
    without = {gone: Simulated(own, request, net.mean, sample.net.widening) for gone, own in sample.net_without.items()}
    return GrossAndNet(gross, net, gross_shares, net_shares, without)


def _net_mean(calculation: Calculation, names: Names, detail: Detail) -> Estimate:
    """Return the net mean. With less than full detail, return infinity if it is infinite and NaN otherwise."""
    if detail == Detail.FULL:
        return net_mean(calculation, names)
    keeps_infinite = any(
        model_mean(calculation, name).value == math.inf and retained_share(calculation.bank.programme.over([name])) > 0
        for name in names
    )
    return Estimate(math.inf if keeps_infinite else math.nan)


def _controls(calculation: Calculation, names: Names, detail: Detail) -> tuple[Controls, Controls]:
    """Return the controls for the gross and the net stop-loss. A cell has one if its law is exact and has a mean."""
    programme = calculation.bank.programme
    is_known = [
        detail >= Detail.CELLS
        and has_exact_marginal(calculation.bank, name)
        and model_mean(calculation, name).value < math.inf
        for name in names
    ]
    own_vars = np.array(
        [known and calculation.margin(name).var().value for name, known in zip(names, is_known, strict=True)]
    )
    slopes = np.array(is_known, dtype=float)
    retained = np.array([retained_share(programme.over([name])) for name in names])
    covers = np.array([programme.limited_cover(name) for name in names])
    return Controls(slopes, np.zeros(len(names)), own_vars), Controls(slopes * retained, covers, own_vars)


def _known_excesses(calculation: Calculation, names: Names, controls: Controls, pilot_var: float) -> Floats:
    """Return the exact mean of each cell's control."""
    terms = zip(names, controls.slopes, controls.points(pilot_var), strict=True)
    return np.array([slope and slope * calculation.margin(name).curve.stop_loss(point) for name, slope, point in terms])


def _anchored(sample: TailSample, exact: Estimate, overlap: float, tail: float) -> _Anchor:
    gross, var = sample.gross.histogram, exact.value
    if exact.kind is ErrorKind.UNKNOWN:  # an approximation is no control; net keeps its proportion to it
        sampled = gross.quantile(tail)
        return _Anchor(tail, exact, scale=var / sampled if overlap > _SAME_YEARS and sampled > 0 else 1.0)
    two_bins = 2 * var * 2.0**-gross.bits
    if gross.survival(var - two_bins) - gross.survival(var + two_bins) > _ATOM * tail:
        return _Anchor(tail, exact)
    return _Anchor(
        max(tail + overlap * (gross.survival(var) - tail), TINY),
        exact,
        error_factor=math.sqrt(1 - min(overlap, _MOST_OVERLAP) ** 2),
        inherited_error=overlap * exact.error * _slope(sample, tail),
    )


def _slope(sample: TailSample, tail: float) -> float:
    """Return the net quantile's rise over the gross one's, from twice the tail to half of it, and at most 1."""
    assert sample.net
    tails = tail * np.array([2, 0.5])
    gross_rise, net_rise = (float(np.ptp(side.histogram.quantiles(tails))) for side in (sample.gross, sample.net))
    return min(net_rise / gross_rise, 1.0) if gross_rise else 1.0
