"""Random banks, in which all features meet, against the simulation of every event. `make studies` runs hundreds."""

import pytest

from tests.portfolio import doubted_banks, projections
from tests.portfolio.comparison import differences
from tests.portfolio.random_models import random_model


@pytest.mark.parametrize("seed", range(30))
def test_every_published_figure_matches_brute_force(seed):
    assert differences(random_model(seed), years=16_384, brute_years=48_000) == {}


@pytest.mark.parametrize("seed", range(10))
def test_every_projected_figure_matches_brute_force(seed):
    assert projections.differences(random_model(seed), paths=16_384, brute_paths=32_000) == {}


@pytest.mark.parametrize("seed", [seed for seed in range(24) if doubted_banks.can_be_doubted(random_model(seed))])
def test_the_ends_of_a_range_match_brute_force(seed):
    assert doubted_banks.differences(random_model(seed), brute_years=32_000) == {}
