"""One agreement suite over the methods: each must be within its own stated error of an exact answer."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import special, stats

from opcap.aggregate.compound import Compound
from opcap.aggregate.grid.curve import Curve
from opcap.aggregate.grid.lattice import Grid
from opcap.aggregate.grid.on_grid import OnGrid
from opcap.aggregate.methods import METHODS
from opcap.aggregate.request import Request, Simulation
from opcap.analysis.capital.results import Measures
from opcap.distributions.empirical import Empirical
from opcap.distributions.families import GPD, SEVERITIES, Constant, Exponential, Gamma, Lognormal
from opcap.distributions.frequency import Binomial, NegativeBinomial, Poisson, ZeroModified
from opcap.distributions.mixture import Mixture, Splice
from opcap.distributions.transformed import Affine
from opcap.messages.errors import CalculationError
from opcap.numeric.streams import Streams
from tests.support import exponential_var, gamma_sum_quantile

EXACT = ("fft", "panjer", "integration")
TEXTBOOK = Compound(Poisson(100), Lognormal(0, 2))


def figures_by(method, part, request):
    loss = METHODS[method](OnGrid((part,), request))
    return SimpleNamespace(**vars(Measures.of(loss)), notices=loss.notices)


def holds(figures, truth, tolerance=1e-4):
    return (
        abs(figures.var - truth) <= figures.var_error + 1e-12 * truth and figures.var_error <= tolerance * figures.var
    )


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize(
    ("frequency", "counts"),
    [
        (Poisson(0.002), stats.poisson(0.002)),
        (Poisson(3), stats.poisson(3)),
        (Poisson(1000), stats.poisson(1000)),
        (NegativeBinomial(50, 0.7), stats.nbinom(0.7, 0.7 / 50.7)),
        (Binomial(20, 0.3), stats.binom(20, 0.3)),
    ],
)
def test_the_stated_error_covers_the_true_one(method, frequency, counts):
    figures = figures_by(method, Compound(frequency, Gamma(0.6, 1)), Request())
    assert holds(figures, gamma_sum_quantile(counts, 0.6, 0.999))


@settings(max_examples=60)
@example(6.0, 0.0, 0.0, 0.999)
@example(3.0, 8.0, 0.0, 0.999)  # losses that differ by a ten-thousandth: a comb that coarse grids all blur alike
@example(3.5625, 3.0, 2.0, 0.999)  # two grids add nearly the same variance to narrow losses, and agree by accident
@given(st.floats(-2.5, 5), st.floats(-1, 4), st.sampled_from([0.0, 0.0, 2.0]), st.sampled_from([0.999, 0.9997]))
def test_the_fft_holds_at_any_rate_and_any_roughness(log_rate, log_shape, shift, level):
    rate, shape = 10**log_rate, 10**log_shape
    figures = figures_by("fft", Compound(Poisson(rate), Affine(Gamma(shape, 1), 1, shift * shape)), Request(level))
    assert holds(figures, gamma_sum_quantile(stats.poisson(rate), shape, level, shift * shape))


@pytest.mark.parametrize("method", EXACT)
def test_an_infinite_mean_against_the_levy_law(method):
    # 1 / Z^2 is stable: n such losses add up to n^2 times one. It is the limit of a GB2 as p grows.
    n, masses = np.arange(1, 60), stats.poisson(4).pmf(np.arange(1, 60))
    figures = figures_by(method, Compound(Poisson(4), SEVERITIES["gb2"](1, 0.5e-7, 1e7, 0.5)), Request())
    assert masses @ special.erf(n / np.sqrt(2 * figures.var)) == pytest.approx(
        0.001, rel=figures.var_error / figures.var / 2 + 1e-7
    )
    assert figures.mean == figures.es == np.inf


@pytest.mark.parametrize("method", EXACT)
def test_expected_shortfall(method):
    n, var = np.arange(1, 80), exponential_var(10)
    es = stats.poisson(10).pmf(n) @ (n * special.gammaincc(n + 1, var)) / 0.001
    assert figures_by(method, Compound(Poisson(10), Exponential(1)), Request()).es == pytest.approx(es, rel=1e-4)


@pytest.mark.parametrize("method", ["fft", "panjer"])
@pytest.mark.parametrize("rate", [0.1, 7, 2000])
def test_a_constant_loss_is_exact(method, rate):
    figures = figures_by(method, Compound(Poisson(rate), Constant(0.7)), Request())
    assert (figures.var, figures.var_error) == (pytest.approx(0.7 * stats.poisson(rate).ppf(0.999)), 0)


@pytest.mark.parametrize("second", [2.5, np.pi])
def test_two_atoms_on_a_lattice_or_off_it(second):
    k = np.arange(60)
    totals, masses = (
        (k[:, None] + second * k).ravel(),
        np.outer(stats.poisson(4).pmf(k), stats.poisson(2).pmf(k)).ravel(),
    )
    order = np.argsort(totals)
    truth = totals[order][np.searchsorted(np.cumsum(masses[order]), 0.999)]
    assert holds(figures_by("fft", Compound(Poisson(6), Empirical.of(np.array([1, 1, second]))), Request()), truth)


@pytest.mark.parametrize("method", [*EXACT, "mc"])
def test_losses_rarer_than_the_level_have_no_var(method):
    figures = figures_by(method, Compound(Poisson(1e-4), Exponential(5)), Request())
    assert (figures.var, figures.var_error) == (0, 0)
    assert figures.es == pytest.approx(0.5, rel=1e-9 if method != "mc" else 0.9)


@pytest.mark.parametrize("method", EXACT)
def test_zero_modified_counts(method):
    weight = 0.4 / (1 - np.exp(-4))
    figures = figures_by(method, Compound(ZeroModified.of(Poisson(4), 0.6), Exponential(1)), Request())
    assert holds(figures, exponential_var(4, level=1 - 0.001 / weight))


@pytest.mark.parametrize(
    "severity",
    [
        SEVERITIES["pareto"](1.2, 5),
        SEVERITIES["weibull"](0.35, 4000),
        SEVERITIES["burr"](1.5, 10, 0.9),
        SEVERITIES["loglogistic"](0.9, 10),
        SEVERITIES["g_and_h"](500, 1000, 2, 0.2),
        SEVERITIES["champernowne"](1.4, 5000, 1000),
        GPD(-0.3, 10),
        Splice.of(Empirical.of(np.linspace(1, 10, 37) ** 1.01), GPD(0.5, 7, 9), 9, 0.3),
        Mixture((Lognormal(8, 1), GPD(0.6, 5e4)), (0.97, 0.03)),
    ],
    ids=lambda law: type(law).__name__,
)
def test_every_family_by_every_method(severity):
    part = Compound(Poisson(40), severity)
    reference = figures_by("integration", part, Request(0.99, tolerance=1e-4))
    for method in ("fft", "panjer", "mc"):
        own = figures_by(method, part, Request(0.99, simulation=Simulation(years=40_000)))
        assert abs(own.var - reference.var) <= own.var_error * (2 if method == "mc" else 1) + reference.var_error


def test_the_published_quantile():
    # Shevchenko, "Calculation of aggregate loss distributions": 5853.1; on a step of 1, 5849 and a bound of 5812.
    assert figures_by("fft", TEXTBOOK, Request(tolerance=1e-6)).var == pytest.approx(5853.1, abs=0.05)
    for method in ("fft", "panjer"):
        nodes = [figures_by(method, TEXTBOOK, Request(grid=Grid(1, 0, way))) for way in ("rounding", "upper", "lower")]
        assert [own.var for own in nodes[:2]] == [5849, 5812]
        assert nodes[2].var > 5853.1
        assert all(own.var_error >= abs(own.var - 5853.05) - 0.05 for own in nodes)


def test_monte_carlo_meets_its_tolerance_and_its_interval_covers():
    part, truth = Compound(Poisson(2), Exponential(1)), exponential_var(2, level=0.99)
    runs = [
        figures_by("mc", part, Request(0.99, simulation=Simulation(0.005), streams=Streams(seed))) for seed in range(40)
    ]
    assert all(own.var_error <= 0.005 * own.var for own in runs)
    assert sum(abs(own.var - truth) <= own.var_error for own in runs) >= 34


def test_too_few_years_are_said_to_be():
    figures = figures_by("mc", TEXTBOOK, Request(simulation=Simulation(years=2000)))
    assert [notice.code for notice in figures.notices] == ["few_simulated_years"]


@pytest.mark.parametrize(
    ("method", "part"),
    [
        ("panjer", Compound(Poisson(1e6), Exponential(1))),
        ("mc", Compound(Poisson(1e6), Lognormal(0, 2))),
        ("integration", Compound(Poisson(1e4), Constant(1))),
        ("normal", Compound(Poisson(1), GPD(0.6, 1))),
        ("gamma", Compound(Poisson(1), GPD(0.4, 1))),
        ("sla_corrected", Compound(Poisson(1), GPD(1.1, 1))),
    ],
)
def test_a_method_that_cannot_get_there_names_the_one_that_can(method, part):
    with pytest.raises(CalculationError, match="--method fft"):
        figures_by(method, part, Request())


def test_a_tolerance_under_rounding_is_said_to_be_missed():
    figures = figures_by("fft", Compound(Poisson(3), Exponential(1)), Request(tolerance=1e-9))
    assert [notice.code for notice in figures.notices] == ["tolerance_not_met"]
    assert holds(figures, exponential_var(3), 1e-6)


def test_the_approximations_are_their_formulas():
    m1, m2, m3 = (100 * np.exp(2.0 * k * k) for k in (1, 2, 3))
    single = np.exp(2 * stats.norm.isf(1e-5))
    expected = {
        "sla": single,
        "sla_corrected": single + 99 * np.exp(2),
        "normal": stats.norm(m1, np.sqrt(m2)).ppf(0.999),
        "gamma": stats.pearson3(m3 / m2**1.5, m1, np.sqrt(m2)).ppf(0.999),
    }
    for method, var in expected.items():
        figures = figures_by(method, TEXTBOOK, Request())
        assert (figures.var, figures.var_error, figures.notices[0].code) == (pytest.approx(var), None, "approximation")


def test_independent_cells_merge_their_rates():
    parts = tuple(Compound(Poisson(rate), Exponential(1)) for rate in (0.5, 40, 3))
    assert holds(Measures.of(OnGrid(parts, Request())), exponential_var(43.5))


@pytest.mark.parametrize(
    "part", [TEXTBOOK, Compound(Poisson(0.8), GPD(1.3, 1)), Compound(Poisson(500), Exponential(1))]
)
def test_the_whole_curve_matches_the_quantiles_one_by_one(part):
    curve, tails = Curve.of((part,), OnGrid((part,), Request()).lattice, 0.001), np.array([0.5, 0.1, 1e-3, 1e-5, 1e-6])
    separate = [figures_by("integration", part, Request(1 - tail, tolerance=1e-3)).var for tail in tails]
    assert curve.row_quantiles(tails)[0] == pytest.approx(separate, rel=5e-3)
