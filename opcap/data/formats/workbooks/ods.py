"""Reads OpenDocument spreadsheets, whose cells state their own type, currency, span and errors in their XML.

calamine drops the last three, and fills in every empty cell that a file only says to repeat.
"""

import math
import re
import zipfile
from datetime import date
from functools import partial
from typing import Any
from xml.etree import ElementTree

from opcap.data.formats.sheet import UNSAVED_FORMULA, as_column, check_row_count, error_in
from opcap.data.formats.workbooks.grid import Book, CellGrid, Merged, NumberFormat, Tab
from opcap.data.values.amounts import currency_of, read_amounts

_SPACES = ("table", "office", "style", "text")
_TABLE, _OFFICE, _STYLE, _TEXT = (f"{{urn:oasis:names:tc:opendocument:xmlns:{space}:1.0}}" for space in _SPACES)
_SHOWN_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
_MOST_COLUMNS = 16_384  # in any spreadsheet, however often a cell is said to repeat


def open_ods(package: zipfile.ZipFile) -> Book:
    content = ElementTree.fromstring(package.read("content.xml"))
    hidden_styles = {
        style.get(_STYLE + "name")
        for style in content.iter(_STYLE + "style")
        if any(properties.get(_TABLE + "display") == "false" for properties in style.iter(_STYLE + "table-properties"))
    }
    tabs = [
        Tab(table.get(_TABLE + "name", ""), table.get(_TABLE + "style-name") in hidden_styles, partial(_grid, table))
        for table in content.iter(_TABLE + "table")
    ]
    first_days = (element.get(_TABLE + "date-value", "") for element in content.iter(_TABLE + "null-date"))
    return Book(tabs, from_1904=any(day.startswith("1904") for day in first_days))


def _grid(table: ElementTree.Element) -> CellGrid:
    cells, merged, number = dict[int, dict[int, Any]](), list[Merged](), 0
    for row in table.iter(_TABLE + "table-row"):
        values, column = dict[int, Any](), 0
        for cell in row:
            repeats = _count(cell, "number-columns-repeated")
            # A covered cell may still hold what it did before the merge, which no one sees.
            if cell.tag == _TABLE + "table-cell" and (value := _value(cell)) != "":
                values |= dict.fromkeys(range(column, min(column + repeats, _MOST_COLUMNS)), value)
                height, width = _count(cell, "number-rows-spanned"), _count(cell, "number-columns-spanned")
                if height * width > 1:
                    merged.append(Merged(number, column, number + height - 1, column + width - 1))
            column += repeats
        repeats = _count(row, "number-rows-repeated")
        if values:
            check_row_count("The workbook", len(cells) + repeats)
            cells |= dict.fromkeys(range(number, number + repeats), values)
        number += repeats
    return CellGrid.of(cells, merged)


def _count(element: ElementTree.Element, attribute: str) -> int:
    return int(element.get(_TABLE + attribute, 1))


def _value(cell: ElementTree.Element) -> Any:
    kind, text = cell.get(_OFFICE + "value-type"), "\n".join(map(_text, cell.iterfind(_TEXT + "p")))
    is_formula = cell.get(_TABLE + "formula") is not None
    if cell.get(_SHOWN_TYPE) == "error" or (is_formula and error_in(text)):
        return text if error_in(text) else "#ERROR"
    if kind in ("float", "currency", "percentage") and (number := cell.get(_OFFICE + "value")) is not None:
        return _shown_format(cell, float(number), text).applied(float(number))
    if kind == "date" and (day := cell.get(_OFFICE + "date-value", "")[:10]):
        return date.fromisoformat(day) if day[:4].isdecimal() and day[:4] != "0000" and day[4] == "-" else day
    if kind == "boolean":
        return cell.get(_OFFICE + "boolean-value") == "true"
    if is_formula and kind != "string" and cell.find(_TEXT + "p") is None:
        return UNSAVED_FORMULA
    return cell.get(_OFFICE + "string-value") or text


def _shown_format(cell: ElementTree.Element, number: float, text: str) -> NumberFormat:
    """Return a cell's number format, as far as its attributes and its text show it.

    A cell keeps the text that its format made, which shows any scale and whether the number was divided by it.
    """
    currency = cell.get(_OFFICE + "currency", "")
    shown = read_amounts(as_column([text]), str, None, ".") if re.search("[A-Za-z]", text) else None
    if shown is None or shown.scales is None or not shown.values[0] * number > 0:
        return NumberFormat(currency, is_percent=cell.get(_OFFICE + "value-type") == "percentage")
    divisor = 1000.0 ** round(math.log(number / shown.values[0], 1000))
    return NumberFormat(currency or currency_of(text), float(shown.scales[0]), divisor)


def _text(element: ElementTree.Element) -> str:
    if element.tag in (_TEXT + "s", _TEXT + "tab", _TEXT + "line-break"):
        return " " * int(element.get(_TEXT + "c", 1))
    return (element.text or "") + "".join(_text(child) + (child.tail or "") for child in element)
