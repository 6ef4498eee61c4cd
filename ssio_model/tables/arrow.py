"""From Arrow to pandas, a column at a time, so that one which pandas can't hold spoils no other."""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ssio_model.tables.names import told_apart

_CONVERSION_ERRORS = (pa.ArrowException, ValueError, TypeError, OverflowError, KeyError)


def frame_of_arrow(schema: Any, rows: int, read: Callable[[list[str]], Any]) -> Any:
    """A DataFrame, with the index that pandas may have stored.

    Args:
        schema: of the whole table.
        rows: how many it has.
        read: gives an Arrow table that holds at least the columns of these names.
    """
    names = schema.names
    index_levels = (schema.pandas_metadata or {}).get("index_columns", [])
    columns = {}
    recorded = (schema.pandas_metadata or {}).get("columns", [])
    # Arrow would parse pandas' record of the whole table again for each column, which is slow for a wide one.
    plain = {entry.get("field_name") for entry in recorded if entry.get("numpy_type") in ("float64", "int64")}
    for place, label in enumerate(told_apart(names)):
        name = names[place]
        if name not in index_levels:
            found = read([name])
            position = found.schema.get_all_field_indices(name)[schema.get_all_field_indices(name).index(place)]
            alone = found.select([position])
            columns[label] = _series(alone.replace_schema_metadata() if name in plain else alone)
    frame = pd.DataFrame(columns, index=pd.RangeIndex(rows), copy=False)
    if index_levels and isinstance(first := index_levels[0], dict):
        # pandas keeps a run of whole numbers in the metadata alone, where it may have gone stale.
        index = pd.RangeIndex(first["start"], first["stop"], first["step"], name=first["name"])
        frame.index = index if len(index) == rows else frame.index
    elif stored := [level for level in index_levels if level in names]:
        frame.index = _to_pandas(read(stored).select(stored)).index
    return frame


def workable(series: Any) -> Any:
    """A column of a DataFrame, taken out of Arrow if pandas can't index, compare or show its type."""
    if not isinstance(series.dtype, pd.ArrowDtype) or _is_simple(cells := pa.array(series)):
        return series
    return _series(pa.table({"cells": cells})).set_axis(series.index)


def fits_parquet(series: Any) -> bool:
    """Whether Arrow has a type for this column of a DataFrame."""
    try:
        pa.array(series, from_pandas=True)
    except _CONVERSION_ERRORS:
        return False
    return True


def _series(table: Any) -> Any:
    """Of a table's only column. If nothing can hold its cells, each shows the name of their type."""
    column = table.column(0)
    with suppress(*_CONVERSION_ERRORS):
        if pa.types.is_string_view(column.type):
            return column.cast(pa.large_string()).to_pandas()
        if pa.types.is_nested(column.type):
            return pd.Series(column.to_pylist(), dtype=object)
        if pa.types.is_integer(column.type) and column.null_count:  # floats would lose the last digits of a long key
            return column.to_pandas(types_mapper=pd.ArrowDtype).convert_dtypes(dtype_backend="numpy_nullable")
        _check_calendar(column)
        with suppress(*_CONVERSION_ERRORS):  # pandas can't read back every type that it records
            series = _to_pandas(table).iloc[:, 0].reset_index(drop=True)
            if not isinstance(series.dtype, pd.ArrowDtype) or _is_simple(column):
                return series
        return column.to_pandas()
    return pd.Series(f"<{column.type}>", index=range(len(column)), dtype=object)


def _to_pandas(table: Any) -> Any:
    """Arrow would stumble on what pandas recorded about columns that are no longer in the table."""
    if recorded := table.schema.pandas_metadata:
        kept = [entry for entry in recorded["columns"] if entry.get("field_name", entry["name"]) in table.column_names]
        levels = [level for level in recorded["index_columns"] if level in table.column_names]
        metadata = {**recorded, "columns": kept, "index_columns": levels}
        table = table.replace_schema_metadata({"pandas": json.dumps(metadata)})
    return table.to_pandas()


def _is_simple(column: Any) -> bool:
    try:
        _check_calendar(column)
    except _CONVERSION_ERRORS:
        return False
    tests = (pa.types.is_primitive, pa.types.is_decimal, pa.types.is_string, pa.types.is_large_string)
    return any(test(column.type) for test in tests)


def _check_calendar(column: Any) -> None:
    """Raise if a date lies beyond Python's years, or in a time zone that isn't known here."""
    if pa.types.is_date(column.type) or pa.types.is_timestamp(column.type):
        pc.min_max(column).as_py()
