import pytest
import yaml
from click.testing import CliRunner

from opcap.cli.commands import opcap
from tests.support import frame, one_cell


@pytest.fixture
def folder(tmp_path):
    """With `bank.yaml` and its `losses.csv`."""
    frame(1, 20, threshold=2000).round(2).to_csv(tmp_path / "losses.csv", index=False)
    config = one_cell(2000, [2016, 2025], severity="lognormal") | {"currency": "EUR", "fitting": {"bootstrap": 19}}
    config["losses"]["file"] = "losses.csv"
    (tmp_path / "bank.yaml").write_text(yaml.safe_dump(config))
    return tmp_path


@pytest.fixture
def call(folder, monkeypatch):
    """Runs a command in this process, which is quicker where the process itself is not under test."""
    monkeypatch.chdir(folder)

    def call(*arguments):
        result = CliRunner().invoke(opcap, list(map(str, arguments)), standalone_mode=False, catch_exceptions=False)
        return result.return_value or 0, result.stdout, result.stderr

    return call
