"""Tables that arrive as Python objects, and the size that any table may have."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ssio_constraints.errors import ModelError
from ssio_model.tables.arrow import frame_of_arrow, workable
from ssio_model.tables.names import numbered, told_apart
from ssio_model.tables.refusals import check_size
from ssio_model.tables.text import fold

MOST_ROWS = 20_000_000
MOST_COLUMNS = 16_384
MOST_CELLS = 500_000_000
EXACT_WHOLE = 2**53  # a float holds every whole number up to this


def check_shape(source: str, rows: int, columns: int) -> None:
    check_size(source, rows, MOST_ROWS, "rows")
    check_size(source, columns, MOST_COLUMNS, "columns")
    check_size(source, rows * columns, MOST_CELLS, "cells")


def as_frame(data: Any, source: str) -> Any:
    """A DataFrame of its own, with distinct names and columns that pandas can work on. `source` is for messages."""
    frame = _converted(data, source)
    if (labels := told_apart(list(frame.columns))) != list(frame.columns):
        frame.columns = labels
    for place, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype):
            frame.isetitem(place, workable(frame.iloc[:, place]).array)
    return frame


def is_sparse(data: Any) -> bool:
    """Whether it is a SciPy sparse matrix. Importing SciPy to ask would slow every start."""
    return type(data).__module__.startswith("scipy.sparse") and data.ndim == 2


def _converted(data: Any, source: str) -> Any:
    if isinstance(data, pd.DataFrame):
        # A design outlives later edits of the caller's frame. Since pandas 3 a shallow copy is safe from them.
        return data.copy(deep=int(pd.__version__.partition(".")[0]) < 3)
    if isinstance(data, list | tuple) and data and all(isinstance(row, Mapping) for row in data):
        return _from_records(data, source)
    if isinstance(data, list | tuple):
        return _from_lists(data, source)
    if is_sparse(data):
        check_shape(source, *data.shape)
        return pd.DataFrame(data.astype(np.result_type(data.dtype, float)).toarray(), copy=False)
    if isinstance(data, np.ndarray | Mapping | pd.Series):
        try:
            return pd.DataFrame(data, copy=True)
        except (ValueError, TypeError) as error:
            raise ModelError(f"Can't make rows and columns of {source}: {error}.") from error
    if isinstance(data, pa.Table):
        return frame_of_arrow(data.schema, len(data), lambda _: data)
    if hasattr(data, "npartitions"):
        raise ModelError(
            "A Dask DataFrame can only be the `experiments` of a solve, and can't be saved with a model. Call its "
            "`compute`, or write it with `to_parquet` and give the folder as `experiments`."
        )
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    raise ModelError(f"A table is a path, a DataFrame, an array or a list of rows, not {type(data).__name__}.")


def _from_records(rows: Sequence[Mapping[Any, Any]], source: str) -> Any:
    """A name that a row leaves out is a blank there."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    check_shape(source, len(rows), len(names))
    spellings: dict[str, list[Any]] = {}
    for name in names:
        spellings.setdefault(fold(name), []).append(name)
    # Spellings that never meet in a row were meant as one column, and either alone would have false blanks.
    clashing = {
        name
        for alike in spellings.values()
        if len(alike) > 1 and not any(all(name in row for name in alike) for row in rows)
        for name in alike
    }
    labels = {name: numbered(name, place) if name in clashing else name for place, name in enumerate(names)}
    return pd.DataFrame({label: column_of([row.get(name) for row in rows]) for name, label in labels.items()})


def _from_lists(rows: Sequence[Any], source: str) -> Any:
    for position, row in enumerate(rows):
        if not isinstance(row, list | tuple | np.ndarray) or len(row) != len(rows[0]):
            raise ModelError(
                f"{source}, row {position}: give every row as names with values, or all as lists of one length."
            )
    return pd.DataFrame(dict(enumerate(column_of(list(cells)) for cells in zip(*rows, strict=True))))


def column_of(cells: list[Any]) -> Any:
    """Numbers where every cell is one; otherwise each cell stays what it is."""
    kinds = set(map(type, cells))
    if kinds <= {int, float, type(None)} and all(abs(cell) <= EXACT_WHOLE for cell in cells if type(cell) is int):
        return pd.Series(cells, dtype=np.int64 if kinds == {int} else float)
    return pd.Series(cells, dtype=object)
