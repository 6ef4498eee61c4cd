"""The xls workbooks of Excel 2003 and before."""

import io
from functools import partial
from typing import Any

import xlrd
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from ssio_model.tables.workbooks.sheet import Area, NumberFormat, Sheet, Tab

# xlrd doesn't say which cells hold formulas, but empty text is what an uncalculated one looks like.
_EMPTY_TEXT = "{cell} may be a formula with no stored value. Recalculate the workbook, and save it as xlsx."


def xls_tabs(data: bytes) -> list[Tab]:
    # Without a log of its own, xlrd prints its remarks to standard output.
    book = xlrd.open_workbook(file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    return [Tab(stored.name, not stored.visibility, partial(_fill, book, stored)) for stored in book.sheets()]


def _fill(book: Any, stored: Any, sheet: Sheet) -> None:
    epoch = MAC_EPOCH if book.datemode else WINDOWS_EPOCH
    formats = [NumberFormat.of(book.format_map[style.format_key].format_str or "") for style in book.xf_list]
    for row, cells in enumerate(stored.get_rows(), start=1):
        for column, cell in enumerate(cells):
            if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
                style = formats[cell.xf_index]._replace(is_date=cell.ctype == xlrd.XL_CELL_DATE)
                number = int(cell.value) if float(cell.value).is_integer() else cell.value
                sheet.put(row, column, style.applied(number, epoch))
            elif cell.ctype == xlrd.XL_CELL_ERROR:
                sheet.put(row, column, xlrd.error_text_from_code.get(cell.value, "#VALUE!"))
            elif cell.ctype == xlrd.XL_CELL_BOOLEAN:
                sheet.put(row, column, bool(cell.value))
            elif cell.ctype == xlrd.XL_CELL_TEXT and not cell.value:
                sheet.refuse(row, column, _EMPTY_TEXT)
            else:
                sheet.put(row, column, cell.value)
        if sheet.has_enough:
            return
    sheet.hidden_rows = {row + 1 for row, about in stored.rowinfo_map.items() if about.hidden}
    for top, bottom, left, right in stored.merged_cells:
        sheet.merged.append(Area(range(top + 1, bottom + 1), range(left, right)))
