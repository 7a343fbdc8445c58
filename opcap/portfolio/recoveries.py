"""What each policy pays in a year: the figures that a buyer negotiates with."""

import math
from dataclasses import dataclass, replace

import numpy as np

from opcap.aggregate.compound import Compound
from opcap.aggregate.estimate import Estimate
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.aggregate.request import Request
from opcap.portfolio.engine.calculation import Calculation
from opcap.portfolio.engine.payments import model_mean, payments_around
from opcap.portfolio.engine.route import choose_route
from opcap.portfolio.insurance.per_event import paid_by
from opcap.portfolio.insurance.policy import Policy
from opcap.portfolio.simulation.payments import RECOVERY_LEVELS

_TOLERANCE = 1e-3  # of the quantiles by FFT


@dataclass(frozen=True)
class Recovery:
    mean: Estimate
    quantiles: tuple[Estimate, ...]  # at RECOVERY_LEVELS
    exhaustion: Estimate  # the chance that the aggregate limit runs out or, with none, that a loss passes the limit
    method: str


def recovery_of(calculation: Calculation, policy: Policy) -> Recovery:
    """Return the mean and the quantiles of the policy's annual payment, and its chance of exhaustion."""
    bank = calculation.bank
    if not policy.can_pay:
        return Recovery(Estimate(0.0), (Estimate(0.0),) * len(RECOVERY_LEVELS), Estimate(0.0), "none")
    if choose_route(bank, policy.cells).net.is_exact:
        found = _by_fft(calculation, policy)
    else:
        found = _simulated(calculation, policy)
        if all(choose_route(bank, (name,)).net.is_exact for name in policy.cells):  # means add, however cells are tied
            found = replace(found, mean=Estimate(sum(part.mean for part in _payments_by_cell(calculation, policy))))
    return _with_draw_errors(calculation, policy, found)


def _payments_by_cell(calculation: Calculation, policy: Policy) -> tuple[Compound, ...]:
    bank = calculation.bank
    return tuple(paid_by(bank.by_name[name].compound, bank.programme.over([name]), policy) for name in policy.cells)


def _by_fft(calculation: Calculation, policy: Policy) -> Recovery:
    """Return the recovery of a per-event policy over independent cells, by FFT."""
    parts = _payments_by_cell(calculation, policy)
    spared = np.ones((1, 1))  # the chance that no loss goes through the limit
    for name in policy.cells if policy.limit < math.inf else ():
        part = calculation.bank.by_name[name].compound
        through = policy.expiry * np.exp(part.severity.logsf_inclusive(policy.layer_top))
        spared = spared * (1 + part.draws.by_class(part.frequency.pgf_less_one(-through)))
    quantiles = tuple(OnGrid(parts, Request(level, tolerance=_TOLERANCE)).var() for level in RECOVERY_LEVELS)
    return Recovery(Estimate(sum(part.mean for part in parts)), quantiles, Estimate(1 - float(spared.mean())), "fft")


def _simulated(calculation: Calculation, policy: Policy) -> Recovery:
    payments = payments_around(calculation, policy.cells[0])
    sample, place = payments.sample, payments.policies.index(policy)
    mean = float(payments.question.mean_payments(sample)[place])
    leaning = (model_mean(calculation, name).error for name in policy.cells)
    mean_error = math.hypot(float(sample.by_policy.errors[place]), *leaning) if mean < math.inf else math.inf

    histogram = sample.histograms[place]
    widenings = sample.exceedances.widening.reshape(-1, len(RECOVERY_LEVELS))[place]
    quantiles = tuple(
        Estimate(histogram.quantile(1 - level), histogram.half_width(1 - level, widening))
        for level, widening in zip(RECOVERY_LEVELS, widenings.tolist(), strict=True)
    )
    exhaustion = sample.exhaustion.estimates[place]
    chance = float(np.clip(exhaustion.value, 0, 1))
    return Recovery(Estimate(mean, mean_error), quantiles, replace(exhaustion, value=chance), "mc")


def _with_draw_errors(calculation: Calculation, policy: Policy, recovery: Recovery) -> Recovery:
    """Widen each figure by the relative error that parameter draws leave in the layer's mean, as a heuristic.

    That layer ends where one loss alone would use up the policy. If its mean is infinite, it has no error to add.
    """
    layers = []
    for name in policy.cells:
        part = calculation.bank.by_name[name].compound
        if part.draws.VARY:
            rows = part.frequency.mean * part.severity.layer_mean(policy.deductible, policy.top_for_one_loss)
            layers.append(Estimate(float(part.average(rows)), part.draws.half_width(rows)))
    layer = Estimate.sum_of(layers)
    if not 0 < layer.error < math.inf:
        return recovery

    share = layer.error / layer.value
    quantiles = tuple(quantile.widened(share) for quantile in recovery.quantiles)
    return Recovery(recovery.mean.widened(share), quantiles, recovery.exhaustion.widened(share), recovery.method)
