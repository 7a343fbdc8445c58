"""Cells that pick their parameter draws given one class of bank, as those of a hierarchy do."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, stats

import opcap
from opcap.aggregate.draws.parameters import ParameterDraws
from opcap.aggregate.request import Request
from opcap.distributions.families.gamma import Gamma
from opcap.distributions.frequency import Poisson
from opcap.fitting.ensemble.hierarchy import BANK_DRAWS
from opcap.fitting.uncertainty.pairing import RANK_EDGES, common_doubt, ranks_of
from opcap.portfolio.bank import Bank
from opcap.portfolio.cell import Cell
from opcap.portfolio.copulas.elliptical import Gaussian
from opcap.portfolio.dependence.annual_loss import AnnualLossCopula
from opcap.portfolio.dependence.counts import Counts, Independent
from opcap.portfolio.engine.annual import year_for
from opcap.portfolio.engine.calculation import Calculation
from tests.fitting.ensemble.test_hierarchy import BANK, LOSSES

RATES, GIVEN_CLASS = np.array([30.0, 5.0]), np.array([[0.0, 1.0]] * 3 + [[0.4, 0.6]])


@pytest.mark.parametrize("model", [Independent(), AnnualLossCopula(Gaussian(0.0)), Counts(Gaussian(0.0))])
def test_the_total_of_two_cells_against_the_exact_mixture(model):
    """With losses that are all exponential of mean 1, the total given both rates is a Poisson mixture of gammas."""
    laws = SimpleNamespace(laws=lambda values: (Poisson(values["rate"]), Gamma(1.0, 1.0)))
    draws = [ParameterDraws(GIVEN_CLASS.mean(axis=0), given_class=GIVEN_CLASS) for _ in "ab"]
    cells = tuple(Cell(name, laws, {"rate": RATES[:, None]}, own) for name, own in zip("ab", draws, strict=True))
    year = year_for(Calculation(Bank(cells, model, has_draws=True), Request(0.99)), ("a", "b"))

    counts, pairs = np.arange(1, 200), GIVEN_CLASS.T @ GIVEN_CLASS / len(GIVEN_CLASS)
    masses = pairs.ravel() @ stats.poisson.pmf(counts, np.add.outer(RATES, RATES).reshape(-1, 1))
    exact = optimize.brentq(lambda x: masses @ stats.gamma.sf(x, counts) - 0.01, 1, 200)
    assert year.gross.var().value == pytest.approx(exact, abs=1.5 * year.gross.var().error)
    assert year.gross_shares.shares == pytest.approx([0.5, 0.5], abs=0.02)
    apart = tuple(replace(cell, draws=replace(cell.draws, given_class=None)) for cell in cells)
    assert year_for(Calculation(Bank(apart, Independent()), Request(0.99)), ("a", "b")).gross.var().value < 0.9 * exact


@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_the_classes_keep_each_margin_and_find_the_correlation(correlation):
    rng, count = np.random.default_rng(0), 8 * BANK_DRAWS
    shared = np.tile(rng.standard_normal(BANK_DRAWS), 8)
    scores = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.standard_normal((6, count))
    cdfs = common_doubt({str(place): ranks_of(own) for place, own in enumerate(scores)})
    assert cdfs["0"].mean(axis=0) == pytest.approx(RANK_EDGES)
    both_low = np.mean(cdfs["0"] * cdfs["1"], axis=0)[1:-1]
    normal = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]], seed=0)
    assert both_low == pytest.approx(normal.cdf(np.repeat(stats.norm.ppf(RANK_EDGES[1:-1])[:, None], 2, 1)), abs=0.012)


def test_a_hierarchys_cells_share_their_classes_and_others_do_not():
    asked = {"capital": {"uncertainty": "posterior", "simulation": {"tolerance": 0.1}}}
    config = BANK | asked | {"cells": {"d": {"match": {"unit": "d"}, "hierarchical": False}}}
    cells = opcap.capital(config, losses=LOSSES, workers=1)._outcome.study.bank.by_name
    assert cells["d"].draws.given_class is None
    for draws in (cells[name].draws for name in "abc"):
        assert draws.given_class.mean(axis=0) == pytest.approx(draws.weights)
        dangerous = draws.given_class[:, np.cumsum(draws.weights) < 0.2].sum(axis=1)
        assert dangerous[-1] > 2 * dangerous[0]
