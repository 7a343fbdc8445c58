import pytest

from opcap.config.loss_file import LossFile
from opcap.data.cells import CellRule, load_cells


@pytest.fixture
def load(tmp_path):
    """Saves text or bytes as losses.csv and loads it, by default as one cell `all` over 2021 to 2023."""

    def load(content=None, rules=None, split_by=(), currency=None, frame=None, **keys):
        if content is not None:
            (tmp_path / "losses.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        keys = {"file": "losses.csv", "period": [2021, 2023], "threshold": 0, **keys}
        settings = LossFile(**{key: value for key, value in keys.items() if value is not None})
        rules = ([] if split_by else [CellRule("all", "rest")]) if rules is None else rules
        data = load_cells(settings, rules, split_by, folder=tmp_path, currency=currency, frame=frame)
        assert data.summary["rows"] == data.summary["used"] + sum(data.summary["left_out"].values())
        return data

    return load


@pytest.fixture
def amounts(load):
    return lambda *args, **keys: load(*args, **keys).histories["all"].amounts.tolist()


@pytest.fixture
def warned(load):
    """Each warning's message, by its code."""
    return lambda *args, **keys: {notice.code: notice.message for notice in load(*args, **keys).notices}
