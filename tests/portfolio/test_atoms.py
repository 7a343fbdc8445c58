"""A year that comes to an amount exactly does not pass it, though a deductible or a maximum makes it likely."""

import numpy as np
import pytest
from scipy import stats

import opcap

LARGE = {"family": "pert", "minimum": 2e6, "mode": 3e6, "maximum": 8e6}


def chance(cell, amount, **config):
    appetite = {"appetite": [{"amount": amount, "once_in": 50}]}
    (limit,) = opcap.capital({"cells": {"a": cell}, "capital": appetite, **config}, workers=1).appetite
    return limit


@pytest.mark.parametrize("deductible", [1e6, 1_037_113.71])
@pytest.mark.parametrize("terms", [{}, {"aggregate_limit": 1e9}], ids=["on a grid", "simulated"])
def test_it_takes_two_losses_to_pass_one_deductible(deductible, terms):
    policies = {"p": {"cells": ["a"], "deductible": deductible, **terms}}
    cell = {"frequency": {"family": "poisson", "rate": 0.1}, "severity": LARGE}
    limit = chance(cell, deductible, insurance={"policies": policies})
    assert limit.probability == pytest.approx(stats.poisson(0.1).sf(1), abs=2 * limit.error)
    assert limit.error < 0.05 * limit.probability and not limit.breached


@pytest.mark.parametrize("simulated", [False, True])
def test_an_atom_among_other_years(simulated):
    """With at most two losses, each of them min(X, 1), the year passes 1 if there are two and X + X' > 1."""
    cell = {
        "frequency": {"family": "binomial", "trials": 2, "probability": 0.2},
        "severity": {"family": "exponential", "scale": 1},
    }
    policies = {"p": {"cells": ["a"], "deductible": 1, **({"aggregate_limit": 1e6} if simulated else {})}}
    limit = chance(cell, 1, insurance={"policies": policies})
    assert limit.probability == pytest.approx(0.2**2 * 2 / np.e, abs=(1 + simulated) * limit.error)
    assert limit.error < (0.05 if simulated else 1e-3) * limit.probability


def test_one_loss_never_passes_its_maximum():
    cell = {"frequency": {"family": "binomial", "trials": 1, "probability": 0.1}, "severity": LARGE}
    limit = chance(cell | {"maximum_loss": 3e6}, 3e6)
    assert limit.probability <= limit.error < 1e-5


def test_a_policy_that_no_loss_can_reach_recovers_nothing():
    cell = {"frequency": {"family": "poisson", "rate": 3}, "severity": LARGE}
    config = {
        "cells": {"a": cell, "b": cell},
        "dependence": {"model": "counts", "copula": {"family": "gaussian", "correlation": 0.5}},
        "insurance": {"policies": {"p": {"cells": ["a", "b"], "deductible": 9e6, "aggregate_deductible": 1}}},
        "capital": {"simulation": {"years": 8192}},
    }
    assert opcap.capital(config, workers=1).insurance.policies["p"].mean_recovery == 0


@pytest.mark.parametrize(("method", "kind"), [("fft", "bound"), ("mc", "half_width"), ("sla", "unknown")])
def test_capital_knows_the_kind_of_its_error(method, kind):
    cells = {"a": {"frequency": {"family": "poisson", "rate": 3}, "severity": LARGE}}
    assert opcap.capital({"cells": cells, "capital": {"method": method}}, workers=1).capital_error_kind == kind


CAPPED = {
    "frequency": {"family": "poisson", "rate": 0.05},
    "severity": {"family": "exponential", "scale": 2e6},
    "maximum_loss": 1e6,
}
AT_THE_CAP = 1 - np.exp(-0.05 * np.exp(-0.5))  # the chance of a loss that reaches it


def test_a_var_on_an_atom_is_exact():
    result = opcap.capital({"cells": {"a": CAPPED}, "capital": {"level": 0.99}}, workers=1)
    assert (result.capital, result.capital_error) == (1e6, 0)


@pytest.mark.parametrize("amount", [2e6, 2e6 - 1])
def test_added_vars_pass_twice_an_amount_as_often_as_one_passes_it(amount):
    """With n losses, their sum passes the cap if that of the uncapped ones does, unless there is only one."""
    counts = np.arange(2 if amount == 2e6 else 1, 12)
    truth = stats.poisson(0.05).pmf(counts) @ stats.gamma(counts).sf(0.5)
    config = {"cells": {"a": CAPPED, "b": CAPPED}, "capital": {"exceedance": [amount]}}
    (point,) = opcap.capital(config, workers=1).total.exceedance
    assert abs(point.probability - truth) <= point.error < 0.02 * truth


def test_a_target_on_an_atom_has_its_return_period():
    result = opcap.stress(
        {"cells": {"a": CAPPED, "b": CAPPED}, "stress": {"s": {"severity": 2}}}, reverse=2e6, workers=1
    )
    assert result.reverse.return_period == pytest.approx(1 / AT_THE_CAP, rel=0.02)
