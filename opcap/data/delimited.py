"""Splits CSV and its relatives into fields.

The `csv` module reads any file and knows each row's line. A regular file, in which every line is one whole row, goes
to pandas' C parser instead. Both give the fields as text, so all that follows is the same.
"""

import csv
import io
import re
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from opcap.config.loss_file import LossFile
from opcap.data.encodings import to_utf8
from opcap.data.headers import HEADER_ROWS, find_header
from opcap.data.sheet import Sheet, check_row_count, columns_of
from opcap.errors import DataError

FAST_FROM_BYTES = 50_000
_DELIMITERS = ",;\t|"
_HEAD_BYTES = 500_000


def read_delimited(name: str, data: bytes, settings: LossFile) -> Sheet:
    data, encoding, guessed = to_utf8(name, data, settings.encoding)
    check_row_count(name, data.count(b"\n") - HEADER_ROWS)
    delimiters = settings.delimiter or _DELIMITERS
    if declared := re.match(rb'"?sep=([\t -/:-@|~^])"?[,;\t ]*\n', data, re.IGNORECASE):
        delimiters = settings.delimiter or declared[1].decode()
        data = data[declared.end() - 1 :]
    head = data[:_HEAD_BYTES].decode(errors="ignore")
    if not head.strip():
        raise DataError(f"{name} is empty. Check the export that writes it.")
    delimiter, headers, header_line = _layout(name, head, delimiters, settings)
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
    body = data[start:].rstrip(b"\n")
    del data
    if len(body) >= FAST_FROM_BYTES and _is_regular(body, delimiter, len(headers)):
        sheet = _read_fast(name, body, headers, how)
        if sheet is not None:
            return sheet
    return _read_carefully(name, body.decode(), headers, how)


def _layout(name: str, head: str, delimiters: str, settings: LossFile) -> tuple[str, list[str], int]:
    """The delimiter under which the best header appears, that header, and the line on which it ends."""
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
            index, score = find_header(rows, settings)
            layouts.append(((score, len(rows[index])), delimiter, rows[index], ends[index]))
    if not layouts:
        raise DataError(f"{name} does not start with rows of fields. Export it again as CSV.")
    _, delimiter, headers, line = max(layouts, key=lambda layout: layout[0])
    return delimiter, [" ".join(header.split()) for header in headers], line


def _is_regular(body: bytes, delimiter: str, width: int) -> bool:
    """Whether every line has `width` fields and closes its quotes, judged on the delimiters and quotes alone."""
    mark = delimiter.encode()
    skeleton = body.translate(None, bytes(byte for byte in range(256) if byte not in mark + b'"\n'))
    if not all(re.sub(rb'"[^"]*"', b"", shape) == mark * (width - 1) for shape in set(skeleton.split(b"\n"))):
        return False
    if b'"' not in skeleton:
        return True
    # The two parsers differ on quotes in the middle of a field, so each must stand at an edge or be doubled.
    text = np.frombuffer(body, np.uint8)
    quotes = np.flatnonzero(text == ord('"'))
    outside = np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])
    return bool(np.isin(text[outside[(outside >= 0) & (outside < len(text))]], list(mark + b'"\n')).all())


def _read_fast(name: str, body: bytes, headers: list[str], how: dict[str, Any]) -> Sheet | None:
    try:
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=how["delimiter"],
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=how["delimiter"] != " ",
            engine="c",
        )
    except ValueError:
        return None
    if frame.shape != (body.count(b"\n") + 1, len(headers)):
        return None
    lines = np.arange(len(frame), dtype=np.int64) + how["header_line"] + 1
    return Sheet(name, headers, [frame[label].to_numpy() for label in frame.columns], lines, how)


def _read_carefully(name: str, body: str, headers: list[str], how: dict[str, Any]) -> Sheet:
    delimiter, width = how["delimiter"], len(headers)
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=delimiter != " ", strict=True)
    rows: list[list[str]] = []
    lines, ragged = [], {}
    line = how["header_line"] + 1
    try:
        for row in reader:
            if row:
                if len(row) < width or (len(row) > width and "".join(row[width:]).strip()):
                    ragged[len(rows)] = row
                rows.append(row)
                lines.append(line)
            line = how["header_line"] + reader.line_num + 1
    except csv.Error:
        raise DataError(
            f"{name}, line {line}: a field that opens with a quote does not end with one, so the rows after it "
            'cannot be told apart. Close the quote, and write a quote inside a field twice ("").'
        ) from None
    return Sheet(name, headers, columns_of(rows, width), np.array(lines, dtype=np.int64), how, ragged=ragged)
