"""The fast way through a large text file in which every line is one whole row.

pandas' C parser pads short rows and forgives stray quotes, so it gets only files that are shown to have neither.
On any doubt the answer is None and the careful reader takes over; both give the same losses.
"""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from opcap.config.loss_file import LossFile
from opcap.data.columns.headers import MONEY_DATES
from opcap.data.columns.roles import FIGURES, SAMPLE_ROWS, assign_roles
from opcap.data.formats.sheet import Column

_SAMPLE_BYTES = 100_000
# Before 3.1, pandas rounds long numbers correctly only when asked to.
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if re.match(r"2\.|3\.0\.", pd.__version__) else {}


def read_regular(
    name: str, data: bytes, start: int, delimiter: str, headers: Sequence[str], settings: LossFile
) -> tuple[list[Column], str | None] | None:
    """Return the columns from byte `start` on, and the decimal mark if the amounts are already numbers.

    The result is None if the file needs the careful reader.
    """
    width, decimal = len(headers), settings.decimal
    if data.endswith(b"\n\n"):
        data = data.rstrip(b"\n")
    count = _count_rows(data, start, delimiter, width)
    head = _first_lines(data, start)
    sample = [row for row in csv.reader(head, delimiter=delimiter, skipinitialspace=True) if row] if count else []
    if not sample or any(len(row) != width for row in sample):
        return None
    by_column = list(zip(*sample, strict=True))
    roles = assign_roles(name, headers, [values[:SAMPLE_ROWS] for values in by_column], settings)
    types = {index: _storage(index, values, roles) for index, values in enumerate(by_column)}
    amounts = [row[roles["amount"]] for row in sample]
    shows_point = decimal != "," and any(re.fullmatch(r"\d+\.(\d\d?|\d{4,})", text) for text in amounts)
    if shows_point or data.find(b".", start) < 0:
        columns = _parse(data, start, delimiter, count, {**types, roles["amount"]: "float64"})
        if columns is not None and _are_plain_numbers(columns[roles["amount"]], data):
            return columns, "." if shows_point else decimal
    columns = _parse(data, start, delimiter, count, types)
    return None if columns is None else (columns, None)


def _first_lines(data: bytes, start: int) -> list[str]:
    """Return the first lines from byte `start` on.

    They include all that roles are decided by, so that both readers decide alike however long the lines are.
    """
    end = start
    for _ in range(SAMPLE_ROWS):
        end = data.find(b"\n", end) + 1 or len(data)
    end = data.find(b"\n", max(end - 1, start + _SAMPLE_BYTES)) + 1 or len(data)
    return data[start:end].decode(errors="ignore").removesuffix("\n").split("\n")


def _are_plain_numbers(amounts: Column, data: bytes) -> bool:
    """Return whether the amounts were certainly written as finite numbers.

    pandas also makes numbers of inf and nan, and 1 and 0 of a run of True and False.
    """
    if not np.isfinite(amounts).all():
        return False
    return not ((amounts == 0) | (amounts == 1)).any() or not re.search(rb"(?i)true|false", data)


def _count_rows(data: bytes, start: int, delimiter: str, width: int) -> int:
    """Return the number of lines if each has `width` fields and closes its quotes, and otherwise zero."""
    mark = delimiter.encode()
    others = bytes(byte for byte in range(256) if byte not in mark + b'"\n')
    with ThreadPoolExecutor(1) as beside:  # NumPy lets go of the interpreter, so this check costs no time
        quotes_at_edges = beside.submit(_quotes_at_edges, np.frombuffer(data, np.uint8, offset=start), mark)
        skeleton = data.translate(None, others)[len(data[:start].translate(None, others)) :].rstrip(b"\n") + b"\n"
        count = skeleton.count(b"\n")
        if b'"' in skeleton:
            marks = np.frombuffer(skeleton, np.uint8)
            quotes = marks == ord('"')
            skeleton = marks[~(quotes | np.logical_xor.accumulate(quotes))].tobytes()
    if not quotes_at_edges.result():
        return 0
    return count if skeleton == (mark * (width - 1) + b"\n") * count else 0


def _quotes_at_edges(text: NDArray[np.uint8], mark: bytes) -> bool:
    quotes = np.flatnonzero(text == ord('"'))
    outside = np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])
    return not text[outside[(outside >= 0) & (outside < len(text))]].tobytes().translate(None, mark + b'"\n')


def _storage(index: int, sample: tuple[str, ...], roles: Mapping[str, int]) -> str:
    """Return the pandas type to read a column as. Text that repeats is a category, which saves most time and memory."""
    if any(roles.get(role) == index for role in FIGURES):
        return "object"
    is_date = any(roles.get(role) == index for role in ("date", *MONEY_DATES))
    repeats = ":" not in sample[0] if is_date else 2 * len(set(sample)) < len(sample)
    return "category" if repeats else "object"


def _parse(data: bytes, start: int, delimiter: str, count: int, types: dict[Any, Any]) -> list[Column] | None:
    file = io.BytesIO(data)
    file.seek(start)
    try:
        frame = pd.read_csv(
            file,
            sep=delimiter,
            header=None,
            dtype=types,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            engine="c",
            **_EXACT,
        )
    except (TypeError, ValueError):
        return None
    if frame.shape != (count, len(types)):
        return None
    columns: list[Column] = []
    for _, series in frame.items():
        if not isinstance(series.array, pd.Categorical):
            columns.append(series.to_numpy())
        elif all(isinstance(value, str) for value in series.array.categories):
            columns.append(series.array)
        else:  # pandas took the labels for numbers, and would make 007 and 7 the same
            return _parse(data, start, delimiter, count, {**types, series.name: "object"})
    return columns
