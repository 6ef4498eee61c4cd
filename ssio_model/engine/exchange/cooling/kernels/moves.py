"""Compiled: proposing a change to one run, charging for it, and keeping or undoing it."""

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.exchange.cooling.kernels.arrays import (
    CELL,
    FACTOR,
    FREE,
    PRESENCE,
    ROW,
    VACANT,
    Budgets,
    Cells,
    Design,
    Rows,
    Trial,
)
from ssio_model.engine.exchange.cooling.kernels.draws import below, drawn_value, nearest_value, uniform
from ssio_model.engine.exchange.cooling.kernels.evaluation import load, recompute
from ssio_model.engine.exchange.cooling.kernels.limits import broken_limit, mend
from ssio_model.engine.exchange.cooling.kernels.program import Program
from ssio_model.numerics.compiling import inlined, subroutine

NO_MOVE = -1
_REDRAWN = 0.7  # the chance that a cell is drawn afresh when a new row gives it another range


@inlined
def propose(
    program: Program, cells: Cells, rows: Rows, design: Design, trial: Trial, kind: int, index: int, fine: float
) -> int:
    """Change `trial`, which holds a run. Returns the scope of the change, or `NO_MOVE` with `trial` as it was.

    `fine` is the share of a cell's trials that leave its grid.
    """
    experiment = trial.experiment[0]
    everything = len(cells.kinds)
    if kind == CELL:
        if experiment == VACANT or cells.low[experiment, index] == cells.high[experiment, index]:
            return NO_MOVE
        before = trial.registers[index]
        value = drawn_value(cells, trial.random, experiment, index, before, fine)
        if value == before:
            return NO_MOVE
        trial.registers[index] = value
        recompute(program, index, trial.registers)
        limit = broken_limit(cells, trial.registers)
        if limit < 0:
            return index
        return everything if mend(program, cells, trial, limit, index, before) else NO_MOVE
    other = _other_experiment(rows, design, trial, kind, index)
    if other == experiment:
        return NO_MOVE
    trial.experiment[0] = other
    if other != VACANT and rows.has_inputs:
        _enter(program, cells, trial, experiment)
    return everything + 1 + index if kind == FACTOR and not rows.has_inputs else everything


@inlined
def _other_experiment(rows: Rows, design: Design, trial: Trial, kind: int, index: int) -> int:
    """One that the run may become, or else its own."""
    experiment = int(trial.experiment[0])
    other = VACANT
    if experiment == VACANT:
        if kind != PRESENCE:
            return experiment
        other = below(trial.random, len(rows.most))
    elif design.counts[experiment] <= rows.least[experiment]:
        return experiment
    elif kind == FACTOR:
        place = rows.places[experiment]
        level = int(np.int64(np.uint32(place) // np.uint32(rows.strides[index]) % np.uint32(rows.sizes[index])))
        drawn = below(trial.random, rows.sizes[index] - 1)
        drawn += drawn >= level
        other = rows.experiment_at[place + (drawn - level) * rows.strides[index]]
        if other < 0:
            return experiment
    elif kind == ROW and len(rows.order):
        other = peer(rows, trial.random, len(rows.spans) - 1, experiment)
    elif kind == ROW:
        anywhere = index > 0 or not rows.nearby.shape[1]
        nearby = 0 if anywhere else rows.nearby[experiment, below(trial.random, rows.nearby.shape[1])]
        other = below(trial.random, len(rows.most)) if anywhere else nearby
    return int(other) if other == VACANT or design.counts[other] < rows.most[other] else experiment


@inlined
def peer(rows: Rows, random: Ints, level: int, experiment: int) -> int:
    """Any experiment that may share a block of this level with the given one. At level -1, any at all."""
    first = 0 if level < 0 else rows.spans[level, experiment, 0]
    last = len(rows.order) if level < 0 else rows.spans[level, experiment, 1]
    return int(rows.order[first + below(random, last - first)])


@subroutine
def _enter(program: Program, cells: Cells, trial: Trial, earlier: int) -> None:
    """Fill the registers for the trial's new experiment. Its cells stay where its ranges are those of the old."""
    experiment = trial.experiment[0]
    count = len(cells.kinds)
    for cell in range(count):
        low = cells.low[experiment, cell]
        high = cells.high[experiment, cell]
        is_new = earlier == VACANT or low != cells.low[earlier, cell] or high != cells.high[earlier, cell]
        if is_new and cells.held_from[cell] == FREE:
            value = nearest_value(cells, experiment, cell, trial.registers[cell])
            if low < high and uniform(trial.random) < _REDRAWN:
                value = drawn_value(cells, trial.random, experiment, cell, value, 0.0)
            trial.registers[cell] = value
    load(program, cells, trial.registers, experiment)


@inlined
def changed_terms(program: Program, rows: Rows, design: Design, trial: Trial, slot: int, scope: int) -> int:
    """Fill in how the trial's x differs from the run's. Returns the number of terms that do."""
    experiment = trial.experiment[0]
    count = 0
    for place in range(program.term_starts[scope], program.term_starts[scope + 1]):
        term = program.terms[place]
        register = program.term_registers[term]
        value = 0.0
        if experiment != VACANT:
            value = trial.registers[np.uint32(register)] if register >= 0 else rows.matrix[np.uint32(experiment), term]
        change = value - design.features[slot, term]
        trial.terms[np.uint32(count)] = term
        trial.changes[np.uint32(count)] = change
        count += change != 0
    return count


@inlined
def charge(budgets: Budgets, totals: Floats, experiment: int, registers: Floats, sign: float) -> float:
    """Add or remove one run's costs. Returns the rise in the amount by which the totals miss their limits."""
    rise = 0.0
    if experiment != VACANT:
        for entry in range(budgets.starts[experiment], budgets.starts[experiment + 1]):
            rise += add_cost(budgets, totals, budgets.rows[entry], sign * budgets.costs[entry])
        for entry in range(len(budgets.cell_rows)):
            rise += add_cost(budgets, totals, budgets.cell_rows[entry], sign * registers[budgets.cell_registers[entry]])
    return rise


@inlined
def add_cost(budgets: Budgets, totals: Floats, row: int, cost: float) -> float:
    before = miss(budgets, totals, row)
    totals[row] += cost
    return miss(budgets, totals, row) - before


@inlined
def miss(budgets: Budgets, totals: Floats, row: int) -> float:
    return float(max(totals[row] - budgets.high[row], budgets.low[row] - totals[row], 0.0))


@inlined
def take_up(design: Design, trial: Trial, slot: int) -> None:
    """Make `trial` a copy of a run."""
    trial.experiment[0] = design.experiments[slot]
    for register in range(len(trial.registers)):
        trial.registers[register] = design.registers[slot, register]


@inlined
def give_up(program: Program, design: Design, trial: Trial, slot: int, scope: int, cells: int) -> None:
    """Undo a proposal of this scope."""
    if scope >= cells:
        take_up(design, trial, slot)
        return
    trial.registers[scope] = design.registers[slot, scope]
    for step in range(program.step_starts[scope], program.step_starts[scope + 1]):
        trial.registers[program.steps[step, 1]] = design.registers[slot, program.steps[step, 1]]


@inlined
def keep(design: Design, trial: Trial, slot: int, changed: int) -> None:
    """Make the run a copy of `trial`."""
    if design.experiments[slot] != VACANT:
        design.counts[design.experiments[slot]] -= 1
    if trial.experiment[0] != VACANT:
        design.counts[trial.experiment[0]] += 1
    design.experiments[slot] = trial.experiment[0]
    for register in range(len(trial.registers)):
        design.registers[slot, register] = trial.registers[register]
    for place in range(changed):
        design.features[slot, trial.terms[place]] += trial.changes[place]
