"""Reads the sheet of an xlsx, xls or ods workbook that holds the losses."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

from opcap.config.base import suggest
from opcap.config.loss_file import LossFile
from opcap.data.headers import find_header
from opcap.data.sheet import Sheet, as_text, check_row_count, columns_of, shown
from opcap.errors import DataError


def read_workbook(name: str, data: bytes, settings: LossFile) -> Sheet:
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        if settings.sheet is not None:
            titles = [_named(name, settings.sheet, titles)]
        sheets = {title: _rows(book, title) for title in titles}
    except CalamineError as error:
        raise DataError(
            f"{name} cannot be opened as a workbook ({error}). Save it again as xlsx or CSV, with no password."
        ) from None
    found = {title: find_header(rows, settings) for title, rows in sheets.items() if rows}
    if not found:
        raise DataError(f"{name} is empty{'' if settings.sheet is None else ' on that sheet'}. Check the export.")
    likely = [title for title, (_, score) in found.items() if score >= 20] or list(found)
    if len(likely) > 1:
        raise DataError(
            f"{name} has several sheets that could hold the losses: {', '.join(map(shown, likely))}. "
            f"Choose one, like this: sheet: {shown(likely[0])}"
        )
    rows, header = sheets[likely[0]], found[likely[0]][0]
    check_row_count(name, len(rows))
    for row, column, text in _error_cells(data, likely[0]):
        if header < row < len(rows) and column < len(rows[row]):
            rows[row][column] = text
    headers = [" ".join(as_text(value).split()) for value in rows[header]]
    lines = np.arange(header + 2, len(rows) + 1, dtype=np.int64)
    how = {"format": "workbook", "sheet": likely[0], "header_line": header + 1}
    return Sheet(
        name, headers, columns_of(rows[header + 1 :], len(headers)), lines, how, unit="row", titles=rows[:header]
    )


def _rows(book: CalamineWorkbook, title: str) -> list[list[Any]]:
    sheet = book.get_sheet_by_name(title)
    return sheet.to_python(skip_empty_area=False) if sheet.height else []


def _error_cells(data: bytes, title: str) -> Iterator[tuple[int, int, str]]:
    """The cells of an xlsx sheet that hold an error such as #N/A. calamine gives them as blank, which may mean zero."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as package:
            sheets = ElementTree.fromstring(package.read("xl/workbook.xml")).iterfind(".//{*}sheet")
            link = next(v for s in sheets if s.get("name") == title for key, v in s.items() if key.endswith("}id"))
            links = ElementTree.fromstring(package.read("xl/_rels/workbook.xml.rels"))
            target = next(item.attrib["Target"] for item in links if item.get("Id") == link)
            content = package.read(target[1:] if target.startswith("/") else f"xl/{target}")
    except (zipfile.BadZipFile, KeyError, StopIteration, ElementTree.ParseError):
        return  # xls or ods
    if b't="e"' in content:
        pattern = rb'<(?:\w+:)?c (?=[^>]*\bt="e")[^>]*\br="([A-Z]+)(\d+)"[^>]*>(?:.{0,2000}?v>(#[^<]*))?'
        for letters, number, text in re.findall(pattern, content):
            column = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
            yield int(number) - 1, column - 1, text.decode(errors="replace") or "#ERROR"


def _named(name: str, wanted: str, titles: list[str]) -> str:
    for title in titles:
        if title.strip().casefold() == wanted.strip().casefold():
            return title
    if wanted.isdecimal() and 1 <= int(wanted) <= len(titles):
        return titles[int(wanted) - 1]
    raise DataError(f"{name} has no sheet {shown(wanted)}. {suggest(wanted, titles)}")
