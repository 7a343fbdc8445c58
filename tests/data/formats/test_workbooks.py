"""A workbook is read as a spreadsheet shows it, in each of the three formats."""

import tracemalloc
import zipfile
from dataclasses import dataclass
from xml.etree import ElementTree

import openpyxl
import pytest
import xlwt
from odf import opendocument, style, table, text
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from opcap.data.formats.workbooks.grid import NumberFormat
from opcap.data.formats.workbooks.ods import _shown_format
from opcap.messages.errors import DataError

HEADER = ["date", "amount", "event_id", "recovery"]


@dataclass
class Money:
    value: float
    currency: str


def write_xlsx(path, sheets, merged, hidden, from_1904):
    book = openpyxl.Workbook()
    book.remove(book.active)
    if from_1904:
        book.epoch = CALENDAR_MAC_1904
    for title, cells in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for (row, column), value in cells.items():
            cell = sheet.cell(row + 1, column + 1, getattr(value, "value", value))
            if isinstance(value, Money):
                cell.number_format = f"[${value.currency}] #,##0"
        for top, bottom, column in merged:
            sheet.merge_cells(start_row=top + 1, end_row=bottom + 1, start_column=column + 1, end_column=column + 1)
    book.save(path)


def write_xls(path, sheets, merged, hidden, from_1904):
    book = xlwt.Workbook()
    book.dates_1904 = from_1904
    for title, cells in sheets.items():
        sheet = book.add_sheet(title)
        sheet.visibility = int(title in hidden)
        for (row, column), value in cells.items():
            if value == "#N/A":
                sheet.row(row).set_cell_error(column, 0x2A)
            elif isinstance(value, Money):
                sheet.write(row, column, value.value, xlwt.easyxf(num_format_str=f'#,##0 "{value.currency}"'))
            else:
                sheet.write(min(row, 65535), min(column, 255), value)
        for top, bottom, column in merged:
            sheet.merge(top, bottom, column, column)
    book.save(str(path))


def ods_cell(value):
    if isinstance(value, Money):
        return table.TableCell(valuetype="currency", value=value.value, currency=value.currency)
    if not isinstance(value, str):
        return table.TableCell(valuetype="float", value=value)
    if value.startswith("="):
        return table.TableCell(formula=f"of:{value}")
    cell = table.TableCell(valuetype="float", value=0, formula="of:=NA()") if value == "#N/A" else table.TableCell()
    cell.addElement(text.P(text=value))
    return cell


def write_ods(path, sheets, merged, hidden, from_1904):
    book = opendocument.OpenDocumentSpreadsheet()
    unseen = style.Style(name="unseen", family="table")
    unseen.addElement(style.TableProperties(display="false"))
    book.automaticstyles.addElement(unseen)
    if from_1904:
        settings = table.CalculationSettings()
        settings.addElement(table.NullDate())
        settings.firstChild.attributes[table.TABLENS, "date-value"] = "1904-01-01"
        book.spreadsheet.addElement(settings)
    for title, cells in sheets.items():
        sheet, last_row = table.Table(name=title, **({"stylename": unseen} if title in hidden else {})), -1
        for (row, column), value in sorted(cells.items()):
            if row > last_row + 1:
                sheet.addElement(table.TableRow(numberrowsrepeated=row - last_row - 1))
            if row > last_row:
                sheet.addElement(table.TableRow())
                last_row, last_column = row, -1
            if column > last_column + 1:
                sheet.lastChild.addElement(table.TableCell(numbercolumnsrepeated=column - last_column - 1))
            sheet.lastChild.addElement(cell := ods_cell(value))
            last_column = column
            for top, bottom, place in merged:
                if (top, place) == (row, column):
                    cell.setAttribute("numberrowsspanned", bottom - top + 1)
        book.spreadsheet.addElement(sheet)
    book.save(str(path))


def cells_of(*rows):
    return {(r, c): value for r, row in enumerate([HEADER, *rows]) for c, value in enumerate(row) if value is not None}


@pytest.fixture(params=[write_xlsx, write_xls, write_ods], ids=["xlsx", "xls", "ods"])
def read(request, load, tmp_path):
    def read(cells, others=None, merged=(), hidden=(), from_1904=False, **keys):
        request.param(tmp_path / "book", {"Losses": cells, **(others or {})}, merged, hidden, from_1904)
        return load(file="book", **keys)

    read.format = request.param.__name__.removeprefix("write_")
    return read


def amounts(data):
    return data.histories["all"].amounts.tolist()


def test_merged_ids_and_dates_fill_their_range(read):
    cells = cells_of(["2021-01-01", 1, "a"], [None, 2], [None, 4], ["2021-02-01", 8, "b"])
    assert amounts(read(cells, merged=[(1, 3, 0), (1, 3, 2)])) == [7, 8]


def test_a_merged_amount_or_recovery_counts_once(read):
    cells = cells_of(
        ["2021-01-01", 10, "a"], ["2021-01-02", None, "a"], ["2021-02-01", 8, "b", 1], ["2021-02-01", 9, "b"]
    )
    data = read(cells, merged=[(1, 2, 1), (3, 4, 3)])
    assert (amounts(data), data.summary["left_out"]) == ([10, 16], {"not_a_loss": 1})


def test_serials_follow_the_workbooks_date_system(read):
    new_years_day_2021 = 44197
    assert read(cells_of([new_years_day_2021 - 1462, 5]), from_1904=True).histories["all"].times == pytest.approx(
        2021, abs=0.002
    )


def test_a_hidden_sheet_is_used_only_when_named(read):
    now, old = cells_of(["2021-01-01", 5]), {"Old": cells_of(["2021-01-01", 7])}
    assert amounts(read(now, old, hidden=["Old"])) == [5]
    assert amounts(read(now, old, hidden=["Old"], sheet="Old")) == [7]
    with pytest.raises(DataError, match="hidden sheet 'Old'"):
        read({(0, 0): "Cover page"}, old, hidden=["Old"])


def test_a_currency_in_the_number_format_is_a_sign(read):
    cells = cells_of(["2021-01-01", Money(100, "EUR")], ["2021-01-02", Money(100, "JPY")])
    assert amounts(read(cells, currency="EUR", rates={"JPY": 0.01})) == [100, 1]
    with pytest.raises(DataError, match="JPY"):
        read(cells, currency="EUR")


def test_an_error_cell_is_no_zero(read):
    with pytest.raises(DataError, match="row 3, column 'recovery': '#N/A"):
        read(cells_of(["2021-01-01", 5], ["2021-01-01", 6, None, "#N/A"]))


def test_a_formula_that_was_never_calculated_is_no_zero(read):
    if read.format == "xls":
        pytest.skip("an xls formula always has a saved value")
    with pytest.raises(DataError, match="row 2, column 'recovery': a formula with no saved value"):
        read(cells_of(["2021-01-01", 5, None, "=B2/2"]))


def test_nor_is_one_that_a_library_saved_as_zero(load, tmp_path):
    write_xlsx(tmp_path / "a.xlsx", {"Losses": cells_of(["2021-01-01", 5, None, "=B2/2"])}, (), (), False)

    def saved_as(value):
        with zipfile.ZipFile(tmp_path / "a.xlsx") as source, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as copy:
            for name in source.namelist():
                content = source.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
                copy.writestr(name, content.replace(b"<v></v>", b"<v>%s</v>" % value))
        return load(file="b.xlsx")

    assert amounts(saved_as(b"2.5")) == [2.5]
    with pytest.raises(DataError, match="no saved value"):
        saved_as(b"0")


@pytest.mark.parametrize("place", [(1_048_575, 16_383), (999_999, 70), (2, 16_383)])
def test_a_stray_distant_cell_costs_nothing(read, place):
    tracemalloc.start()
    data = read(cells_of(["2021-01-01", 5], ["2021-01-02", 6]) | {place: "checked"})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert amounts(data) == [5, 6]
    assert peak < 50e6


@pytest.mark.parametrize(
    ("code", "currency"),
    [
        ("[$€-407] #,##0.00", "€"),
        ('_("$"* #,##0_);_("$"* \\(#,##0\\)', "$"),
        ("#,##0.00\\ \\k\\r", "kr"),
        ("_-* #,##0.00\\ _€_-", ""),  # the sign only makes room
        ("[$-409]d-mmm-yy", ""),
        ("[Red]0.00E+00", ""),
        ('0 "days"', ""),
    ],
)
def test_number_formats(code, currency):
    assert NumberFormat.of(code).currency == currency


@pytest.mark.parametrize("number", [5, -5])
def test_a_scale_in_the_text_of_an_ods_cell_holds_for_a_reversal_too(number):
    assert _shown_format(ElementTree.Element("cell"), number, f"{number} m").scale == 1e6
