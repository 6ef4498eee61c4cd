"""Compiled: moves of several runs at once. Each is made run by run, and undone if the whole is refused."""

import math

from ssio_constraints.arrays import Floats
from ssio_model.engine.exchange.cooling.kernels.arrays import (
    DETERMINANT,
    VACANT,
    Backup,
    Blocks,
    Budgets,
    Cells,
    Design,
    Record,
    Rows,
    Scores,
    Trial,
)
from ssio_model.engine.exchange.cooling.kernels.evaluation import load
from ssio_model.engine.exchange.cooling.kernels.joint_targets import aim_jointly
from ssio_model.engine.exchange.cooling.kernels.limits import is_allowed, repair
from ssio_model.engine.exchange.cooling.kernels.low_rank import FORBIDDEN, score, update, visit
from ssio_model.engine.exchange.cooling.kernels.moves import changed_terms, keep, take_up
from ssio_model.engine.exchange.cooling.kernels.passes import has_drifted, note, recharge, threshold
from ssio_model.engine.exchange.cooling.kernels.program import Program
from ssio_model.numerics.compiling import in_place, inlined

_REPAIRS = 8  # turns at bringing a run back within `where`, as when its block's share of a mixture has changed


@inlined
def _try(
    program: Program,
    cells: Cells,
    rows: Rows,
    budgets: Budgets,
    design: Design,
    trial: Trial,
    scores: Scores,
    record: Record,
    backup: Backup,
    runs: int,
    temperature: float,
) -> bool:
    """Try moving the first `runs` of `backup.slots` to their targets, all or none. Returns whether they moved."""
    count = len(cells.kinds)
    before = scores.value[0]
    _copy(scores.matrices, backup.matrices, 1 + (scores.form != DETERMINANT))
    for row in range(len(design.totals)):
        backup.totals[row] = design.totals[row]
    charged = 0.0
    made = 0
    while made < runs:
        slot = backup.slots[made]
        take_up(design, trial, slot)
        experiment = trial.experiment[0] = backup.target_experiments[made]
        if experiment != VACANT:
            for cell in range(count):
                trial.registers[cell] = backup.targets[made, cell]
            load(program, cells, trial.registers, experiment)
            repair(program, cells, trial, -1, _REPAIRS)
        if not _may_become(cells, rows, design, trial, slot):
            break
        visit(scores, design.features[slot])
        changed = changed_terms(program, rows, design, trial, slot, count)
        if score(scores, trial, changed) >= FORBIDDEN:
            break
        if len(budgets.low):
            charged += recharge(budgets, design, trial, slot, 1.0)
        _save_run(design, backup, slot, made)
        update(scores, trial, changed)
        keep(design, trial, slot, changed)
        made += 1
    rise = math.log(scores.value[0] / before) + record.penalty[0] * charged
    if made == runs and rise < threshold(trial, temperature):
        note(budgets, design, scores, record)
        return True
    scores.value[0] = before
    _copy(backup.matrices, scores.matrices, 1 + (scores.form != DETERMINANT) if made else 0)
    for row in range(len(design.totals)):
        design.totals[row] = backup.totals[row]
    for number in range(made):
        _restore_run(design, backup, backup.slots[number], number)
    return False


@inlined
def _may_become(cells: Cells, rows: Rows, design: Design, trial: Trial, slot: int) -> bool:
    old = design.experiments[slot]
    new = trial.experiment[0]
    if old != new and old != VACANT and design.counts[old] <= rows.least[old]:
        return False
    return bool((old == new or new == VACANT or design.counts[new] < rows.most[new]) and is_allowed(cells, trial))


@inlined
def _copy(source: Floats, target: Floats, count: int) -> None:
    for which in range(count):
        for row in range(source.shape[1]):
            for column in range(source.shape[2]):
                target[which, row, column] = source[which, row, column]


@inlined
def _save_run(design: Design, backup: Backup, slot: int, number: int) -> None:
    backup.experiments[number] = design.experiments[slot]
    for register in range(design.registers.shape[1]):
        backup.registers[number, register] = design.registers[slot, register]
    for term in range(design.features.shape[1]):
        backup.features[number, term] = design.features[slot, term]


@inlined
def _restore_run(design: Design, backup: Backup, slot: int, number: int) -> None:
    if design.experiments[slot] != VACANT:
        design.counts[design.experiments[slot]] -= 1
    design.experiments[slot] = backup.experiments[number]
    if design.experiments[slot] != VACANT:
        design.counts[design.experiments[slot]] += 1
    for register in range(design.registers.shape[1]):
        design.registers[slot, register] = backup.registers[number, register]
    for term in range(design.features.shape[1]):
        design.features[slot, term] = backup.features[number, term]


@in_place
def move_jointly(
    program: Program,
    cells: Cells,
    rows: Rows,
    budgets: Budgets,
    design: Design,
    trial: Trial,
    scores: Scores,
    record: Record,
    backup: Backup,
    blocks: Blocks,
    joint: int,
    temperatures: Floats,
    fine: float,
) -> None:
    """Try this many joint moves at each temperature."""
    for temperature in temperatures:
        for _ in range(joint):
            runs = aim_jointly(cells, rows, blocks, budgets, design, trial.random, backup, fine)
            if runs and not has_drifted(scores):
                _try(program, cells, rows, budgets, design, trial, scores, record, backup, runs, temperature)
