"""R-hat, the effective sample size and Pareto's k, against what ArviZ gave for the stored draws."""

import json
from pathlib import Path

import numpy as np
import pytest

from opcap.fitting.bayes.diagnostics import effective_size, r_hat
from opcap.fitting.bayes.importance import WeightedSample

STORED = Path(__file__).with_name("stored_chains")
ARVIZ = json.loads((STORED / "arviz.json").read_text())
with np.load(STORED / "draws.npz") as file:
    DRAWS = {name: values.astype(float) for name, values in file.items()}


def pareto_k(log_weights):
    return WeightedSample(np.zeros((len(log_weights), 1)), np.asarray(log_weights, float)).pareto_k


@pytest.mark.parametrize("name", ARVIZ["r_hat"])
def test_r_hat_and_the_effective_size(name):
    """ArviZ keeps one more autocorrelation at the end of its sum, and lets the size pass the number of draws."""
    draws = DRAWS[name].T[..., None]
    assert r_hat(draws) == pytest.approx([ARVIZ["r_hat"][name]], rel=1e-9)
    assert effective_size(draws) == pytest.approx([ARVIZ["ess"][name]], rel=0.02)


@pytest.mark.parametrize("name", ARVIZ["pareto_k"])
def test_pareto_k(name):
    assert pareto_k(DRAWS[name]) == pytest.approx(ARVIZ["pareto_k"][name], abs=1e-6)


def test_equal_weights_pass_and_a_single_one_fails():
    assert pareto_k(np.zeros(100)) < 0.7 < pareto_k([0, *[-np.inf] * 99])
    assert pareto_k([-np.inf] * 100) == np.inf
