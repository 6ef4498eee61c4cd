"""Reading a table from a file of any supported kind."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ssio_constraints.errors import ModelError
from ssio_model.tables.disk.input_files import find_input, read_utf8
from ssio_model.tables.formats.stray_rows import refuse_stray_rows
from ssio_model.tables.frames import as_frame
from ssio_model.tables.origin import Origin
from ssio_model.tables.refusals import access_reported
from ssio_model.tables.table import Table
from ssio_model.tables.text import plain

MOST_FILE_BYTES = 4_000_000_000

_OPTIONS = {
    "text": ("encoding", "delimiter", "header"),
    "workbook": ("sheet", "header"),
    "Parquet": (),
    "JSON": ("encoding",),
}
_OTHER_SPREADSHEETS = (".xlsb", ".numbers")
_ZIP = b"PK\x03\x04"  # xlsx and ods
_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"  # xls
_GZIP = b"\x1f\x8b"
_PARQUET = b"PAR1\x15"


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    text_columns: Iterable[str] = (),
) -> Table:
    """Each option settles what the file would otherwise have to show.

    Args:
        path: delimited text, a workbook (xlsx, xls or ods), Parquet or JSON.
        sheet: the name of a workbook's sheet.
        encoding: of a text or JSON file.
        delimiter: one character, "tab" or "space".
        decimal: "." or ",".
        header: a line number, from 1. With 0 or False there is none, and the columns are named by position.
        text_columns: the columns to take exactly as typed.
    """
    found = find_input(path, MOST_FILE_BYTES)
    kind = _kind_of(found)
    for option, value in {"sheet": sheet, "encoding": encoding, "delimiter": delimiter, "header": header}.items():
        if value and option not in _OPTIONS[kind]:
            raise ModelError(f"`{option}` means nothing for {plain(found.name)}, which is a {kind} file.")
    if kind == "workbook":
        from ssio_model.tables.workbooks.sheet_table import read_workbook

        frame, origin = read_workbook(found, sheet, header)
    elif kind == "text":
        from ssio_model.tables.formats.delimited import read_delimited

        frame, origin = read_delimited(found, encoding, delimiter, header)
    elif kind == "Parquet":
        from ssio_model.tables.formats.parquet import read_parquet

        frame, origin = read_parquet(found)
    else:
        frame, origin = _read_json(found, encoding)
    table = Table(frame, origin, decimal=decimal, text_columns=text_columns)
    refuse_stray_rows(table, is_sheet=kind in ("text", "workbook"))
    return table


def _kind_of(path: Path) -> str:
    """By content where that tells, because exports are often misnamed."""
    with access_reported(path, "read"), path.open("rb") as file:
        start = file.read(len(_PARQUET))
    suffix = path.suffix.lower()
    if suffix in _OTHER_SPREADSHEETS:
        raise ModelError(f"{plain(path.name)} is a spreadsheet in another format. Save it as plain xlsx or CSV.")
    if start.startswith(_GZIP) or suffix == ".zip":
        raise ModelError(f"{plain(path.name)} is compressed. Unpack it first.")
    if start.startswith((_ZIP, _COMPOUND_FILE)):
        return "workbook"
    if start.startswith(_PARQUET) or suffix in (".parquet", ".pq"):
        return "Parquet"
    return "JSON" if suffix == ".json" else "text"


def _read_json(path: Path, encoding: str | None) -> tuple[Any, Origin]:
    from ssio_model.tables.model_files.documents import parse_json

    source = plain(path.name)
    rows = parse_json(read_utf8(path, encoding).decode(), source)
    if isinstance(rows, dict) and isinstance(rows.get("runs"), list):  # the output of `ssio solve --json`
        rows = [run.get("values", run) if isinstance(run, dict) else run for run in rows["runs"]]
    if not isinstance(rows, list):
        raise ModelError(f'{source} must hold a list of rows, such as [{{"temp": 20}}, {{"temp": 80}}].')
    return as_frame(rows, source), Origin(source, path)
