"""Limits within each question, and the cells that they fix, as with labelled options."""

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import InfeasibleError
from ssio_constraints.wording import listed
from ssio_model.expressions.tree import Expr, number
from ssio_model.problem import Problem
from ssio_model.problem.domains import Discrete
from ssio_model.problem.slots import BlockLimit

_MOST_LEVELS = 1000  # of an attribute that may be pinned


def option_cost(options: Problem, row: int) -> Expr:
    return options.cell_costs.get(row, number(options.system.matrix[row, 0]))


def pinned_cells(options: Problem) -> Floats:
    """(options, attributes): the values that every question must have, and NaN elsewhere.

    A question's options may stand in any order, so its first ones can be given the levels that it must show. That
    holds for one attribute only, and so the one that fixes the most is taken.
    """
    assert options.slots is not None
    level = options.slots.levels[-1]
    size = level.size[0]
    free = options.free
    needed = {
        column: _needed_values(options, column, size)
        for column in range(len(free.names))
        if column not in level.held_cells
    }
    pins = np.full((size, len(free.names)), np.nan)
    if needed:
        column = max(needed, key=lambda column: len(needed[column]))
        pins[: len(needed[column]), column] = needed[column]
    return pins


def _needed_values(options: Problem, column: int, size: int) -> Floats:
    """Each level as many times as the limits on this attribute's levels force it on a question."""
    assert options.slots is not None
    free = options.free
    name = free.names[column]
    domain = free.domain(column)
    ends = free.low[0, column], free.high[0, column]
    limits = [limit for limit in options.slots.limits if option_cost(options, limit.row).names == {name}]
    if not limits or not isinstance(domain, Discrete) or (count := int(domain.count(*ends))) > _MOST_LEVELS:
        return np.zeros(0)
    values = domain.value(*ends, np.arange(count, dtype=float))
    fewest, most = np.zeros(count), np.full(count, float(size))
    read: list[BlockLimit] = []
    for limit in limits:
        costs = option_cost(options, limit.row).evaluate({name: values})
        if np.count_nonzero(costs) == 1 and costs.sum() == 1:
            place = costs.argmax()
            fewest[place] = max(fewest[place], np.ceil(limit.low))
            most[place] = min(most[place], np.floor(limit.high))
            read.append(limit)
    if fewest.sum() > size or most.sum() < size or (fewest > most).any():
        names = list(dict.fromkeys(options.system.labels[limit.row].name for limit in read))
        raise InfeasibleError(
            f"A question has {size} options, and no such question can meet {listed(names)}, which asks for "
            f"{f'at least {fewest.sum():.0f}' if fewest.sum() > size else f'at most {most.sum():.0f}'}.",
            [*names, "blocks"],
        )
    return np.repeat(values, np.maximum(fewest, size - most.sum() + most).astype(int))
