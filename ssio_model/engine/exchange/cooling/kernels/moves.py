"""Compiled: proposing a change to one run that keeps its cells within their domains and `where`."""

import math

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.exchange.cooling.kernels.arrays import (
    CELL,
    CONTINUOUS,
    ENDS_ONLY,
    FACTOR,
    FREE,
    LISTED,
    PRESENCE,
    ROW,
    STEPPED,
    VACANT,
    Budgets,
    Cells,
    Design,
    Rows,
    Trial,
)
from ssio_model.engine.exchange.cooling.kernels.program import OPERATIONS, Program
from ssio_model.expressions.tree import ROUNDING
from ssio_model.numerics.compiling import inlined, subroutine

NO_MOVE = -1
_TIMES, _PLUS, _MINUS, _OVER, _LOOKUP, _POWER, _LOG, _EXP, _SQRT, _SIN, _COS, _ABS, _MAX, _MIN = range(14)
_AT_MOST, _BELOW, _EQUAL, _SOFTPLUS, _SECH, _EXPM1, _LOG_NDTR = range(_MIN + 1, len(OPERATIONS))
_FAR_TAIL = -30.0  # below this, the normal distribution function is close to underflow, and to its asymptote
_DECADES = 2.5  # over which the size of a step off the grid ranges, down from the whole range
_ENDS_AND_MIDDLE = 0.6  # the share of trials that go there, in a cell of many steps
_FEW_STEPS = 8
_TO_A_THRESHOLD = 0.3  # the share of trials that go to a number which `where` compares the cell with
_REDRAWN = 0.7  # the chance that a cell is drawn afresh when a new row gives it another range
_SECANT_STEPS = 4  # one is exact for a linear limit
_TURNS_FOR_A_LIMIT = 3  # at mending each other limit, which mending the first may have broken
_MOST_OTHER_LIMITS = 3
_AT_AN_END = 1e-12  # of a range


@inlined
def uniform(random: Ints) -> float:
    """In [0, 1), by a 64-bit linear congruence with Knuth's constants. Only its high bits are used."""
    random[0] = random[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return float(np.int64(random[0] >> np.uint64(11)) * 2.0**-53)


@inlined
def below(random: Ints, count: int) -> int:
    return int(uniform(random) * count)


@subroutine
def execute(steps: Ints, first: int, last: int, tables: Floats, registers: Floats) -> None:
    for step in range(first, last):
        operation = steps[step, 0]
        left = registers[steps[step, 2]]
        if operation == _TIMES:
            result = left * registers[steps[step, 3]]
        elif operation == _LOOKUP:
            result = tables[steps[step, 3] + np.uint32(left + 0.5)]
        else:
            result = _apply(operation, left, registers[steps[step, 3]])
        registers[steps[step, 1]] = result


@subroutine
def execute_side_by_side(steps: Ints, tables: Floats, registers: Floats) -> None:
    """`execute`, for registers that hold a value for each scenario."""
    for step in range(len(steps)):
        operation = steps[step, 0]
        result = registers[steps[step, 1]]
        left = registers[steps[step, 2]]
        if operation == _LOOKUP:
            for s in range(len(result)):
                result[s] = tables[steps[step, 3] + np.uint32(left[s] + 0.5)]
            continue
        right = registers[steps[step, 3]]
        if operation == _TIMES:
            for s in range(len(result)):
                result[s] = left[s] * right[s]
        elif operation in (_PLUS, _MINUS):
            sign = 1.0 if operation == _PLUS else -1.0
            for s in range(len(result)):
                result[s] = left[s] + sign * right[s]
        else:
            for s in range(len(result)):
                result[s] = _apply(operation, left[s], right[s])


@subroutine
def _of_tails(operation: int, value: float) -> float:
    if operation == _EXPM1:
        return math.expm1(value)
    if operation == _LOG_NDTR:
        if value > _FAR_TAIL:
            return math.log(math.erfc(-value / math.sqrt(2)) / 2)
        return -value * value / 2 - math.log(-value * math.sqrt(2 * math.pi)) - 1 / (value * value)
    small = math.exp(-abs(value))
    return 2 * small / (1 + small * small) if operation == _SECH else max(value, 0.0) + math.log1p(small)


@inlined
def _apply(operation: int, left: float, right: float) -> float:
    if operation == _PLUS:
        return left + right
    if operation == _MINUS:
        return left - right
    if operation == _OVER:
        return left / right
    if operation == _POWER:
        return math.pow(left, right)
    if operation == _LOG:
        return math.log(left)
    if operation == _EXP:
        return math.exp(left)
    if operation == _SQRT:
        return math.sqrt(left)
    if operation == _SIN:
        return math.sin(left)
    if operation == _COS:
        return math.cos(left)
    if operation == _ABS:
        return abs(left)
    if operation == _MAX:
        return max(left, right)
    if operation == _MIN:
        return min(left, right)
    if operation > _EQUAL:
        return _of_tails(operation, left)
    room = ROUNDING * (abs(left) + abs(right))
    if operation == _AT_MOST:
        return 1.0 * (left - right <= room)
    if operation == _BELOW:
        return 1.0 * (left - right < -room)
    return 1.0 * (abs(left - right) <= room)


@inlined
def recompute(program: Program, scope: int, registers: Floats) -> None:
    execute(program.steps, program.step_starts[scope], program.step_starts[scope + 1], program.tables, registers)


@inlined
def propose(
    program: Program, cells: Cells, rows: Rows, design: Design, trial: Trial, kind: int, index: int, fine: float
) -> int:
    """Change `trial`, which holds a run. Returns the scope of the change, or `NO_MOVE` with `trial` as it was.

    `fine` is the share of a continuous cell's trials that leave its grid.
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
        return everything if _mend(program, cells, trial, limit, index, before) else NO_MOVE
    other = _other_experiment(rows, design, trial, kind, index)
    if other == experiment:
        return NO_MOVE
    trial.experiment[0] = other
    if other != VACANT and rows.has_inputs:
        _enter(program, cells, trial, experiment)
    return everything + 1 + index if kind == FACTOR and not rows.has_inputs else everything


@inlined
def drawn_value(cells: Cells, random: Ints, experiment: int, cell: int, now: float, fine: float) -> float:
    """Another value for a cell, or by chance the same."""
    low = cells.low[experiment, cell]
    high = cells.high[experiment, cell]
    if cells.kinds[cell] == LISTED:
        first = cells.value_starts[cell]
        last = cells.value_starts[cell + 1] - 1
        value = cells.values[first + below(random, last - first)]
        value = cells.values[last] if value == now else value
        return float(value if low <= value <= high else now)
    gaps = cells.grids[cell] - 1 if cells.kinds[cell] == CONTINUOUS else int((high - low) / cells.steps[cell] + 0.5)
    many_steps = cells.kinds[cell] == STEPPED and cells.grids[cell] > 0 and gaps > _FEW_STEPS
    freedom = max(fine, cells.freedom[cell]) if cells.kinds[cell] == CONTINUOUS else 0.0
    freedom = 0.0 if cells.freedom[cell] == ENDS_ONLY else freedom
    marks = cells.value_starts[cell + 1] - cells.value_starts[cell]
    if marks and uniform(random) < _TO_A_THRESHOLD:
        return nearest_value(cells, experiment, cell, cells.values[cells.value_starts[cell] + below(random, marks)])
    if many_steps:
        freedom = max(fine, 1 - _ENDS_AND_MIDDLE)
        gaps = cells.grids[cell] - 1
    if freedom > 0 and uniform(random) < freedom:
        reach = (high - low) * math.exp(-math.log(10) * _DECADES * uniform(random))
        reach = max(reach, cells.steps[cell])
        return nearest_value(cells, experiment, cell, now + reach * (2 * uniform(random) - 1))
    width = (high - low) / max(gaps, 1)
    value = low + width * below(random, gaps)
    if abs(value - now) < _AT_AN_END * (high - low) or (now < high and uniform(random) * (gaps + 1) < 1 and gaps > 2):
        return float(high)
    return nearest_value(cells, experiment, cell, value) if many_steps else float(value)


@inlined
def nearest_value(cells: Cells, experiment: int, cell: int, value: float) -> float:
    low = cells.low[experiment, cell]
    high = cells.high[experiment, cell]
    if cells.kinds[cell] == STEPPED:
        value = low + cells.steps[cell] * math.floor((value - low) / cells.steps[cell] + 0.5)
    elif cells.kinds[cell] == LISTED:
        wanted = value
        value = low
        for place in range(cells.value_starts[cell], cells.value_starts[cell + 1]):
            if abs(cells.values[place] - wanted) < abs(value - wanted):
                value = cells.values[place]
    room = _AT_AN_END * (high - low)
    return float(low if value < low + room else high if value > high - room else value)


@inlined
def broken_limit(cells: Cells, registers: Floats) -> int:
    """The first `where` limit that a run breaks, or -1."""
    for limit in range(len(cells.limit_registers)):
        if abs(_excess(cells, registers, limit)) > cells.limit_ends[limit, 2]:
            return limit
    return -1


@inlined
def _excess(cells: Cells, registers: Floats, limit: int) -> float:
    level = registers[cells.limit_registers[limit]]
    return float(level - min(max(level, cells.limit_ends[limit, 0]), cells.limit_ends[limit, 1]))


@subroutine
def _mend(program: Program, cells: Cells, trial: Trial, limit: int, cell: int, before: float) -> bool:
    """A cell has moved from `before` and broken a limit. Let another make up for it, or hold the first back.

    This keeps a mixture's sum, slides along a face, and passes from one allowed set of listed values to another.
    Returns False, with `trial` as it was before the move, if that leads back there. At a vertex it mostly does.
    """
    registers = trial.registers
    partner = _partner(cells, trial, limit)
    partner_before = registers[partner]
    target = _broken_end(cells, registers, limit)
    is_inequality = cells.limit_ends[limit, 0] < cells.limit_ends[limit, 1]
    if partner != cell and not (is_inequality and uniform(trial.random) < 0.5):
        _steer(program, cells, trial, limit, target, partner, _first_try(cells, trial, partner))
    if abs(_excess(cells, registers, limit)) > cells.limit_ends[limit, 2]:
        _steer(program, cells, trial, limit, target, cell, before)
    if _has_moved(cells, trial, cell, before) or (
        partner != cell and _has_moved(cells, trial, partner, partner_before)
    ):
        repair(
            program, cells, trial, cell, min(len(cells.limit_registers) - 1, _MOST_OTHER_LIMITS) * _TURNS_FOR_A_LIMIT
        )
        return True
    for moving, value in ((partner, partner_before), (cell, before)):
        if registers[moving] != value:
            registers[moving] = value
            recompute(program, moving, registers)
    return False


@subroutine
def repair(program: Program, cells: Cells, trial: Trial, kept: int, turns: int) -> None:
    """While a limit is broken, let one of its cells make up for that: any but `kept` and those that a block holds."""
    for _ in range(turns):
        limit = broken_limit(cells, trial.registers)
        if limit < 0 or cells.limit_starts[limit] == cells.limit_starts[limit + 1]:
            return
        partner = _partner(cells, trial, limit)
        if partner != kept:
            target = _broken_end(cells, trial.registers, limit)
            _steer(program, cells, trial, limit, target, partner, _first_try(cells, trial, partner))


@inlined
def _partner(cells: Cells, trial: Trial, limit: int) -> int:
    first = cells.limit_starts[limit]
    return int(cells.limit_cells[first + below(trial.random, cells.limit_starts[limit + 1] - first)])


@inlined
def _broken_end(cells: Cells, registers: Floats, limit: int) -> float:
    return float(cells.limit_ends[limit, 1 if _excess(cells, registers, limit) > 0 else 0])


@inlined
def _first_try(cells: Cells, trial: Trial, cell: int) -> float:
    """The farther end of its range. A category has no direction, and is drawn."""
    experiment = trial.experiment[0]
    if cells.grids[cell] == 0:
        return drawn_value(cells, trial.random, experiment, cell, trial.registers[cell], 0.0)
    low = cells.low[experiment, cell]
    high = cells.high[experiment, cell]
    return float(low if trial.registers[cell] > (low + high) / 2 else high)


@subroutine
def _steer(program: Program, cells: Cells, trial: Trial, limit: int, target: float, cell: int, start: float) -> None:
    """Move a cell by the secant method, from its value and `start`, until a limit's level is at the target."""
    registers = trial.registers
    room = cells.limit_ends[limit, 2]
    value = start
    for _ in range(_SECANT_STEPS):
        last_value = registers[cell]
        last_level = registers[cells.limit_registers[limit]]
        if value == last_value:
            return
        registers[cell] = value
        recompute(program, cell, registers)
        level = registers[cells.limit_registers[limit]]
        if level == last_level or abs(level - target) <= room:
            return
        secant = value + (target - level) * (value - last_value) / (level - last_level)
        value = nearest_value(cells, trial.experiment[0], cell, secant)


@inlined
def _has_moved(cells: Cells, trial: Trial, cell: int, before: float) -> bool:
    width = cells.high[trial.experiment[0], cell] - cells.low[trial.experiment[0], cell]
    return bool(abs(trial.registers[cell] - before) > _AT_AN_END * width)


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


@inlined
def is_allowed(cells: Cells, trial: Trial) -> bool:
    """Whether the trial's cells are within its experiment's ranges, and meet `where`."""
    experiment = trial.experiment[0]
    if experiment == VACANT:
        return True
    for cell in range(len(cells.kinds)):
        if not cells.low[experiment, cell] <= trial.registers[cell] <= cells.high[experiment, cell]:
            return False
    return bool(broken_limit(cells, trial.registers) < 0)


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
def load(program: Program, cells: Cells, registers: Floats, experiment: int) -> None:
    """Work out every register from the cells and the experiment's data."""
    count = len(cells.kinds)
    for column in range(cells.data.shape[1]):
        registers[count + column] = cells.data[experiment, column]
    recompute(program, count, registers)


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
