"""The output folder: one run at a time, every file whole, and no file of another run left to be mistaken for ours.

New files are written beside the old ones under temporary names and flushed to disk. Only when all are ready do the
files of other runs move into `previous/`, and the new ones take their names. Each step is an atomic rename.
"""

import json
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import date
from pathlib import Path

from filelock import FileLock, Timeout

from opcap.errors import OutputError
from opcap.execution.signals import uninterrupted

PREVIOUS = "previous"
_LOCK, _STAGING = ".opcap.lock", ".opcap-new"
_OURS = [
    *(f"{kind}.{ending}" for kind in ("capital", "stress", "validate") for ending in ("json", "csv", "html")),
    *("fit.json", "fit.html", "parameters.csv", "candidates.csv", "draws.csv", "basel.json", "basel.csv"),
]
_STAMPS = {
    ".csv": rb"run_id\r\n(?:.*?,([0-9a-f]{16})\r\n)?",
    ".html": rb'<meta name="opcap-run" content="([0-9a-f]{16})"',
}


def folder_path(out: str) -> Path:
    return Path(out.replace("{date}", date.today().isoformat()))


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Taken before the work begins, so that a second run fails at once. The system frees it if this process dies."""
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise OutputError(
            f"{folder}: another opcap run holds this folder. Wait for it, or choose another with -o."
        ) from None
    except (OSError, ValueError) as error:
        raise _unwritable(folder, error) from None
    try:
        yield
    finally:
        lock.release()


def publish(folder: Path, files: Mapping[str, bytes], run_id: str) -> list[str]:
    """Returns the names of the earlier files that were set aside. The last of `files` is the last to appear."""
    staging = folder / _STAGING
    try:
        shutil.rmtree(staging, ignore_errors=True)  # left by a run that was killed
        staging.mkdir()
        for name, content in files.items():
            if (folder / name).is_dir():
                raise IsADirectoryError(0, f"{name} is a folder")
            with (staging / name).open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        stale = [name for name in _OURS if name not in files and _run_of(folder / name) not in (None, run_id)]
        if stale:
            (folder / PREVIOUS).mkdir(exist_ok=True)
        with uninterrupted():  # so that only a hard kill can leave files of two runs
            for name in stale:
                (folder / name).replace(folder / PREVIOUS / name)
            for name in files:
                (staging / name).replace(folder / name)
    except OSError as error:
        raise _unwritable(folder, error) from None
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    return stale


def _run_of(path: Path) -> str | None:
    """None for a file that is missing or is not opcap's, which is then left alone."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        content = path.read_bytes()
        if path.suffix == ".json":
            return str(json.loads(content)["run"]["id"])
        if found := re.search(_STAMPS[path.suffix], content[:100_000], re.DOTALL):
            return (found[1] or b"").decode()
    return None


def _unwritable(folder: Path, error: Exception) -> OutputError:
    reason = getattr(error, "strerror", None) or error
    return OutputError(
        f"{folder}: cannot write the results ({reason}). Free some space or mend the permissions, or choose another "
        "folder with -o."
    )
