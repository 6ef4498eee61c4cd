"""The ranges of the blank cells in a column."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Flags, Floats
from ssio_constraints.errors import ModelError
from ssio_model.model.fault_list import counted
from ssio_model.model.schema.value_types import OBSERVED, Bounds
from ssio_model.problem import Blanks
from ssio_model.tables.table import Table
from ssio_model.tables.text import quoted


@dataclass(frozen=True)
class ColumnRanges:
    """One column, (n,) each. At a known cell `low`, `high` and `start` all hold its value."""

    blank: Flags
    low: Floats
    high: Floats
    start: Floats
    free: bool


def column_ranges(table: Table, column: str, values: Floats, bounds: Bounds, *, free: bool) -> ColumnRanges:
    blank = np.isnan(values)
    low = _side(table, column, values, bounds[0], np.min)
    high = _side(table, column, values, bounds[1], np.max)
    if (reversed_ := low > high).any():
        row = int(reversed_.argmax())
        raise ModelError(
            f"The bounds of {quoted(column)} are reversed at {first_of(table, reversed_)}: the lower, "
            f"{low[row]:.12g}, is above the upper, {high[row]:.12g}."
        )
    bounded = np.isfinite(low) & np.isfinite(high)
    if not free and not bounded.all():
        raise ModelError(f"An unknown cell is uniform over its range, so {quoted(column)} needs finite bounds.")
    if free and not blank.all():
        centre = values[~blank].mean()
    else:
        centre = np.where(bounded, low, 0) / 2 + np.where(bounded, high, 0) / 2
    return ColumnRanges(blank, low, high, np.clip(centre, low, high), free)


def stacked(columns: Mapping[str, ColumnRanges], count: int) -> Blanks:
    if not columns:
        return Blanks.none(count)
    sides = zip(*((ranges.low, ranges.high, ranges.start) for ranges in columns.values()), strict=True)
    low, high, start = map(np.column_stack, sides)
    return Blanks(tuple(columns), low, high, start)


def first_of(table: Table, flagged: Flags) -> str:
    """Such as "plan.csv, line 7 (and 2 more rows)"."""
    others = int(flagged.sum()) - 1
    return table.place(int(flagged.argmax())) + (f" (and {counted(others, 'more row')})" if others else "")


def _side(table: Table, column: str, values: Floats, bound: str | float, extreme: Callable[[Floats], float]) -> Floats:
    blank = np.isnan(values)
    if not isinstance(bound, str):
        return np.where(blank, bound, values)
    if bound == OBSERVED:
        if blank.all():
            raise ModelError(f"No cell of {quoted(column)} is known, so it has no {OBSERVED} range. Give numbers.")
        return np.where(blank, extreme(values[~blank]), values)
    side = np.where(blank, table.numbers(bound), values)
    if (missing := np.isnan(side)).any():
        raise ModelError(
            f"{quoted(column)} and its bound {quoted(table.resolve(bound))} are both blank at "
            f"{first_of(table, missing)}. Every blank cell needs its bounds."
        )
    return side
