import runpy
from pathlib import Path

import pytest

from opcap.config.loss_file import LossFile
from opcap.data.cells import load_cells

SAMPLES = Path(__file__).parents[2] / "sample_data"


@pytest.mark.parametrize("made_again", [False, True])
def test_the_sample_bank_is_as_described(tmp_path, made_again):
    if made_again:
        runpy.run_path(str(SAMPLES / "make.py"))["main"](tmp_path)
    settings = LossFile(file="losses.csv", period=[2016, 2025], threshold=10_000)
    folder = tmp_path if made_again else SAMPLES
    data = load_cells(settings, [], ["business_line", "event_type"], folder=folder, currency="EUR")
    assert 2500 < data.summary["used"] == data.summary["rows"] < 3500
    assert (len(data.histories), len(data.rules["pooled"].any_of)) == (13, 3)
    assert len(data.histories["trading_and_sales/internal_fraud"]) == 15
    assert [notice.code for notice in data.notices] == ["thin_cells_pooled"]
