"""What differs on Windows, by mocks."""

import errno
import io
import subprocess
import sys
from types import SimpleNamespace

import pytest

import opcap
from opcap.cli.process import say
from opcap.execution import processes
from opcap.messages.phrases import shell_word
from opcap.report.terminal import page
from tests.support import ROOT


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")


def test_at_most_61_workers(windows, monkeypatch):
    def pool(workers, *_):
        raise LookupError(workers)

    monkeypatch.setattr(processes, "ProcessPoolExecutor", pool)
    with pytest.raises(LookupError, match="61"):
        next(processes.ProcessRunner(128)._in_pool(abs, range(500), 1.0))


def test_suggested_commands_are_quoted_for_cmd(windows):
    assert shell_word(r"C:\risk\bank.yaml") == r"C:\risk\bank.yaml"
    assert shell_word(r"C:\R&D files\bank.yaml") == r'"C:\R&D files\bank.yaml"'


@pytest.mark.parametrize("understands_codes", [False, True])
def test_colour_only_on_a_console_that_shows_it(windows, monkeypatch, understands_codes):
    monkeypatch.delenv("NO_COLOR", raising=False)
    monkeypatch.delenv("TERM", raising=False)
    monkeypatch.setattr(page, "get_windows_console_features", lambda: SimpleNamespace(vt=understands_codes))
    sheet = page.Page(SimpleNamespace(isatty=lambda: True))
    sheet.line("Capital", "bold")
    assert ("\x1b" in sheet.text) == understands_codes


def test_a_closed_pipe_is_einval(windows, monkeypatch, tmp_path):
    class Closed(io.FileIO):
        def write(self, _):
            raise OSError(errno.EINVAL, "Invalid argument")

    with Closed(tmp_path / "pipe", "w") as stream:
        monkeypatch.setattr(sys, "stdout", stream)
        assert say(stream, "text") is None


@pytest.mark.parametrize("path", [r"C:\Users\me\losses.csv", r"D:\data\losses.csv", r"C:\temp\new.csv"])
def test_a_path_in_double_quotes_is_explained(tmp_path, path):
    (tmp_path / "a.yaml").write_text(f'losses:\n  file: "{path}"\n')
    with pytest.raises(opcap.ConfigError, match=r"line 2.*backslash.*single quotes"):
        opcap.fit(tmp_path / "a.yaml")


def test_the_suite_collects_without_unix_modules():
    script = (
        "import signal, sys, pytest; del signal.SIGKILL; sys.modules.update(pty=None);"
        "sys.exit(pytest.main(['--collect-only', '-q', 'tests/cli', 'tests/execution']))"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True).returncode == 0
