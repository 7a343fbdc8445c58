"""Reads xlsx. calamine gives the values, and the sheet's XML is searched for what calamine does not say.

That is each error value, each formula that was never calculated, and each currency, scale or percent sign that only a
number format holds.
calamine would give the first two as blanks, and a blank recovery is zero.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from functools import cache, partial
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from opcap.data.formats.sheet import UNSAVED_FORMULA
from opcap.data.formats.workbooks.grid import BUILT_IN_FORMATS, Book, CellGrid, Merged, NumberFormat, Tab

_CELL = re.compile(rb"<(?:\w+:)?c\s([^>]*?)(?:/>|>(.*?)</(?:\w+:)?c>)", re.DOTALL)
_EMPTY_CELL = re.compile(rb"<(?:\w+:)?c\s[^>]*?(?:/>|></(?:\w+:)?c>)")
_PLACE = re.compile(rb"""(<(?:\w+:)?c\s[^>]*?\br=["'])([A-Z]+)(\d+)""")
_COLUMN_LETTERS = re.compile(rb"""\sr=["']([A-Z]+)\d""")
_ROW_NUMBER = re.compile(rb"""(<(?:\w+:)?row\s[^>]*?\br=["'])(\d+)""")
_MERGED = re.compile(rb"""mergeCell\s[^>]*?ref=["']([A-Z]+)(\d+):([A-Z]+)(\d+)""")
_DIMENSION = re.compile(rb"<(?:\w+:)?dimension\s[^>]*/>")
_ATTRIBUTE = re.compile(rb"""(\w+)=["']([^"']*)""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_VALUE = re.compile(rb"<(?:\w+:)?v(?:\s[^>/]*)?>([^<]*)")
# calamine holds every cell from the first to the last, at 32 bytes each. Past this many, gaps are closed first.
_MOST_EMPTY_CELLS = 2_000_000


def open_xlsx(package: zipfile.ZipFile, data: bytes) -> Book:
    workbook = ElementTree.fromstring(package.read("xl/workbook.xml"))
    links = ElementTree.fromstring(package.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.attrib["Target"] for link in links}
    parts = {}
    for sheet in workbook.iterfind(".//{*}sheet"):
        target = targets[next(value for key, value in sheet.items() if key.endswith("}id"))]
        parts[sheet.get("name")] = target[1:] if target.startswith("/") else f"xl/{target}"
    reader = _Reader(package, data, _is_set(workbook, "calcPr", "fullCalcOnLoad"))
    tabs = [Tab(title, hidden, partial(reader.grid, title, parts[title])) for title, hidden in _worksheets(reader.book)]
    return Book(tabs, _is_set(workbook, "workbookPr", "date1904"))


def open_by_calamine(data: bytes) -> Book:
    """Open a workbook through calamine alone, as for Excel's binary xlsb, of which only the values can be had."""
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    tabs = [Tab(title, hidden, partial(_plain_grid, book, title)) for title, hidden in _worksheets(book)]
    return Book(tabs, from_1904=False)


def _worksheets(book: CalamineWorkbook) -> Iterator[tuple[str, bool]]:
    """Yield the title of each sheet of cells, and whether it is hidden."""
    for sheet in book.sheets_metadata:
        if sheet.typ == SheetTypeEnum.WorkSheet:
            yield sheet.name, sheet.visible != SheetVisibleEnum.Visible


def _plain_grid(book: CalamineWorkbook, title: str) -> CellGrid:
    rows = _values(book, title)
    return CellGrid(dict(enumerate(rows)), list(range(len(rows[0]) if rows else 0)))


def _values(book: CalamineWorkbook, title: str) -> list[list[Any]]:
    sheet = book.get_sheet_by_name(title)
    return sheet.to_python(skip_empty_area=False) if sheet.height else []


def _is_set(workbook: ElementTree.Element, tag: str, attribute: str) -> bool:
    return any(element.get(attribute) in ("1", "true") for element in workbook.iterfind(f".//{{*}}{tag}"))


class _Reader:
    def __init__(self, package: zipfile.ZipFile, data: bytes, awaits_calculation: bool) -> None:
        self.book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        self._package, self._awaits_calculation = package, awaits_calculation
        self._formats = _formats_by_style(package)

    def grid(self, title: str, part: str) -> CellGrid:
        content = _EMPTY_CELL.sub(b"", self._package.read(part))  # a colour may run out to the last column
        numbers = sorted({int(number) - 1 for _, number in _ROW_NUMBER.findall(content)})
        columns = sorted(map(_column_number, set(_COLUMN_LETTERS.findall(content))))
        box = (numbers[-1] + 1) * (columns[-1] + 1) if numbers and columns else 0
        if box > len(numbers) * len(columns) + _MOST_EMPTY_CELLS:
            rows = dict(zip(numbers, _values(self._closed_up(part, content, numbers, columns), title), strict=False))
        else:
            rows = dict(enumerate(_values(self.book, title)))
            columns = list(range(max(columns[-1] + 1 if columns else 0, len(rows.get(0, ())))))
        places = {column: place for place, column in enumerate(columns)}
        for number, column, text, shown in self._remarks(content):
            row = rows.setdefault(number, [])
            row += [""] * (places[column] + 1 - len(row))
            row[places[column]] = text or shown.applied(row[places[column]])
        merged = [
            Merged(int(top) - 1, _column_number(left), int(bottom) - 1, _column_number(right))
            for left, top, right, bottom in _MERGED.findall(content)
        ]
        return CellGrid(dict(sorted(rows.items())), columns, merged)

    def _closed_up(self, part: str, content: bytes, numbers: list[int], columns: list[int]) -> CalamineWorkbook:
        """Return a copy of the workbook in which this sheet's rows and columns follow each other with no gap."""
        new_row = {b"%d" % (old + 1): b"%d" % (new + 1) for new, old in enumerate(numbers)}
        new_column = {_letters(old): _letters(new) for new, old in enumerate(columns)}
        content = _PLACE.sub(lambda found: found[1] + new_column[found[2]] + new_row[found[3]], content)
        content = _ROW_NUMBER.sub(lambda found: found[1] + new_row[found[2]], _DIMENSION.sub(b"", content))
        copy = io.BytesIO()
        with zipfile.ZipFile(copy, "w") as package:
            for name in self._package.namelist():
                package.writestr(name, content if name == part else self._package.read(name))
        return CalamineWorkbook.from_filelike(io.BytesIO(copy.getvalue()))

    def _remarks(self, content: bytes) -> Iterator[tuple[int, int, str, NumberFormat]]:
        """Yield the row and column of each cell that calamine misreads, with the text to put there or its format."""
        if not (self._formats or _FORMULA.search(content) or re.search(rb"""t=["']e["']""", content)):
            return
        zeros, any_result = [], False
        for attributes, body in _CELL.findall(content):
            cell = dict(_ATTRIBUTE.findall(attributes))
            if not body or not (place := re.fullmatch(rb"([A-Z]+)(\d+)", cell.get(b"r", b""))):
                continue
            number, column = int(place[2]) - 1, _column_number(place[1])
            saved = found[1] if (found := _VALUE.search(body)) else b""
            is_formula = bool(_FORMULA.search(body))
            if cell.get(b"t") == b"e":
                yield number, column, saved.decode(errors="replace") or "#ERROR", NumberFormat()
            elif is_formula and not saved and cell.get(b"t") not in (b"str", b"inlineStr"):
                yield number, column, UNSAVED_FORMULA, NumberFormat()
            elif shown := self._formats.get(int(cell.get(b"s", 0))):
                yield number, column, "", shown
            if is_formula and saved == b"0":
                zeros.append((number, column))
            any_result |= is_formula and saved not in (b"0", b"")
        # Some libraries save 0 for every formula, and ask the spreadsheet to calculate on opening.
        if self._awaits_calculation and not any_result:
            yield from ((number, column, UNSAVED_FORMULA, NumberFormat()) for number, column in zeros)


def _formats_by_style(package: zipfile.ZipFile) -> dict[int, NumberFormat]:
    """Return the number formats that show a currency, a scale or a percentage, by the index of their style."""
    if "xl/styles.xml" not in package.namelist():
        return {}
    styles = ElementTree.fromstring(package.read("xl/styles.xml"))
    spelt_out = {
        int(own.get("numFmtId", 0)): own.get("formatCode", "") for own in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    formats = {key: NumberFormat.of(code) for key, code in (BUILT_IN_FORMATS | spelt_out).items()}
    by_style = enumerate(formats.get(int(style.get("numFmtId", 0))) for style in styles.iterfind("{*}cellXfs/{*}xf"))
    return {index: shown for index, shown in by_style if shown and shown != NumberFormat()}


@cache
def _column_number(letters: bytes) -> int:
    return int(sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))) - 1


def _letters(column: int) -> bytes:
    before, last = divmod(column, 26)
    return (_letters(before - 1) if before else b"") + bytes([65 + last])
