"""Between Python values and the plain data of a model file."""

import hashlib
import io
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ssio_constraints.base import Constraint
from ssio_constraints.budget import Budget
from ssio_constraints.errors import ModelError
from ssio_constraints.quota import Quota
from ssio_constraints.rules import AtMostOneOf, Exclude, IfThen, Include
from ssio_model.model.fields import as_number
from ssio_model.model.schema import TABLE_KEYS
from ssio_model.model.sections import is_in_memory
from ssio_model.model.sources import is_unnamed, named_frame
from ssio_model.tables.cells import is_missing, text_of
from ssio_model.tables.documents import write_document
from ssio_model.tables.frames import as_frame
from ssio_model.tables.outputs import atomic_output, check_output
from ssio_model.tables.text import quoted

MOST_INLINE_CELLS = 2_000
SUFFIXES = (".yaml", ".yml", ".json")


def plain_data(value: Any) -> Any:
    """A copy made of dicts, lists, text and numbers, as a model file would give."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {str(key): plain_data(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return [plain_data(item) for item in value]
    return value


def with_array_names(keys: dict[str, Any]) -> dict[str, Any]:
    """Where the candidates have no column names, a column may be given by its position. Spell out its name."""
    rows: Any = keys.get("experiments")
    if not is_unnamed(rows):
        return keys

    def named(column: Any) -> Any:
        return f"x{column}" if str(column).isdigit() else column

    keys = {key: named(value) if key in ("id", "group", "weight") else value for key, value in keys.items()}
    if isinstance(keys.get("features"), list):
        keys["features"] = [named(column) for column in keys["features"]]
    elif "features" not in keys and "formula" not in keys:
        width = len(rows[0]) if len(rows) and hasattr(rows[0], "__len__") else 1
        keys["features"] = [named(position) for position in range(width)]
    for key in ("impute", "unknown"):
        if isinstance(keys.get(key), dict):
            keys[key] = {named(column): bounds for column, bounds in keys[key].items()}
    return keys


def keys_with(keys: Mapping[str, Any], constraint: Constraint) -> dict[str, Any] | None:
    """The keys with this constraint among them; None if it is of a user's own kind, which has no key."""
    if type(constraint) is Budget or type(constraint) is Quota:
        key = f"{constraint.kind}s"
        if constraint.name in keys.get(key, {}):
            raise ModelError(f"The model already has a {constraint.kind} named {quoted(constraint.name)}.")
        given = {name: value for name, value in vars(constraint).items() if name != "name" and value is not None}
        return {**keys, key: {**keys.get(key, {}), constraint.name: plain_data(given)}}
    items: Iterable[Any]
    if type(constraint) is Include or type(constraint) is Exclude:
        key, items = constraint.kind, constraint.ids
    elif type(constraint) is IfThen:
        key, items = "rules", [{"if": constraint.if_, "then": constraint.then}]
    elif type(constraint) is AtMostOneOf:
        key, items = "rules", [{"at_most_one_of": constraint.ids}]
    else:
        return None
    before = keys.get(key, [])
    return {**keys, key: [*(before if isinstance(before, list) else [before]), *plain_data(items)]}


def save_keys(keys: Mapping[str, Any], folder: Path, path: Path) -> None:
    """`folder` is what the paths among the keys are relative to."""
    files = {key: file for key in TABLE_KEYS if (file := _file_of(key, keys.get(key))) is not None}
    check_output(path, [folder / file for file in files.values()], SUFFIXES)
    document = {"version": 1, **keys}
    for key, file in files.items():
        moved = _seen_from(path.parent, folder / file)
        document[key] = {**keys[key], "path": moved} if isinstance(keys[key], dict) else moved
    for key in TABLE_KEYS:
        if is_in_memory(keys.get(key)):
            document[key] = _stored(keys[key], path, key)
    write_document(path, document)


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
    content = _parquet(frame if key == "prior" else named_frame(data, "the table"))
    # Named after its content, so that it never takes the place of another table.
    file = model_path.with_name(f"{model_path.stem}-{key}-{hashlib.sha256(content).hexdigest()[:10]}.parquet")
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
    if column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed"):
        return column.map(lambda cell: None if is_missing(cell) else text_of(cell))
    return column
