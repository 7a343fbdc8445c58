import runpy
from pathlib import Path

import pytest

from opcap.config.loss_file import LossFile
from opcap.data.cells import CellRule, load_cells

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


def test_the_sample_ledger_develops_to_the_finished_record():
    def average_year(file, **keys):
        settings = LossFile(file=file, period=[2016, 2025], threshold=10_000, **keys)
        history = load_cells(settings, [CellRule("all", "rest")], (), folder=SAMPLES, currency="EUR").histories["all"]
        return history.amounts.clip(max=1e6).sum() / history.total_exposure

    # With a status, the recoveries that are still to come would be left out, and the finished record has them.
    ledger = {"columns": {"date": "discovery_date", "status": "none"}, "as_of": 2025}
    assert average_year("ledger.csv", **ledger) < 0.98 * average_year("losses.csv")
    assert average_year("ledger.csv", **ledger, development="chain_ladder") == pytest.approx(
        average_year("losses.csv"), rel=0.015
    )
