"""A script that uses what 1.2.0 added to the result objects. It must go on running as it is."""

import math
from pathlib import Path

import pytest

import opcap

CONFIG = Path(__file__).parent / "1.2.0/configs/joined.yaml"


@pytest.fixture(scope="module")
def capital():
    return opcap.capital(CONFIG, workers=1)


def test_its_sources_and_the_errors_of_its_ranges(capital):
    sources = capital.cells["fraud"].sources
    assert sources.join == "floor"
    assert sources.losses.share + sources.scenarios.share == pytest.approx(1)
    assert sources.rows["cloned cards"].playback.events_a_year == pytest.approx(0.05)
    assert all(0 < error < math.inf for error in capital.capital_interval_error)
    assert len(capital.total.var_interval_error) == len(capital.cells["conduct"].var_interval_error) == 2
    assert sum(cell.interval_share for cell in capital.cells.values()) == pytest.approx(1)
    assert sum(part.allocation for part in capital.allocation_by_labels) == pytest.approx(capital.capital)
    assert capital.share_taken_as_certain == 0


def test_its_projection(capital):
    result = opcap.project(capital, workers=1)
    total, stressed = result.base.total, result.scenarios["downturn"].total
    assert total.cumulative.mean == pytest.approx(sum(year.mean for year in total.years))
    assert stressed.years[0].mean == pytest.approx(1.4 * total.years[0].mean)
    point = total.cumulative.net.levels["0.9"]
    assert point.var_interval[0] < point.var < point.var_interval[1]
    assert point.var_interval_error[0] > 0
    assert total.running[-1].mean == total.cumulative.mean
    assert result.base.groups["crime"].cells == ("fraud",)
    assert {"low", "high", "value"} <= set(result.to_frame().columns)
