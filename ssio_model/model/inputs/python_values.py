"""From Python values and constraints to the keys of a model file."""

import datetime
import os
from collections.abc import Iterable, Mapping, Sized
from typing import Any

from ssio_constraints.base import Constraint
from ssio_constraints.errors import ModelError
from ssio_constraints.kinds.budget import Budget
from ssio_constraints.kinds.quota import Quota
from ssio_constraints.kinds.rules import AtMostOneOf, Exclude, IfThen, Include
from ssio_constraints.kinds.strata import Limits
from ssio_model.model.inputs.sources import is_unnamed
from ssio_model.model.schema.sections import is_in_memory
from ssio_model.model.schema.spec import TABLE_KEYS
from ssio_model.tables.columns.cell_text import text_of
from ssio_model.tables.frames import as_frame, is_sparse
from ssio_model.tables.text import quoted


def key_value(key: str, value: Any) -> Any:
    """What a model holds for an argument: a table in memory as it is, and anything else as plain data."""
    if key == "completed" and value is not None:
        from ssio_model.results.design import Design

        value = value.runs if isinstance(value, Design) else value
    if key in TABLE_KEYS and is_sparse(value):
        return value.tocsr()  # one of the other kinds is a dict, and would pass for the keys of a file
    if key in ("budgets", "quotas") and isinstance(value, Mapping):
        return {str(name): _with_limits_by_level(keys) for name, keys in value.items()}
    if key == "correlation" and isinstance(value, Mapping):
        return {str(own): part if is_in_memory(part) else plain_data(part) for own, part in value.items()}
    if key == "factors":
        return _with_dates_as_text(plain_data(value))
    if key in ("prior", "parameters") and getattr(value, "ndim", None) == 1 and hasattr(value, "to_dict"):
        return plain_data(value.to_dict())
    if key == "parameters" and _is_dict_of_columns(value) and max(map(len, value.values())) <= 2:
        return plain_data(value)  # likelier to be ranges than two draws, so it is refused
    if key != "prior" and key in TABLE_KEYS and _is_dict_of_columns(value):
        return as_frame(dict(value), "the table")
    return value if key in TABLE_KEYS and is_in_memory(value) else plain_data(value)


def _is_dict_of_columns(value: Any) -> bool:
    if not isinstance(value, Mapping) or not value:
        return False
    return all(isinstance(column, Sized) and not isinstance(column, str | Mapping) for column in value.values())


def is_table(key: str, value: Any) -> bool:
    return key in TABLE_KEYS and (is_in_memory(value) or isinstance(value, list))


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


def _with_limits_by_level(keys: Any) -> Any:
    if not isinstance(keys, Mapping):
        return plain_data(keys)
    return {str(key): _by_level(value) if key in Limits._fields else plain_data(value) for key, value in keys.items()}


def _by_level(limit: Any) -> Any:
    """A dict or a Series as a model file has it: with levels as text, and a dict within a dict for a tuple of them."""
    if not hasattr(limit, "items"):
        return plain_data(limit)
    nested: dict[str, Any] = {}
    for key, value in limit.items():
        *outer, last = map(text_of, key if isinstance(key, tuple) else [key])
        inner: Any = nested
        for level in outer:
            inner = inner.setdefault(level, {}) if isinstance(inner, dict) else inner
        own = _by_level(value)
        if not isinstance(inner, dict) or (inner.setdefault(last, own) is not own and inner[last] != own):
            raise ModelError(f"The level {quoted(', '.join([*outer, last]))} is given two limits.")
    return nested


def _with_dates_as_text(factors: Any) -> Any:
    """A model file holds a factor's dates as text."""
    if not isinstance(factors, dict):
        return factors

    def written(levels: list[Any]) -> list[Any]:
        return [text_of(level) if isinstance(level, datetime.date) else level for level in levels]

    return {factor: written(levels) if isinstance(levels, list) else levels for factor, levels in factors.items()}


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
    elif keys.keys().isdisjoint(("features", "formula", "mean", "models")):
        keys["features"] = [named(position) for position in range(_width(rows))]
    for key in ("impute", "unknown"):
        if isinstance(keys.get(key), dict):
            keys[key] = {named(column): bounds for column, bounds in keys[key].items()}
    return keys


def _width(rows: Any) -> int:
    if getattr(rows, "ndim", None) == 2:
        return int(rows.shape[1])
    return len(rows[0]) if len(rows) and hasattr(rows[0], "__len__") else 1


def keys_with(keys: Mapping[str, Any], constraint: Constraint) -> dict[str, Any] | None:
    """The keys with this constraint among them; None if it is of a user's own kind, which has no key."""
    if type(constraint) is Budget or type(constraint) is Quota:
        key = f"{constraint.kind}s"
        if constraint.name in keys.get(key, {}):
            raise ModelError(f"The model already has a {constraint.kind} named {quoted(constraint.name)}.")
        given = {name: value for name, value in vars(constraint).items() if name != "name" and value is not None}
        return {**keys, key: {**keys.get(key, {}), constraint.name: _with_limits_by_level(given)}}
    items: Iterable[Any]
    if type(constraint) is Include or type(constraint) is Exclude:
        key = constraint.kind
        items = constraint.ids
    elif type(constraint) is IfThen:
        key = "rules"
        items = [{"if": constraint.if_, "then": constraint.then}]
    elif type(constraint) is AtMostOneOf:
        key = "rules"
        items = [{"at_most_one_of": constraint.ids}]
    else:
        return None
    before = keys.get(key, [])
    return {**keys, key: [*(before if isinstance(before, list) else [before]), *plain_data(items)]}
