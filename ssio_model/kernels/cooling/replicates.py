"""Counting a design's degrees of freedom for pure error and lack of fit, and the moves that make and keep replicates.

Each run joins its setting to its block. The rank of all their columns is the settings plus the blocks, less the
connected parts. Without blocks, every run is in one.
"""

from typing import NamedTuple

from ssio_model.kernels.c_types import (
    IntLine,
    IntMatrix,
    IntVector,
    Line,
    Matrix,
    Vector,
    address,
    fabs,
    inlined,
    kernel,
)
from ssio_model.kernels.cooling.arrays import PLACE, PRESENCE, VACANT, Backup, Cells, Design, Program, Rows, Trial
from ssio_model.kernels.cooling.draws import below, uniform
from ssio_model.kernels.cooling.joint_targets import aim_at_itself
from ssio_model.kernels.cooling.moves import NO_MOVE, propose, take_up

_TWINS = 4  # rows that are looked at, for one that may be run
_COPYING = 0.5  # the share of these moves that make one run a copy of another


class Replicates(NamedTuple):
    """A *point* is a run's block, the code of its setting, and then the cells that the terms read."""

    share: float  # of the joint moves, which are these; 0 where nothing is asked
    pure: int
    spanned: int  # what the rank must exceed the number of blocks by, for the lack of fit
    label: int  # the cell that holds a run's innermost block, or -1
    starts: Matrix  # (n, 2): of each experiment's point
    twins: IntVector  # (n,): the next experiment that has the same code, in a ring
    columns: IntVector  # those cells
    reach: Vector  # for each: closer points are one setting to lack of fit
    earlier: int  # the first points are those of the completed runs
    points: Matrix  # (earlier + r, 2 + columns)
    work: IntMatrix  # (5, earlier + r)


def lacking_freedom(own: Replicates, design: Design, trial: Trial) -> int:
    return count_lacking(own, design, trial, -1)


@kernel
def count_lacking(own: Replicates, design: Design, trial: Trial, slot: int) -> int:
    """The degrees of freedom that are lacking, with the trial in this slot, or at -1 as the design stands."""
    if not own.share:
        return 0
    runs = own.earlier
    for run in range(len(design.experiments)):
        experiment = trial.experiment if run == slot else design.experiments[run]
        registers = trial.registers if run == slot else address(design.registers[run, 0])
        if experiment != VACANT:
            own.points[runs, 0] = own.starts[experiment, 0] if own.label < 0 else registers[own.label]
            own.points[runs, 1] = own.starts[experiment, 1]
            for column in range(len(own.columns)):
                own.points[runs, 2 + column] = registers[own.columns[column]]
            runs += 1
    firsts, leaders, linked = address(own.work[0, 0]), address(own.work[1, 0]), address(own.work[2, 0])
    parts, blocks = address(own.work[3, 0]), address(own.work[4, 0])
    settings: int = 0
    count: int = 0
    for run in range(runs):
        setting: int = 0
        while setting < settings and not _is_near(own, leaders[setting], run, 0.0):
            setting += 1
        leaders[settings] = run
        settings += setting == settings
        parts[run] = leaders[setting]
    for run in range(runs):
        block: int = 0
        while block < count and own.points[firsts[block], 0] != own.points[run, 0]:
            block += 1
        firsts[count] = run
        count += block == count
        blocks[run] = firsts[block]
        linked[run] = parts[run]
    rank: int = 0  # less the blocks
    for run in range(runs):
        rank += _join(parts, run, blocks[run])
    # The parts are the settings less these joins, so the rank is the blocks plus the joins.
    lacking = max(own.pure - (runs - count - rank), 0)
    if own.spanned > 0 and _has_reach(own):
        for setting in range(settings):
            for other in range(setting):
                if _is_near(own, leaders[setting], leaders[other], 1.0):
                    _join(linked, leaders[setting], leaders[other])
        rank = 0
        for run in range(runs):
            rank += _join(linked, run, blocks[run])
    return lacking + max(own.spanned - rank, 0)


@inlined
def _has_reach(own: Replicates) -> bool:
    reach = 0.0
    for column in range(len(own.reach)):
        reach += own.reach[column]
    return reach > 0


@inlined
def _is_near(own: Replicates, one: int, other: int, times: float) -> bool:
    """Within so many times the reach."""
    first: Line = address(own.points[one, 1])
    second: Line = address(own.points[other, 1])
    if first[0] != second[0]:
        return False
    column: int = 0
    while column < len(own.reach) and fabs(first[1 + column] - second[1 + column]) <= times * own.reach[column]:
        column += 1
    return column == len(own.reach)


@inlined
def _join(parents: IntLine, one: int, other: int) -> int:
    """Returns 1 if they were apart."""
    while parents[one] != one:
        one = parents[one]
    while parents[other] != other:
        other = parents[other]
    parents[max(one, other)] = min(one, other)
    return one != other


@kernel
def aim_at_replicates(
    own: Replicates,
    program: Program,
    cells: Cells,
    rows: Rows,
    moves: IntMatrix,
    design: Design,
    trial: Trial,
    backup: Backup,
    fine: float,
) -> int:
    """One run becomes a copy of another, or all the copies of a run move as one. Returns how many runs change."""
    one = below(trial, len(design.experiments))
    if design.experiments[one] == VACANT or not len(moves):
        return 0
    if uniform(trial) < _COPYING:
        other = below(trial, len(design.experiments))
        if _is_copy(cells, design, one, other):
            return 0
        twin = design.experiments[one]
        for _ in range(_TWINS):  # A row that can't be repeated may have another at the same setting.
            twin = twin if design.counts[twin] < rows.most[twin] else own.twins[twin]
        _aim_at_setting(cells, design, backup, 0, other, twin, address(design.registers[one, 0]))
        return 0 if design.experiments[other] == VACANT else 1
    move = below(trial, len(moves))
    take_up(design, trial, one)
    if moves[move, 0] == PRESENCE:
        return 0
    if propose(program, cells, rows, design, trial, moves[move, 0], moves[move, 1], fine) == NO_MOVE:
        return 0
    runs: int = 0
    for slot in range(len(design.experiments)):
        if _is_copy(cells, design, one, slot):
            _aim_at_setting(cells, design, backup, runs, slot, trial.experiment, trial.registers)
            runs += 1
    return runs if runs > 1 else 0


@inlined
def _is_copy(cells: Cells, design: Design, one: int, other: int) -> bool:
    is_same = design.experiments[one] == design.experiments[other]
    for cell in range(len(cells.kinds)):
        is_same &= cells.held_from[cell] <= PLACE or design.registers[one, cell] == design.registers[other, cell]
    return is_same


@inlined
def _aim_at_setting(
    cells: Cells, design: Design, backup: Backup, number: int, slot: int, experiment: int, registers: Line
) -> None:
    """The run keeps its blocks, all that they hold, and its place in the order."""
    aim_at_itself(design, backup, number, slot)
    backup.target_experiments[number] = experiment
    for cell in range(len(cells.kinds)):
        if cells.held_from[cell] > PLACE:
            backup.targets[number, cell] = registers[cell]
