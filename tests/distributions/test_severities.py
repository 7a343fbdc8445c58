"""One property suite for every severity family and every wrapper around one."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from opcap.distributions.empirical import Empirical
from opcap.distributions.families import SEVERITIES
from opcap.distributions.mixture import Mixture, Splice
from opcap.distributions.rows import take_rows
from opcap.distributions.severity import Sample
from opcap.distributions.tabulated import SCORES, Tabulated
from opcap.distributions.transformed import Affine, Layered
from opcap.distributions.truncated import Truncated

RANGES = {
    "lognormal": {"mu": (-3, 14), "sigma": (0.1, 3.5)},
    "gpd": {"xi": (-0.5, 2), "beta": (0.1, 1e5), "location": (0, 10)},
    "pareto": {"alpha": (0.5, 5), "minimum": (0.1, 1e5)},
    "weibull": {"shape": (0.15, 4), "scale": (0.1, 1e5)},
    "gamma": {"shape": (0.2, 40), "scale": (0.1, 1e5)},
    "exponential": {"scale": (0.1, 1e5)},
    "loglogistic": {"shape": (0.5, 6), "scale": (0.1, 1e5)},
    "burr": {"a": (0.5, 5), "b": (0.1, 1e5), "q": (0.3, 5)},
    "gb2": {"a": (0.5, 5), "b": (0.1, 1e5), "p": (0.3, 8), "q": (0.3, 8)},
    "g_and_h": {"a": (-50, 1000), "b": (100, 1000), "g": (-0.3, 2.5), "h": (0, 1.2)},
    "champernowne": {"alpha": (0.5, 4), "median": (10, 1e5), "c": (0, 1e4)},
    "pert": {"minimum": (0, 10), "mode": (11, 100), "maximum": (150, 1e4), "shape": (1, 8)},
    "constant": {"amount": (0.1, 1e5)},
}
LN, GPD = SEVERITIES["lognormal"], SEVERITIES["gpd"]
SAMPLE = Empirical.of(np.array([1.0, 2, 2, 3.5, 7, 7, 7, 30]))
WRAPPED = {
    "truncated": Truncated(LN(1, 2), 10),
    "far truncated": Truncated(LN(-40, 5), 10),
    "window": Truncated(LN(1, 2), 2, 50),
    "splice": Splice.of(LN(1, 1), GPD(0.6, 8, 10), 10, 0.1),
    "splice with any tail": Splice.of(SEVERITIES["weibull"](0.8, 3), LN(1, 2), 10, 0.2),
    "empirical splice": Splice.of(SAMPLE, GPD(0.4, 8, 7), 7, 0.125),
    "mixture": Mixture((LN(0, 0.5), GPD(0.6, 50)), (0.9, 0.1)),
    "shifted and scaled": Affine(LN(1, 1), 3, 5),
    "net of a layer": Layered(LN(1, 2), np.array([0.0, 5, 20]), np.array([0.0, 5, 5]), 1.0),
    "net of overlapping layers": Layered(LN(1, 2), np.array([0.0, 5, 8, 20]), np.array([0.0, 5, 2, 14]), 0.5),
    "empirical": SAMPLE,
}
LEVELS = np.array([0.999, 0.9, 0.5, 0.2, 0.01, 1e-4, 1e-8])


def laws(name):
    if name in WRAPPED:
        return st.just(WRAPPED[name])
    return st.builds(
        SEVERITIES[name], **{key: st.floats(*ends, allow_subnormal=False) for key, ends in RANGES[name].items()}
    )


def each_law(test):
    return pytest.mark.parametrize("name", [*SEVERITIES, *WRAPPED])(
        settings(max_examples=8)(given(data=st.data())(test))
    )


def area(function, law, low, high):
    marks = [*law.isf(np.geomspace(1e-9, 0.999, 14)), *law.isf(1 - np.geomspace(1e-12, 1e-4, 5)), *law.breaks]
    edges = sorted({low, high, *(float(x) for x in marks if low < x < high)})
    return sum(
        integrate.quad(function, a, b, epsabs=0, epsrel=1e-9, limit=200, full_output=1)[0]
        for a, b in itertools.pairwise(edges)
    )


@each_law
def test_the_inverse_is_the_smallest_amount_with_that_survival(name, data):
    law = data.draw(laws(name))
    x = law.isf(LEVELS)
    assert np.all(law.sf(x * (1 + 1e-8)) <= LEVELS * (1 + 1e-7))
    assert np.all(law.sf(x * (1 - 1e-8)) >= LEVELS * (1 - 1e-7))


@each_law
def test_the_density_integrates_to_the_fall_in_survival(name, data):
    law = data.draw(laws(name))
    values, masses = law.atoms
    if len(values):
        assert masses == pytest.approx(law.sf(values * (1 - 1e-12)) - law.sf(values * (1 + 1e-12)), abs=1e-9)
    elif not isinstance(law, Layered):
        for high, low in ((0.9, 0.3), (1e-3, 1e-5)):
            mass = area(lambda x: float(np.exp(law.logpdf(x))), law, float(law.isf(high)), float(law.isf(low)))
            assert mass == pytest.approx(high - low, rel=1e-6)


@each_law
def test_the_limited_mean_is_the_area_under_the_survival_function(name, data):
    law = data.draw(laws(name))
    points = np.append(0.0, law.isf(np.array([0.7, 1e-3])) * 1.01)
    assert law.limited_mean(points) == pytest.approx(
        [area(lambda x: float(law.sf(x)), law, 0, x) for x in points], rel=1e-7
    )


@each_law
def test_moments_exist_up_to_the_tail_index_and_are_those_of_the_quantiles(name, data):
    law = data.draw(laws(name))
    z = np.linspace(-8, 30, 76001)
    for order in (1, 2):
        if law.tail_index <= order:
            assert law.moment(order) == np.inf
        elif law.tail_index > 1.3 * order and "overlapping" not in name and name != "mixture":
            logs = (
                order * np.log(law.at_score(z[:: 1 if name in WRAPPED else 20]))
                - z[:: 1 if name in WRAPPED else 20] ** 2 / 2
            )
            assert law.moment(order) == pytest.approx(np.exp(logs).mean() * 38 / np.sqrt(2 * np.pi), rel=2e-3)


@each_law
def test_samples_follow_the_survival_function(name, data):
    law = data.draw(laws(name))
    draws, points = law.sample(np.random.default_rng(1), 20_000), law.isf(LEVELS[1:5]) * (1 + 1e-9)
    expected = law.sf(points)
    assert np.all(
        np.abs((draws > points[:, None]).mean(axis=1) - expected) <= 4 * np.sqrt(expected * (1 - expected) / 20_000)
    )


@pytest.mark.parametrize("name", [name for name in SEVERITIES if name != "constant"])
def test_rows_of_parameters_give_what_each_row_gives_alone(name):
    rng = np.random.default_rng(2)
    columns = {
        key: rng.uniform(*ends, (3, 1)) for key, ends in RANGES[name].items() if key not in ("location", "minimum")
    }
    many = SEVERITIES[name](**columns, **({"minimum": 1.0} if name in ("pareto", "pert") else {}))
    x = np.array([20.0, 300, 4000])
    for row in range(3):
        one = take_rows(many, row)
        for method, argument in (("logsf", x), ("logpdf", x), ("limited_mean", x), ("isf", LEVELS), ("moment", 1)):
            assert np.ravel(getattr(many, method)(argument)[row]) == pytest.approx(
                np.ravel(getattr(one, method)(argument)), rel=1e-8
            )
        assert many.log_likelihood(Sample(x))[row, 0] == pytest.approx(one.logpdf(x).sum())


@pytest.mark.parametrize(
    ("name", "parameters", "oracle"),
    [
        ("lognormal", (1, 2), stats.lognorm(2, scale=np.e)),
        ("gpd", (0.6, 3, 0.5), stats.genpareto(0.6, 0.5, 3)),
        ("gpd", (0, 3), stats.expon(scale=3)),
        ("pareto", (1.5, 0.5), stats.pareto(1.5, scale=0.5)),
        ("weibull", (0.4, 3), stats.weibull_min(0.4, scale=3)),
        ("gamma", (0.4, 3), stats.gamma(0.4, scale=3)),
        ("exponential", (3,), stats.expon(scale=3)),
        ("loglogistic", (1.4, 3), stats.fisk(1.4, scale=3)),
        ("burr", (1.4, 3, 0.7), stats.burr12(1.4, 0.7, scale=3)),
        ("gb2", (1, 3, 2.5, 0.7), stats.betaprime(2.5, 0.7, scale=3)),
        ("champernowne", (1.4, 3, 0), stats.fisk(1.4, scale=3)),
        ("g_and_h", (np.e, 2 * np.e, 2, 0), stats.lognorm(2, scale=np.e)),
    ],
)
def test_parameters_mean_what_they_mean_in_scipy(name, parameters, oracle):
    x = np.array([0.7, 3, 40, 900])
    assert SEVERITIES[name](*parameters).logsf(x) == pytest.approx(oracle.logsf(x), rel=1e-7)


def test_the_champernowne_has_the_density_of_the_paper():
    alpha, m, c, x = 1.4, 5.0, 2.0, np.array([0.1, 5, 70])
    paper = (
        alpha
        * (x + c) ** (alpha - 1)
        * ((m + c) ** alpha - c**alpha)
        / ((x + c) ** alpha + (m + c) ** alpha - 2 * c**alpha) ** 2
    )
    assert np.exp(SEVERITIES["champernowne"](alpha, m, c).logpdf(x)) == pytest.approx(paper)


def test_survival_keeps_its_digits_where_one_minus_the_cdf_has_none():
    assert LN(0, 1).logsf(np.exp(30.0)) == pytest.approx(special.log_ndtr(-30))
    assert SEVERITIES["gamma"](2, 1).logsf(2000.0) == pytest.approx(np.log(2001) - 2000, rel=1e-9)


def test_the_empirical_law_allows_for_each_losss_threshold():
    # Half of the losses that could be seen at 1 are 1. Those collected from 5 say nothing of that.
    law = Empirical.of(np.array([1.0, 6, 7, 8]), np.array([1.0, 1, 5, 5]))
    assert law.probabilities == pytest.approx([1 / 2, 1 / 6, 1 / 6, 1 / 6])


def test_a_table_of_quantiles_gives_back_a_lognormal():
    x = np.array([1.0, 50, 1e5])
    assert Tabulated(SCORES, LN(1, 2).at_score(SCORES)).sf(x) == pytest.approx(stats.lognorm(2, scale=np.e).sf(x))


def test_many_quantiles_of_a_mixture_at_once_are_those_one_by_one():
    law = Mixture((LN(0, 0.5), GPD(0.6, 50), SEVERITIES["constant"](7)), (0.8, 0.1, 0.1))
    levels = np.random.default_rng(0).random(8000) ** 3
    assert law.isf(levels)[:500] == pytest.approx(law.isf(levels[:500]), rel=1e-6)
