"""A folder of Parquet files as one table."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.tables.arrow import frame_of_arrow
from ssio_model.tables.partitions.base import RowPlaces
from ssio_model.tables.refusals import access_reported, damage_reported
from ssio_model.tables.text import plain, quoted

_NAME = re.compile(r".*\.(parquet|parq|pq)(\.(gzip|gz|snappy|zstd|zst|brotli|br|lz4))?", re.IGNORECASE)
_HIDDEN = (".", "_")  # as in Spark's _SUCCESS and Dask's _metadata
_UNNAMED_INDEXES = ("__index_level_", "__null_dask_index__")
_HIVE_BLANK = "__HIVE_DEFAULT_PARTITION__"
_PARTITION_ROWS = 500_000  # a file's row groups are joined up to this: larger tasks are shared less evenly
_BUFFER_BYTES = 1 << 20  # of each column, so that a large row group is never held whole


@dataclass(frozen=True)
class RowGroups:
    """Neighbouring row groups of one file."""

    path: Path
    name: str
    size: tuple[int, int]  # the file's bytes and rows when the folder was opened
    groups: range
    rows: range
    implied: Mapping[str, str | range | None]  # columns that it doesn't store: a subfolder's value, or a counting index
    schema: Any = None

    def chunks(self, size: int) -> Iterator[Any]:
        done = 0
        with _opened(self.path, self.name) as file:
            if _size(self.path, file.metadata) != self.size:
                raise ModelError(f"{self.name} changed while it was being read.")
            with damage_reported(self.name, "a Parquet file"):
                names = file.schema_arrow.names
                stored = [column for column in self.schema.names if column in names] or names[:1]
                for batch in file.iter_batches(size, self.groups, stored, use_threads=False):
                    if len(batch):
                        own = slice(done, done + len(batch))
                        yield self._frame(batch, own).set_axis(pd.RangeIndex.from_range(self.rows[own]))
                        done += len(batch)

    def _frame(self, batch: Any, own: slice) -> Any:
        table = pa.table({field.name: _cast(self._cells(batch, field.name, own), field.type) for field in self.schema})
        if all(pa.types.is_floating(cells.type) for cells in table.columns):
            return table.to_pandas(split_blocks=True, use_threads=False)  # with no copy
        return frame_of_arrow(table.schema, len(table), lambda _: table)

    def _cells(self, batch: Any, column: str, own: slice) -> Any:
        if column in batch.schema.names:
            return batch.column(column)
        value = self.implied.get(column)
        return pa.array(value[own]) if isinstance(value, range) else pa.repeat(value, len(batch))


class ParquetFolder:
    """Opening it reads only the files' footers."""

    def __init__(self, folder: Path) -> None:
        source = plain(folder.resolve().name)
        with access_reported(folder, "read"):
            found = dict(_parquet_files(folder, source, {}))
        if not found:
            raise ModelError(f"{plain(folder)} is a folder, and no file in it ends in .parquet.")
        self.files = tuple(path.absolute() for path in found)
        names = tuple(f"{source}/{plain(path.relative_to(folder).as_posix())}" for path in found)
        self._partitions: list[RowGroups] = []
        self._types: dict[str, Any] = {}
        self._columns_of: dict[str, set[str]] = {}
        index: set[str] = set()
        starts = [0]
        for path, name, keys in zip(self.files, names, found.values(), strict=True):
            with _opened(path, name) as file:
                starts.append(starts[-1] + file.metadata.num_rows)
                if not file.metadata.num_rows:  # it has only the columns and types that its writer guessed
                    continue
                own_index = _named_index(file)
                counted = {column: values for column, values in own_index.items() if values}
                types = dict.fromkeys(counted, pa.int64()) | dict.fromkeys(keys, pa.string())
                types |= _column_types(file, name)
                self._partitions += _joined_groups(path, name, file.metadata, starts[-2], keys, counted)
            index.update(own_index)
            self._columns_of[name] = set(types)
            for column, kind in types.items():
                self._types[column] = _common_type(self._types.get(column, kind), kind)
        self.columns = tuple(self._types)
        self.layout = RowPlaces(source, names, np.array(starts), tuple(filter(index.__contains__, self.columns)))

    def partitions(self, columns: Sequence[str]) -> list[RowGroups]:
        schema = pa.schema([(column, self._types[column]) for column in columns])
        return [replace(partition, schema=schema) for partition in self._partitions]

    def require_everywhere(self, columns: Iterable[str]) -> None:
        for name, own in self._columns_of.items():
            if missing := sorted(set(columns) - own):
                raise ModelError(f"The files' columns disagree: {name} lacks {listed(map(quoted, missing))}.")


_Keys = dict[str, str | None]


def _parquet_files(folder: Path, source: str, keys: _Keys) -> Iterator[tuple[Path, _Keys]]:
    """Each with the values that subfolders such as `year=2025` give its rows, as Hive and Spark write them."""
    for path in sorted((path for path in folder.iterdir() if not path.name.startswith(_HIDDEN)), key=str):
        name = f"{source}/{plain(path.name)}"
        column, is_key, value = map(unquote, path.name.partition("="))
        if path.is_dir() and is_key:
            yield from _parquet_files(path, name, keys | {column: None if value == _HIVE_BLANK else value})
        elif path.is_dir():
            if any(_NAME.fullmatch(inner.name) for inner in path.rglob("*")):
                raise ModelError(
                    f"{source} has Parquet files in the subfolder {plain(path.name)}. Move them up, or name each "
                    "subfolder as in `column=value`. To leave one out, start its name with `_`."
                )
        elif _NAME.fullmatch(path.name):
            if path.stat().st_size:  # Hive leaves a file of no bytes for a task with no rows
                yield path, keys
        elif path.is_file() and _starts_as_parquet(path):
            if path.suffix:  # such as a backup, whose rows would count twice
                raise ModelError(f"{name} is a Parquet file. End its name in .parquet, or move it out of the folder.")
            yield path, keys


def _starts_as_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _opened(path: Path, name: str) -> Any:
    with access_reported(path, "read"):
        path.open("rb").close()
    with damage_reported(name, "a Parquet file"):
        return pyarrow.parquet.ParquetFile(path, buffer_size=_BUFFER_BYTES, pre_buffer=False)


def _size(path: Path, metadata: Any) -> tuple[int, int]:
    return path.stat().st_size, metadata.num_rows


def _named_index(file: Any) -> dict[str, range | None]:
    """pandas keeps a run of whole numbers in the metadata alone, where it may have gone stale."""
    index: dict[str, range | None] = {}
    for level in (file.schema_arrow.pandas_metadata or {}).get("index_columns", []):
        if isinstance(level, str):
            index[level] = None
        elif level["name"] is not None and str(level["name"]) not in file.schema_arrow.names:
            values = range(level["start"], level["stop"], level["step"])
            index[str(level["name"])] = values if len(values) == file.metadata.num_rows else None
    return index


def _column_types(file: Any, name: str) -> dict[str, Any]:
    schema = file.schema_arrow
    if repeated := [column for column in schema.names if len(schema.get_all_field_indices(column)) > 1]:
        raise ModelError(f"{name}: more than one column is named {quoted(repeated[0])}. Give each its own name.")
    types = {field.name: field.type for field in schema if not field.name.startswith(_UNNAMED_INDEXES)}
    return {
        column: (pa.float64() if kind.scale else pa.int64()) if pa.types.is_decimal(kind) else kind
        for column, kind in types.items()
    }


def _common_type(first: Any, second: Any) -> Any:
    """Whole numbers agree with fractions, a category with text, and blanks with anything. Any others meet as text."""
    if first == second:
        return first
    decoded = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in (first, second)]
    for pair in ((first, second), decoded):
        with suppress(pa.ArrowException):
            schemas = [pa.schema([("cells", kind)]) for kind in pair]
            return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    return pa.large_string()


def _cast(cells: Any, kind: Any) -> Any:
    """Cells that this type would change, such as long keys among fractions, become text and so keep every digit."""
    if pa.types.is_decimal(cells.type):  # Arrow's own cast to floats rounds unasked, and not always to the nearest
        cells = cells.cast(pa.string()) if cells.type.scale else _cast(cells.cast(pa.string()), pa.int64())
    for target in (kind, pa.large_string()):
        with suppress(pa.ArrowException):
            return cells.cast(target)
    return cells


def _joined_groups(
    path: Path, name: str, metadata: Any, start: int, keys: _Keys, counted: Mapping[str, range]
) -> Iterator[RowGroups]:
    first = top = end = 0
    for group in range(metadata.num_row_groups):
        end += metadata.row_group(group).num_rows
        if end - top >= _PARTITION_ROWS or (group == metadata.num_row_groups - 1 and end > top):
            implied = keys | {column: values[top:end] for column, values in counted.items()}
            rows = range(start + top, start + end)
            yield RowGroups(path, name, _size(path, metadata), range(first, group + 1), rows, implied)
            first = group + 1
            top = end
