"""The output folder: one run at a time, every file whole, and no file of another run left to be mistaken for ours.

New files are written beside the old ones under temporary names and flushed to disk. Only when all are ready do the
files of other runs move into `previous/`, and the new ones take their names. Each step is an atomic rename, and if one
fails the others are taken back.
"""

import io
import json
import os
import re
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from datetime import date
from pathlib import Path

from opcap.execution.signals import uninterrupted
from opcap.messages.errors import OutputError
from opcap.report.lock import locked
from opcap.version import PREVIOUS

_STAGING = ".opcap-new"
_OURS = [
    *(
        f"{kind}.{ending}"
        for kind in ("capital", "stress", "validate", "project")
        for ending in ("json", "csv", "html")
    ),
    *("fit.json", "fit.html", "parameters.csv", "candidates.csv", "draws.csv", "basel.json", "basel.csv"),
    *(f"{kind}.xlsx" for kind in ("fit", "capital", "stress", "validate", "basel", "project", "check")),
    *("loss_table.csv", "basel.html", "events.csv"),
    *("exceedance.csv", "check.json", "diff.html"),
]
_STAMP_WITHIN = 100_000  # bytes
_STAMPS = {
    ".csv": rb"run_id\r\n(?:.*?,([0-9a-f]{16})\r\n)?",
    ".html": rb'<meta name="opcap-run" content="([0-9a-f]{16})"',
    ".xlsx": rb'name="opcap-run"><vt:lpwstr>([0-9a-f]{16})',
}


def folder_path(out: str) -> Path:
    return Path(out.replace("{date}", date.today().isoformat()))


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Create the folder and hold its lock. This is done before the work begins, so that a second run fails at once."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(folder))
        except (OSError, ValueError) as error:
            raise _unwritable(folder, error) from None
        yield


def publish(folder: Path, files: Mapping[str, bytes], run_id: str | None) -> list[str]:
    """Write the files, the last of them last, and return the names of other runs' files that were set aside.

    With no `run_id` the files join whatever is there, and nothing is set aside.
    """
    for left_over in folder.glob(_STAGING + "*"):  # by a run that was killed; another user's may have to stay
        shutil.rmtree(left_over, ignore_errors=True)
    staging = folder / f"{_STAGING}-{secrets.token_hex(4)}"
    try:
        staging.mkdir()
        for name, content in files.items():
            if (folder / name).is_dir():
                raise IsADirectoryError(0, f"{name} is a folder")
            _write_to_disk(staging / name, content)
        others = [name for name in _OURS if name not in files] if run_id else []
        stale = [name for name in others if _run_of(folder / name) not in (None, run_id)]
        if stale:
            (folder / PREVIOUS).mkdir(exist_ok=True)
        moves = [(folder / name, folder / PREVIOUS / name) for name in stale]
        moves += [(staging / name, folder / name) for name in files]
        with uninterrupted():  # so that only a hard kill can leave files of two runs
            _move_all_or_none(moves, staging)
    except OSError as error:
        raise _unwritable(folder, error) from None
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    return stale


def _move_all_or_none(moves: list[tuple[Path, Path]], spare: Path) -> None:
    """Make all the moves, or take them back and raise an OutputError if one fails.

    Each file that a move replaces is first kept in `spare`, so that it can be put back.
    """
    done: list[tuple[Path, Path, Path | None]] = []
    for index, (source, target) in enumerate(moves):
        try:
            kept = _keep(target, spare / f"{index}.old")
            source.replace(target)
        except OSError as error:
            restored = _take_back(done)
            state = "The earlier results are as they were" if restored else "The folder now holds files of two runs"
            raise OutputError(
                f"{target}: cannot replace it ({error.strerror}). If it is open in another program, close it and run "
                f"again. {state}."
            ) from None
        done.append((source, target, kept))


def _keep(path: Path, copy: Path) -> Path | None:
    if not path.exists():
        return None
    try:
        os.link(path, copy)
    except OSError:  # the file system has no links, or the file is another user's
        shutil.copy2(path, copy)
    return copy


def _take_back(done: list[tuple[Path, Path, Path | None]]) -> bool:
    """Undo the moves, last first, and return whether all of them could be undone."""
    restored = True
    for source, target, kept in reversed(done):
        try:
            target.replace(source)
            if kept:
                kept.replace(target)
        except OSError:
            restored = False
    return restored


def write_whole(path: Path, content: bytes) -> None:
    """Write one file, which stays as it was if this fails. A link is followed, and a file's permissions are kept."""
    if path.exists() and not path.is_file():  # such as /dev/stdout
        path.write_bytes(content)
        return
    path = path.resolve()
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        _write_to_disk(temporary, content)
        if path.exists():
            shutil.copymode(path, temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _write_to_disk(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _run_of(path: Path) -> str | None:
    """Return the id of the run that wrote a file, or None if it is missing or not opcap's and must be left alone."""
    with suppress(OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile, zlib.error):
        content = path.read_bytes()
        if path.suffix == ".xlsx":
            with zipfile.ZipFile(io.BytesIO(content)) as archive, archive.open("docProps/custom.xml") as properties:
                content = properties.read(_STAMP_WITHIN)
        if path.suffix == ".json":
            return str(json.loads(content)["run"]["id"])
        if found := re.search(_STAMPS[path.suffix], content[:_STAMP_WITHIN], re.DOTALL):
            return (found[1] or b"").decode()
    return None


def _unwritable(folder: Path, error: Exception) -> OutputError:
    reason = getattr(error, "strerror", None) or error
    if isinstance(error, FileExistsError | NotADirectoryError):
        return OutputError(f"{folder}: cannot write the results, because a file is in the way. Name a folder with -o.")
    return OutputError(
        f"{folder}: cannot write the results ({reason}). Free some space or mend the permissions, or choose another "
        "folder with -o."
    )
