"""Opens a loss file by what it holds, whatever its extension says, or takes a DataFrame in its place."""

import gzip
import hashlib
import io
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from opcap.config.loss_file import FIRST_YEAR, LAST_YEAR, LossFile
from opcap.config.table_file import TableFile
from opcap.data.columns.headers import HEADER_ROWS, HeaderScore, loss_file_score
from opcap.data.formats.delimited import read_delimited
from opcap.data.formats.sheet import Column, Sheet, as_text, check_row_count, check_size
from opcap.execution import limits
from opcap.messages.errors import ConfigError, DataError

FRAME = "DataFrame"
_GZIP, _PARQUET, _WORKBOOKS = b"\x1f\x8b", b"PAR1", (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PIECE, _KEPT_WHILE_COUNTING = 1 << 22, 1 << 27  # bytes


def open_sheets(settings: LossFile, folder: Path, frame: pd.DataFrame | None) -> tuple[list[Sheet], dict[str, str]]:
    """Return the sheets of the loss files or of the DataFrame, and the SHA-256 of each source."""
    if frame is not None:
        if not isinstance(frame, pd.DataFrame):
            raise DataError(f"The losses must be a pandas DataFrame, not {type(frame).__name__}.")
        sheet = _from_frame(frame)
        return [sheet], {FRAME: _frame_digest(sheet)}
    if not settings.file:
        raise ConfigError("There are no losses to read. Give the loss file in `file`, or pass a DataFrame.")
    return read_files(settings, folder, partial(loss_file_score, settings=settings))


def read_files(settings: TableFile, folder: Path, score_of: HeaderScore) -> tuple[list[Sheet], dict[str, str]]:
    """Return the sheets of the files that the settings name, of losses or of a register, and each file's SHA-256."""
    sheets: list[Sheet] = []
    digests: dict[str, str] = {}
    for name in settings.file or ():
        data = _read_bytes(name, folder / name)
        with ThreadPoolExecutor(1) as beside:  # hashing lets go of the interpreter, so it costs no time
            hashing = beside.submit(hashlib.sha256, data)
            sheets += _parse(name, data, settings, score_of)
        digest = hashing.result().hexdigest()
        if len(sheets[-1]) and (twin := next((other for other in digests if digests[other] == digest), None)):
            raise DataError(f"{twin} and {name} are the same, so their rows would count twice. List only one.")
        digests[name] = digest
        check_row_count("The list of files", sum(map(len, sheets)))
    return sheets, digests


def _read_bytes(name: str, path: Path) -> bytes:
    try:
        if path.is_dir():
            raise DataError(f"{name} is a folder. Give a file, or a list of files.")
        size = path.stat().st_size
        check_size(name, size)
        if size > 2 * limits.ROWS:  # no smaller file of text can have too many rows
            with path.open("rb") as file:
                _within_limits(name, file, keep=0)
        return path.read_bytes()
    except FileNotFoundError:
        raise DataError(f"{name} does not exist (looked for {path}). Paths are relative to the config.") from None
    except (OSError, ValueError) as error:
        raise DataError(f"{name} cannot be read: {getattr(error, 'strerror', None) or error}.") from None


def _within_limits(name: str, file: io.BufferedIOBase, keep: int) -> bytes | None:
    """Read a file a piece at a time, and raise a DataError as soon as it passes a limit on bytes or rows.

    The content is returned if it is at most `keep` bytes, and otherwise None.
    """
    pieces, size, feeds, returns, is_text = list[bytes](), 0, 0, 0, True
    while piece := file.read(_PIECE):
        is_text = is_text and not (size == 0 and piece.startswith((_GZIP, *_WORKBOOKS, _PARQUET)))
        size += len(piece)
        check_size(name, size)
        if is_text:
            codes = np.frombuffer(piece, np.uint8)
            feeds += int(np.count_nonzero(codes == ord("\n")))
            returns += int(np.count_nonzero(codes == ord("\r")))
            check_row_count(name, (feeds or returns) - HEADER_ROWS)
        pieces = [*pieces, piece] if size <= keep else []
    return b"".join(pieces) if size <= keep else None


def _parse(name: str, data: bytes, settings: TableFile, score_of: HeaderScore) -> list[Sheet]:
    packed = data.startswith(_GZIP)
    if packed:
        data = _unpack(name, data)
    if data.startswith(_WORKBOOKS):
        from opcap.data.formats.workbooks.choice import read_workbook

        sheets = read_workbook(name, data, settings.sheet, score_of)
    elif data.startswith(_PARQUET):
        try:
            import pyarrow  # noqa: F401
        except ImportError:
            raise DataError(f"{name} is a Parquet file. To read it: pip install pyarrow") from None
        from opcap.data.formats.parquet import read_parquet

        sheets = [read_parquet(name, data)]
    else:
        sheets = [read_delimited(name, data, settings, score_of)]
    return [replace(sheet, how={**sheet.how, "gzip": True}) if packed else sheet for sheet in sheets]


def _unpack(name: str, data: bytes) -> bytes:
    """Return the content of a gzip file.

    A large file is unpacked twice: first only to count, so that one past a limit never fills the memory.
    """
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            unpacked = _within_limits(name, file, keep=_KEPT_WHILE_COUNTING)
        return gzip.decompress(data) if unpacked is None else unpacked
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{name} is a damaged or incomplete gzip file ({error}). Copy it again.") from None


def _from_frame(frame: pd.DataFrame) -> Sheet:
    check_row_count(FRAME, len(frame))
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    if levels:
        frame = frame.reset_index(level=levels)
    columns = [_as_array(frame.iloc[:, index]) for index in range(len(frame.columns))]
    return Sheet.of_frame(FRAME, frame.columns, columns, len(frame), "dataframe")


def _as_array(series: pd.Series) -> Column:
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        # The date on the local clock. No zone has one for a placeholder such as 9999-12-31, so that stays as it is.
        universal = series.dt.tz_convert(None)
        is_ordinary = universal.dt.year.between(FIRST_YEAR, LAST_YEAR)
        series = series.where(is_ordinary).dt.tz_localize(None).where(is_ordinary, universal)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iufM":
        return series.to_numpy()
    return series.to_numpy(dtype=object)


def _frame_digest(sheet: Sheet) -> str:
    digest = hashlib.sha256()
    for header, column in zip(sheet.headers, sheet.columns, strict=True):
        digest.update(f"{header}\x1e{column.dtype}\x1e".encode(errors="replace"))
        is_text = column.dtype == object
        digest.update("\x1f".join(map(as_text, column)).encode(errors="replace") if is_text else column.tobytes())
    return digest.hexdigest()
