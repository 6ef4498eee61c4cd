"""The points that `include` names in a factor space, as rows of its table."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ssio_constraints.errors import ModelError
from ssio_model.model.candidates.factor_grid import factor_ranges, factor_table, is_category
from ssio_model.model.candidates.known_levels import level_code
from ssio_model.model.fault_list import Faults, suggestion
from ssio_model.model.schema.spec import Spec
from ssio_model.tables.columns.cell_text import text_of
from ssio_model.tables.table import Table
from ssio_model.tables.text import plain, quoted


@dataclass(frozen=True)
class IncludedPoint:
    row: int
    times: int
    name: str  # such as "temp = 60, ph = 7"


@dataclass(frozen=True)
class CandidateRows:
    """The table of candidates. A point that is no row of a grid is added to it, after the `own` rows."""

    table: Table
    own: int
    points: dict[int, IncludedPoint] = field(default_factory=dict)  # by their place in `include`
    listed: bool = True  # or else every factor is a free cell, unless a limit goes by it
    thinned_by: tuple[str, ...] = ()  # the conditions of `where` for which a grid has lost rows


def with_points(spec: Spec, table: Table, *, listed: bool) -> CandidateRows:
    faults = Faults()
    frame = table.frame
    points = {}
    for place, included in enumerate(spec.include):
        if included.point is None:
            continue
        with faults.under(f"include, item {place + 1}"):
            if not spec.factors:
                raise ModelError("A point needs `factors`. Name a row of `experiments` by its id or position.")
            values = _checked(included.point, spec.factors, table)
            matches = np.flatnonzero(np.all([frame[factor] == value for factor, value in values.items()], axis=0))
            if not len(matches):
                frame = _extended(frame, values)
            name = ", ".join(f"{plain(factor)} = {plain(text_of(value))}" for factor, value in values.items())
            points[place] = IncludedPoint(int(matches[0]) if len(matches) else len(frame) - 1, included.times, name)
    faults.raise_any()
    return CandidateRows(table if frame is table.frame else factor_table(frame), len(table), points, listed)


def _checked(point: Mapping[str, float | str], factors: Mapping[str, Any], table: Table) -> dict[str, float | str]:
    """A number may lie between a factor's levels, as the centre of a two-level factor does."""
    given = {table.resolve(typed): value for typed, value in point.items()}
    ranges = factor_ranges(factors)
    values: dict[str, float | str] = {}
    for factor, levels in factors.items():
        if factor not in given:
            raise ModelError(f"The point has no value for {quoted(factor)}. Give one for each factor.")
        value = given[factor]
        if is_category(levels):
            if (code := level_code(text_of(value), levels)) < 0:
                advice = suggestion(text_of(value), levels, "levels")
                raise ModelError(f"{quoted(factor)} has no level {quoted(text_of(value))}. {advice}")
            value = levels[code]
        elif isinstance(value, str) or not ranges[factor][0] <= value <= ranges[factor][1]:
            low, high = ranges[factor]
            raise ModelError(f"{quoted(factor)} must be from {low:.12g} to {high:.12g}, not {plain(text_of(value))}.")
        values[factor] = value
    return values


def _extended(frame: Any, values: Mapping[str, float | str]) -> Any:
    added = {}
    for factor, value in values.items():
        keeps_type = isinstance(value, str) or value.is_integer()
        added[factor] = pd.Series([value]).astype(frame[factor].dtype if keeps_type else float)
    return pd.concat([frame, pd.DataFrame(added)], ignore_index=True)
