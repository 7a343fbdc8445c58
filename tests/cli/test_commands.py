import csv
import json

import pytest
import yaml

import opcap
from opcap.cli.commands import opcap as group
from opcap.messages.errors import OutputError
from tests.portfolio.models import CELLS, MODELS
from tests.support import cell, frame

WRITES = {
    "check": set(),
    "fit": {"fit.json", "fit.html", "parameters.csv", "candidates.csv"},
    "capital": {
        "capital.json",
        "capital.csv",
        "capital.html",
        "exceedance.csv",
        "fit.json",
        "parameters.csv",
        "candidates.csv",
    },
    "stress": {"stress.json", "stress.csv", "stress.html"},
    "validate": {"validate.json", "validate.csv", "validate.html"},
    "basel": {"basel.json", "basel.csv", "basel.html", "loss_table.csv"},
}


def written(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*") if path.is_file()}


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("check", "used"),
        ("fit", "sigma"),
        ("capital", "Capital: EUR"),
        ("stress", "more-losses"),
        ("validate", "backtest"),
        ("basel", "Risk-weighted"),
    ],
)
def test_each_command_prints_a_table_and_writes_its_files_with_one_run_id(call, folder, command, words):
    code, out, _ = call(
        command, "bank.yaml", "--set", "basel.business_indicator=2e9", "--level=0.99" if command == "capital" else "-v"
    )
    files = written(folder / "results")
    assert (code, set(files), words in out, "\x1b" in out) == (0, WRITES[command], True, False)
    if files:
        run_id = json.loads(files[f"{command}.json"])["run"]["id"]
        assert all(run_id.encode() in content for content in files.values())


def test_json_on_stdout_is_the_file_and_the_apis_result(call, folder):
    printed = json.loads(call("capital", "bank.yaml", "--json", "--no-html", "--seed", 7, "--method", "panjer")[1])
    assert printed == json.loads((folder / "results/capital.json").read_text())
    own = opcap.capital("bank.yaml", overrides={"seed": 7, "capital.method": "panjer"}).to_dict()
    assert own | {"run": own["run"]["id"]} == printed | {"run": printed["run"]["id"]}
    assert "capital.html" not in written(folder / "results")


def test_quiet_is_silent_on_a_clean_run_and_strict_turns_warnings_into_an_exit_code(call):
    assert call("capital", "bank.yaml", "-q", "--strict") == (0, "", "")
    code, _, err = call("capital", "bank.yaml", "-q", "--strict", "--method", "sla")
    assert (code, "[approximation]" in err) == (6, True)


def test_a_warning_that_several_cells_share_is_printed_once(call, folder):
    (folder / "heavy.yaml").write_text(
        json.dumps({"cells": dict.fromkeys("ab", cell(1, "pareto", alpha=0.9, minimum=1))})
    )
    (line,) = (line for line in call("capital", "heavy.yaml", "-q")[2].splitlines() if "[infinite_mean]" in line)
    assert line.startswith("Warning: a, b: ")


def test_a_dated_folder(call, folder):
    call("fit", "bank.yaml", "-o", "runs/{date}", "-q")
    assert len(list(folder.glob("runs/20??-??-??/fit.json"))) == 1


def test_another_runs_files_are_set_aside_and_the_users_own_are_left(call, folder):
    results = folder / "results"
    call("stress", "bank.yaml", "-q")
    call("fit", "bank.yaml", "-q")
    assert set(written(results)) == WRITES["stress"] | WRITES["fit"]  # the same run id
    (results / "capital.csv").write_text("mine")
    call("fit", "bank.yaml", "-q", "--no-html", "--seed", 2)
    assert set(written(results)) == WRITES["fit"] - {"fit.html"} | {"capital.csv"}
    assert set(written(results / "previous")) == WRITES["stress"] | {"fit.html"}


def test_a_full_disk_leaves_the_earlier_results_as_they_were(call, folder, monkeypatch):
    call("capital", "bank.yaml")
    before, calls = written(folder / "results"), []

    def full(descriptor):
        calls.append(descriptor)
        if len(calls) == 3:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OutputError, match="No space left"):
        call("capital", "bank.yaml", "--level", 0.99)
    assert written(folder / "results") == before
    assert [path.name for path in (folder / "results").iterdir() if path.is_dir()] == []


def test_users_text_stays_text(call, folder):
    names = ["=1+1", "[/red]", "../up", "\x1b[2Jwipe", "@SUM(A1)"]
    (folder / "odd.yaml").write_text(yaml.safe_dump({"cells": {name: cell(1, "gpd", xi=1, beta=1) for name in names}}))
    _, out, err = call("capital", "odd.yaml")
    assert ("[/red]" in out, "\x1b" in out + err) == (True, False)
    with (folder / "results/capital.csv").open(newline="") as file:
        assert {row["cell"] for row in csv.DictReader(file)} == {
            "'=1+1",
            "[/red]",
            "../up",
            "\x1b[2Jwipe",
            "'@SUM(A1)",
            "total",
        }
    assert set(written(folder / "results")) == WRITES["capital"]


def test_posterior_draws_can_be_saved(call, folder):
    changes = "fitting.save_draws=true", "cells.a.severity.sigma={prior: {mean: 1.5, cv: 0.2}}"
    result = json.loads(call("fit", "bank.yaml", "--json", *(f"--set={own}" for own in changes))[1])
    with (folder / "results/draws.csv").open(newline="") as file:
        draws = [float(row["value"]) for row in csv.DictReader(file) if row["parameter"] == "sigma"]
    assert sum(draws) / len(draws) == pytest.approx(
        result["cells"]["a"]["severity"]["parameters"]["sigma"]["value"], rel=0.01
    )


@pytest.mark.parametrize("name", [None, *group.commands])
def test_every_help_has_an_example(call, name):
    assert "Example:\n    opcap " in call(*([name] if name else []), "--help")[1]


def test_init_writes_a_config_that_runs_and_never_overwrites(call, folder):
    assert "losses.csv has" in call("init", "losses.csv")[1]
    assert "Capital:" in call("capital", "opcap.yaml")[1]
    (folder / "opcap.yaml").write_text("mine")
    with pytest.raises(OutputError, match="--force"):
        call("init", "losses.csv")
    assert (folder / "opcap.yaml").read_text() == "mine"
    call("init", "losses.csv", "--force", "--set", "losses.threshold=5000")
    assert yaml.safe_load((folder / "opcap.yaml").read_text())["losses"]["threshold"] == 5000


def test_the_example_runs(call):
    call("init", "--example")
    assert (
        "cap on insurance"
        in call("capital", "opcap-example/configs/bank.yaml", "--set", "capital.simulation.tolerance=0.05")[1]
    )
    assert "Capital counts that uncertainty" in call("capital", "opcap-example/configs/three-sources.yaml")[1]


@pytest.mark.parametrize(
    ("change", "cause", "where"),
    [
        ("cells.b.frequency.rate=12", "frequency", "b"),
        ("cells.c.severity.sigma=1.6", "severity", "c"),
        ("cells.a.multiplier=1.5", "severity", "a"),
        ("dependence.copula.correlation=0.95", "dependence", "a"),
        ("insurance.policies.p={cells: [b], deductible: 5, limit: 500}", "insurance", "b"),
        ("capital.level=0.9995", "other", "a"),
    ],
)
def test_diff_names_a_planted_cause_and_adds_up(call, folder, change, cause, where):
    (folder / "three.yaml").write_text(yaml.safe_dump({"cells": CELLS, "dependence": MODELS["annual gaussian"]}))
    old = json.loads(call("capital", "three.yaml", "-o", "old", "--json", "--no-html")[1])
    new = json.loads(call("capital", "three.yaml", "-o", "new", "--json", "--no-html", "--set", change)[1])
    found = json.loads(call("diff", "old", "new", "--json")[1])
    assert found["main_cause"] == {"cause": cause, "cell": where}
    assert sum(own["change"] for own in found["cells"].values()) == pytest.approx(new["capital"] - old["capital"])
    assert found["causes"][cause]["change"] == pytest.approx(found["change"], rel=0.25)
    assert any(own["key"].startswith("config." + change.partition("=")[0]) for own in found["inputs"])
    assert f"The main cause is {cause}" in call("diff", "old", "new")[1]


def test_diff_does_not_blame_a_small_change_for_wider_uncertainty(call, folder):
    for name, rate, sd in (("old", 10, 0.2), ("new", 9.9, 1)):
        own = cell(rate, mu={"prior": {"mean": 10, "sd": sd}}, sigma=2)
        (folder / "one.yaml").write_text(yaml.safe_dump({"cells": {"a": own}, "capital": {"uncertainty": "posterior"}}))
        call("capital", "one.yaml", "-o", name, "--no-html")
    found = json.loads(call("diff", "old", "new", "--json")[1])
    assert found["main_cause"]["cause"] == "other"
    assert -0.01 * found["new"]["capital"] < found["causes"]["frequency"]["change"] < 0


def test_diff_on_new_data_and_its_exit_code(call, folder):
    call("capital", "bank.yaml", "-o", "old", "-q")
    assert call("diff", "old", "old", "--max-change", "0%")[0] == 0
    frame(1, 20, threshold=2000).round(2).iloc[::2].to_csv(folder / "losses.csv", index=False)
    call("capital", "bank.yaml", "-o", "new", "-q")
    code, out, _ = call("diff", "old", "new", "--max-change", "1%", "--json")
    assert (code, [own["key"] for own in json.loads(out)["inputs"]]) == (7, ["inputs.losses.csv"])
    assert json.loads(out)["causes"]["frequency"]["change"] < 0
    with pytest.raises(opcap.DataError, match=r"capital\.json"):
        call("diff", "old", "nowhere")
