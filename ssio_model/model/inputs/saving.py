"""Writing a model file, and any tables that were only in memory."""

import hashlib
import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ssio_model.model.inputs.sources import MATRIX_KEYS, is_unnamed, named_frame
from ssio_model.model.schema.sections import is_in_memory
from ssio_model.model.schema.spec import TABLE_KEYS, VERSION
from ssio_model.model.schema.value_types import as_number
from ssio_model.tables.arrow import fits_parquet
from ssio_model.tables.columns.cell_text import is_missing, text_of, texts_of
from ssio_model.tables.disk.output_files import atomic_output, check_output
from ssio_model.tables.frames import as_frame
from ssio_model.tables.model_files.documents import write_document

MOST_INLINE_CELLS = 2_000  # a larger table would bury the model's other keys
_DIGEST_LENGTH = 10  # hexadecimal digits, which make a clash of names unlikely
SUFFIXES = (".yaml", ".yml", ".json")


def save_keys(keys: Mapping[str, Any], folder: Path, path: Path) -> None:
    """`folder` is what the paths among the keys are relative to."""
    correlation = keys.get("correlation") or {}
    tables = {key: keys.get(key) for key in TABLE_KEYS} | {"correlation": correlation.get("matrix")}
    files = {key: file for key, source in tables.items() if (file := _file_of(key, source)) is not None}
    check_output(path, [folder / file for file in files.values()], SUFFIXES)
    saved = {key: _stored(source, path, key) for key, source in tables.items() if is_in_memory(source)}
    for key, file in files.items():
        moved = _seen_from(path.parent, folder / file)
        saved[key] = {**source, "path": moved} if isinstance(source := tables[key], dict) else moved
    if "correlation" in saved:
        saved["correlation"] = {**correlation, "matrix": saved["correlation"]}
    write_document(path, {"version": VERSION, **keys, **saved})


def _file_of(key: str, source: Any) -> str | None:
    file = source.get("path") if isinstance(source, dict) else source
    is_number = key == "prior" and as_number(file) is not None
    return file if isinstance(file, str) and not is_number else None


def _seen_from(folder: Path, file: Path) -> str:
    try:
        return Path(os.path.relpath(file.parent.resolve() / file.name, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return str(file.resolve())


def _stored(data: Any, model_path: Path, key: str) -> Any:
    """Rows for the model file if they hold all there is to the table, or else the name of a file beside it."""
    frame = as_frame(data, "the table")
    if frame.size <= MOST_INLINE_CELLS and _is_plain(frame):
        rows = [[None if is_missing(cell) else cell for cell in row] for row in frame.astype(object).to_numpy()]
        return rows if is_unnamed(data) else [dict(zip(map(str, frame.columns), row, strict=True)) for row in rows]
    content = _parquet(frame if key in MATRIX_KEYS else named_frame(data, "the table"))
    # Named after its content, so that it never takes the place of another table.
    digest = hashlib.sha256(content).hexdigest()[:_DIGEST_LENGTH]
    file = model_path.with_name(f"{model_path.stem}-{key}-{digest}.parquet")
    with atomic_output(file) as temporary:
        temporary.write_bytes(content)
    return file.name


def _is_plain(frame: Any) -> bool:
    if not frame.index.equals(pd.RangeIndex(len(frame))) or frame.index.name is not None:
        return False
    return all(
        not isinstance(column.dtype, pd.CategoricalDtype)
        and all(is_missing(cell) or isinstance(cell, str | int | float) for cell in column.astype(object))
        for _, column in frame.items()
    )


def _parquet(frame: Any) -> bytes:
    stored = pd.DataFrame({str(label): _storable(column).array for label, column in frame.items()}, index=frame.index)
    if frame.index.dtype == object and frame.index.nlevels == 1:
        stored.index = pd.Index(_storable(frame.index.to_series()), name=frame.index.name)
    # A stored index also keeps a wholly blank row from passing for padding.
    keeps_index = True if frame.isna().all(axis=1).any() else None
    content = io.BytesIO()
    stored.to_parquet(content, index=keeps_index)
    return content.getvalue()


def _storable(column: Any) -> Any:
    """Parquet has no mixed columns, and keeps a category only if its levels are text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.rename_categories(text_of)
    if (column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed")) or not fits_parquet(column):
        return pd.Series([text or None for text in texts_of(column).to_pylist()], index=column.index, dtype=object)
    return column
