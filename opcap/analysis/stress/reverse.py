"""Reverse stress: how much worse things must get for capital to reach a given amount."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from opcap.aggregate.annual_loss import FURTHEST
from opcap.aggregate.estimate import ErrorKind, Estimate
from opcap.analysis.stress.results import Multipliers, Reverse
from opcap.analysis.stress.scenario import run_scenario
from opcap.analysis.study import Study
from opcap.config.stress import ScenarioSettings
from opcap.messages.errors import CalculationError, ConfigError
from opcap.messages.notices import Notice
from opcap.messages.phrases import money
from opcap.numeric.roots import root_between
from opcap.portfolio.engine.aimed import ReadingPoints
from opcap.portfolio.engine.results import Detail

KINDS = ("frequency", "severity")
# All of these are in logs: of the multiplier, and of capital over the target.
_FURTHEST = math.log(1e4)
_FIRST_STEP, _LONGEST_STEP = 4, 3
_USUAL_SLOPES = {"frequency": 0.6, "severity": 0.9}  # a VaR goes with the rate to the power xi, and with the scale
_OVERSHOOT = 1.05  # of a secant step, so that it is likely to pass the root
_NARROWEST = 1e-3  # a search that is this near a wall gives up
_MOST_STEPS = 40
_EXACT_TOLERANCE, _SIMULATED_TOLERANCE = 2e-6, 5e-4
_NEAR = 1.0  # of a simulation's tolerance: from so near the root, one secant step is as good as going on
_JUST_UNDER = 1 - 1e-7  # a year that comes to the target exactly counts as reaching it
_MOST_ERROR = 0.45  # relative, of a chance, as from 20 years beyond the target: with fewer the error itself is unsure
_LEAST_RATIO = 1e-9  # stands in for a capital of 0


def reverse_stress(study: Study, capital: float, target: float, largest: Sequence[str]) -> tuple[Reverse, list[Notice]]:
    """Find the multipliers that bring capital to `target`, on all cells and on each of the `largest` alone."""
    scopes = [None, *(largest if len(study.fits) > 1 else ())]
    cases = [(scope, kind) for scope in scopes for kind in KINDS]
    multipliers = study.runner.map(partial(_multiplier, study, capital, target), cases, "Reverse stress", are_long=True)
    found = dict(zip(cases, multipliers, strict=True))
    period = return_period_of(study, target)

    notices = []
    if missed := [f"{kind} of {scope or 'all cells'}" for (scope, kind), value in found.items() if value is None]:
        message = f"No multiplier from 1/10,000 to 10,000 brings capital to {target:,.10g}, on the {'; '.join(missed)}."
        notices.append(Notice("out_of_reach", message))
    if target < capital:
        message = (
            f"The target, {target:,.10g}, is under today's capital of {money(capital)}. Amounts are in units, not "
            "millions."
        )
        notices.append(Notice("stress_note", message))
    if period is None:
        message = f"A year of {money(target)} is too rare for its return period to be computed."
        notices.append(Notice("out_of_reach", message))
    result = Reverse(
        target=target,
        frequency=found[None, "frequency"],
        severity=found[None, "severity"],
        return_period=period.value if period else None,
        return_period_error=period.error if period else None,
        cells={
            name: Multipliers(frequency=found[name, "frequency"], severity=found[name, "severity"])
            for name in scopes
            if name is not None
        },
    )
    return result, notices


def _multiplier(study: Study, capital: float, target: float, case: tuple[str | None, str]) -> float | None:
    scope, kind = case
    calculation = study.calculation(study.bank)
    is_exact = study.request.method != "mc" and all(calculation.route(unit).net.is_exact for unit in study.bank.units)
    tolerance = _EXACT_TOLERANCE if is_exact else _SIMULATED_TOLERANCE

    near = _EXACT_TOLERANCE if is_exact else max(_NEAR * study.request.simulation.tolerance, tolerance)
    # One cell moves only its own part of capital. With the rest taken off, the gap is nearly straight.
    own_var = calculation.margin(scope).var().value if scope and target > capital else 0.0
    rest = max(capital - own_var, 0.0) if own_var else 0.0

    def gap_of(stressed: float) -> float:
        return math.log(max((stressed - rest) / (target - rest), _LEAST_RATIO))

    gaps = {0.0: gap_of(capital)}

    def gap(log_multiplier: float) -> float:
        """Return the log of capital over the target, both less `rest`, or 0 once it is near enough to stop."""
        if log_multiplier not in gaps:
            scenario = ScenarioSettings.model_validate({"cells": scope and (scope,), kind: math.exp(log_multiplier)})
            gaps[log_multiplier] = gap_of(run_scenario(study, "reverse", scenario, Detail.TOTAL).capital)
        return gaps[log_multiplier] if abs(gaps[log_multiplier]) >= near else 0.0

    if not (bracket := _bracket(gap, _USUAL_SLOPES[kind])):
        return None
    root = root_between(gap, *bracket, tolerance)
    return math.exp(root if gap(root) else _after_last_step(gaps, root))


def _after_last_step(gaps: Mapping[float, float], last: float) -> float:
    """Return the root of the secant from the last point to the nearest other one.

    If that root is no nearer to the last point than the other point is, return the last point.
    """
    other = min((point for point in gaps if point != last), key=lambda point: abs(point - last), default=last)
    rise = gaps[other] - gaps[last]
    share = -gaps[last] / rise if rise else 0.0
    return last + share * (other - last) if abs(share) < 1 else last


def _bracket(gap: Callable[[float], float], usual_slope: float) -> tuple[float, float] | None:
    """Return two points around the root of a rising, nearly straight function, or None if it is out of reach.

    The search is a heuristic, which takes secant steps outwards from 0.
    """
    near, far = 0.0, float(np.clip(-gap(0.0) / usual_slope, -_FIRST_STEP, _FIRST_STEP))
    wall = math.copysign(_FURTHEST, far)
    for _ in range(_MOST_STEPS):
        try:
            if gap(near) * gap(far) <= 0:
                return near, far
        except (CalculationError, ConfigError):  # beyond what the model allows: look on this side of it
            wall, far = far, (near + far) / 2
            if abs(far - near) < _NARROWEST:
                return None
            continue
        if abs(wall - far) < _NARROWEST:
            return None
        slope = (gap(far) - gap(near)) / (far - near)
        length = min(_OVERSHOOT * abs(gap(far) / slope), _LONGEST_STEP) if slope > 0 else _LONGEST_STEP
        near, far = far, math.copysign(min(abs(far) + length, abs(wall)), wall)
    return None


def return_period_of(study: Study, target: float) -> Estimate | None:
    """Return 1 / P(net annual loss >= target), or None where that is beyond the tables or the simulated years."""
    amount, calculation = target * _JUST_UNDER, study.calculation(study.bank)
    chance = study.total(study.bank, Detail.FULL).aimed(calculation, ReadingPoints(amounts=(amount,))).net.sf(amount)
    has_few_years = chance.kind is ErrorKind.HALF_WIDTH and chance.error > _MOST_ERROR * chance.value
    if chance.value < study.request.tail / (1 if has_few_years else FURTHEST):
        return None
    return Estimate(1 / chance.value, chance.error / chance.value**2, chance.kind)
