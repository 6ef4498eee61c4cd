"""From one column's entry under `factors`, `impute` or `unknown` to the values that its blanks may take."""

from collections.abc import Callable, Sequence

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.model.candidates.blank_ranges import (
    ColumnRanges,
    column_ranges,
    level_ranges,
    listed_ranges,
    stepped_ranges,
)
from ssio_model.model.candidates.day_counts import holds_dates
from ssio_model.model.candidates.known_levels import KnownLevels, recoded, spelt_as_in
from ssio_model.model.schema.sections import BlankKeys
from ssio_model.model.schema.value_types import OBSERVED
from ssio_model.tables.columns.cell_text import text_of
from ssio_model.tables.text import quoted


def declared_ranges(
    known: KnownLevels,
    column: str,
    keys: BlankKeys,
    is_numeric: Callable[[str], bool],
    numbers_of: Callable[[str], Floats],
    *,
    free: bool,
) -> ColumnRanges:
    table = known.candidates
    choices = keys.one_of
    if keys.between == (OBSERVED, OBSERVED) and keys.step is None and not is_numeric(column):
        choices = None if holds_dates(table, column) else OBSERVED
    if choices is None:
        assert keys.between is not None
        ranges = column_ranges(table, column, numbers_of(column), keys.between, free=free)
        return ranges if keys.step is None else stepped_ranges(table, column, ranges, keys.step)
    if isinstance(choices, str) and not table.levels(column)[1]:
        raise ModelError(f"No cell of {quoted(column)} is known, so it has no {OBSERVED} values. List them.")
    lists_levels = not isinstance(choices, str) and isinstance(choices[0], str)
    if lists_levels or not is_numeric(column):
        return _of_category(known, column, table.levels(column)[1] if isinstance(choices, str) else choices, free)
    values = numbers_of(column)
    numbers = np.unique(values[~np.isnan(values)] if isinstance(choices, str) else choices)
    return listed_ranges(table, column, values, numbers.tolist(), free=free)


def _of_category(known: KnownLevels, column: str, choices: Sequence[str | float], free: bool) -> ColumnRanges:
    own = known.candidates.levels(column)[1]
    chosen = [spelt_as_in(own, text_of(choice)) for choice in choices]
    others = [spelt_as_in(chosen, level) for level in known.occurring(column)]
    levels = tuple(dict.fromkeys([*chosen, *others]))
    return level_ranges(recoded(known.candidates, column, levels), levels, len(chosen), free=free)
