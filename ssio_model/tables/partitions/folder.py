"""A folder of Parquet files as one table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.tables.arrow import frame_of_arrow
from ssio_model.tables.partitions.base import Layout
from ssio_model.tables.refusals import access_reported, damage_reported
from ssio_model.tables.text import plain, quoted

_SUFFIXES = (".parquet", ".parq", ".pq")
_HIDDEN = (".", "_")  # as in Spark's _SUCCESS and Dask's _metadata
_UNNAMED_INDEXES = ("__index_level_", "__null_dask_index__")
_PARTITION_ROWS = 500_000  # a file's row groups are joined up to this: fewer tasks against sharing them evenly
_BUFFER_BYTES = 1 << 20  # of each column, so that a large row group is never held whole


@dataclass(frozen=True)
class RowGroups:
    """Neighbouring row groups of one file."""

    path: Path
    name: str
    size: tuple[int, int]  # the file's bytes and rows when the folder was opened
    groups: range
    rows: range
    schema: Any = None

    def chunks(self, size: int) -> Iterator[Any]:
        first = self.rows.start
        with _opened(self.path, self.name) as file:
            if _size(self.path, file.metadata) != self.size:
                raise ModelError(f"{self.name} changed while it was being read.")
            with damage_reported(self.name, "a Parquet file"):
                for batch in file.iter_batches(size, self.groups, self.schema.names, use_threads=False):
                    if len(batch):
                        yield self._frame(batch).set_axis(pd.RangeIndex(first, first + len(batch)))
                        first += len(batch)

    def _frame(self, batch: Any) -> Any:
        table = pa.Table.from_batches([batch]).select(self.schema.names).replace_schema_metadata()
        table = table if table.schema == self.schema else table.cast(self.schema, safe=False)
        if all(pa.types.is_floating(kind) or pa.types.is_integer(kind) for kind in table.schema.types):
            return table.to_pandas(split_blocks=True, use_threads=False)  # with no copy
        return frame_of_arrow(table.schema, len(table), lambda _: table)


class ParquetFolder:
    """Opening it reads only the files' footers."""

    def __init__(self, folder: Path) -> None:
        source = plain(folder.resolve().name)
        self.files = _parquet_files(folder, source)
        names = tuple(f"{source}/{plain(path.name)}" for path in self.files)
        self._partitions: list[RowGroups] = []
        self._types: dict[str, Any] = {}
        starts = [0]
        for path, name in zip(self.files, names, strict=True):
            with _opened(path, name) as file:
                self._agree(_column_types(file, name), name, names[0])
                self._partitions += _joined_groups(path, name, file.metadata, starts[-1])
                starts.append(starts[-1] + file.metadata.num_rows)
        self.columns = tuple(self._types)
        self.layout = Layout(source, names, np.array(starts))

    def partitions(self, columns: Sequence[str]) -> list[RowGroups]:
        schema = pa.schema([(column, self._types[column]) for column in columns])
        return [replace(partition, schema=schema) for partition in self._partitions]

    def _agree(self, types: dict[str, Any], name: str, first: str) -> None:
        self._types = self._types or types
        extra = [quoted(column) for column in types if column not in self._types]
        missing = [quoted(column) for column in self._types if column not in types]
        if extra or missing:
            faults = [f"{verb} {listed(columns)}" for verb, columns in (("lacks", missing), ("adds", extra)) if columns]
            raise ModelError(f"The files' columns disagree: beside {first}, {name} {' and '.join(faults)}.")
        for column, kind in types.items():
            if (common := _common_type(self._types[column], kind)) is None:
                raise ModelError(
                    f"The files' columns disagree: {quoted(column)} is {kind} in {name}, but {self._types[column]} in "
                    "the files before it."
                )
            self._types[column] = common


def _parquet_files(folder: Path, source: str) -> tuple[Path, ...]:
    with access_reported(folder, "read"):
        entries = sorted((path for path in folder.iterdir() if not path.name.startswith(_HIDDEN)), key=str)
        for path in entries:
            if path.is_dir() and any(inner.suffix.lower() in _SUFFIXES for inner in path.rglob("*")):
                raise ModelError(
                    f"{source} has Parquet files in the subfolder {plain(path.name)}, and subfolders are not read. "
                    "Put the files in one folder, or in Python give `dask.dataframe.read_parquet(folder)`."
                )
        files = tuple(path.absolute() for path in entries if path.suffix.lower() in _SUFFIXES and not path.is_dir())
    if not files:
        raise ModelError(f"{plain(folder)} is a folder, and no file in it ends in {listed(_SUFFIXES, last=' or ')}.")
    return files


def _opened(path: Path, name: str) -> Any:
    with access_reported(path, "read"):
        path.open("rb").close()
    with damage_reported(name, "a Parquet file"):
        return pyarrow.parquet.ParquetFile(path, buffer_size=_BUFFER_BYTES, pre_buffer=False)


def _size(path: Path, metadata: Any) -> tuple[int, int]:
    return path.stat().st_size, metadata.num_rows


def _column_types(file: Any, name: str) -> dict[str, Any]:
    """A file with no rows has only the types that its writer guessed, so those don't count."""
    schema = file.schema_arrow
    if repeated := [column for column in schema.names if len(schema.get_all_field_indices(column)) > 1]:
        raise ModelError(f"{name}: more than one column is named {quoted(repeated[0])}. Give each its own name.")
    types = {field.name: field.type if file.metadata.num_rows else pa.null() for field in schema}
    kept = {column: kind for column, kind in types.items() if not column.startswith(_UNNAMED_INDEXES)}
    return {column: pa.float64() if pa.types.is_decimal(kind) else kind for column, kind in kept.items()}


def _common_type(first: Any, second: Any) -> Any:
    """Whole numbers beside fractions, a category beside text, and a wholly blank column beside any, all agree."""
    if first == second:
        return first
    decoded = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in (first, second)]
    for pair in ((first, second), decoded):
        try:
            schemas = [pa.schema([("cells", kind)]) for kind in pair]
            return pa.unify_schemas(schemas, promote_options="permissive").types[0]
        except pa.ArrowException:
            continue
    return None


def _joined_groups(path: Path, name: str, metadata: Any, start: int) -> Iterator[RowGroups]:
    first = 0
    end = start
    for group in range(metadata.num_row_groups):
        end += metadata.row_group(group).num_rows
        if end - start >= _PARTITION_ROWS or (group == metadata.num_row_groups - 1 and end > start):
            yield RowGroups(path, name, _size(path, metadata), range(first, group + 1), range(start, end))
            first = group + 1
            start = end
