"""Excel workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
from openpyxl.utils.cell import range_boundaries
from openpyxl.utils.escape import unescape

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.tables.columns.cell_text import text_of
from ssio_model.tables.formats.layout import SAMPLE_ROWS, Grid, find_header, framed
from ssio_model.tables.frames import column_of
from ssio_model.tables.origin import Origin
from ssio_model.tables.refusals import access_reported, check_size, damage_reported
from ssio_model.tables.text import fold, hint, plain, quoted

MOST_UNPACKED_BYTES = 500_000_000
MOST_SHEET_CELLS = 25_000_000
MOST_SHEET_ROWS = 1_048_576  # Excel's own

Rows = dict[int, list[Any]]  # by row number; empty rows are absent


@dataclass
class _Sheet:
    source: str
    rows: Rows
    unreadable: dict[int, dict[int, str]] = field(default_factory=dict)  # column -> row number -> why
    warnings: list[str] = field(default_factory=list)

    def refuse(self, number: int, place: int, cause: str) -> None:
        self.rows.setdefault(number, [])
        self.unreadable.setdefault(place, {})[number] = cause


def read_workbook(path: Path, sheet_name: str | int | None, header: int | None) -> tuple[Any, Origin]:
    source = plain(path.name)
    with access_reported(path, "read"):
        data = path.read_bytes()
    with damage_reported(source, "an xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which aren't read
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            check_size(source, unpacked, MOST_UNPACKED_BYTES, "bytes when unpacked")
            return _read_sheet(data, archive, path, sheet_name, header)


def _read_sheet(
    data: bytes, archive: zipfile.ZipFile, path: Path, sheet_name: str | int | None, header: int | None
) -> tuple[Any, Origin]:
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    worksheet, notes = _choose_sheet(book, sheet_name, plain(path.name))
    source = plain(path.name) + (f", sheet {quoted(worksheet.title)}" if len(book.worksheets) > 1 else "")
    sheet = _Sheet(source, dict(_filled_rows(worksheet, source)), warnings=notes)
    top = islice((row for row in sheet.rows.items() if row[0] >= (header or 0)), SAMPLE_ROWS)
    names = find_header([(number, [text_of(cell) for cell in cells]) for number, cells in top], source, header)
    # Read-only worksheets say nothing of merged cells or hidden rows, and show a formula or its value but not both.
    markup = archive.read(worksheet._worksheet_path)
    if re.search(rb"<(?:\w+:)?f[ >/]", markup):
        formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True, keep_links=False)[worksheet.title]
        _refuse_uncalculated(sheet, worksheet, formulas, names[0])
    _spread_merged(sheet, markup, names[0])
    if re.search(rb'<(?:\w+:)?row [^>]*hidden="(?:1|true)"', markup):
        sheet.warnings.append(f"{source} has hidden or filtered rows. They were read like the others.")
    numbers = sorted(number for number in sheet.rows if number > names[0])
    width = max(map(len, sheet.rows.values()))
    check_size(source, width * len(numbers), MOST_SHEET_CELLS, "cells")
    body = [sheet.rows[number] for number in numbers]
    columns = [column_of([cells[place] if place < len(cells) else None for cells in body]) for place in range(width)]
    grid = Grid(names, columns, np.array(numbers, dtype=np.int64), sheet.unreadable)
    return framed(grid, Origin(source, path, warnings=tuple(sheet.warnings)))


def _choose_sheet(book: Any, wanted: str | int | None, source: str) -> tuple[Any, list[str]]:
    titles = [sheet.title for sheet in book.worksheets]
    if wanted is not None:
        matches = [title for title in titles if title == str(wanted)] or [
            title for title in titles if fold(title) == fold(wanted)
        ]
        if len(matches) != 1:
            raise ModelError(f"{source} has no sheet {quoted(wanted)}. Its sheets are {listed(map(quoted, titles))}.")
        return book[matches[0]], []
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if len(visible) == 1:
        return visible[0], []
    starts = {sheet.title: list(islice(_filled_rows(sheet, source), SAMPLE_ROWS)) for sheet in visible}
    used = [title for title, rows in starts.items() if rows]
    if len(used) <= 1:
        return book[(used or titles)[0]], []
    tables = [title for title in used if _could_be_table(starts[title])]
    if len(tables) == 1:
        return book[tables[0]], [
            f"{source} has the sheets {listed(map(quoted, used))}. Only {quoted(tables[0])} was read."
        ]
    option = hint(f"sheet: {quoted((tables or used)[0])}")
    raise ModelError(f"{source} has the sheets {listed(map(quoted, used))}. Choose one: write {option}.")


def _could_be_table(rows: list[tuple[int, list[Any]]]) -> bool:
    """Anything but a few lines of prose."""
    wide = sum(sum(cell is not None for cell in cells) > 1 for _, cells in rows)
    return wide > 1 or sum(isinstance(cell, int | float) for _, cells in rows for cell in cells) > 1


def _all_rows(worksheet: Any, source: str) -> Iterator[tuple[int, Any]]:
    worksheet.reset_dimensions()  # some programs declare a smaller sheet than they write
    count = 0
    for number, cells in enumerate(worksheet.iter_rows(), start=1):
        count += len(cells)
        check_size(source, count, MOST_SHEET_CELLS, "cells")
        check_size(source, number, MOST_SHEET_ROWS, "rows")
        yield number, cells


def _filled_rows(worksheet: Any, source: str) -> Iterator[tuple[int, list[Any]]]:
    for number, cells in _all_rows(worksheet, source):
        values = [_value(cell) for cell in cells]
        while values and values[-1] is None:
            values.pop()
        if values:
            yield number, values


def _value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, str):
        return unescape(value) if value.strip() else None
    if type(value) is int and value >= 0 and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # a code such as 007
    return value


def _refuse_uncalculated(sheet: _Sheet, values: Any, formulas: Any, header: int) -> None:
    """A formula that no spreadsheet has worked out has no stored value, and would pass for a blank."""
    cause = "the formula has no stored value. Open the workbook in a spreadsheet and save it again."
    both = zip(_all_rows(values, sheet.source), _all_rows(formulas, sheet.source), strict=True)
    for (number, stored_cells), (_, written_cells) in both:
        for place, (stored, written) in enumerate(zip(stored_cells, written_cells, strict=True)):
            if number > header and written.data_type == "f" and stored.value is None and stored.data_type == "n":
                sheet.refuse(number, place, cause)


def _spread_merged(sheet: _Sheet, markup: bytes, header: int) -> None:
    """A value merged down a column belongs to each of those rows. One merged across columns belongs to none."""
    covered = 0
    numbers = np.array(sorted(sheet.rows))
    for reference in re.findall(rb'<(?:\w+:)?mergeCell [^>]*?ref="([A-Z]+[0-9]+:[A-Z]+[0-9]+)"', markup):
        left, top, right, bottom = range_boundaries(reference.decode())
        value = next(iter(sheet.rows.get(top, [])[left - 1 : left]), None)
        if top <= header or value is None:
            continue
        inside = numbers[np.searchsorted(numbers, top) : np.searchsorted(numbers, bottom, side="right")].tolist()
        covered += len(inside) * right
        check_size(sheet.source, covered, MOST_SHEET_CELLS, "cells")
        for number in inside:
            cells = sheet.rows[number]
            cells.extend([None] * (right - len(cells)))
            if left == right:
                cells[left - 1] = value
            for place in range(left - 1, right) if left < right else ():
                sheet.refuse(number, place, f"the cells {reference.decode()} are merged across columns. Unmerge them.")
        if left == right and not any("merged" in warning for warning in sheet.warnings):
            sheet.warnings.append(
                f"{sheet.source}: each row of merged cells, such as {reference.decode()}, was given their value."
            )
