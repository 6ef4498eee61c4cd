"""Factor grids: making one from `factors`, and recognising one that came as a table."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.model.schema.sections import Continuous
from ssio_model.tables.table import Table

MAX_GRID_ROWS = 5_000_000
MAX_GRID_CELLS = 100_000_000
_SAMPLE = 256  # rows; more would turn away more tables that are no grid, and take longer over it
_LARGEST_EXACT_INTEGER = 2**53  # of a float
_LARGEST_COUNT_SHOWN = 10**15  # in full; a larger one is shown as a power of ten
_FILLED = 0.5  # the share of a grid's rows that counts as most of it


def grid_table(factors: Mapping[str, Any], rows: Ints | None = None) -> Table:
    """Every combination of the levels, or only these rows of that grid. A continuous factor is blank throughout."""
    sizes = [1 if isinstance(levels, Continuous) else len(levels) for levels in factors.values()]
    stride = _checked_size(sizes)
    rows = np.arange(stride, dtype=np.int32) if rows is None else rows
    columns = {}
    for (factor, levels), size in zip(factors.items(), sizes, strict=True):
        stride //= size
        columns[factor] = _column(levels, rows // stride % size)
    labelled = [factor for factor, column in columns.items() if isinstance(column, pd.Categorical)]
    return Table.from_frame(pd.DataFrame(columns, copy=False), "the factors", text_columns=labelled)


def factor_ranges(factors: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """The lowest and highest value of each numeric factor."""
    listed = {
        factor: levels.between if isinstance(levels, Continuous) else levels for factor, levels in factors.items()
    }
    return {factor: (min(levels), max(levels)) for factor, levels in listed.items() if isinstance(levels[0], float)}


def _checked_size(sizes: Sequence[int]) -> int:
    count = math.prod(sizes)
    most = min(MAX_GRID_ROWS, MAX_GRID_CELLS // len(sizes))
    if count > most:
        shown = f"{count:,}" if count < _LARGEST_COUNT_SHOWN else f"about 1e{math.log10(count):.0f}"
        raise ModelError(
            f"factors: The levels have {shown} combinations, and the limit is {most:,}. Use fewer levels, or make "
            "numeric factors continuous with {between: [low, high]}."
        )
    return count


def _column(levels: Any, codes: Ints) -> Any:
    if isinstance(levels, Continuous):
        return np.full(len(codes), np.nan)
    if isinstance(levels[0], str):
        return pd.Categorical.from_codes(codes, levels)
    whole = all(level.is_integer() and abs(level) < _LARGEST_EXACT_INTEGER for level in levels)
    return np.array(levels, np.int64 if whole else float)[codes]


def grid_levels(columns: Sequence[Floats | Ints]) -> Ints | None:
    """Each row's level of each column that varies, if the rows are most of a grid, with no combination twice."""
    if len(columns) < 2:
        return None
    count = len(columns[0])
    # A sample has no more levels than the whole, so this turns continuous data away after a few columns.
    combinations = 1
    step = max(count // _SAMPLE, 1)
    for column in columns:
        combinations *= len(np.unique(column[::step]))
        if combinations * _FILLED > count:
            return None
    factorised = [pd.factorize(column, sort=True) for column in columns]
    varying = [(codes, len(levels)) for codes, levels in factorised if len(levels) > 1]
    if len(varying) < 2 or not count <= math.prod(size for _, size in varying) <= count / _FILLED:
        return None
    codes, sizes = zip(*varying, strict=True)
    return np.column_stack(codes) if np.bincount(np.ravel_multi_index(codes, sizes)).max() == 1 else None
