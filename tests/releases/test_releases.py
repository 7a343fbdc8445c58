"""What was stored with a release still opens, and still means the same."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from opcap.cli.commands import opcap as command

HERE = Path(__file__).parent
# By name: a stored config, and the folder of the results that its release gave.
STORED = {"1.0.0": (HERE / "format-1/config.yaml", HERE / "format-1/results")} | {
    f"{release}-{config.stem}": (config, HERE / release / "results" / config.stem)
    for release in ("1.1.0", "1.2.0")
    for config in sorted(HERE.glob(f"{release}/configs/*.yaml"))
}


def run(*arguments):
    result = CliRunner().invoke(command, [*map(str, arguments), "--json"], catch_exceptions=False)
    return json.loads(result.stdout)


def fields(node, path=()):
    if isinstance(node, list):
        return {field for item in node for field in fields(item, path)}
    if isinstance(node, dict):
        return {field for key, item in node.items() for field in ((*path, key), *fields(item, (*path, key)))}
    return set()


@pytest.fixture(scope="module", params=STORED)
def folders(request, tmp_path_factory):
    """The stored results, and today's from the stored config."""
    (config, stored), today = STORED[request.param], tmp_path_factory.mktemp("today")
    for question in ("stress", "project", "validate", "basel", "capital"):
        if (stored / f"{question}.json").exists():
            run(question, config, "--no-html", "--workers", 1, "--out", today)
    return stored, today


def test_no_file_field_or_column_has_gone(folders):
    stored, today = folders
    paths = sorted(stored.iterdir())
    assert {"capital.json", "capital.csv"} <= {path.name for path in paths}
    for path in paths:
        if path.suffix == ".json":
            old, new = (fields(json.loads(own.read_bytes())) for own in (path, today / path.name))
        else:
            old, new = (set(pd.read_csv(own).columns) for own in (path, today / path.name))
        assert old - new == set(), path.name


def sampling_errors(folders, fits, cells):
    """Other versions of NumPy or SciPy give a sampler other draws. This is three standard errors of the difference."""
    old, new = (json.loads((folder / "fit.json").read_bytes())["run"]["versions"] for folder in folders)
    if all(old[library] == new[library] for library in ("numpy", "scipy")):
        return {}
    sizes = {name: fit["posterior"]["ess"] for name, fit in fits.items() if fit.get("posterior", {}).get("ess")}
    deviations = {name: np.ptp(np.log(cells[name]["var_interval"])) / 3.92 for name in sizes}
    return {name: 3 * deviations[name] * np.sqrt(2 / size) for name, size in sizes.items()}


def test_diff_opens_the_stored_folder_and_finds_the_same_capital(folders):
    """But for the ensemble's integral, which in 1.1.0 was off by up to 8%. Today's is tested against another."""
    stored = json.loads((folders[0] / "fit.json").read_bytes())
    fits, is_early = stored["cells"], stored["run"]["versions"]["opcap"] == "1.1.0"
    corrected = {name for name, fit in fits.items() if is_early and fit["severity"]["family"] == "ensemble"}
    old, new = (json.loads((folder / "capital.json").read_bytes())["cells"] for folder in folders)
    assert list(new) == list(old)
    resampled = sampling_errors(folders, fits, old)
    for name in old:
        allowed = 0.08 if name in corrected else resampled.get(name, 1e-3)
        assert new[name]["var"] == pytest.approx(old[name]["var"], rel=allowed), name
    difference = run("diff", *folders)
    correction = sum(abs(new[name]["var"] - old[name]["var"]) for name in corrected | resampled.keys())
    assert abs(difference["change"]) <= 2 * difference["error"] + correction
