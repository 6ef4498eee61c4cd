"""Opening the tables that a model names."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssio_constraints.errors import ModelError
from ssio_model.model.fault_list import Faults
from ssio_model.model.inputs.choice_sheets import completed_options
from ssio_model.model.inputs.lost_runs import result_columns, without_lost
from ssio_model.model.schema.sections import TableFile
from ssio_model.model.schema.spec import TABLE_KEYS, Spec
from ssio_model.tables.columns.number_grammar import parse_number
from ssio_model.tables.disk.input_files import find_input, read_utf8
from ssio_model.tables.formats.read import read_table
from ssio_model.tables.formats.stray_rows import refuse_stray_rows
from ssio_model.tables.frames import as_frame, is_sparse
from ssio_model.tables.origin import Origin
from ssio_model.tables.table import Table
from ssio_model.tables.text import plain

MAX_PRIOR_BYTES = 200_000_000
_IN_MEMORY = {
    "experiments": "the table",
    "completed": "the completed runs",
    "region": "the region's table",
    "prior": "the prior's matrix",
    "parameters": "the table of draws",
    "correlation": "the matrix of the correlation",
}
MATRIX_KEYS = ("prior", "correlation")


@dataclass(frozen=True)
class Sources:
    tables: dict[str, Table]  # by key of the model
    inputs: tuple[Path, ...]
    lost: int = 0  # completed runs that gave no result, and are left out of their table


def open_sources(spec: Spec, folder: Path, model_file: Path | None) -> Sources:
    tables = {}
    faults = Faults()
    given = {key: getattr(spec, key) for key in TABLE_KEYS} | {
        "correlation": spec.correlation and spec.correlation.matrix
    }
    for key, source in given.items():
        if source is not None and not isinstance(source, float | tuple | dict):
            with faults.under(key):
                opener = _open_matrix if key in MATRIX_KEYS else open_table
                tables[key] = opener(source, folder, _IN_MEMORY[key])
    faults.raise_any()
    paths = [model_file, *(table.path for table in tables.values())]
    if "completed" in tables:
        tables["completed"] = completed_options(tables["completed"], spec)
    listed = len(tables.get("completed", ()))
    if listed:
        tables["completed"] = without_lost(tables["completed"], result_columns(spec))
    lost = listed - len(tables.get("completed", ()))
    return Sources(tables, tuple(dict.fromkeys(path for path in paths if path)), lost=lost)


def open_table(source: Any, folder: Path, description: str) -> Table:
    if isinstance(source, TableFile):
        table = _read(source, folder)
    else:
        table = Table(named_frame(source, description), Origin(description))
        refuse_stray_rows(table, is_sheet=False)
    if not len(table):
        raise ModelError(f"There are no rows in {table.source}.")
    return table


def _read(file: TableFile, folder: Path) -> Table:
    return read_table(
        folder / file.path,
        sheet=str(file.sheet) if isinstance(file.sheet, float) else file.sheet,
        encoding=file.encoding,
        delimiter=file.delimiter,
        decimal=file.decimal,
        header=file.header,
        text_columns=file.text,
    )


def named_frame(data: Any, description: str) -> Any:
    """A snapshot of a table in memory. An array's columns become x0, x1 and so on."""
    frame = as_frame(data, description)
    return frame.add_prefix("x") if is_unnamed(data) else frame


def is_unnamed(data: Any) -> bool:
    """An array, a sparse matrix, or a list of rows that are lists."""
    if isinstance(data, np.ndarray):
        return not data.dtype.names
    return is_sparse(data) or (isinstance(data, list) and bool(data) and not isinstance(data[0], dict))


def _open_matrix(source: Any, folder: Path, description: str) -> Table:
    """Unlike any other table, a matrix in a file may have no header."""
    if is_unnamed(source):
        return Table.from_frame(source, description)
    if isinstance(source, TableFile) and Path(source.path).suffix.lower() in (".csv", ".tsv", ".txt"):
        path = find_input(folder / source.path, MAX_PRIOR_BYTES)
        if rows := _bare_matrix(read_utf8(path, source.encoding).decode()):
            return Table(pd.DataFrame(rows), Origin(plain(path.name), path))
    if isinstance(source, TableFile) and source.header is None and Path(source.path).suffix.lower() != ".json":
        with suppress(ModelError):  # It is read again below, which says what is wrong.
            bare = _read(source.model_copy(update={"header": 0}), folder)
            if len(bare) == len(bare.columns) and _starts_with_a_number(bare):
                return bare
    return open_table(source, folder, description)


def _starts_with_a_number(table: Table) -> bool:
    codes, levels = table.levels(table.columns[0])
    return bool(codes[0] >= 0) and parse_number(levels[codes[0]].replace(",", ".")) is not None


def _bare_matrix(text: str) -> list[list[float]] | None:
    """The rows of a square matrix that was saved with no header; None for any other text."""
    lines = [line.strip() for line in text.splitlines() if line.strip() and not line.startswith("#")]
    rows = []
    for line in lines:
        cells = line.replace(",", ".").split(";") if ";" in line else line.replace(",", " ").split()
        numbers = [number for number in map(parse_number, cells) if number is not None]
        if not len(numbers) == len(cells) == len(lines):
            return None
        rows.append(numbers)
    return rows or None
