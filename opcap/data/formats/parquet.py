"""Reads a Parquet file a column at a time, each in a form that loses nothing."""

import re
from typing import Any

import numpy as np
import pyarrow
import pyarrow.compute
import pyarrow.parquet

from opcap.config.loss_file import FIRST_YEAR, LAST_YEAR
from opcap.data.formats.sheet import Column, Sheet, as_column, check_row_count, check_size
from opcap.messages.errors import DataError

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")  # pandas' row labels, which are no data


def read_parquet(name: str, data: bytes) -> Sheet:
    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        check_row_count(name, file.metadata.num_rows)
        check_size(name, sum(file.metadata.row_group(i).total_byte_size for i in range(file.metadata.num_row_groups)))
        table = file.read(use_threads=False)
    except (pyarrow.ArrowException, OSError) as error:
        raise DataError(f"{name} is a damaged or incomplete Parquet file ({error}). Copy it again.") from None
    kept = [index for index, header in enumerate(table.column_names) if not _UNNAMED_INDEX.fullmatch(header)]
    headers = [table.column_names[index] for index in kept]
    columns = [_as_array(table.column(index)) for index in kept]
    return Sheet.of_frame(name, headers, columns, len(table), "parquet")


def _as_array(column: Any) -> Column:
    """Return an Arrow column as a NumPy array.

    A value that Python cannot hold becomes an error value, which matters only if its column is used.
    """
    try:
        return _converted(column)
    except (pyarrow.ArrowException, OverflowError, ValueError, KeyError):
        return as_column([_value(scalar) for scalar in column])


def _converted(column: Any) -> Column:
    kind, types = column.type, pyarrow.types
    if types.is_dictionary(kind):
        return _converted(column.cast(kind.value_type))
    if types.is_integer(kind) and column.null_count:  # NumPy would make them floats, and long ids would merge
        return as_column(column.to_pylist())
    if types.is_timestamp(kind) and kind.tz:
        return _on_local_clock(column)
    return column.to_numpy()


def _on_local_clock(column: Any) -> Column:
    """Return timestamps as the clock of their own time zone shows them.

    No zone has a clock for a placeholder such as 9999-12-31, so that stays in universal time.
    """
    universal = column.cast(pyarrow.timestamp(column.type.unit)).to_numpy()
    years = universal.astype("datetime64[Y]").astype(np.int64) + 1970
    is_ordinary = (years >= FIRST_YEAR) & (years <= LAST_YEAR)
    ordinary = pyarrow.compute.if_else(pyarrow.array(is_ordinary), column, None)
    local = ordinary.to_pandas().dt.tz_localize(None).to_numpy().astype(universal.dtype)
    return np.where(is_ordinary, local, universal)


def _value(scalar: Any) -> Any:
    try:
        return scalar.as_py()
    except (pyarrow.ArrowException, OverflowError, ValueError, KeyError):
        return "#VALUE!"
