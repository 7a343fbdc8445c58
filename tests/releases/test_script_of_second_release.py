"""A script that uses the result objects of 1.1.0. It must go on running as it is."""

import math
import pickle
from pathlib import Path

import pytest

import opcap

CONFIG = Path(__file__).parent / "1.1.0/configs/ensemble.yaml"


@pytest.fixture(scope="module")
def fit():
    return opcap.fit(CONFIG, overrides={"fitting.bootstrap": 0}, workers=1)


def test_its_fitted_laws(fit):
    cell = fit.cells["fraud"]
    assert cell.severity.sf(cell.severity.isf(0.01)) == pytest.approx(0.01)
    assert cell.frequency.mean() == pytest.approx(cell.n / cell.years)
    assert cell.frequency.parameters["rate"].value == pytest.approx(cell.n / cell.years)
    assert sum(member.weight for member in cell.severity.members) == pytest.approx(1)
    assert {"parameters", "candidates"} <= set(fit.tables)


def test_its_capital(fit):
    result = pickle.loads(pickle.dumps(opcap.capital(fit, workers=1)))
    low, high = result.capital_interval
    assert low < result.capital == result.total.net.var < high < math.inf
    assert result.total.levels["0.9"].var < result.total.levels["0.99"].var < result.total.var
    assert result.total.bounds.best < result.total.var < result.total.bounds.worst
    assert result.total.exceedance[0].amount == 1e7
    assert result.cells["fraud"].var_interval[0] < result.cells["fraud"].var
    assert sum(entity.allocated for entity in result.entities.values()) == pytest.approx(result.capital)
    assert not result.appetite[0].breached
    assert result.upper_bound is None
    assert result.run.seed == 1
    assert all(isinstance(warning.code, str) for warning in result.warnings)
    assert "<svg" in result.charts["curve"].html
    assert "exceedance" in result.tables

    larger = opcap.capital(result, overrides={"cells.fraud.multiplier": 2}, workers=1)
    change = opcap.diff(result, larger)
    assert change.change == pytest.approx(larger.capital - result.capital)
    assert change.main_cause.cell == "fraud"
    assert change.cells["fraud"].severity > 0 == change.cells["conduct"].severity


def test_its_other_questions(fit):
    stressed = opcap.stress(fit, workers=1)
    assert stressed.scenarios["control"].capital < stressed.base.capital < stressed.scenarios["heavier"].capital
    assert stressed.controls == ("control",)
    assert opcap.check(CONFIG).cells["fraud"].n == fit.cells["fraud"].n
