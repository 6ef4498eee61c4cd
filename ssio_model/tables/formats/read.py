"""Reading a table from a file of any supported kind."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssio_constraints.errors import ModelError
from ssio_model.tables.disk.input_files import find_input, read_utf8
from ssio_model.tables.formats.layout import check_last_row, empty_rows
from ssio_model.tables.frames import as_frame, check_names, check_shape
from ssio_model.tables.origin import Origin
from ssio_model.tables.refusals import access_reported, damage_reported
from ssio_model.tables.table import Table
from ssio_model.tables.text import plain

MOST_FILE_BYTES = 4_000_000_000

_OPTIONS = {
    "text": ("encoding", "delimiter", "header"),
    "xlsx": ("sheet", "header"),
    "Parquet": (),
    "JSON": ("encoding",),
}
_OTHER_SPREADSHEETS = (".ods", ".xlsb", ".numbers")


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

    `header` is a line number, from 1. With 0 or False there is none, and the columns are named by position.
    """
    found = find_input(path, MOST_FILE_BYTES)
    kind = _kind_of(found)
    for option, value in {"sheet": sheet, "encoding": encoding, "delimiter": delimiter, "header": header}.items():
        if value and option not in _OPTIONS[kind]:
            raise ModelError(f"`{option}` means nothing for {plain(found.name)}, which is in {kind} format.")
    if kind == "xlsx":
        from ssio_model.tables.formats.workbook import read_workbook

        frame, origin = read_workbook(found, sheet, header)
    elif kind == "text":
        from ssio_model.tables.formats.delimited import read_delimited

        frame, origin = read_delimited(found, encoding, delimiter, header)
    else:
        frame, origin = _read_parquet(found) if kind == "Parquet" else _read_json(found, encoding)
    table = Table(frame, origin, decimal=decimal, text_columns=text_columns)
    if kind in ("text", "xlsx"):
        check_last_row(table)
    return table


def _kind_of(path: Path) -> str:
    """By content where that tells, because exports are often misnamed."""
    with access_reported(path, "read"), path.open("rb") as file:
        start = file.read(8)
    suffix = path.suffix.lower()
    if start.startswith(b"\xd0\xcf\x11\xe0") or suffix in _OTHER_SPREADSHEETS:
        raise ModelError(
            f"{plain(path.name)} is a spreadsheet in another format, or has a password. Save it as plain xlsx or CSV."
        )
    if start.startswith(b"\x1f\x8b") or suffix == ".zip":
        raise ModelError(f"{plain(path.name)} is compressed. Unpack it first.")
    if start.startswith(b"PK\x03\x04"):
        return "xlsx"
    if start.startswith(b"PAR1\x15") or suffix in (".parquet", ".pq"):
        return "Parquet"
    return "JSON" if suffix == ".json" else "text"


def _read_parquet(path: Path) -> tuple[Any, Origin]:
    import pyarrow as pa
    import pyarrow.parquet

    source = plain(path.name)
    with damage_reported(source, "a Parquet file"), pyarrow.parquet.ParquetFile(path) as file:
        names = file.schema_arrow.names
        check_shape(source, file.metadata.num_rows, len(names))
        check_names(source, names)
        stored_index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        # One column at a time, so that the table is never held twice.
        columns = {
            name: file.read([name], use_threads=False).to_pandas().iloc[:, 0].reset_index(drop=True)
            for name in names
            if name not in stored_index
        }
        frame = pd.DataFrame(columns, copy=False)
        if stored_index:
            frame.index = _stored_index(file, stored_index[0], len(frame))
    pa.default_memory_pool().release_unused()
    if stored_index or not (padding := empty_rows(frame)).any():  # a row with an index is not wholly empty
        return frame, Origin(source, path)
    return frame[~padding].reset_index(drop=True), Origin(source, path, np.flatnonzero(~padding))


def _stored_index(file: Any, first_level: Any, rows: int) -> Any:
    if not isinstance(first_level, dict):
        return file.read([], use_pandas_metadata=True).to_pandas().index
    # pandas keeps a run of whole numbers in the metadata alone, where it may have gone stale.
    index = pd.RangeIndex(first_level["start"], first_level["stop"], first_level["step"], name=first_level["name"])
    return index if len(index) == rows else pd.RangeIndex(rows)


def _read_json(path: Path, encoding: str | None) -> tuple[Any, Origin]:
    from ssio_model.tables.model_files.documents import parse_json

    source = plain(path.name)
    data, warnings = read_utf8(path, encoding)
    rows = parse_json(data.decode(), source)
    if isinstance(rows, dict) and isinstance(rows.get("runs"), list):  # the output of `ssio solve --json`
        rows = [run.get("values", run) if isinstance(run, dict) else run for run in rows["runs"]]
    if not isinstance(rows, list):
        raise ModelError(f'{source} must hold a list of rows, such as [{{"temp": 20}}, {{"temp": 80}}].')
    return as_frame(rows, source), Origin(source, path, warnings=tuple(warnings))
