import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import opcap
from opcap.portfolio.copulas import Clayton, Frank, Gaussian, Gumbel, StudentT
from opcap.portfolio.copulas.base import Forced
from opcap.portfolio.correlation import nearest_correlation
from tests.portfolio.models import CELLS
from tests.support import capital, codes

MATRIX = np.array([[1, 0.6, 0.2], [0.6, 1, -0.3], [0.2, -0.3, 1]])
COPULAS = {  # with Kendall's tau of the first two coordinates
    "gaussian": (Gaussian(0.5), 1 / 3),
    "negative": (Gaussian(-0.5), -1 / 3),
    "t": (StudentT(0.5, 3), 1 / 3),
    "t matrix": (StudentT(MATRIX, 1), 2 / np.pi * np.arcsin(0.6)),
    "clayton": (Clayton(2), 0.5),
    "strong clayton": (Clayton(198), 0.99),
    "gumbel": (Gumbel(2.5), 0.6),
    "strong gumbel": (Gumbel(100), 0.99),
    "frank": (Frank(4.161), 0.4),
    "strong frank": (Frank(400), 1 - 4 / 400 + 4 * np.pi**2 / 6 / 400**2),
}
each = pytest.mark.parametrize(("copula", "tau"), COPULAS.values(), ids=COPULAS)


@each
def test_margins_are_uniform_and_kendalls_tau_is_the_formulas(copula, tau):
    tails = copula.tail(copula.sample(np.random.default_rng(1), 3, 20_000))
    assert min(stats.kstest(row, "uniform").pvalue for row in tails) > 0.001
    assert stats.kendalltau(*tails[:2])[0] == pytest.approx(tau, abs=0.015)


@each
def test_a_forced_coordinate_gives_the_conditional_law(copula, tau):
    rng = np.random.default_rng(2)
    plain = copula.tail(copula.sample(rng, 3, 200_000))
    forced = Forced(np.arange(10_000), np.ones(10_000, dtype=int), 0.05 * (1 - rng.random(10_000)))
    pushed = copula.tail(copula.sample(rng, 3, 10_000, forced))
    for row in (0, 2):
        assert stats.ks_2samp(pushed[row], plain[row, plain[1] < 0.05]).pvalue > 0.001


@pytest.mark.parametrize(
    ("family", "others"), [(Gaussian, {}), (StudentT, {"df": 2}), (Clayton, {}), (Gumbel, {}), (Frank, {})]
)
def test_spearman_converts_to_the_parameter_that_has_it(family, others):
    copula = family(float(family.from_spearman(0.6, **others)), **others)
    assert stats.spearmanr(*copula.sample(np.random.default_rng(3), 2, 300_000))[0] == pytest.approx(0.6, abs=0.004)


@pytest.mark.parametrize("theta", [0.01, 0.06, 2, 50])
def test_franks_tau_is_the_debye_integral(theta):
    debye, _ = integrate.quad(lambda t: t / np.expm1(t), 0, theta, epsabs=1e-14)
    assert Frank.from_kendall(1 - 4 / theta + 4 * debye / theta**2) == pytest.approx(theta, rel=1e-6)


def test_the_nearest_correlation_matrix_is_highams_example():
    nearest = nearest_correlation(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]))
    assert (nearest[0, 1], nearest[0, 2]) == pytest.approx((0.7607, 0.1573), abs=1e-4)


def bank(**copula):
    return {"cells": CELLS, "dependence": {"model": "annual_loss", "copula": {"family": "t", "df": 4, **copula}}}


def test_an_invalid_matrix_is_refused_with_its_eigenvalue_or_repaired_aloud():
    matrix = [[1, 0.9, 0.9], [0.9, 1, 0], [0.9, 0, 1]]
    with pytest.raises(opcap.ConfigError, match=f"{1 - 0.9 * np.sqrt(2):.3g}"):
        capital(bank(correlation=matrix))
    with pytest.raises(opcap.ConfigError, match=r"kendall.*converted"):
        capital(bank(kendall=[[1, 0.6, 0.6], [0.6, 1, 0], [0.6, 0, 1]]))
    with pytest.raises(opcap.ConfigError, match="eigenvalue"):
        capital(bank(correlation=-0.6))
    assert "correlation_repaired" in codes(capital(bank(correlation=matrix, repair=True)))


def test_a_csv_matrix_is_read_by_its_names(tmp_path):
    file = tmp_path / "matrix.csv"
    file.write_text(";c;b;a\nb;-0,3;1;0,6\na;0,2;0,6;1\nc;1;-0,3;0,2\n", encoding="utf-8-sig")
    result = capital(bank(correlation=str(file)))
    assert result["capital"] == capital(bank(correlation=MATRIX))["capital"]
    assert str(file) in result["run"]["inputs"]


@pytest.mark.parametrize(("model", "family"), [("annual_loss", "gaussian"), ("counts", "gumbel")])
def test_fit_finds_kendalls_tau_of_the_months_and_shrinks_it(model, family):
    rng, months = np.random.default_rng(4), pd.date_range("2016-01-01", periods=120, freq="MS") + pd.Timedelta(days=14)
    counts = rng.poisson(8 * rng.gamma(4, 0.25, 120), (2, 120))
    losses = pd.concat(
        pd.DataFrame({"date": months.repeat(n), "amount": rng.lognormal(0, 0.3, n.sum()), "unit": u})
        for u, n in zip("ab", counts, strict=True)
    )
    copula = {"family": family, "period": "month", "correlation" if family == "gaussian" else "theta": "fit"}
    config = {
        "split_by": "unit",
        "defaults": {"severity": "lognormal"},
        "dependence": {"model": model, "copula": copula},
    }
    found = capital(config, losses=losses)["dependence"]
    series = (
        counts
        if model == "counts"
        else losses.pivot_table("amount", "unit", "date", "sum", 0).reindex(columns=months, fill_value=0).to_numpy()
    )
    tau, estimate = stats.kendalltau(*series)[0], found["estimate"]
    assert estimate["low"]["a"]["b"] < estimate["kendall"]["a"]["b"] == pytest.approx(tau)
    used = (
        1 - 1 / found["copula"]["theta"]
        if family == "gumbel"
        else 2 / np.pi * np.arcsin(found["copula"]["correlation"]["a"]["b"])
    )
    assert 0.9 * tau < used < tau
