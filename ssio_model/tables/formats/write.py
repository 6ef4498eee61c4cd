"""Writing a table so that it reads back the same, and so that its text stays text."""

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ssio_constraints.arrays import Flags
from ssio_model.tables.columns.cell_text import is_missing, is_number, text_of
from ssio_model.tables.disk.output_files import TABLE_SUFFIXES, PathLike, atomic_output, check_output
from ssio_model.tables.formats.formula_guard import guarded
from ssio_model.tables.names import told_apart

__all__ = ["TABLE_SUFFIXES", "atomic_output", "check_output", "write_table"]

Cell = str | int | float | bool | None
Rows = Sequence[Sequence[Cell]]

_MARKED_COLOUR = "FFF2CC"
_EXCEL_DIGITS = 15
_NARROWEST = 8  # of a column, in characters
_WIDEST = 42
_MARGIN = 2
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def write_table(frame: Any, path: PathLike, marked: Any = None) -> None:
    """The format follows the name, and the index is left out. `marked`, of the frame's shape, shades xlsx cells."""
    suffix = check_output(path, suffixes=TABLE_SUFFIXES).suffix.lower()
    names = told_apart([str(name) for name in frame.columns])
    rows = [[_cell(value) for value in row] for row in frame.itertuples(index=False, name=None)]
    with atomic_output(path) as temporary:
        if suffix == ".xlsx":
            shaded = np.zeros(frame.shape, dtype=bool) if marked is None else np.asarray(marked, dtype=bool)
            _write_workbook(names, rows, shaded, temporary)
        elif suffix == ".json":
            records = [dict(zip(names, row, strict=True)) for row in rows]
            temporary.write_bytes(json.dumps(records, indent=1, ensure_ascii=False, allow_nan=False).encode() + b"\n")
        elif suffix == ".parquet":
            _write_parquet(names, rows, temporary)
        else:
            _write_delimited(names, rows, "\t" if suffix == ".tsv" else ",", temporary)


def _cell(value: Any) -> Cell:
    if is_missing(value):
        return None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if not is_number(value):
        return text_of(value)
    if isinstance(value, int | np.integer):
        return int(value)
    return float(value) if math.isfinite(value) else text_of(value)


def _write_delimited(names: Sequence[str], rows: Rows, delimiter: str, path: Path) -> None:
    text = "".join(delimiter.join(_field(cell) for cell in row) + "\n" for row in [names, *rows])
    # Without the mark Excel reads UTF-8 as a code page; with it, some programs garble the first name.
    path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _field(cell: Cell) -> str:
    if not isinstance(cell, str):
        return text_of(cell)
    # A spreadsheet in another locale splits at ";" or a tab, and would find a formula in the second half.
    text = guarded(cell)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;|"\t\r\n]', text) else text


def _write_parquet(names: Sequence[str], rows: Rows, path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet

    columns = {}
    for place, name in enumerate(names):
        cells = [row[place] for row in rows]
        try:
            columns[name] = pa.array(cells)
        except (pa.ArrowException, OverflowError):  # numbers among text
            columns[name] = pa.array([None if cell is None else text_of(cell) for cell in cells])
    pyarrow.parquet.write_table(pa.table(columns), path)


def _write_workbook(names: Sequence[str], rows: Rows, shaded: Flags, path: Path) -> None:
    import openpyxl
    from openpyxl.styles import Font, PatternFill

    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = "Runs"
    sheet.freeze_panes = "A2"
    for number, row in enumerate([names, *rows], start=1):
        for place, value in enumerate(row, start=1):
            _fill(sheet.cell(number, place), value)
    for place, name in enumerate(names):
        heading = sheet.cell(1, place + 1)
        heading.font = Font(bold=True)
        longest = max([len(name), *(len(text_of(row[place])) for row in rows)])
        sheet.column_dimensions[heading.column_letter].width = min(max(longest + _MARGIN, _NARROWEST), _WIDEST)
    for number, place in np.argwhere(shaded).tolist():
        sheet.cell(number + 2, place + 1).fill = PatternFill("solid", fgColor=_MARKED_COLOUR)
    book.save(path)


def _fill(cell: Any, value: Cell) -> None:
    if value is None or isinstance(value, bool):
        cell.value = value
    elif isinstance(value, str) or (isinstance(value, int) and abs(value) >= 10**_EXCEL_DIGITS):
        cell.value = _NOT_IN_XML.sub(lambda match: f"_x{ord(match[0]):04X}_", str(value))
        cell.data_type = "s"  # openpyxl would take "=..." for a formula
    else:
        cell.value = repr(value)  # openpyxl would round a float to 16 digits, and 17 may be needed
        cell.data_type = "n"
