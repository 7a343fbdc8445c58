"""Opens a workbook, chooses the sheet that holds the table, and fills its merged cells."""

import bisect
import io
import struct
import zipfile
import zlib
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np
from python_calamine import CalamineError

from opcap.config.base import suggest
from opcap.data.columns.headers import FULL_HEADER, HeaderScore, find_header
from opcap.data.formats.sheet import Sheet, as_headers, check_row_count, check_size, columns_of, shown
from opcap.data.formats.workbooks.grid import Book, CellGrid, Tab
from opcap.data.formats.workbooks.ods import open_ods
from opcap.data.formats.workbooks.xlsx import open_by_calamine, open_xlsx
from opcap.data.values.dates import year_in
from opcap.messages.errors import DataError

# How the readers say that a file is not what its first bytes claim.
_DAMAGE = (CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError, struct.error, EOFError, LookupError)


def read_workbook(name: str, data: bytes, sheet: str | None, score_of: HeaderScore) -> list[Sheet]:
    """Return the one sheet that holds the table, or one for each year."""
    try:
        book = _open(name, data)
        grids, others = _choose(name, book.tabs, sheet, score_of)
    except (*_DAMAGE, ValueError, NotImplementedError, RuntimeError) as error:
        raise _damaged(name, error) from None
    sheets = [
        _sheet(name if len(grids) == 1 else f"{name} [{tab.title}]", book, tab, grid, score_of)
        for tab, grid in grids.items()
    ]
    return [replace(sheets[0], how=sheets[0].how | ({"other_sheets": others} if others else {})), *sheets[1:]]


def _sheet(name: str, book: Book, tab: Tab, grid: CellGrid, score_of: HeaderScore) -> Sheet:
    check_row_count(name, len(grid.rows))
    numbers, rows = list(grid.rows), list(grid.rows.values())
    header = find_header(rows, score_of)[0]
    merged = _fill_merged(grid, numbers, rows, header)
    headers = as_headers(rows[header])
    headers += [""] * (len(grid.columns) - len(headers))
    how: dict[str, Any] = {"format": "workbook", "sheet": tab.title, "header_line": numbers[header] + 1}
    if book.from_1904:
        how["date_system"] = 1904
    lines = 1 + np.array(numbers[header + 1 :], dtype=np.int64)
    columns = columns_of(rows[header + 1 :], len(headers))
    return Sheet(name, headers, columns, lines, how, unit="row", titles=rows[:header], merged=merged)


def _damaged(name: str, error: Exception) -> DataError:
    return DataError(
        f"{name} cannot be opened as a workbook ({error}). Save it again as xlsx or CSV, with no password."
    )


def _open(name: str, data: bytes) -> Book:
    if not data.startswith(b"PK"):
        from xlrd import XLRDError
        from xlrd.compdoc import CompDocError

        from opcap.data.formats.workbooks.xls import open_xls

        try:
            return open_xls(data)
        except (XLRDError, CompDocError, AssertionError) as error:
            raise _damaged(name, error) from None
    package = zipfile.ZipFile(io.BytesIO(data))
    check_size(name, sum(part.file_size for part in package.infolist()))
    parts = package.namelist()
    if "content.xml" in parts:
        return open_ods(package)
    return open_xlsx(package, data) if "xl/workbook.xml" in parts else open_by_calamine(data)


def _choose(
    name: str, tabs: list[Tab], sheet: str | None, score_of: HeaderScore
) -> tuple[dict[Tab, CellGrid], list[str]]:
    """Return the sheet that is named, or else the visible ones with a full header, and the other sheets' titles."""
    titles = [tab.title for tab in tabs]
    if sheet is not None:
        tabs = [_named(name, sheet, tabs)]
    visible = [tab for tab in tabs if not tab.is_hidden or sheet is not None]
    grids = {tab: grid for tab in visible if any(map(any, (grid := tab.read()).rows.values()))}
    likely = [tab for tab, grid in grids.items() if _score(grid, score_of) >= FULL_HEADER]
    if not likely:
        hidden = [tab.title for tab in tabs if tab not in visible and _score(tab.read(), score_of) >= FULL_HEADER]
        if hidden and not any(_score(grid, score_of) for grid in grids.values()):
            raise DataError(
                f"{name} has its table only on the hidden sheet {shown(hidden[0])}, which may be out of date. To use "
                f"it, set sheet: {shown(hidden[0])}"
            )
    likely = likely or [tab for tab in grids if year_in(tab.title)] or list(grids)
    if not likely:
        raise DataError(f"{name} is empty{'' if sheet is None else ' on that sheet'}. Check the export.")
    years = {year_in(tab.title) for tab in likely} - {""}
    if len(likely) > max(len(years), 1):
        raise DataError(
            f"{name} has several sheets that could hold the table: {', '.join(shown(tab.title) for tab in likely)}. "
            f"Choose one, like this: sheet: {shown(likely[0].title)}"
        )
    chosen = {tab.title for tab in likely}
    return {tab: grids[tab] for tab in likely}, [title for title in titles if title not in chosen]


def _score(grid: CellGrid, score_of: HeaderScore) -> int:
    return find_header(list(grid.rows.values()), score_of)[1]


def _named(name: str, wanted: str, tabs: list[Tab]) -> Tab:
    for tab in tabs:
        if tab.title.strip().casefold() == wanted.strip().casefold():
            return tab
    if wanted.isdecimal() and 1 <= int(wanted) <= len(tabs):
        return tabs[int(wanted) - 1]
    raise DataError(f"{name} has no sheet {shown(wanted)}. {suggest(wanted, [tab.title for tab in tabs])}")


def _fill_merged(grid: CellGrid, numbers: list[int], rows: list[list[Any]], header: int) -> dict[int, list[int]]:
    """Give each cell of a merged range the range's value, in place, and return by column the rows filled from above.

    Only labels among other values spread sideways: a header, a remark or a figure that is merged for room is one value.
    """
    continued: dict[int, list[int]] = {}
    for top, left, bottom, right in grid.merged:
        first, end = bisect.bisect_left(numbers, top), bisect.bisect_right(numbers, bottom)
        start, stop = bisect.bisect_left(grid.columns, left), bisect.bisect_right(grid.columns, right)
        if first == end or start == stop or (numbers[first], grid.columns[start]) != (top, left) or end <= header:
            continue
        value = rows[first][start] if start < len(rows[first]) else ""
        is_label = isinstance(value, str) and first > header and sum(map(bool, rows[first])) > 1
        for index in range(max(first, header), end if first > header else header + 1):
            rows[index] += [""] * (stop - len(rows[index]))
            for column in range(start, stop if is_label else start + 1):
                rows[index][column] = value
                if index > max(first, header):
                    continued.setdefault(column, []).append(index - header - 1)
    return continued
