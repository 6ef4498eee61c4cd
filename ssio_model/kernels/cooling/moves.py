"""Proposing a change to one run, charging for it, and keeping or undoing it."""

from ssio_model.kernels.c_types import Line, address, inlined, kernel, whole
from ssio_model.kernels.cooling.arrays import (
    CELL,
    FACTOR,
    FREE,
    PRESENCE,
    ROW,
    VACANT,
    Budgets,
    Cells,
    Design,
    Program,
    Rows,
    Trial,
)
from ssio_model.kernels.cooling.draws import below, drawn_value, nearest_value, uniform
from ssio_model.kernels.cooling.evaluation import load_registers, recompute
from ssio_model.kernels.cooling.limits import broken_limit, mend
from ssio_model.kernels.vectors import copy

NO_MOVE = -1
_REDRAWN = 0.7  # the chance that a cell is drawn afresh when a new row gives it another range


@inlined
def propose(
    program: Program, cells: Cells, rows: Rows, design: Design, trial: Trial, kind: int, index: int, fine: float
) -> int:
    """Change `trial`, which holds a run. Returns the scope of the change, or `NO_MOVE` with `trial` as it was.

    `fine` is the share of a cell's trials that leave its grid.
    """
    experiment = trial.experiment
    everything = len(cells.kinds)
    if kind == CELL:
        if experiment == VACANT or cells.low[experiment, index] == cells.high[experiment, index]:
            return NO_MOVE
        before = trial.registers[index]
        value = drawn_value(cells, trial, experiment, index, before, fine)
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
    trial.experiment = other
    if other != VACANT and rows.has_inputs:
        _enter(program, cells, trial, experiment)
    return everything + 1 + index if kind == FACTOR and not rows.has_inputs else everything


@inlined
def _other_experiment(rows: Rows, design: Design, trial: Trial, kind: int, index: int) -> int:
    """One that the run may become, or else its own."""
    experiment = trial.experiment
    other: int = VACANT
    if experiment == VACANT:
        if kind != PRESENCE:
            return experiment
        other = below(trial, len(rows.most))
    elif design.counts[experiment] <= rows.least[experiment]:
        return experiment
    elif kind == FACTOR:
        place = rows.places[experiment]
        level = level_of(rows, experiment, index)
        drawn = below(trial, rows.sizes[index] - 1)
        drawn += drawn >= level
        other = rows.experiment_at[place + (drawn - level) * rows.strides[index]]
        if other < 0:
            return experiment
    elif kind == ROW and len(rows.order):
        other = peer(rows, trial, len(rows.spans) - 1, experiment)
    elif kind == ROW:
        anywhere = index > 0 or not rows.nearby.shape[1]
        nearby = 0 if anywhere else rows.nearby[experiment, below(trial, rows.nearby.shape[1])]
        other = below(trial, len(rows.most)) if anywhere else nearby
    return other if other == VACANT or design.counts[other] < rows.most[other] else experiment


@inlined
def level_of(rows: Rows, experiment: int, factor: int) -> int:
    return rows.places[experiment] // rows.strides[factor] % rows.sizes[factor]


@inlined
def peer(rows: Rows, trial: Trial, level: int, experiment: int) -> int:
    """Any experiment that may share a block of this level with the given one. At level -1, any at all."""
    first = 0 if level < 0 else rows.spans[level, experiment, 0]
    last = len(rows.order) if level < 0 else rows.spans[level, experiment, 1]
    return rows.order[first + below(trial, last - first)]


@kernel
def _enter(program: Program, cells: Cells, trial: Trial, earlier: int) -> None:
    """Fill the registers for the trial's new experiment. Its cells stay where its ranges are those of the old."""
    experiment = trial.experiment
    count = len(cells.kinds)
    for cell in range(count):
        low = cells.low[experiment, cell]
        high = cells.high[experiment, cell]
        is_new = earlier == VACANT or low != cells.low[earlier, cell] or high != cells.high[earlier, cell]
        if is_new and cells.held_from[cell] == FREE:
            value = nearest_value(cells, experiment, cell, trial.registers[cell])
            if low < high and uniform(trial) < _REDRAWN:
                value = drawn_value(cells, trial, experiment, cell, value, 0.0)
            trial.registers[cell] = value
    load_registers(program, cells, trial.registers, experiment)


@inlined
def charge(budgets: Budgets, design: Design, experiment: int, registers: Line, sign: float) -> float:
    """Add or remove one run's costs. Returns the rise in the amount by which the totals miss their limits."""
    rise = 0.0
    if experiment != VACANT:
        for entry in range(budgets.starts[experiment], budgets.starts[experiment + 1]):
            rise += _spend(budgets, design, registers, budgets.rows[entry], sign * budgets.costs[entry])
        for entry in range(len(budgets.cell_rows)):
            cost = sign * registers[budgets.cell_registers[entry]]
            rise += _spend(budgets, design, registers, budgets.cell_rows[entry], cost)
    return rise


@inlined
def _spend(budgets: Budgets, design: Design, registers: Line, row: int, cost: float) -> float:
    rise = add_cost(budgets, design, row, cost)
    if budgets.labels[row] >= 0:
        rise += add_cost(budgets, design, budgets.firsts[row] + whole(registers[budgets.labels[row]]), cost)
    return rise


@inlined
def add_cost(budgets: Budgets, design: Design, row: int, cost: float) -> float:
    before = miss(budgets, design, row)
    design.totals[row] += cost
    return miss(budgets, design, row) - before


@inlined
def miss(budgets: Budgets, design: Design, row: int) -> float:
    return max(design.totals[row] - budgets.high[row], budgets.low[row] - design.totals[row], 0.0)


@inlined
def take_up(design: Design, trial: Trial, slot: int) -> None:
    """Make `trial` a copy of a run."""
    trial.experiment = design.experiments[slot]
    copy(address(design.registers[slot, 0]), trial.registers, design.registers.shape[1])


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
def keep(design: Design, trial: Trial, slot: int) -> None:
    place_run(design, slot, trial.experiment, trial.registers)


@inlined
def place_run(design: Design, slot: int, experiment: int, registers: Line) -> None:
    if design.experiments[slot] != VACANT:
        design.counts[design.experiments[slot]] -= 1
    if experiment != VACANT:
        design.counts[experiment] += 1
    design.experiments[slot] = experiment
    copy(registers, address(design.registers[slot, 0]), design.registers.shape[1])
