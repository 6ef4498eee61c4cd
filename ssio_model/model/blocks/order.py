"""Ordered designs: the column `order`, and the columns whose changes cost something or bring a new error."""

import math
from collections.abc import Iterator

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.expressions.intervals import enclose
from ssio_model.model.candidates.blank_ranges import first_of
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.fault_list import Faults
from ssio_model.model.given_runs.given_tables import require_filled
from ssio_model.model.restrictions.limited_factors import factors_in
from ssio_model.model.schema.sections import BlankKeys
from ssio_model.model.schema.spec import Spec
from ssio_model.problem.block_ranges import NO_LIMIT
from ssio_model.problem.slots import ORDER, Order
from ssio_model.tables.table import Table
from ssio_model.tables.text import fold, plain, quoted


def is_ordered(spec: Spec, table: Table) -> bool:
    """`table` holds the candidates as they were given."""
    if not table.has(ORDER):
        return bool(_watched(spec)) or _reads_place(spec)
    if _watched(spec):
        raise ModelError(
            f"With `change` or `reset` the design numbers its runs in a column {ORDER!r}, and {table.source} already "
            "has one. Give that column another name."
        )
    return False


def declare_places(spec: Spec, cells: Cells) -> None:
    """Where anything reads a run's place, that is a free cell, which the search keeps equal to the place."""
    if _reads_place(spec):
        most = min(_limits_on_runs(spec, cells))
        if most >= NO_LIMIT:
            raise ModelError(f"A model that reads {ORDER!r} needs a limit on the number of runs. Give `select`.")
        cells.declare(ORDER, BlankKeys.model_construct(between=(1.0, float(max(most, 2))), step=1.0), free=True)


def read_order(spec: Spec, cells: Cells, faults: Faults) -> Order:
    watched = []
    for key, typed in _watched(spec):
        with faults.under(key):
            watched.append(watched_label(typed, cells))
    free = list(cells.columns(free=True))
    return Order(free.index(ORDER) if ORDER in free else None, tuple(dict.fromkeys(watched)))


def watched_label(typed: str, cells: Cells) -> str:
    """What `Order.watched` calls a column: its own name if it has free cells, or else that of its levels' codes."""
    column = cells.table.resolve(typed)
    if column == ORDER:
        raise ModelError(f"{ORDER!r} changes with every run. Name a factor or a column.")
    if column not in cells.blanks:
        return cells.coded(column)
    if not cells.blanks[column].free:
        raise ModelError(f"{quoted(column)} has unknown cells, so nobody can tell when it changes.")
    return column


def in_given_order(runs: Table) -> Table:
    """Sorted by their column `order`. Without one, they are made as they are listed."""
    if not runs.has(ORDER):
        return runs.with_column(ORDER, np.arange(1.0, len(runs) + 1))
    places = runs.numbers(ORDER)
    require_filled(runs, ORDER, np.isnan(places))
    ranks = np.argsort(places, kind="stable")
    if (is_repeated := np.isin(np.arange(len(runs)), ranks[1:][np.diff(places[ranks]) == 0])).any():
        raise ModelError(f"Two runs have the same {ORDER!r}, as at {first_of(runs, is_repeated)}.")
    return runs.take(ranks)


def _watched(spec: Spec) -> list[tuple[str, str]]:
    """Each key and the column that it names, the dearest to change first."""
    changes = [
        (-cost, f"budgets.{plain(name)}.change", column)
        for name, budget in spec.budgets.items()
        for column, cost in budget.change.items()
    ]
    resets = [(f"blocks.{plain(name)}", keys.reset) for name, keys in spec.blocks.items() if keys.reset]
    return [(key, column) for _, key, column in sorted(changes)] + resets


def _reads_place(spec: Spec) -> bool:
    costs = (budget.cost for budget in spec.budgets.values() if isinstance(budget.cost, str))
    places = spec.correlation.coordinates if spec.correlation else ()
    texts = (*spec.term_texts, spec.weight, *(spec.features or ()), *spec.where, *costs, *places)
    others = (*(spec.parameters if isinstance(spec.parameters, dict) else ()), *spec.responses)
    return ORDER not in map(fold, others) and any(factors_in(text, [ORDER]) for text in texts if isinstance(text, str))


def _limits_on_runs(spec: Spec, cells: Cells) -> Iterator[float]:
    yield spec.select.limits[1] if spec.select else NO_LIMIT
    for keys in spec.blocks.values():
        if keys.sizes or (keys.count and keys.size):
            yield sum(keys.sizes or ()) or math.prod(one.limits[1] for one in (keys.count, keys.size) if one)
    if isinstance(repeats := spec.repeats or (math.inf if spec.factors else 1.0), float | int):
        yield len(cells.table) * repeats
    for budget in spec.budgets.values():
        limit = budget.at_most if budget.equals is None else budget.equals
        if limit is not None and not budget.by and (least := _least_cost(budget.cost, cells)) > 0:
            yield math.floor(limit / least * (1 + 1e-9))


def _least_cost(cost: str | float | None, cells: Cells) -> float:
    """0 where it isn't plain. A fault in the cost is reported when the budget is read."""
    if not isinstance(cost, str):
        return cost or 0
    try:
        expression = cells.expression(cost)
        lows: Floats = enclose(expression, cells.box(expression.names))[0]
    except ModelError:
        return 0
    return float(np.min(lows))
