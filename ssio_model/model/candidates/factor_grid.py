"""Factor grids: making one from `factors`, and recognising one that came as a table."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.base import Constraint
from ssio_model.model.schema.sections import BlankKeys, FactorRange
from ssio_model.model.schema.spec import Spec
from ssio_model.problem.compiled import FILLED_GRID
from ssio_model.tables.table import Table
from ssio_model.tables.text import plain

# A larger grid is never listed.
MAX_GRID_ROWS = 5_000_000
MAX_GRID_CELLS = 100_000_000
_SAMPLE = 256  # rows; more would turn away more tables that are no grid, and take longer over it
_LARGEST_EXACT_INTEGER = 2**53  # of a float


def can_be_listed(factors: Mapping[str, Any]) -> bool:
    return grid_size(factors) <= min(MAX_GRID_ROWS, MAX_GRID_CELLS // len(factors))


def keys_naming_rows(spec: Spec, own: Sequence[Constraint]) -> list[str]:
    """The parts of a model that have a meaning only where a grid is listed."""
    given = {
        "`id`": spec.id is not None,
        "`group`": spec.group is not None,
        "`repeats`": spec.repeats not in (None, math.inf),
        "`include` by position": any(included.point is None for included in spec.include),
        "`exclude`": spec.exclude,
        "`rules`": spec.rules,
    }
    return [key for key, is_given in given.items() if is_given] + [f"`{plain(each.name)}`" for each in own]


def grid_size(factors: Mapping[str, Any]) -> int:
    return math.prod(len(levels) for levels in listed_factors(factors).values())


def listed_factors(factors: Mapping[str, Any]) -> dict[str, tuple[Any, ...]]:
    return {factor: levels for factor, levels in factors.items() if not isinstance(levels, FactorRange)}


def grid_table(factors: Mapping[str, Any], rows: Ints | None = None, *, only: Collection[str] | None = None) -> Table:
    """Every combination of the levels, or only these rows of that grid. A factor with a range is blank throughout.

    So is any factor that is not among `only`, if that is given.
    """
    listed = _among(factors, only)
    stride = grid_size(listed)
    rows = np.arange(stride, dtype=np.int32) if rows is None else rows
    columns = {}
    for factor, levels in factors.items():
        if factor in listed:
            stride //= len(levels)
            columns[factor] = level_column(levels, rows // stride % len(levels))
        elif is_category(levels):
            columns[factor] = level_column(levels, np.full(len(rows), -1))
        else:
            columns[factor] = np.full(len(rows), np.nan)
    return factor_table(pd.DataFrame(columns, copy=False))


def factor_table(frame: Any) -> Table:
    labelled = [factor for factor, dtype in frame.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)]
    return Table.from_frame(frame, "the factors", text_columns=labelled)


def factor_blanks(factors: Mapping[str, Any], only: Collection[str] | None) -> dict[str, BlankKeys]:
    """What the blank cells of `grid_table` may take."""
    listed = _among(factors, only)
    return {
        factor: BlankKeys.model_construct(**(dict(levels) if isinstance(levels, FactorRange) else {"one_of": levels}))
        for factor, levels in factors.items()
        if factor not in listed
    }


def _among(factors: Mapping[str, Any], only: Collection[str] | None) -> dict[str, tuple[Any, ...]]:
    return {factor: levels for factor, levels in listed_factors(factors).items() if only is None or factor in only}


def factor_ranges(factors: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """The lowest and highest value of each numeric factor."""
    listed = {
        factor: levels.between if isinstance(levels, FactorRange) else levels for factor, levels in factors.items()
    }
    return {factor: (min(levels), max(levels)) for factor, levels in listed.items() if isinstance(levels[0], float)}


def is_category(levels: Any) -> bool:
    return not isinstance(levels, FactorRange) and isinstance(levels[0], str)


def level_column(levels: Any, codes: Ints) -> Any:
    if is_category(levels):
        return pd.Categorical.from_codes(codes, levels)
    whole = all(level.is_integer() and abs(level) < _LARGEST_EXACT_INTEGER for level in levels)
    return np.array(levels, np.int64 if whole else float)[codes]


def grid_levels(columns: Sequence[Floats | Ints], *, of_factors: bool) -> Ints | None:
    """Each row's level of each column that varies, if the rows are most of a grid, with no combination twice.

    The rows `of_factors` are a grid however few of them `where` has left.
    """
    if len(columns) < 2:
        return None
    count = len(columns[0])
    # A sample has no more levels than the whole, so this turns continuous data away after a few columns.
    largest = max(count / FILLED_GRID, MAX_GRID_ROWS * of_factors)
    combinations = 1
    step = max(count // _SAMPLE, 1)
    for column in columns:
        combinations *= len(np.unique(column[::step]))
        if combinations > largest:
            return None
    factorised = [pd.factorize(column, sort=True) for column in columns]
    varying = [(codes, len(levels)) for codes, levels in factorised if len(levels) > 1]
    if len(varying) < 2 or not count <= math.prod(size for _, size in varying) <= largest:
        return None
    codes, sizes = zip(*varying, strict=True)
    return np.column_stack(codes) if np.bincount(np.ravel_multi_index(codes, sizes)).max() == 1 else None
