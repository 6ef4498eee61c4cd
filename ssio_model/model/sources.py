"""Opening the tables that a model names."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssio_constraints.errors import ModelError
from ssio_model.model.faults import Faults
from ssio_model.model.schema import TABLE_KEYS, Spec
from ssio_model.model.sections import TableFile
from ssio_model.tables.files import find_input, read_utf8
from ssio_model.tables.frames import as_frame
from ssio_model.tables.numbers import parse_number
from ssio_model.tables.origin import Origin
from ssio_model.tables.read import read_table
from ssio_model.tables.table import Table
from ssio_model.tables.text import plain

MAX_PRIOR_BYTES = 200_000_000
_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
_IN_MEMORY = {
    "experiments": "the table",
    "completed": "the completed runs",
    "region": "the region's table",
    "prior": "the prior's matrix",
}


@dataclass(frozen=True)
class Sources:
    tables: dict[str, Table]  # by key of the model
    inputs: tuple[Path, ...]
    warnings: tuple[str, ...]  # from reading the model file


class _ArrayTable(Table):
    """Its columns are x0, x1 and so on, and each answers to its position too."""

    def has(self, name: object) -> bool:
        return super().has(name) or super().has(f"x{name}")

    def resolve(self, name: object) -> str:
        return super().resolve(f"x{name}" if str(name).isdigit() else name)


def open_sources(spec: Spec, folder: Path, model_file: Path | None, warnings: tuple[str, ...]) -> Sources:
    tables, faults = {}, Faults()
    for key in TABLE_KEYS:
        source = getattr(spec, key)
        if source is not None and not isinstance(source, float | tuple | dict):
            with faults.under(key):
                tables[key] = (_open_matrix if key == "prior" else open_table)(source, folder, _IN_MEMORY[key])
    faults.raise_any()
    paths = [model_file, *(table.path for table in tables.values())]
    return Sources(tables, tuple(dict.fromkeys(path for path in paths if path)), warnings)


def open_table(source: Any, folder: Path, description: str) -> Table:
    table = _read(source, folder) if isinstance(source, TableFile) else _snapshot(source, description)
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


def _snapshot(data: Any, description: str) -> Table:
    """A result reads its table later, so it must not see the caller's later changes."""
    frame = as_frame(data, description)
    if isinstance(data, np.ndarray) or not _COPIES_ON_WRITE:
        frame = frame.copy()
    if is_unnamed(data):
        return _ArrayTable(frame.add_prefix("x"), Origin(description))
    return Table(frame, Origin(description))


def is_unnamed(data: Any) -> bool:
    """An array, or a list of rows that are lists."""
    if isinstance(data, np.ndarray):
        return not data.dtype.names
    return isinstance(data, list) and bool(data) and not isinstance(data[0], dict)


def _open_matrix(source: Any, folder: Path, description: str) -> Table:
    """Unlike any other table, a matrix in a text file may have no header."""
    if isinstance(source, TableFile) and Path(source.path).suffix.lower() in (".csv", ".tsv", ".txt"):
        path = find_input(folder / source.path, MAX_PRIOR_BYTES)
        if rows := _bare_matrix(read_utf8(path, source.encoding)[0].decode()):
            return Table(pd.DataFrame(rows), Origin(plain(path.name), path))
    return open_table(source, folder, description)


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
