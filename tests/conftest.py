from pathlib import Path

import pytest
from hypothesis import settings

from opcap.execution.runner import numerics

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

CORE = {"distributions", "aggregate", "fitting", "portfolio"}


@pytest.fixture(autouse=True)
def _core_conditions(request):
    """The core is tested as it is called. Everywhere else a stray floating-point warning fails the test."""
    if request.path.relative_to(Path(__file__).parent).parts[0] in CORE:
        with numerics():
            yield
    else:
        yield


@pytest.fixture
def rough_ranks(monkeypatch):
    """Rank correlations have their own simulation, which a one-process test that ignores them can cut short."""
    monkeypatch.setattr("opcap.portfolio.ranks._DRAWS", 0)
