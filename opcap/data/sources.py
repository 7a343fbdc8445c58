"""Opens a loss file by what it holds, whatever its extension says, or takes a DataFrame in its place."""

import gzip
import hashlib
import io
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from opcap.config.loss_file import LossFile
from opcap.data.delimited import read_delimited
from opcap.data.sheet import Column, Sheet, as_text, check_row_count
from opcap.errors import ConfigError, DataError

FRAME = "DataFrame"
MAX_BYTES = 8_000_000_000  # of one file, unpacked


def open_sheets(settings: LossFile, folder: Path, frame: pd.DataFrame | None) -> tuple[list[Sheet], dict[str, str]]:
    """Each source's rows, and its SHA-256."""
    if frame is not None:
        if not isinstance(frame, pd.DataFrame):
            raise DataError(f"The losses must be a pandas DataFrame, not {type(frame).__name__}.")
        sheet = _from_frame(FRAME, frame, "dataframe")
        return [sheet], {FRAME: _frame_digest(sheet)}
    if not settings.file:
        raise ConfigError("There are no losses to read. Give the loss file in `file`, or pass a DataFrame.")
    sheets: list[Sheet] = []
    digests: dict[str, str] = {}
    for name in settings.file:
        data = _read_bytes(name, folder / name)
        digest = hashlib.sha256(data).hexdigest()
        sheets.append(_parse(name, data, settings))
        if len(sheets[-1]) and (twin := next((other for other in digests if digests[other] == digest), None)):
            raise DataError(f"{twin} and {name} are the same, so their losses would count twice. List only one.")
        digests[name] = digest
        check_row_count("The list of files", sum(map(len, sheets)))
    return sheets, digests


def _read_bytes(name: str, path: Path) -> bytes:
    try:
        if path.is_dir():
            raise DataError(f"{name} is a folder. Give a file, or a list of files.")
        _check_size(name, path.stat().st_size)
        return path.read_bytes()
    except FileNotFoundError:
        raise DataError(f"{name} does not exist (looked for {path}). Paths are relative to the config.") from None
    except (OSError, ValueError) as error:
        raise DataError(f"{name} cannot be read: {getattr(error, 'strerror', None) or error}.") from None


def _check_size(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise DataError(f"{name} holds over {MAX_BYTES // 10**9} GB, the most that opcap reads. Export fewer columns.")


def _parse(name: str, data: bytes, settings: LossFile) -> Sheet:
    packed = data.startswith(b"\x1f\x8b")
    if packed:
        data = _unpack(name, data)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from opcap.data.workbooks import read_workbook

        sheet = read_workbook(name, data, settings)
    elif data.startswith(b"PAR1"):
        sheet = _read_parquet(name, data)
    else:
        sheet = read_delimited(name, data, settings)
    return replace(sheet, how={**sheet.how, "gzip": True}) if packed else sheet


def _unpack(name: str, data: bytes) -> bytes:
    unpacked = io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            while chunk := file.read(1 << 24):
                unpacked.write(chunk)
                _check_size(name, unpacked.tell())
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{name} is a damaged or incomplete gzip file ({error}). Copy it again.") from None
    return unpacked.getvalue()


def _read_parquet(name: str, data: bytes) -> Sheet:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise DataError(f"{name} is a Parquet file. To read it: pip install pyarrow") from None
    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        check_row_count(name, file.metadata.num_rows)
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
    except (pyarrow.ArrowException, OSError) as error:
        raise DataError(f"{name} is a damaged or incomplete Parquet file ({error}). Copy it again.") from None
    return _from_frame(name, frame, "parquet")


def _from_frame(name: str, frame: pd.DataFrame, kind: str) -> Sheet:
    check_row_count(name, len(frame))
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    if levels:
        frame = frame.reset_index(level=levels)
    headers = [" ".join(as_text(header).split()) for header in frame.columns]
    columns = [_as_array(frame.iloc[:, index]) for index in range(len(headers))]
    return Sheet(name, headers, columns, np.arange(1, len(frame) + 1, dtype=np.int64), {"format": kind}, unit="row")


def _as_array(series: pd.Series) -> Column:
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_localize(None)  # the date on the local clock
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
