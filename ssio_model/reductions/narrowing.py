"""A condition such as `dose <= 0.1` as a narrower range, over which trial values and random draws then spread."""

from dataclasses import replace

import numpy as np

from ssio_model.problem import Limit, Problem
from ssio_model.reductions.row_splitting import SplitRows


def with_narrow_ranges(problem: Problem) -> Problem:
    """For the limits that are linear in one continuous cell, and leave some of its range to every usable row."""
    free = problem.free
    columns = {limit: column for limit in problem.where if (column := _only_column(problem, limit)) is not None}
    if not columns or problem.links.cells:
        return problem
    # Where another constraint reads the cell too, a conflict between the two must still name the limit.
    others = [*problem.cell_costs.values(), *(limit.expression for limit in problem.where if limit not in columns)]
    shared = frozenset().union(*(other.names for other in others))
    low = free.low.copy()
    high = free.high.copy()
    is_usable = np.isin(np.arange(len(low)), problem.members[problem.system.most[: len(problem.members)] > 0])
    where = list(problem.where)
    for limit, column in columns.items():
        label = free.names[column]
        at_zero = limit.expression.evaluate({**problem.data, label: 0.0})
        ends = [(end - at_zero) / limit.expression.constant_slope(label) + 0.0 for end in (limit.low, limit.high)]
        least = np.maximum(low[:, column], np.minimum(*ends))[is_usable]
        most = np.minimum(high[:, column], np.maximum(*ends))[is_usable]
        if label not in shared and (least <= most).all():
            low[is_usable, column] = least
            high[is_usable, column] = most
            where.remove(limit)
    if len(where) == len(problem.where):
        return problem
    narrowed = SplitRows.of(replace(problem, where=tuple(where)), np.arange(len(low)), low, high, "").problem
    return replace(narrowed, levels=problem.levels)


def _only_column(problem: Problem, limit: Limit) -> int | None:
    """The continuous cell that a limit is linear in, if it reads no other blank."""
    free = problem.free
    read = limit.expression.names.difference(problem.data)
    if len(read) != 1 or (label := min(read)) not in free.names:
        return None
    column = free.names.index(label)
    return column if free.continuous[column] and limit.expression.constant_slope(label) else None
