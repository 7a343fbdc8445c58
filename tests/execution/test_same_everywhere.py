"""The same bytes on any number of workers, and on a real Dask cluster on this machine's loopback."""

import json
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import pandas as pd
import pytest

import opcap
from opcap.execution import cluster, processes
from tests.portfolio.models import CELLS, MODELS
from tests.support import frame

LOSSES = pd.concat(frame(seed, 5, threshold=2000).assign(unit=unit) for seed, unit in enumerate("abc"))
BANK = {
    "losses": {"period": [2016, 2025], "threshold": 2000},
    "defaults": {"severity": "lognormal"},
    "cells": {unit: {"match": {"unit": unit}} for unit in "abc"},
    "dependence": MODELS["counts"],
    "insurance": {"policies": {"p": {"cells": list("abc"), "deductible": 2e5, "aggregate_limit": 1e6}}},
    "fitting": {"bootstrap": 40},
    "capital": {"level": 0.99, "simulation": {"tolerance": 0.05, "single_losses": 3}},
}
BANK["cells"]["a"]["severity"] = {"family": "lognormal", "sigma": {"prior": {"mean": 1.5, "cv": 0.1}}}
QUESTIONS = {
    "fit": {},
    "capital": {"capital.uncertainty": "posterior"},
    "stress": {"stress.s": {"cells": "b", "frequency": 2}, "insurance.policies": {}},
}
QUESTIONS["capital, hierarchical"] = {
    "fitting.hierarchical": True,
    "defaults.severity": "ensemble",
    "insurance.policies": {},
}


def answer(question, **options):
    ask = getattr(opcap, question.partition(",")[0])
    result = ask(BANK, losses=LOSSES, overrides=QUESTIONS[question], **options).to_dict()
    return json.dumps(result | {"run": None})


@pytest.fixture(scope="module")
def alone():
    return {question: answer(question, workers=1) for question in QUESTIONS}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_any_number_of_workers(alone, monkeypatch):
    monkeypatch.setattr(processes, "_WORTH_A_POOL", 0)
    for workers in (2, 5):
        assert {question: answer(question, workers=workers) for question in QUESTIONS} == alone


def test_a_small_job_starts_no_pool(monkeypatch):
    monkeypatch.setattr(processes, "ProcessPoolExecutor", None)
    assert processes.ProcessRunner(4).map(abs, range(-3, 0)) == [3, 2, 1]


def test_a_dask_cluster_even_when_a_worker_is_killed(alone, tmp_path):
    import distributed

    port = free_port()
    address, dask = f"tcp://127.0.0.1:{port}", [sys.executable, "-m", "dask"]
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [[*dask, "scheduler", "--port", str(port), *common]]
    commands += [[*dask, "worker", address, "--nthreads", "1", "--no-nanny", *common]] * 2
    started = [subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) for command in commands]
    try:
        with distributed.Client(address, timeout=60, set_as_default=False) as watcher:
            watcher.wait_for_workers(2, timeout=60)
            assert {question: answer(question, scheduler=address) for question in QUESTIONS} == alone

            killed = threading.Event()

            def kill_when_busy():
                deadline = time.monotonic() + 60
                while time.monotonic() < deadline and not killed.is_set():
                    if all(watcher.processing().values()):
                        started[1].kill()
                        killed.set()
                    time.sleep(0.02)

            long = {"cells": CELLS, "dependence": MODELS["counts"], "capital": {"simulation": {"years": 400_000}}}
            killer = threading.Thread(target=kill_when_busy)
            killer.start()
            survived = opcap.capital(long, scheduler=address).to_dict()
            killer.join()
            assert killed.is_set()
            assert survived["total"] == opcap.capital(long, workers=1).to_dict()["total"]
    finally:
        for process in started:
            process.kill()
            process.wait()


def test_an_unreachable_scheduler_and_a_missing_extra_are_explained(monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE", 0.3)
    address = f"tcp://127.0.0.1:{free_port()}"
    with pytest.raises(opcap.CalculationError, match="No Dask scheduler answers"):
        opcap.capital({"cells": CELLS}, scheduler=address)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(opcap.ConfigError, match=r"\[cluster\]"):
        opcap.capital({"cells": CELLS}, scheduler=address)


@contextmanager
def small_cluster(tmp_path, prelude=""):
    """A scheduler and one worker on this machine, which runs `prelude` first. Gives the address and the scheduler."""
    port, common = free_port(), ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    address, dask = f"tcp://127.0.0.1:{port}", "from dask.__main__ import main; main()"
    commands = [
        [sys.executable, "-c", dask, "scheduler", "--port", str(port), *common],
        [sys.executable, "-c", prelude + dask, "worker", address, "--nthreads", "1", "--no-nanny", *common],
    ]
    started = [subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) for command in commands]
    try:
        yield address, started[0]
    finally:
        for process in started:
            process.kill()
            process.wait()


def test_a_worker_without_opcap_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE", 60)
    with (
        small_cluster(tmp_path, "import sys; sys.modules['opcap'] = None; ") as (address, _),
        pytest.raises(opcap.CalculationError, match=r"opcap is not installed on the Dask worker tcp://127\.0\.0\.1"),
    ):
        opcap.capital({"cells": CELLS}, scheduler=address)


def test_a_scheduler_that_is_lost_between_tasks_is_explained(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE", 60)
    with small_cluster(tmp_path) as (address, scheduler):
        runner = cluster.ClusterRunner(address)
        assert runner.map(abs, [-1, -2]) == [1, 2]
        monkeypatch.setattr(cluster, "_PATIENCE", 1)
        runner._client._timeout = 1
        scheduler.kill()
        for _ in range(2):  # while the client still tries to reconnect, and once it has given up
            with pytest.raises(opcap.CalculationError, match="was lost"):
                runner.map(abs, [-1, -2])
        runner.close()
