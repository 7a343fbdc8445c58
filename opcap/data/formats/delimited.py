"""Splits CSV and its relatives into fields, keeping each row's line."""

import csv
import io
import re
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from opcap.config.loss_file import LossFile
from opcap.config.table_file import TableFile
from opcap.data.columns.headers import HEADER_ROWS, HeaderScore, find_header
from opcap.data.formats.encodings import to_utf8
from opcap.data.formats.regular import read_regular
from opcap.data.formats.sheet import Sheet, as_headers, columns_of
from opcap.messages.errors import DataError

FAST_FROM_BYTES = 50_000
_DELIMITERS = ",;\t|"
_LONGEST_FIELD = 2**31 - 1
_HEAD_BYTES = 500_000


def read_delimited(name: str, data: bytes, settings: TableFile, score_of: HeaderScore) -> Sheet:
    # Python's reader refuses fields over 131,072 characters, and pandas' does not. The limit is the whole process's.
    usual_limit = csv.field_size_limit(_LONGEST_FIELD)
    try:
        return _read(name, data, settings, score_of)
    finally:
        csv.field_size_limit(usual_limit)


def _read(name: str, data: bytes, settings: TableFile, score_of: HeaderScore) -> Sheet:
    data, encoding, guessed = to_utf8(name, data, settings.encoding)
    delimiters = settings.delimiter or _DELIMITERS
    if declared := re.match(rb'"?sep=([\t -/:-@|~^])"?[,;\t ]*\n', data, re.IGNORECASE):
        delimiters = settings.delimiter or declared[1].decode()
        data = data[declared.end() - 1 :]
    head = data[:_HEAD_BYTES].decode(errors="ignore")
    if not head.strip():
        raise DataError(f"{name} is empty. Check the export that writes it.")
    delimiter, (*titles, header), header_line = _layout(name, head, delimiters, score_of)
    headers = as_headers(header)
    how = {
        "format": "text",
        "encoding": encoding,
        "encoding_guessed": guessed,
        "delimiter": delimiter,
        "header_line": header_line,
    }
    start = 0
    for _ in range(header_line):
        start = data.find(b"\n", start) + 1 or len(data)
    is_large = len(data) - start >= FAST_FROM_BYTES and delimiter != " "
    if (
        is_large
        and isinstance(settings, LossFile)
        and (regular := read_regular(name, data, start, delimiter, headers, settings))
    ):
        columns, decimal = regular
        lines = np.arange(header_line + 1, header_line + 1 + len(columns[0]), dtype=np.int64)
        return Sheet(name, headers, columns, lines, how, titles=titles, decimal=decimal)
    return replace(_read_carefully(name, data[start:].decode(), headers, how), titles=titles)


def _layout(name: str, head: str, delimiters: str, score_of: HeaderScore) -> tuple[str, list[list[str]], int]:
    """Return the delimiter under which the best header appears, the rows down to that header, and its last line."""
    layouts = []
    for delimiter in delimiters:
        reader = csv.reader(io.StringIO(head), delimiter=delimiter, skipinitialspace=delimiter != " ")
        rows, ends = [], []
        try:
            for row in islice(reader, HEADER_ROWS):
                rows.append(row)
                ends.append(reader.line_num)
        except csv.Error:
            pass  # if this is the delimiter, reading the body reports the fault with its line
        if rows:
            index, score = find_header(rows, score_of)
            layouts.append(((score, len(rows[index])), delimiter, rows[: index + 1], ends[index]))
    if not layouts:
        raise DataError(f"{name} does not start with rows of fields. Export it again as CSV.")
    return max(layouts, key=lambda layout: layout[0])[1:]


def _read_carefully(name: str, body: str, headers: list[str], how: dict[str, Any]) -> Sheet:
    delimiter, width = how["delimiter"], len(headers)
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=delimiter != " ", strict=True)
    rows: list[list[str]] = []
    lines, ragged, multiline = [], {}, []
    line = how["header_line"] + 1
    try:
        for row in reader:
            if row:
                if len(row) < width or (len(row) > width and "".join(row[width:]).strip()):
                    ragged[len(rows)] = row
                if how["header_line"] + reader.line_num > line:
                    multiline.append(len(rows))
                rows.append(row)
                lines.append(line)
            line = how["header_line"] + reader.line_num + 1
    except csv.Error:
        raise DataError(
            f"{name}, line {line}: a field that opens with a quote does not end with one, so the rows after it "
            'cannot be told apart. Close the quote, and write a quote inside a field twice ("").'
        ) from None
    columns = columns_of(rows, width)
    return Sheet(name, headers, columns, np.array(lines, dtype=np.int64), how, ragged=ragged, multiline=multiline)
