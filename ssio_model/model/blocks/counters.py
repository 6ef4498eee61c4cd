"""What blocks add to the linear system: their number, that of changes, and limits on the runs."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from ssio_constraints.errors import ModelError
from ssio_constraints.system import BLOCKS, SIZE_ROW, BlockCounter, Label, LinearSystem
from ssio_model.model.blocks.order import watched_label
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.schema.spec import Spec
from ssio_model.model.schema.value_types import as_number
from ssio_model.problem.block_ranges import is_limit, parts_of, with_size_fitted
from ssio_model.problem.slots import BlockLevel, Slots
from ssio_model.tables.text import plain, quoted

_RUNS = -1  # stands for the number of runs, among the extra variables of a row
_Row = tuple[Label, dict[int, float], float, float]


def with_counters(spec: Spec, slots: Slots, system: LinearSystem, cells: Cells) -> tuple[Slots, LinearSystem]:
    system = with_size_fitted(system, slots.levels) if slots.levels else system
    if spec.select is None and slots.levels:  # so that a conflict blames what the user did write
        system = replace(system, labels=(Label("select", BLOCKS), *system.labels[1:]))
    levels = []
    counters: list[BlockCounter] = []
    columns = []
    for level in slots.levels:
        costs = _setup_costs(spec, level.name)
        if costs or level.count[0] < level.count[1]:
            level = replace(level, counter=system.extras + len(counters))
            counters.append(BlockCounter(level.name, system.extras + len(counters), tuple(costs)))
            columns.append([costs.get(label, 0.0) for label in system.labels])
        levels.append(level)
    order = slots.order
    for label, costs in _change_costs(spec, cells).items():
        assert order is not None
        order = replace(order, counters={**order.counters, label: system.extras + len(counters)})
        counters.append(BlockCounter(cells.column_of(label), order.counters[label], tuple(costs), of_changes=True))
        columns.append([costs.get(row, 0.0) for row in system.labels])
    if not counters:
        return slots, system
    system = replace(
        system,
        matrix=sparse.hstack([system.matrix, sparse.csr_array(np.transpose(columns))], format="csr"),
        least=np.append(system.least, [not one.of_changes for one in counters]),
        most=np.append(system.most, np.full(len(counters), np.inf)),
        integer=np.append(system.integer, np.ones(len(counters), dtype=bool)),
        counters=tuple(counters),
    )
    rows = [*_rows(levels)]
    return replace(slots, levels=tuple(levels), order=order), _with_rows(system, rows) if rows else system


def _change_costs(spec: Spec, cells: Cells) -> dict[str, dict[Label, float]]:
    costs: dict[str, dict[Label, float]] = {}
    for name, budget in spec.budgets.items():
        for typed, cost in budget.change.items():
            own = costs.setdefault(watched_label(typed, cells), {})
            own[Label("budget", name)] = own.get(Label("budget", name), 0.0) + cost
    return costs


def _setup_costs(spec: Spec, block: str) -> dict[Label, float]:
    costs: dict[Label, float] = {}
    for name, budget in spec.budgets.items():
        for setup in (one for one in budget.setup if spec.block_named(one.by) == block):
            cost = as_number(setup.cost)
            if cost is None or not math.isfinite(cost):
                raise ModelError(
                    f"budgets.{plain(name)}: The set-up cost of a block must be a number, not {quoted(setup.cost)}, "
                    "since the design decides which rows a block holds."
                )
            costs[Label("budget", name)] = costs.get(Label("budget", name), 0.0) + cost
    return costs


def _rows(levels: list[BlockLevel]) -> Iterator[_Row]:
    """A level without a counter needs none: its number is in the ranges of the others, and in that of the size."""
    for depth, level in enumerate(levels):
        if level.counter is None:
            continue
        low, high = level.count
        if low > 1 or is_limit(high):
            yield Label(BLOCKS, level.name, "count"), {level.counter: 1}, low, high if is_limit(high) else math.inf
        yield from _multiple(Label(BLOCKS, level.name, "size"), _RUNS, level.counter, *level.size)
        for outer in levels[:depth]:
            if outer.counter is not None:
                label = Label(BLOCKS, level.name, f"within {outer.name}")
                yield from _multiple(label, level.counter, outer.counter, *parts_of(outer, level))


def _multiple(label: Label, total: int, count: int, low: int, high: int) -> Iterator[_Row]:
    yield label, {total: 1, count: -low}, 0, 0 if low == high else math.inf
    if low < high and is_limit(high):
        yield label, {total: 1, count: -high}, -math.inf, 0


def _with_rows(system: LinearSystem, rows: list[_Row]) -> LinearSystem:
    labels, entries, low, high = zip(*rows, strict=True)
    runs = sparse.csr_array([[float(own.get(_RUNS, 0))] for own in entries])
    extras = sparse.csr_array([[float(own.get(extra, 0)) for extra in range(system.extras)] for own in entries])
    added = sparse.hstack([runs @ system.matrix[[SIZE_ROW]][:, : system.experiments], extras])
    matrix = sparse.vstack([system.matrix, added], format="csr")
    matrix.sort_indices()
    return replace(
        system,
        matrix=matrix,
        low=np.append(system.low, low),
        high=np.append(system.high, high),
        labels=(*system.labels, *labels),
    )
