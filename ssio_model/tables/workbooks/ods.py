"""OpenDocument spreadsheets. calamine would give a blank for an error and for a formula with no value."""

import datetime
import re
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any
from xml.etree.ElementTree import Element, iterparse
from zipfile import ZipFile

import pandas as pd

from ssio_model.tables.columns.cell_text import text_of
from ssio_model.tables.refusals import check_size
from ssio_model.tables.workbooks.sheet import MOST_SHEET_CELLS, NO_STORED_VALUE, Area, Sheet, Tab, stored_number

_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_STYLE = "{urn:oasis:names:tc:opendocument:xmlns:style:1.0}"
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_TEXT = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}"
_SPACING = {_TEXT + "s": " ", _TEXT + "tab": "\t", _TEXT + "line-break": "\n"}
_ROW = _TABLE + "table-row"
_CELLS = (_TABLE + "table-cell", _TABLE + "covered-table-cell")
_ERROR = re.compile(r"#[A-Z/0]+[!?]?|Err:[0-9]+")


def ods_tabs(archive: ZipFile) -> list[Tab]:
    hidden_styles = set()
    tabs: list[Tab] = []
    for element in _streamed(archive):
        if element.tag == _STYLE + "style" and any(part.get(_TABLE + "display") == "false" for part in element):
            hidden_styles.add(element.get(_STYLE + "name"))
        elif element.tag == _TABLE + "table":
            visible = element.get(_TABLE + "style-name") not in hidden_styles
            tabs.append(Tab(element.get(_TABLE + "name", ""), visible, partial(_fill, archive, len(tabs))))
    return tabs


def _streamed(archive: ZipFile) -> Iterator[Element]:
    """Each element as it ends. A row is emptied once it has been seen, so the file is never held whole."""
    with archive.open("content.xml") as file:
        for _, element in iterparse(file):
            yield element
            if element.tag == _ROW:
                element.clear()


def _rows(archive: ZipFile, position: int) -> Iterator[Element]:
    tables_ended = 0
    for element in _streamed(archive):
        tables_ended += element.tag == _TABLE + "table"
        if tables_ended > position:
            return
        if tables_ended == position and element.tag == _ROW:
            yield element


def _fill(archive: ZipFile, position: int, sheet: Sheet) -> None:
    rows = range(1, 1)
    for element in _rows(archive, position):
        rows = _following(rows, element, "number-rows-repeated")
        columns = range(0)
        for cell in (child for child in element if child.tag in _CELLS):
            columns = _following(columns, cell, "number-columns-repeated")
            _fill_area(sheet, Area(rows, columns), cell)
        if rows.start in sheet.rows and element.get(_TABLE + "visibility", "visible") != "visible":
            sheet.hidden_rows.update(rows)
        if sheet.has_enough:
            return


def _following(previous: range, element: Element, repeats: str) -> range:
    """Equal rows, and equal cells in a row, are stored once with a count."""
    return range(previous.stop, previous.stop + int(element.get(_TABLE + repeats, 1)))


def _fill_area(sheet: Sheet, area: Area, cell: Element) -> None:
    value = _value(cell)
    is_uncalculated = value is None and cell.get(_TABLE + "formula") is not None
    if not (is_uncalculated or text_of(value).strip()):
        return
    check_size(sheet.source, len(area.rows) * len(area.columns), MOST_SHEET_CELLS, "cells")
    for row, column in product(area.rows, area.columns):
        if is_uncalculated:
            sheet.refuse(row, column, NO_STORED_VALUE)
        else:
            sheet.put(row, column, value)
    height = int(cell.get(_TABLE + "number-rows-spanned", 1))
    width = int(cell.get(_TABLE + "number-columns-spanned", 1))
    if height * width > 1:
        top = area.rows.start
        left = area.columns.start
        sheet.merged.append(Area(range(top, top + height), range(left, left + width)))


def _value(cell: Element) -> Any:
    """None where nothing is stored."""
    kind = cell.get(_OFFICE + "value-type")
    paragraphs = ["".join(_pieces(paragraph)) for paragraph in cell.findall(_TEXT + "p")]
    shown = "\n".join(paragraphs)
    if _ERROR.fullmatch(shown):  # its stored value is 0 or empty
        return "#VALUE!" if shown.startswith("Err") else shown
    if kind in ("float", "percentage", "currency") and (stored := cell.get(_OFFICE + "value")):
        number = stored_number(stored)
        is_code = re.fullmatch("0[0-9]+", shown) and int(shown) == number  # 5.6 may be shown as 06 too
        return shown if is_code else number
    if kind == "boolean":
        return cell.get(_OFFICE + "boolean-value", "").lower() == "true"
    try:
        if kind == "date":
            return datetime.datetime.fromisoformat(cell.get(_OFFICE + "date-value", ""))
        if kind == "time":
            return _time(cell.get(_OFFICE + "time-value", ""))
    except (ValueError, OverflowError):
        pass  # beyond Python's calendar, so it stays the text that the sheet shows
    return shown if paragraphs else cell.get(_OFFICE + "string-value")


def _time(duration: str) -> datetime.time | datetime.timedelta:
    span: datetime.timedelta = pd.Timedelta(duration).to_pytimedelta()
    return span if span.days else (datetime.datetime.min + span).time()


def _pieces(element: Element) -> Iterator[str]:
    yield _SPACING.get(element.tag, element.text or "")
    for child in element:
        yield from _pieces(child)
        yield child.tail or ""
