"""What the simulation does for speed, each against the plain way of doing it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from opcap.aggregate.sampling.histogram import WeightedHistogram
from opcap.distributions.empirical import Empirical
from opcap.distributions.families.gamma import Gamma
from opcap.distributions.families.lognormal import Lognormal
from opcap.portfolio.insurance.claims import _sorting_order
from opcap.portfolio.simulation.interpolation import Interpolated
from opcap.portfolio.simulation.yearly_severity import SteadySeverity
from tests.support import capital, cell, exponential_var

pytestmark = pytest.mark.usefixtures("rough_ranks")

TAILS = np.concatenate([np.geomspace(1e-14, 0.5, 5000), np.linspace(0.5, 1 - 1e-7, 5000)])


@pytest.mark.parametrize(
    ("law", "oracle"),
    [
        (Lognormal(2, 0.3), stats.lognorm(0.3, 0, np.e**2)),
        (Lognormal(0, 5), stats.lognorm(5)),
        (Gamma(0.2, 3), stats.gamma(0.2, 0, 3)),
    ],
)
def test_tabled_losses_are_the_laws_own(law, oracle):
    assert SteadySeverity(law).at_tail(TAILS) == pytest.approx(oracle.isf(TAILS), rel=3e-5, abs=0)


def test_a_table_invents_no_amount_between_atoms():
    amounts = np.array([1.0, 1.00001, 5, 400])
    assert set(SteadySeverity(Empirical.of(amounts)).at_tail(TAILS)) == set(amounts)


def test_a_jump_and_all_beyond_the_table_come_from_the_function():
    def function(x):
        return np.exp(x) + 10 * (x > 0.3001)

    x = np.linspace(-3, 3, 100_001)
    assert Interpolated(function, -1, 1, 1 / 128)(x) == pytest.approx(function(x), rel=2e-5)


@pytest.mark.parametrize(("shift", "top"), [(0.0, 2.0), (-1.03, 0.5), (2.21, 3.3)])
def test_the_small_losses_under_a_factor_are_a_truncated_lognormal(shift, top):
    sigma, spread = 1.5, 0.8
    shifted = SteadySeverity(Lognormal(0, sigma)).shifted(np.array([shift]), spread)
    found = shifted.moments_under(-stats.norm.logcdf([top]))
    first, second = (
        np.exp(k * sigma * shift + (k * sigma * spread) ** 2 / 2)
        * stats.norm.cdf(top - k * sigma * spread)
        / stats.norm.cdf(top)
        for k in (1, 2)
    )
    assert found.mean == pytest.approx(first, rel=1e-3)
    assert found.deviation == pytest.approx(np.sqrt(second - first**2), rel=0.02)  # it is read at the nearest node


@given(arrays(int, st.integers(0, 200), elements=st.integers(0, 10**10)))
def test_claims_are_put_in_order_of_time(millionths):
    assert _sorting_order(millionths / 1e6).tolist() == np.argsort(millionths, kind="stable").tolist()


@given(
    st.lists(
        arrays(float, st.integers(1, 60), elements=st.sampled_from([0.0, 1, 1.5, 1.75, 3, 1e9])), min_size=1, max_size=4
    )
)
def test_merged_histograms_count_every_year_once(blocks):
    merged = WeightedHistogram.merged([WeightedHistogram.of(block, np.ones(len(block)), 3) for block in blocks])
    values, counts = np.unique(np.concatenate(blocks), return_counts=True)
    assert merged.values.tolist() == values.tolist()
    assert -np.diff(merged.exceedance) == pytest.approx(counts / counts.sum())


def test_independent_cells_are_allocated_alike_in_any_batches(monkeypatch):
    """Poisson cells with one severity are a single cell whose losses are dealt out by the rates."""
    monkeypatch.setattr("opcap.portfolio.allocation._MOST_KEPT", 0)
    rates = np.arange(1.0, 12)
    cells = {f"c{rate:.0f}": cell(rate, "exponential", scale=1) for rate in rates}
    result = capital({"cells": cells, "dependence": {"model": "independent"}})
    allocations = [own["allocation"] for own in result["cells"].values()]
    assert allocations == pytest.approx(exponential_var(rates.sum()) * rates / rates.sum(), rel=2e-4)


def test_an_aggregate_limit_that_seldom_binds_leaves_the_layers_mean():
    rate, deductible, limit = 2, 3.0, 1.0
    policy = {"cells": ["a"], "deductible": deductible, "limit": limit, "aggregate_limit": 4.5}
    result = capital({"cells": {"a": cell(rate, "exponential", scale=1)}, "insurance": {"policies": {"p": policy}}})
    layer = rate * (np.exp(-deductible) - np.exp(-deductible - limit))  # five claims come once in ten million years
    assert result["insurance"]["policies"]["p"]["mean_recovery"] == pytest.approx(layer, rel=1e-4)


def test_an_amount_out_of_reach_is_not_waited_for():
    policy = {"cells": ["a"], "aggregate_limit": 5}
    config = {"cells": {"a": cell(3, "exponential", scale=1)}, "insurance": {"policies": {"p": policy}}}
    near, far = capital(config | {"capital": {"exceedance": [exponential_var(3, level=0.99) - 5, 1e4]}})["total"][
        "net"
    ]["exceedance"]
    assert abs(near["probability"] - 0.01) < 2 * near["error"] < 1e-3
    assert far["probability"] == 0
    assert 0 < far["error"] < 1e-5
