"""Whether a large grid can go unlisted with no change to its design, and the row numbers that it would have had."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ssio_constraints.arrays import Flags
from ssio_constraints.base import Constraint
from ssio_constraints.errors import ModelError
from ssio_model.expressions.arithmetic import columns_in_days
from ssio_model.expressions.tokens import tokenize
from ssio_model.model.candidates.factor_grid import (
    LARGE_GRID,
    grid_size,
    grid_table,
    is_category,
    keys_naming_rows,
    listed_factors,
)
from ssio_model.model.candidates.included_points import CandidateRows
from ssio_model.model.compiling.candidate_stage import where_on
from ssio_model.model.schema.spec import Spec
from ssio_model.results.study import UnlistedGrid
from ssio_model.tables.table import Table

_SLOW_TO_READ = 200_000  # rows of a category
_EXACT_REGION = 20_000  # combinations that `where` reads, up to which I is sure to be exact without a list


def allowed_if_unlisted(spec: Spec, own: Sequence[Constraint], completed: Table | None) -> Flags | None:
    """Which of `every_combination` are allowed by `where`. None if they are better listed."""
    if not spec.factors or grid_size(spec.factors) <= LARGE_GRID or keys_naming_rows(spec, own):
        return None
    # G is taken over every row. With a list of costs, a conflict of budgets is proven and explained.
    texts = [text for text in (spec.formula, spec.weight, *(spec.mean or {}).values(), *spec.where) if text]
    has_by = any(keys.by for keys in spec.blocks.values())
    has_limits = spec.budgets or spec.quotas or spec.spacing
    needs_rows = str(spec.criterion) == "G" or has_limits or spec.impute or spec.unknown or has_by
    if needs_rows or any(map(columns_in_days, texts)) or (spec.where and _terms_depend_on_rows(spec)):
        return None
    listed = _varying(spec)
    others = {name: values for name, values in spec.factors.items() if name not in listed}
    allowed = every_combination(spec)
    unlisted = where_on(spec, CandidateRows(grid_table(spec.factors, only=()), 1, listed=False), completed)
    tied = {name: levels for name, levels in listed.items() if name in unlisted.columns}
    if str(spec.criterion) in ("I", "V") and not has_exact_region(listed_factors(spec.factors), unlisted.columns):
        return None
    for text, condition in unlisted.conditions:
        read = {name: listed[name] for name in listed if name in map(unlisted.cells.column_of, condition.names)}
        if grid_size(read) > _SLOW_TO_READ and any(map(is_category, read.values())):
            return None  # reading so many levels is most of the cost of listing, and would be done twice
        if read:
            table = grid_table(read | others)
            alone = spec.model_copy(update={"factors": read | others, "where": (text,)})
            shape = [len(levels) if name in read else 1 for name, levels in listed.items()]
            allowed &= where_on(alone, CandidateRows(table, len(table)), completed).allowed.reshape(shape)
    # A listed grid has no term for a level that it has lost.
    has_every_level = all(_keeps_levels(allowed, axis) for axis, name in enumerate(listed) if name in tied)
    return allowed if allowed.sum() > LARGE_GRID and has_every_level else None


def has_exact_region(listed: Mapping[str, tuple[Any, ...]], read_by_where: Collection[str]) -> bool:
    """Whether I is the same without a list, whose rows count equally whatever share of a range each is left."""
    tied = {name: levels for name, levels in listed.items() if name in read_by_where}
    combinations = grid_size(tied)
    return combinations == 1 or (combinations <= _EXACT_REGION and set(read_by_where) == set(tied))


def every_combination(spec: Spec) -> Flags:
    """An axis for each listed factor, except those with one level: NumPy allows only so many."""
    return np.ones([len(levels) for levels in _varying(spec).values()], dtype=bool)


def unlisted_grid(spec: Spec, rows: CandidateRows, allowed: Flags | None) -> UnlistedGrid:
    """Without the combinations that are `allowed`, its runs have no numbers."""
    listed = listed_factors(spec.factors or {})
    if allowed is None:
        return UnlistedGrid(listed)
    grid = UnlistedGrid(listed, np.flatnonzero(~allowed))
    after_last = int(allowed.sum())
    numbers = []
    for point in rows.table.frame.iloc[rows.own :].to_dict("records"):
        is_on_grid = len(listed) == len(point) and all(point[name] in levels for name, levels in listed.items())
        numbers.append(grid.number_of(point) if is_on_grid else after_last)
        after_last += not is_on_grid
    return replace(grid, point_numbers=tuple(numbers))


def _varying(spec: Spec) -> dict[str, tuple[Any, ...]]:
    return {name: levels for name, levels in listed_factors(spec.factors or {}).items() if len(levels) > 1}


def _terms_depend_on_rows(spec: Spec) -> bool:
    """Means, the ranges of expressions, and the bases of polynomials and splines come from the rows that are left."""
    try:
        tokens = tokenize(spec.formula or "")
    except ModelError:
        return False
    pairs = pairwise(tokens)
    calls = {call.word for call, bracket in pairs if call.kind == "name" and bracket.word == "("}
    return spec.scale == "standard" or bool(calls - {"quad", "C"})


def _keeps_levels(allowed: Flags, axis: int) -> bool:
    return all(allowed.take(level, axis).any() for level in range(allowed.shape[axis]))
