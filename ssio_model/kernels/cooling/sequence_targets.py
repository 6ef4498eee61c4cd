"""The joint moves of an ordered design. Its runs fill the first slots, in their order."""

from ssio_model.kernels.c_types import address, inlined, kernel
from ssio_model.kernels.cooling.arrays import CELL, VACANT, Backup, Budgets, Cells, Design, Order, Rows, Trial
from ssio_model.kernels.cooling.draws import below, drawn_value, uniform
from ssio_model.kernels.cooling.joint_targets import aim_at_itself, at_level
from ssio_model.kernels.cooling.moves import add_cost, level_of
from ssio_model.kernels.vectors import copy

_SWAP, _STRETCH, _REVERSE, _ROTATE, _INSERT, _DROP = range(6)  # places in `Order.shares`


@kernel
def aim_in_order(
    order: Order, cells: Cells, rows: Rows, design: Design, trial: Trial, backup: Backup, size: int, fine: float
) -> int:
    """Fill in the targets of one move at random. Returns how many slots it changes: 0 if it can't be made."""
    chance = uniform(trial)
    kind: int = 0
    while chance > order.shares[kind]:
        kind += 1
    one = below(trial, size)
    if kind == _STRETCH:
        return _change_stretch(order, cells, rows, design, trial, backup, size, one, fine)
    if kind == _DROP:
        for slot in range(one, size):
            _aim_from(order, cells, design, backup, slot - one, slot, min(slot + 1, size - 1))
        backup.target_experiments[size - one - 1] = VACANT
        return size - one
    if kind == _INSERT:
        if size == len(design.experiments):
            return 0
        for slot in range(one + 1, size + 1):
            _aim_from(order, cells, design, backup, slot - one - 1, slot, slot - 1)
        _take_settings(order, cells, rows, design, backup, one, below(trial, size), below(trial, len(rows.most)))
        return size - one
    other = below(trial, size)
    first, last = min(one, other), max(one, other)
    if kind == _SWAP:
        _aim_from(order, cells, design, backup, 0, first, last)
        _aim_from(order, cells, design, backup, 1, last, first)
        return 2 * (first < last)
    watched = below(trial, len(order.registers) + 1)  # if it is one, the cuts are made where it changes anyway
    first = _end_of_stretch(order, design, watched, first, -1, size)
    last = _end_of_stretch(order, design, watched, last, 1, size)
    middle = _end_of_stretch(order, design, watched, first + below(trial, last - first + 1), -1, size)
    for slot in range(first, last + 1):
        source = first + last - slot if kind == _REVERSE else first + (slot + middle - 2 * first) % (last - first + 1)
        _aim_from(order, cells, design, backup, slot - first, slot, source)
    return last - first + 1 if first < (last if kind == _REVERSE else middle) else 0


@inlined
def _aim_from(order: Order, cells: Cells, design: Design, backup: Backup, number: int, slot: int, source: int) -> None:
    """A slot is to get the run that is now in another. Its place and its labels are its own."""
    backup.slots[number] = slot
    backup.target_experiments[number] = design.experiments[source]
    copy(address(design.registers[slot, 0]), address(backup.targets[number, 0]), len(cells.kinds))
    copy(address(design.registers[source, 0]), address(backup.targets[number, 0]), order.own_cells)
    if order.place >= 0:
        backup.targets[number, order.place] = slot + 1


@inlined
def _end_of_stretch(order: Order, design: Design, watched: int, slot: int, step: int, size: int) -> int:
    if watched == len(order.registers):
        return slot
    register = order.registers[watched]
    while 0 <= slot + step < size and design.registers[slot + step, register] == design.registers[slot, register]:
        slot += step
    return slot


@inlined
def _take_settings(
    order: Order, cells: Cells, rows: Rows, design: Design, backup: Backup, host: int, source: int, spare: int
) -> None:
    """Make the first target like the run at `source`, but with what is hard to change as in the run before it.

    Where that experiment may not be run again, a `spare` one is tried.
    """
    experiment = design.experiments[source]
    place = backup.targets[0, order.place] if order.place >= 0 else 0.0
    copy(address(design.registers[source, 0]), address(backup.targets[0, 0]), order.own_cells)
    if order.place >= 0:
        backup.targets[0, order.place] = place
    for move in range(len(order.moves)):
        index = order.moves[move, 2]
        if order.moves[move, 1] == CELL:
            backup.targets[0, index] = design.registers[host, index]
        elif experiment >= 0:
            experiment = at_level(rows, experiment, index, level_of(rows, design.experiments[host], index))
    if experiment < 0 or design.counts[experiment] >= rows.most[experiment]:
        experiment = spare
        for cell in range(order.own_cells):
            low, high = cells.low[spare, cell], cells.high[spare, cell]
            backup.targets[0, cell] = min(max(backup.targets[0, cell], low), high)
    backup.target_experiments[0] = experiment


@inlined
def _change_stretch(
    order: Order,
    cells: Cells,
    rows: Rows,
    design: Design,
    trial: Trial,
    backup: Backup,
    size: int,
    one: int,
    fine: float,
) -> int:
    """Give another value to what is hard to change, over a run's stretch or the part of it on one side."""
    move = below(trial, len(order.moves))
    watched, kind, index = order.moves[move, 0], order.moves[move, 1], order.moves[move, 2]
    part = below(trial, 4)
    first = one if part == 0 else _end_of_stretch(order, design, watched, one, -1, size)
    last = one if part == 1 else _end_of_stretch(order, design, watched, one, 1, size)
    beside = first - 1 if uniform(trial) < 0.5 else last + 1  # whose value saves a change
    joins = 0 <= beside < size and uniform(trial) < 0.5
    value = 0.0
    level: int = 0
    if kind == CELL:
        value = drawn_value(cells, trial, design.experiments[one], index, design.registers[one, index], fine)
        value = design.registers[beside, index] if joins else value
    else:
        level = level_of(rows, design.experiments[beside], index) if joins else below(trial, rows.sizes[index])
    if (
        value == design.registers[one, index]
        if kind == CELL
        else level == level_of(rows, design.experiments[one], index)
    ):
        return 0
    for slot in range(first, last + 1):
        aim_at_itself(design, backup, slot - first, slot)
        if kind == CELL:
            backup.targets[slot - first, index] = value
        else:
            backup.target_experiments[slot - first] = at_level(rows, design.experiments[slot], index, level)
            if backup.target_experiments[slot - first] < 0:
                return 0
    return last - first + 1


@inlined
def charge_changes(order: Order, budgets: Budgets, design: Design, trial: Trial, slot: int, sign: float) -> float:
    """Put the trial's changes from its neighbours in place of the run's. Returns the rise in the totals' misses."""
    rise: float = 0.0
    for entry in range(len(order.cost_rows)):
        register = order.cost_registers[entry]
        changes: int = 0
        for beside in range(slot - 1, slot + 2, 2):
            if 0 <= beside < len(design.experiments) and design.experiments[beside] != VACANT:
                value = design.registers[beside, register]
                changes += trial.experiment != VACANT and trial.registers[register] != value
                changes -= design.experiments[slot] != VACANT and design.registers[slot, register] != value
        if changes:
            rise += add_cost(budgets, design, order.cost_rows[entry], sign * changes * order.costs[entry])
    return rise
