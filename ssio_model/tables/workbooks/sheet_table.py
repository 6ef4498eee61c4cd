"""From a workbook to a table: which sheet, which rows, and what merged cells mean."""

import io
import zipfile
from bisect import bisect_left
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.tables.columns.cell_text import text_of
from ssio_model.tables.formats.layout import SAMPLE_ROWS, Record, TableBody, find_header, framed
from ssio_model.tables.frames import column_of
from ssio_model.tables.origin import Origin
from ssio_model.tables.refusals import access_reported, check_size, damage_reported
from ssio_model.tables.text import fold, hint, plain, quoted
from ssio_model.tables.workbooks.ods import ods_tabs
from ssio_model.tables.workbooks.sheet import MOST_SHEET_CELLS, Sheet, Tab
from ssio_model.tables.workbooks.xlsx import XlsxBook

MOST_UNPACKED_BYTES = 500_000_000


def read_workbook(path: Path, sheet_name: str | int | None, header: int | None) -> tuple[Any, Origin]:
    """The table in an xlsx, ods or xls file. `sheet_name` and `header` are as in `read_table`."""
    source = plain(path.name)
    with access_reported(path, "read"):
        data = path.read_bytes()
    with damage_reported(source, "a workbook"):
        tabs = _tabs(data, source)
        tab = _choose_tab(tabs, sheet_name, source)
        sheet = Sheet(source + (f", sheet {quoted(tab.title)}" if len(tabs) > 1 else ""))
        tab.fill(sheet)
    names = _header(sheet, header)
    _drop_totals(sheet, names)
    _spread_merged(sheet, names[0])
    if hidden := sorted(row for row in sheet.hidden_rows if row > names[0] and row in sheet.rows):
        raise ModelError(
            f"{sheet.source} has hidden or filtered rows: {listed(map(str, hidden))}. Show them if they count, and "
            "otherwise delete them, or copy the visible rows to a sheet of their own."
        )
    return framed(_grid(sheet, names), Origin(sheet.source, path))


def _tabs(data: bytes, source: str) -> list[Tab]:
    if not data.startswith(b"PK"):
        from ssio_model.tables.workbooks.xls import xls_tabs

        check_size(source, len(data), MOST_UNPACKED_BYTES, "bytes")
        try:
            return xls_tabs(data)
        except MemoryError:
            raise
        except Exception as error:  # an xlsx file with a password starts as an xls file does
            raise ModelError(f"{source} has a password, or is damaged. Save it as plain xlsx or CSV.") from error
    archive = zipfile.ZipFile(io.BytesIO(data))
    unpacked = sum(member.file_size for member in archive.infolist())
    check_size(source, unpacked, MOST_UNPACKED_BYTES, "bytes when unpacked")
    if "content.xml" not in archive.namelist():
        return XlsxBook(archive).tabs()
    if "META-INF/manifest.xml" in archive.namelist() and b"encryption-data" in archive.read("META-INF/manifest.xml"):
        raise ModelError(f"{source} has a password. Save it without one.")
    return ods_tabs(archive)


def _choose_tab(tabs: list[Tab], wanted: str | int | None, source: str) -> Tab:
    if not tabs:
        raise ModelError(f"{source} has no sheet of cells.")
    if wanted is not None:
        return _tab_named(tabs, wanted, source)
    visible = [tab for tab in tabs if tab.visible]
    if len(visible) == 1:
        return visible[0]
    starts = {tab: _first_rows(tab, source) for tab in visible}
    used = [tab for tab, rows in starts.items() if rows]
    if len(used) <= 1:
        return (used or tabs)[0]
    tables = [tab for tab in used if _could_be_table(starts[tab])]
    if len(tables) == 1:
        return tables[0]
    option = hint(f"sheet: {quoted((tables or used)[0].title)}")
    raise ModelError(
        f"{source} has the sheets {listed([quoted(tab.title) for tab in used])}. Choose one: write {option}."
    )


def _tab_named(tabs: list[Tab], wanted: str | int, source: str) -> Tab:
    exact = [tab for tab in tabs if tab.title == str(wanted)]
    matches = exact or [tab for tab in tabs if fold(tab.title) == fold(wanted)]
    if len(matches) != 1:
        titles = listed([quoted(tab.title) for tab in tabs])
        raise ModelError(f"{source} has no sheet {quoted(wanted)}. Its sheets are {titles}.")
    return matches[0]


def _first_rows(tab: Tab, source: str) -> list[list[Any]]:
    sheet = Sheet(source, rows_wanted=SAMPLE_ROWS)
    tab.fill(sheet)
    return list(sheet.rows.values())


def _could_be_table(rows: list[list[Any]]) -> bool:
    """Anything but a few lines of prose."""
    wide = sum(sum(cell is not None for cell in cells) > 1 for cells in rows)
    return wide > 1 or sum(isinstance(cell, int | float) for cells in rows for cell in cells) > 1


def _header(sheet: Sheet, stated: int | None) -> Record:
    below = (row for row in sorted(sheet.rows) if row >= (stated or 0))
    records = ((row, [text_of(cell) for cell in sheet.rows[row]]) for row in below)
    filled = (record for record in records if any(record[1]))
    return find_header(list(islice(filled, SAMPLE_ROWS)), sheet.source, stated)


def _drop_totals(sheet: Sheet, header: Record) -> None:
    """A row of totals would pass for the most informative experiment of all."""
    first_named = next((column for column, name in enumerate(header[1]) if name), 0)
    last_row = max(sheet.rows)
    for area in sheet.marked_totals:
        for row in (row for row in area.rows if row in sheet.rows):
            beside = [cell for column, cell in enumerate(sheet.rows[row]) if column not in area.columns]
            if all(cell is None for cell in beside) or (row == last_row and first_named in area.columns):
                sheet.drop(row)
                continue
            # Two tables stand side by side, and the other may have an experiment in this row.
            sheet.summing_rows.discard(row)
            for column in area.columns:
                sheet.refuse(row, column, "{cell} is in a total row, beside other cells. Turn the total row off.")
    for row in sheet.summing_rows:
        if row > header[0]:
            sheet.drop(row)


def _spread_merged(sheet: Sheet, header: int) -> None:
    """A value merged down a column belongs to each of those rows. One merged across columns belongs to none."""
    rows = sorted(sheet.rows)
    for area in sheet.merged:
        top = area.rows.start
        left = area.columns.start
        value = sheet.get(top, left)
        if top <= header or value is None:
            continue
        inside = rows[bisect_left(rows, top) : bisect_left(rows, area.rows.stop)]
        sheet.count(len(inside) * len(area.columns))
        if len(area.columns) == 1:
            for row in inside:
                sheet.put(row, left, value)
            continue
        for row in inside:
            for column in area.columns:
                sheet.refuse(row, column, f"the cells {area} are merged across columns. Unmerge them.")
        sheet.put(top, left, value)


def _grid(sheet: Sheet, header: Record) -> TableBody:
    rows = sorted(row for row in sheet.rows if row > header[0])
    width = max(map(len, sheet.rows.values()), default=0)
    check_size(sheet.source, width * len(rows), MOST_SHEET_CELLS, "cells")
    columns = [column_of([sheet.get(row, column) for row in rows]) for column in range(width)]
    unreadable = {
        column: {row: cause for row, cause in causes.items() if row > header[0]}
        for column, causes in sheet.unreadable.items()
    }
    return TableBody(header, columns, np.array(rows, dtype=np.int64), unreadable)
