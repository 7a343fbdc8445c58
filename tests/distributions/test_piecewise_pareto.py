"""The tabled law behind an ensemble, against SciPy and quadrature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from opcap.distributions.piecewise_pareto import HAZARDS, PiecewisePareto, QuantileTable
from opcap.distributions.rows import take_rows

slopes = st.lists(st.floats(0.01, 0.9), min_size=len(HAZARDS) - 1, max_size=len(HAZARDS) - 1)


def table(*rows):
    return QuantileTable(50.0, np.array([np.append(0, np.cumsum(np.diff(HAZARDS) * row)) for row in rows]))


def test_one_slope_is_a_pareto():
    law, exact = PiecewisePareto(table(1 / 3.5)), stats.pareto(3.5, scale=50)
    x = np.array([1, 50, 51, 400, 1e4, 1e12])
    assert law.sf(x) == pytest.approx(exact.sf(x), rel=1e-5)
    assert np.exp(law.logpdf(x)) == pytest.approx(exact.pdf(x), rel=1e-5)
    assert [law.moment(order) for order in (1, 2, 3, 4)] == pytest.approx([*map(exact.moment, (1, 2, 3)), np.inf])


@given(slopes, st.floats(1e-20, 1))
def test_the_quantile_inverts_the_survival_function(row, q):
    law = PiecewisePareto(table(row))
    assert law.sf(law.isf(q)) == pytest.approx(q, rel=1e-9)


@given(slopes, st.floats(1, 1e5))
def test_the_limited_mean_is_the_integral_of_the_survival_function(row, x):
    law = PiecewisePareto(table(row))
    grid = np.union1d(np.geomspace(1, x, 20_001), law.breaks[law.breaks < x])
    assert law.limited_mean(x) == pytest.approx(1 + integrate.trapezoid(law.sf(grid), grid), rel=1e-5)


@given(slopes, slopes)
def test_rows_do_not_disturb_each_other(first, second):
    both, x = PiecewisePareto(table(first, second), np.array([[1], [0]])), np.geomspace(10, 1e30, 40)
    for index, row in enumerate((second, first)):
        alone = PiecewisePareto(table(row))
        assert both.logsf(x)[index] == pytest.approx(alone.logsf(x))
        assert take_rows(both, index).limited_mean(x) == pytest.approx(alone.limited_mean(x))
