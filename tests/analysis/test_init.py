from pathlib import Path

import pytest
import yaml

from opcap.analysis.init import draft_config
from opcap.config.loss_file import LossFile
from opcap.data.cells import CellRule, load_cells
from opcap.errors import ConfigError, DataError

SAMPLE = Path(__file__).parents[2] / "sample_data" / "losses.csv"


def follow(draft, folder):
    config = yaml.safe_load(draft.text)
    rules = [] if "split_by" in config else [CellRule("all", "rest")]
    settings, split_by = LossFile(**config["losses"]), config.get("split_by", [])
    return config, load_cells(settings, rules, split_by, folder=folder, currency=config.get("currency"))


def test_the_sample_bank(tmp_path):
    draft = draft_config(SAMPLE, tmp_path / "opcap.yaml", {})
    config, data = follow(draft, tmp_path)
    assert (config["losses"]["period"], config["losses"]["threshold"]) == ([2016, 2025], 10_000)
    assert config["split_by"] == ["business_line", "event_type"]
    assert data.summary["left_out"] == {}
    guessed = [line.split(":")[0].strip() for line in draft.text.splitlines() if "# A guess" in line]
    assert guessed == ["period", "threshold", "split_by"]
    assert "12 cells have 10 or more losses" in " ".join(draft.findings)
    assert list(tmp_path.iterdir()) == []


def test_the_likeliest_of_two_columns_is_a_marked_guess(tmp_path):
    losses = tmp_path / "my: losses #1.csv"
    losses.write_text("Year,Date,Net Loss,Gross Loss (GBP)\n2021,2021-03-04,5,7\n")
    (tmp_path / "configs").mkdir()
    draft = draft_config(losses, tmp_path / "configs" / "opcap.yaml", {})
    config, data = follow(draft, tmp_path / "configs")
    assert (config["losses"]["file"], config["currency"]) == ("../my: losses #1.csv", "GBP")
    assert data.histories["all"].amounts.tolist() == [7]
    assert "A guess: the amount is 'Gross Loss (GBP)', not 'Net Loss'." in draft.text


def test_a_doubtful_value_is_never_guessed(tmp_path):
    losses, config = tmp_path / "losses.csv", tmp_path / "opcap.yaml"
    losses.write_text("date;amount\n03/04/2021;1.250\n")
    with pytest.raises(DataError, match="date_format"):
        draft_config(losses, config, {})
    draft = draft_config(losses, config, {"date_format": "%d/%m/%Y", "decimal": ",", "threshold": 1000, "sheet": None})
    assert follow(draft, tmp_path)[1].histories["all"].amounts.tolist() == [1250]
    assert "  threshold: 1000\n" in draft.text


@pytest.mark.parametrize(
    ("overrides", "says"), [({"decimals": ","}, "'decimal'"), ({"decimal": ";"}, "losses.decimal")]
)
def test_bad_overrides(tmp_path, overrides, says):
    with pytest.raises(ConfigError, match=says):
        draft_config(SAMPLE, tmp_path / "opcap.yaml", overrides)
