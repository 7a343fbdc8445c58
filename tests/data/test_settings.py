import re
from pathlib import Path

import jsonschema
import pytest
from pydantic import ValidationError

from opcap.config.loss_file import ExternalColumns, ExternalFile, Inflation, LossFile
from opcap.data.ledger.account import REASONS

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"period": [2025, 2016]}, "ends before it starts"),
        ({"period": 2020}, "first and the last"),
        ({"period": ["01/02/2020", 2021]}, "neither a year nor a date"),
        ({"threshold": {"2020": 1, "2020-01-01": 2}}, "same day"),
        ({"threshold": -1}, "greater than or equal"),
        ({"file": ["a.csv", "a.csv"]}, "twice"),
        ({"columns": {"date": "x", "amount": "x"}}, "already the date"),
        ({"date_format": "dd/mm/yyyy"}, "%d/%m/%Y"),
        ({"date_format": "%d/%M/%Y"}, "%d/%m/%Y"),
        ({"encoding": "ansi-ish"}, "cp1252"),
        ({"delimiter": "||"}, "one character"),
        ({"inflation": {}}, "either"),
        ({"inflation": {"rate": 3}}, "less than 1"),
        ({"sizes": {"a": 1}}, "own_size"),
    ],
)
def test_faults(keys, says):
    with pytest.raises(ValidationError, match=says):
        ExternalFile(**keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"file": "a.csv", "threshold": 5, "period": [2016, "2020-06-30"], "sheet": 2, "delimiter": "tab"},
        {"file": ["a", "b"], "threshold": {"2016": 2, "2020-07-01": 1}, "inflation": {"index": {"2016": 100}}},
    ],
)
def test_the_schema_accepts_what_users_write(keys):
    jsonschema.validate(keys, LossFile.model_json_schema())
    assert LossFile(**LossFile(**keys).model_dump(mode="json")).model_dump() == LossFile(**keys).model_dump()


def test_the_manual_has_every_key_reason_and_warning():
    code = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "opcap" / "data").rglob("*.py"))
    warnings = re.findall(r'(?:warn\(\s*|\(|, )"((?:data|event)_[a-z]+_[a-z]+)"|warn\(\s*"(\w+)"', code)
    names = [*ExternalFile.model_fields, *ExternalColumns.model_fields, *Inflation.model_fields, *REASONS]
    manual = (ROOT / "docs" / "loss-files.md").read_text(encoding="utf-8")
    assert [name for name in [*names, *map("".join, warnings)] if f"`{name}`" not in manual] == []
