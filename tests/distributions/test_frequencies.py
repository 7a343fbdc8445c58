import numpy as np
import pytest
from scipy import integrate, stats

from opcap.distributions.frequency import Binomial, NegativeBinomial, PertPoisson, Poisson, ZeroModified

K = np.arange(400)


def modified(pmf, zero):
    return np.append(zero, pmf[1:] * (1 - zero) / (1 - pmf[0]))


def pert_mixture():
    rate = stats.beta(1.8, 4.2, 1, 10)
    return integrate.quad_vec(
        lambda x: rate.pdf(x) * stats.poisson.pmf(K, x), 1, 11, epsabs=1e-14, epsrel=0, norm="max", limit=300
    )[0]


LAWS = {
    "poisson": (Poisson(7.5), stats.poisson(7.5).pmf(K)),
    "negative binomial": (NegativeBinomial(12, 1.5), stats.nbinom(1.5, 1.5 / 13.5).pmf(K)),
    "binomial": (Binomial(20, 0.3), stats.binom(20, 0.3).pmf(K)),
    "pert rate": (PertPoisson(1, 3, 11, 4), pert_mixture()),
    "more zeros": (ZeroModified.of(Poisson(4), 0.6), modified(stats.poisson(4).pmf(K), 0.6)),
    "no zeros": (ZeroModified.of(NegativeBinomial(2, 3), 0.0), modified(stats.nbinom(3, 0.6).pmf(K), 0)),
}
each = pytest.mark.parametrize(("law", "pmf"), LAWS.values(), ids=LAWS)


@each
def test_every_function_agrees_with_the_probabilities(law, pmf):
    assert np.exp(law.logpmf(K)) == pytest.approx(pmf, abs=1e-13)
    assert law.sf(K) == pytest.approx(1 - np.cumsum(pmf), abs=1e-13)
    assert (law.mean, law.variance) == pytest.approx((K @ pmf, K**2 @ pmf - (K @ pmf) ** 2))
    assert law.factorial_moment(3) == pytest.approx((K * (K - 1) * (K - 2)) @ pmf)
    assert law.pgf_less_one(-0.3 + 0.2j) == pytest.approx((0.7 + 0.2j) ** K @ pmf - 1)


@each
def test_thinning_keeps_each_loss_by_chance(law, pmf):
    assert np.exp(law.thinned(0.3).logpmf(K[:20])) == pytest.approx(
        stats.binom.pmf(K[:20, None], K, 0.3) @ pmf, abs=1e-12
    )


@each
def test_quantiles_and_samples(law, pmf):
    tails = np.random.default_rng(0).random(500) ** 3
    expected = np.searchsorted(np.cumsum(pmf), 1 - tails)
    assert np.array_equal(law.isf(tails), expected)
    assert np.array_equal(law.isf(tails[:50]), expected[:50])
    assert law.sample(np.random.default_rng(0), 40_000).mean() == pytest.approx(K @ pmf, rel=0.02)


def test_quantiles_with_a_law_for_each_level():
    rng = np.random.default_rng(0)
    rates, tails = 10 ** rng.uniform(-2, 5, (2000, 1)), rng.random((2000, 1)) ** 2
    assert np.array_equal(Poisson(rates).isf(tails), stats.poisson.isf(tails, rates))


@pytest.mark.parametrize("shape", [(3000,), (3000, 4)], ids=["one law", "a law for each column"])
def test_quantiles_from_a_table(shape):
    rates = np.array([0.1, 3, 40, 900]) if len(shape) == 2 else 12.5
    tails = np.random.default_rng(0).random(shape) ** 3
    assert (Poisson(rates).isf(tails) == stats.poisson(rates).isf(tails)).all()


def test_two_half_years_of_a_negative_binomial_make_a_year():
    half = np.exp(NegativeBinomial(12, 1.5).thinned(1, 0.5).logpmf(K))
    assert np.convolve(half, half)[:400] == pytest.approx(LAWS["negative binomial"][1], abs=1e-13)


def test_a_huge_rate_keeps_its_digits():
    assert NegativeBinomial(1e9, 5).pgf_less_one(-1e-20 + 0j) == pytest.approx(-1e-11, rel=1e-9)
