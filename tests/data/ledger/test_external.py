import pytest

from opcap.config.loss_file import ExternalFile
from opcap.data.cells import CellRule, load_external
from opcap.messages.errors import ConfigError, DataError

SIZED = """date,amount,event_type,event_id,bank,size
2021-01-01,100,IF,1,a,400
2023-12-01,200,IF,2,a,800
2022-01-01,300,EF,1,b,100
2022-01-01,400,DPA,2,b,100
"""
UNSIZED = "".join(line.rpartition(",")[0] + "\n" for line in SIZED.splitlines())
RULES = [CellRule("if", {"event_type": ("IF",)}, threshold=1000), CellRule("ef", {"event_type": ("EF",)})]


@pytest.fixture
def external(tmp_path):
    def external(text, **keys):
        (tmp_path / "others.csv").write_text(text)
        settings = ExternalFile(file="others.csv", period=[2021, 2023], threshold=50, **keys)
        return load_external(settings, RULES, folder=tmp_path, currency=None)

    return external


def test_every_bank_is_in_every_cell_under_the_files_threshold(external):
    data = external(UNSIZED)
    found = {cell: {bank: h.amounts.tolist() for bank, h in banks.items()} for cell, banks in data.histories.items()}
    assert found == {"if": {"a": [100, 200], "b": []}, "ef": {"a": [], "b": [300]}}
    assert (data.summary["left_out"], data.notices) == ({"in_no_cell": 1}, ())


def test_a_size_column_may_change_by_year(external):
    assert external(SIZED, own_size=200).histories["ef"]["a"].spans.exposure.tolist() == [2, 3, 4]


def test_sizes_scale_rates_amounts_and_thresholds(external):
    banks = external(UNSIZED, sizes={"A": 400, "B": 100, "c": 50}, own_size=100, severity_exponent=0.5).histories["if"]
    assert (banks["a"].amounts.tolist(), banks["a"].thresholds.tolist()) == ([50, 100], [25, 25])
    assert [(name, h.spans.exposure[0]) for name, h in banks.items()] == [("a", 4), ("b", 1), ("c", 0.5)]


def test_missing_sizes(external):
    with pytest.raises(ConfigError, match="own_size"):
        external(SIZED)
    with pytest.raises(DataError, match="line 4: the bank 'b' is not in `sizes`"):
        external(UNSIZED, sizes={"a": 1}, own_size=1)
