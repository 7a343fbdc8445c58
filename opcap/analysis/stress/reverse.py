"""Reverse stress: how much worse things must get for capital to reach a given amount."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from opcap.analysis.stress.scenario import run_scenario
from opcap.analysis.study import Study
from opcap.config.stress import ScenarioSettings
from opcap.errors import CalculationError, ConfigError
from opcap.notices import Notice
from opcap.portfolio.questions import Detail
from opcap.portfolio.total import Total

_FURTHEST = math.log(1e4)  # a multiplier, either way
_KINDS = ("frequency", "severity")


def reverse_stress(
    study: Study, base: Total, target: float, largest: Sequence[str]
) -> tuple[dict[str, Any], list[Notice]]:
    scopes = [None, *(largest if len(study.fits) > 1 else ())]
    cases = [(scope, kind) for scope in scopes for kind in _KINDS]
    found = dict(
        zip(
            cases,
            study.runner.map(partial(_multiplier, study, base.capital, target), cases, "Reverse stress"),
            strict=True,
        )
    )
    by_scope = {scope: {kind: found[scope, kind] for kind in _KINDS} for scope in scopes}
    period = _return_period(base, target)
    missed = [f"{kind} of {scope or 'all cells'}" for (scope, kind), value in found.items() if value is None]
    notices = []
    if missed:
        message = f"No multiplier from 1/10,000 to 10,000 brings capital to {target:,.10g}, on the {'; '.join(missed)}."
        notices.append(Notice("out_of_reach", message))
    if target < base.capital:
        message = (
            f"The target, {target:,.10g}, is under today's capital of {base.capital:,.0f}. Amounts are in units, not "
            "millions."
        )
        notices.append(Notice("stress_note", message))
    if period is None:
        message = f"A year of {target:,.0f} is rarer than once in {1 / base.rarest:,.0f}, beyond what is computed."
        notices.append(Notice("out_of_reach", message))
    overall = by_scope.pop(None)
    return {"target": target, **overall, "return_period": period, "cells": by_scope}, notices


def _multiplier(study: Study, capital: float, target: float, case: tuple[str | None, str]) -> float | None:
    scope, kind = case

    def gap(log_multiplier: float) -> float:
        scenario = ScenarioSettings.model_validate({"cells": scope and (scope,), kind: math.exp(log_multiplier)})
        return math.log(max(run_scenario(study, "reverse", scenario, Detail.TOTAL).capital / target, 1e-9))

    exact = study.bank.dependence.RANK_CORRELATION is not None and study.request.method != "mc"
    root = _root(gap, math.log(max(capital / target, 1e-9)), 2e-6 if exact else 5e-4)
    return None if root is None else math.exp(root)


def _root(gap: Callable[[float], float], at_zero: float, tolerance: float) -> float | None:
    """Of a rising function that is nearly straight: secant steps outwards, then the Illinois method."""
    a, fa, b = 0.0, at_zero, float(np.clip(-at_zero, -2, 2))
    if abs(fa) < tolerance:
        return 0.0
    wall = math.copysign(_FURTHEST, b)
    for _ in range(40):
        try:
            fb = gap(b)
        except (CalculationError, ConfigError):  # beyond what the model allows: look on this side of it
            wall, b = b, (a + b) / 2
            if abs(b - a) < 1e-3:
                return None
            continue
        if fa * fb <= 0:
            break
        if abs(fb) < tolerance:
            return b
        if abs(wall - b) < 1e-3:
            return None
        slope = (fb - fa) / (b - a)
        step = math.copysign(min(1.05 * abs(fb / slope), 3) if slope > 0 else 3, wall)
        a, fa, b = b, fb, wall if abs(b + step) > abs(wall) else b + step
    else:
        return None
    for _ in range(40):
        if abs(fb) < tolerance or abs(b - a) < tolerance:
            break
        c = b - fb * (b - a) / (fb - fa)
        fc = gap(c)
        a, fa = (b, fb) if fc * fb < 0 else (a, fa / 2)
        b, fb = c, fc
    return b


def _return_period(base: Total, target: float) -> float | None:
    """Of a year whose loss, after insurance, reaches the target."""
    tails = np.geomspace(0.999, base.rarest, 2000)
    amounts = base.quantiles("net", tails)
    return None if target > np.max(amounts) else float(np.exp(np.interp(target, amounts, -np.log(tails))))
