"""Reads the sheet of an xlsx, xls or ods workbook that holds the losses."""

import io
from typing import Any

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
    headers = [" ".join(as_text(value).split()) for value in rows[header]]
    lines = np.arange(header + 2, len(rows) + 1, dtype=np.int64)
    how = {"format": "workbook", "sheet": likely[0], "header_line": header + 1}
    return Sheet(name, headers, columns_of(rows[header + 1 :], len(headers)), lines, how, unit="row")


def _rows(book: CalamineWorkbook, title: str) -> list[list[Any]]:
    sheet = book.get_sheet_by_name(title)
    return sheet.to_python(skip_empty_area=False) if sheet.height else []


def _named(name: str, wanted: str, titles: list[str]) -> str:
    for title in titles:
        if title.strip().casefold() == wanted.strip().casefold():
            return title
    if wanted.isdecimal() and 1 <= int(wanted) <= len(titles):
        return titles[int(wanted) - 1]
    raise DataError(f"{name} has no sheet {shown(wanted)}. {suggest(wanted, titles)}")
