"""The real process, as cron meets it."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
import yaml

from tests.portfolio.models import CELLS, MODELS
from tests.support import COMMAND, run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="signals and /proc")


def contents(folder):
    return {path.name: path.read_bytes() for path in (folder / "results").glob("[!.]*")}


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def alive(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


def children(pid):
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            found += [int(stat.parent.name)] * (stat.read_text().rpartition(")")[2].split()[1] == str(pid))
    return found


@contextmanager
def long_run(folder, stderr=subprocess.PIPE):
    """A run that is busy simulating on two workers, and their process ids."""
    config = {"cells": CELLS, "dependence": MODELS["counts"], "capital": {"simulation": {"years": 2 * 10**8}}}
    (folder / "long.yaml").write_text(yaml.safe_dump(config))
    with subprocess.Popen(
        [*COMMAND, "capital", "long.yaml", "--workers", "2"], cwd=folder, stderr=stderr, text=True
    ) as process:
        try:
            yield process, wait_for(lambda: len(own := children(process.pid)) == 2 and own)
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["--levl", "1"], 2, "--level"),
        (["--set", "capital.level=2"], 2, "capital.level"),
        (["--set", "losses.file=gone.csv"], 3, "gone.csv"),
        (["--set", "cells.a.severity={family: splice, at: 1e12}"], 4, "Cell 'a'"),
        (["-o", "bank.yaml/results"], 5, "cannot write"),
    ],
)
def test_bad_input_gets_one_message_and_its_code_and_spoils_nothing(call, folder, arguments, code, words):
    call("capital", "bank.yaml")
    before, done = contents(folder), run("capital", "bank.yaml", *arguments, cwd=folder)
    assert (done.returncode, done.stdout, done.stderr.count("Error:"), words in done.stderr) == (code, "", 1, True)
    assert "Traceback" not in done.stderr
    assert contents(folder) == before


@pytest.mark.parametrize(("sent", "code"), [("SIGTERM", 143), ("SIGINT", 130), ("SIGKILL", -9)])
def test_a_stopped_run_leaves_no_workers_whole_files_and_a_free_folder(call, folder, sent, code):
    call("capital", "bank.yaml")
    before = contents(folder)
    with long_run(folder) as (process, workers):
        process.send_signal(signal.Signals[sent])
        assert process.wait(20) == code
        wait_for(lambda: not any(map(alive, workers)), 20)
        assert process.stderr.read() == "Stopped.\n" * (code > 0)
    assert contents(folder) == before
    assert call("capital", "bank.yaml", "--level", 0.99)[0] == 0


LOSES_A_SIGNAL = """
import signal, time, click
from opcap.cli.process import run_as_process

class Finalised:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

run_as_process(click.Command("run", callback=lambda: [Finalised() and None, time.sleep(20)] and 0))
"""


def test_a_signal_that_arrives_in_a_finaliser_still_stops_the_run():
    done = subprocess.run([sys.executable, "-c", LOSES_A_SIGNAL], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (143, "Stopped.\n")


def test_a_second_run_on_the_folder_exits_5_and_a_killed_worker_is_explained(folder):
    with long_run(folder) as (process, workers):
        second = run("capital", "bank.yaml", cwd=folder)
        assert (second.returncode, "another opcap run" in second.stderr) == (5, True)
        os.kill(workers[0], signal.SIGKILL)
        assert (process.wait(20), "fewer --workers" in process.stderr.read()) == (4, True)


def test_progress_shows_on_a_terminal(folder):
    terminal, other_end = os.openpty()
    with long_run(folder, other_end):
        assert b"Simulating [" in os.read(terminal, 200)
    os.close(terminal)
    os.close(other_end)


def test_any_directory_an_ascii_locale_no_home_and_a_closed_pipe(folder):
    reader, writer = os.pipe()
    os.close(reader)
    bare = {"LANG": "C", "LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0", "HOME": "/proc/none"}
    (folder / "bank.yaml").write_text((folder / "bank.yaml").read_text() + "name: Bänk €\n", encoding="utf-8")
    arguments = [*COMMAND, "capital", folder / "bank.yaml", "-o", folder / "results"]
    done = subprocess.run(arguments, cwd="/", env=bare, stdout=writer, stderr=subprocess.PIPE, text=True, timeout=120)
    os.close(writer)
    assert (done.returncode, done.stderr.startswith("Wrote"), done.stderr.count("\n")) == (0, True, 1)
    assert json.loads((folder / "results/capital.json").read_text())["name"] == "Bänk €"


def test_help_and_completion_load_nothing_heavy(folder):
    imported = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True
    ).stderr
    assert not {"numpy", "pandas", "pydantic", "rich"} & {
        line.rpartition("|")[2].strip() for line in imported.splitlines()
    }
    words = {"_OPCAP_COMPLETE": "bash_complete", "COMP_WORDS": "opcap cap", "COMP_CWORD": "1"}
    assert run(cwd=folder, env=os.environ | words).stdout == "plain,capital\n"
