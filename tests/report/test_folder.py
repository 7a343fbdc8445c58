"""The result folder when files cannot be replaced or locked."""

import errno
import os
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from opcap.cli.commands import opcap as command
from opcap.messages.errors import OutputError
from opcap.report.folder import held, publish

posix = pytest.mark.skipif(sys.platform == "win32", reason="flock and file modes")
OLD = {"fit.json": b"old fit", "capital.csv": b"old table", "stress.json": b'{"run": {"id": "old"}}'}
NEW = {"fit.json": b"new fit", "parameters.csv": b"new", "capital.csv": b"new table", "capital.json": b"new"}


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def refuse(code):
    def refused(*_, **__):
        raise OSError(code, os.strerror(code))

    return refused


@pytest.mark.parametrize("stuck", [*NEW, "stress.json"])
@pytest.mark.parametrize("has_links", [True, False])
def test_a_file_that_cannot_be_replaced_leaves_the_earlier_run_whole(tmp_path, monkeypatch, stuck, has_links):
    publish(tmp_path, OLD, "old")
    (tmp_path / "previous").mkdir()
    (tmp_path / "previous" / "stress.json").write_bytes(b"older")
    before, replace = contents(tmp_path), Path.replace
    monkeypatch.setattr(
        Path,
        "replace",
        lambda source, to: refuse(errno.EACCES)() if tmp_path / stuck in (source, to) else replace(source, to),
    )
    if not has_links:
        monkeypatch.setattr(os, "link", refuse(errno.EPERM))
    with pytest.raises(OutputError, match=f"{stuck}.*open in another program.*as they were"):
        publish(tmp_path, NEW, "new")
    assert contents(tmp_path) == before


def test_a_failed_init_leaves_the_config_as_it_was(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("l.csv").write_text("date,amount\n2021-01-01,5\n")
    Path("opcap.yaml").write_text("mine")
    before = contents(tmp_path)
    monkeypatch.setattr(os, "fsync", refuse(errno.ENOSPC))
    assert isinstance(CliRunner().invoke(command, ["init", "l.csv", "--force"]).exception, OutputError)
    assert contents(tmp_path) == before


@posix
def test_another_users_lock_file_locks_and_does_not_block(tmp_path, monkeypatch):
    with held(tmp_path):
        assert (tmp_path / ".opcap.lock").stat().st_mode & 0o777 == 0o666
    opening = os.open
    monkeypatch.setattr(
        os, "open", lambda path, flags, *more: refuse(errno.EACCES)() if flags & os.O_RDWR else opening(path, flags)
    )
    with held(tmp_path), pytest.raises(OutputError, match="another opcap run"), held(tmp_path):
        pass


@posix
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_a_share_without_locks_is_said_to_be_one(tmp_path, monkeypatch, code):
    monkeypatch.setattr("fcntl.flock", refuse(code))
    with pytest.raises(OutputError, match="does not support locks"), held(tmp_path):
        pass
