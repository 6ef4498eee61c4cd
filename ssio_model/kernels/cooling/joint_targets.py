"""Which runs a joint move changes, and to what. Each keeps to the sizes of blocks and to what they hold."""

from ssio_model.kernels.c_types import Line, address, inlined, kernel
from ssio_model.kernels.cooling.arrays import (
    CELL,
    FACTOR,
    FREE,
    PLACE,
    SHARED,
    VACANT,
    Backup,
    Blocks,
    Budgets,
    Cells,
    Design,
    Rows,
    Trial,
)
from ssio_model.kernels.cooling.draws import below, drawn_value, nearest_value, uniform
from ssio_model.kernels.cooling.moves import level_of, peer

_TRADE, _SWAP, _HELD, _TRANSFER = range(4)
_REFITS = 65  # experiments looked at, for one whose ranges suit what a block holds


@kernel
def aim_jointly(
    cells: Cells,
    rows: Rows,
    blocks: Blocks,
    budgets: Budgets,
    design: Design,
    trial: Trial,
    backup: Backup,
    fine: float,
) -> int:
    """Fill in the targets of one move at random. Returns how many runs it changes: 0 if it can't be made."""
    one = below(trial, len(design.experiments))
    other = below(trial, len(design.experiments))
    chance = uniform(trial)
    kind = 0
    while chance > blocks.shares[kind]:
        kind += 1
    if design.experiments[other] == VACANT or (design.experiments[one] == VACANT and kind <= _TRANSFER):
        return 0
    aim_at_itself(design, backup, 0, one)
    aim_at_itself(design, backup, 1, other)
    if kind == _TRADE:
        runs = _trade(cells, rows, blocks, trial, backup)
    elif kind == _HELD:
        runs = _change_held(cells, rows, blocks, design, trial, backup, fine)
    elif kind <= _TRANSFER and _has_labels(
        blocks, address(design.registers[one, 0]), address(design.registers[other, 0])
    ):
        return 0
    elif kind == _SWAP:
        _adopt(cells, rows, design, trial, backup, 0, other)
        _adopt(cells, rows, design, trial, backup, 1, one)
        runs = 2
    else:
        runs = _resize(cells, rows, blocks, budgets, design, trial, backup, kind == _TRANSFER)
    return runs if holds(cells, rows, blocks, design, backup, runs, kind == _HELD) else 0


@inlined
def aim_at_itself(design: Design, backup: Backup, number: int, slot: int) -> None:
    """Enter a run in the move, with itself as its target."""
    backup.slots[number] = slot
    backup.target_experiments[number] = design.experiments[slot]
    for cell in range(backup.targets.shape[1]):
        backup.targets[number, cell] = design.registers[slot, cell]


@inlined
def at_level(rows: Rows, experiment: int, factor: int, level: int) -> int:
    """The experiment that differs in one factor of the grid; negative if there is none."""
    shift = (level - level_of(rows, experiment, factor)) * rows.strides[factor]
    return rows.experiment_at[rows.places[experiment] + shift]


@inlined
def _trade(cells: Cells, rows: Rows, blocks: Blocks, trial: Trial, backup: Backup) -> int:
    """Two runs trade their values of one cell or factor, which keeps every count of levels."""
    index = below(trial, blocks.first_label + len(rows.sizes))
    if index < blocks.first_label:
        if cells.held_from[index] in (PLACE, SHARED):
            return 0
        value = backup.targets[0, index]
        backup.targets[0, index] = backup.targets[1, index]
        backup.targets[1, index] = value
        return 2 if backup.targets[0, index] != value else 0
    if not len(rows.sizes):
        return 0
    factor = index - blocks.first_label
    first = backup.target_experiments[0]
    second = backup.target_experiments[1]
    backup.target_experiments[0] = at_level(rows, first, factor, level_of(rows, second, factor))
    backup.target_experiments[1] = at_level(rows, second, factor, level_of(rows, first, factor))
    exists = min(backup.target_experiments[0], backup.target_experiments[1]) >= 0
    return 2 if exists and backup.target_experiments[0] != first else 0


@inlined
def _share_a_block(blocks: Blocks, design: Design, one: int, other: int, level: int) -> bool:
    label = blocks.first_label + level
    return design.registers[one, label] == design.registers[other, label]


@inlined
def _has_labels(blocks: Blocks, one: Line, other: Line) -> bool:
    """Whether two runs share their blocks at every level."""
    label = blocks.first_label + len(blocks.sizes) - 1
    while label >= blocks.first_label and one[label] == other[label]:
        label -= 1
    return label < blocks.first_label


@inlined
def _counterpart(rows: Rows, level: int, experiment: int, host: int) -> int:
    """The experiment that may share a block with `host` and is otherwise most like the given one.

    That is the one at the same place in its stretch: in a grid, exactly the same in every other factor.
    """
    first = rows.spans[level, host, 0]
    offset = rows.ranks[experiment] - rows.spans[level, experiment, 0]
    return rows.order[first + offset % (rows.spans[level, host, 1] - first)]


@kernel
def _across(rows: Rows, blocks: Blocks, level: int, experiment: int, host: int) -> int:
    """One that agrees with `host` in what this level holds, and with the given one at every other. Or else -1."""
    innermost = len(rows.spans) - 1
    place: int = 0
    while place < len(rows.order):
        other = rows.order[place]
        agreed: int = 0
        for depth in range(innermost + 1):
            agreed += blocks.codes[depth, other] == blocks.codes[depth, host if depth == level else experiment]
        if agreed > innermost:
            return _counterpart(rows, innermost, experiment, other)
        place = rows.spans[innermost, other, 1]
    return -1


@inlined
def _adopt(cells: Cells, rows: Rows, design: Design, trial: Trial, backup: Backup, number: int, host: int) -> None:
    """Put a target in the block of the run in slot `host`, with all that the block holds."""
    innermost = len(rows.spans) - 1
    backup.target_experiments[number] = _counterpart(
        rows, innermost, backup.target_experiments[number], design.experiments[host]
    )
    for cell in range(backup.targets.shape[1]):
        if cells.held_from[cell] < FREE:
            backup.targets[number, cell] = design.registers[host, cell]
    _refit(cells, rows, trial, backup, number)


@kernel
def _refit(cells: Cells, rows: Rows, trial: Trial, backup: Backup, number: int) -> None:
    """Make a target the nearest experiment that suits its block and has room for its held cells, if there is one.

    The patterns of one row stand side by side.
    """
    own = backup.target_experiments[number]
    target = address(backup.targets[number, 0])
    span = address(rows.spans[len(rows.spans) - 1, own, 0])
    direction = 2 * below(trial, 2) - 1
    for turn in range(_REFITS):
        place = rows.ranks[own] + direction * ((turn + 1) // 2 if turn % 2 else -(turn // 2))
        if span[0] <= place < span[1] and _has_room(cells, rows.order[place], target):
            other = backup.target_experiments[number] = rows.order[place]
            for cell in range(len(cells.kinds) if turn else 0):
                if cells.held_from[cell] == FREE:
                    target[cell] = nearest_value(cells, other, cell, target[cell])
            return


@inlined
def _has_room(cells: Cells, experiment: int, target: Line) -> bool:
    """For the cells that a block holds."""
    outside = 0
    for cell in range(len(cells.kinds)):
        is_within = cells.low[experiment, cell] <= target[cell] <= cells.high[experiment, cell]
        outside += cells.held_from[cell] != FREE and not is_within
    return outside == 0


@inlined
def _change_held(
    cells: Cells, rows: Rows, blocks: Blocks, design: Design, trial: Trial, backup: Backup, fine: float
) -> int:
    """Move one held factor for a whole block."""
    leader = backup.slots[0]
    experiment = design.experiments[leader]
    choice = below(trial, len(blocks.held))
    level = blocks.held[choice, 0]
    kind = blocks.held[choice, 1]
    index = blocks.held[choice, 2]
    host = experiment
    value = 0.0
    if kind == CELL:
        # Another pattern of `where`, or another row, may have values that this one lacks.
        donor = peer(rows, trial, level, experiment) if uniform(trial) < 0.5 else experiment
        value = nearest_value(cells, donor, index, design.registers[leader, index])
        if cells.low[donor, index] < cells.high[donor, index]:
            value = drawn_value(cells, trial, donor, index, value, fine)
        if value == design.registers[leader, index]:
            return 0
    else:
        host = (
            at_level(rows, experiment, index, below(trial, rows.sizes[index]))
            if kind == FACTOR
            else peer(rows, trial, -1 if blocks.are_crossed else level - 1, experiment)
        )
        if host < 0 or rows.spans[level, host, 0] == rows.spans[level, experiment, 0]:
            return 0
    runs = 0
    for slot in range(len(design.experiments)):
        if design.experiments[slot] != VACANT and _share_a_block(blocks, design, slot, leader, level):
            aim_at_itself(design, backup, runs, slot)
            own = design.experiments[slot]
            if not blocks.are_crossed:
                own = _counterpart(rows, level, own, host)
            elif kind == FACTOR:  # What the blocks across this one hold must stay.
                own = at_level(rows, own, index, level_of(rows, host, index))
            elif kind != CELL:
                own = _across(rows, blocks, level, own, host)
            if own < 0:
                return 0
            backup.target_experiments[runs] = own
            if kind == CELL:
                backup.targets[runs, index] = value
                _refit(cells, rows, trial, backup, runs)
            runs += 1
    return runs


@inlined
def _resize(
    cells: Cells,
    rows: Rows,
    blocks: Blocks,
    budgets: Budgets,
    design: Design,
    trial: Trial,
    backup: Backup,
    transfers: bool,
) -> int:
    """The first run goes to the block of the second. Or else it is dropped, or if vacant is added to that block."""
    slot = backup.slots[0]
    host = backup.slots[1]
    leaves = design.experiments[slot] != VACANT
    joins = transfers or not leaves
    size = 0
    for level in range(len(blocks.sizes)):
        left = 0
        joined = 0
        size = 0
        for run in range(len(design.experiments)):
            if design.experiments[run] != VACANT:
                size += 1
                left += _share_a_block(blocks, design, run, slot, level)
                joined += _share_a_block(blocks, design, run, host, level)
        stays = transfers and _share_a_block(blocks, design, slot, host, level)
        if not stays and ((leaves and left <= blocks.sizes[level, 0]) or (joins and joined >= blocks.sizes[level, 1])):
            return 0
    if not budgets.sizes[0] <= size + joins - leaves <= budgets.sizes[1]:
        return 0
    if not leaves:  # like any run of the design, or any experiment at all
        source = below(trial, len(design.experiments))
        aim_at_itself(design, backup, 0, host if design.experiments[source] == VACANT else source)
        backup.slots[0] = slot
        if uniform(trial) < 0.5:
            backup.target_experiments[0] = peer(rows, trial, -1, 0)
    if joins:
        _adopt(cells, rows, design, trial, backup, 0, host)
    else:
        backup.target_experiments[0] = VACANT
    return 1


@inlined
def holds(cells: Cells, rows: Rows, blocks: Blocks, design: Design, backup: Backup, runs: int, is_whole: bool) -> bool:
    """Whether each target agrees with the runs that share all its blocks, as it will be. Or the move `is_whole`."""
    innermost = len(blocks.sizes) - 1
    for number in range(runs if innermost >= 0 else 0):
        experiment = backup.target_experiments[number]
        if experiment == VACANT:
            continue
        span = rows.spans[innermost, experiment, 0]
        target = address(backup.targets[number, 0])
        for other in range(number):
            shares = _has_labels(blocks, address(backup.targets[other, 0]), target)
            if shares and rows.spans[innermost, backup.target_experiments[other], 0] != span:
                return False
        for slot in range(0 if is_whole else len(design.experiments)):
            if design.experiments[slot] != VACANT and _has_labels(blocks, address(design.registers[slot, 0]), target):
                if rows.spans[innermost, design.experiments[slot], 0] != span:
                    return False
                for cell in range(blocks.first_label):
                    if cells.held_from[cell] < PLACE and design.registers[slot, cell] != backup.targets[number, cell]:
                        return False
                break
    return True
