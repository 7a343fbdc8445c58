"""Reads the old binary xls through xlrd, which unlike calamine tells of error values and number formats."""

import io
from functools import partial
from typing import Any

import xlrd

from opcap.data.formats.workbooks.grid import BUILT_IN_FORMATS, Book, CellGrid, Merged, NumberFormat, Tab

_FIRST_CUSTOM_FORMAT = 164  # those before are built in


def open_xls(data: bytes) -> Book:
    book = xlrd.open_workbook(file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    tabs = [Tab(sheet.name, sheet.visibility != 0, partial(_grid, book, sheet)) for sheet in book.sheets()]
    return Book(tabs, from_1904=book.datemode == 1)


def _grid(book: Any, sheet: Any) -> CellGrid:
    codes = BUILT_IN_FORMATS | {
        key: own.format_str for key, own in book.format_map.items() if key >= _FIRST_CUSTOM_FORMAT
    }
    formats = [NumberFormat.of(codes.get(style.format_key, "")) for style in book.xf_list]
    cells = {
        number: {
            column: _value(cell, book.datemode, formats)
            for column, cell in enumerate(sheet.row(number))
            if cell.ctype not in (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK)
        }
        for number in range(sheet.nrows)
        if sheet.row_len(number)
    }
    return CellGrid.of(
        cells, [Merged(top, left, bottom - 1, right - 1) for top, bottom, left, right in sheet.merged_cells]
    )


def _value(cell: Any, date_system: int, formats: list[NumberFormat]) -> Any:
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(cell.value, "#ERROR")
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    if cell.ctype == xlrd.XL_CELL_DATE:
        try:
            return xlrd.xldate_as_datetime(cell.value, date_system)
        except OverflowError:
            return "#VALUE!"
    return formats[cell.xf_index].applied(cell.value) if cell.xf_index < len(formats) else cell.value
