"""A script that uses all that 1.0.0 offered to programs. It must go on running as it is."""

import json
import pickle
from pathlib import Path

import pandas as pd
import pytest

import opcap
from tests.support import run

CELL = {"frequency": {"family": "poisson", "rate": 100}, "severity": {"family": "lognormal", "mu": 0, "sigma": 2}}
CONFIG = {"cells": {"a": CELL}, "basel": {"gross_income": [900, 1000, 1100]}}


def test_its_functions():
    options = {"losses": None, "overrides": {"capital.tolerance": 1e-5}, "workers": 1, "scheduler": None}
    result = opcap.capital(config=CONFIG, **options)
    assert isinstance(result, opcap.Result)
    assert round(pickle.loads(pickle.dumps(result)).to_dict()["capital"]) == 5853
    assert result.to_frame()[["row", "cell", "var", "allocation"]].shape == (2, 4)
    assert {result: 1}[result]
    assert list(opcap.fit(CONFIG, **options).to_frame()["parameter"]) == ["rate", "mu", "sigma"]
    assert opcap.stress(CONFIG, reverse=11706.12, **options).to_dict()["reverse"]["severity"] == pytest.approx(
        2, rel=1e-4
    )
    assert opcap.validate(CONFIG, **options).to_dict()["status"] == "pass"
    assert opcap.basel(CONFIG, losses=None, overrides=None).to_dict()["bia"] == pytest.approx(150)
    assert opcap.__version__.startswith("1.")


def test_its_errors():
    with pytest.raises(opcap.ConfigError) as raised:
        opcap.capital({"cells": {"a": {"frequency": "poison"}}})
    assert isinstance(raised.value, opcap.OpcapError)
    assert (raised.value.exit_code, opcap.DataError("").exit_code, opcap.CalculationError("").exit_code) == (2, 3, 4)


def test_its_flags(tmp_path):
    (tmp_path / "bank.yaml").write_text(json.dumps(CONFIG))
    flags = ["--no-html", "--json", "--strict", "-q", "-v", "--seed", 3, "--workers", 1, "--set", "name=Bank"]
    assert json.loads(run("capital", "bank.yaml", "-o", "old", *flags, cwd=tmp_path).stdout)["run"]["seed"] == 3
    assert (
        run("capital", "bank.yaml", "--out", "new", "--method", "sla", "--level", 0.99, *flags, cwd=tmp_path).returncode
        == 6
    )
    assert pd.read_csv(tmp_path / "new/capital.csv")["method"][0] == "sla"
    assert run("diff", "old", "new", "--max-change", "10%", "--json", cwd=tmp_path).returncode == 7
    losses = Path(__file__).parent / "format-1/losses.csv"
    assert (
        run("init", losses, "-o", "a.yaml", "--force", "--set", "losses.threshold=0", "-q", cwd=tmp_path).returncode
        == 0
    )
