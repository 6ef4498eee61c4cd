"""Running a program's steps on a run's registers."""

from ssio_model.kernels.c_types import (
    IntLine,
    Line,
    address,
    cos,
    erfc,
    exp,
    expm1,
    fabs,
    inlined,
    kernel,
    log,
    log1p,
    pow,
    sin,
    sqrt,
    whole,
)
from ssio_model.kernels.cooling.arrays import Cells, Program
from ssio_model.kernels.elementary import quick_exp, quick_log
from ssio_model.kernels.vectors import copy

TIMES, PLUS, MINUS, OVER, LOOKUP, POWER, LOG, EXP, SQRT, SIN, COS = range(11)
ABS, MAX, MIN, AT_MOST, BELOW, EQUAL, SOFTPLUS, SECH, EXPM1, LOG_NDTR = range(11, 21)
ROUNDING = 1e-12  # of a comparison, as in `expressions.tree`
_FAR_TAIL = -30.0  # below this, the normal distribution function is close to underflow, and to its asymptote
_ROOT_TWO_PI = 2.5066282746310002


@inlined
def recompute(program: Program, scope: int, registers: Line) -> None:
    for place in range(program.step_starts[scope], program.step_starts[scope + 1]):
        step = address(program.steps[place, 0])
        left = registers[step[2]]
        if step[0] == TIMES:
            registers[step[1]] = left * registers[step[3]]
        elif step[0] == LOOKUP:
            registers[step[1]] = program.tables[step[3] + whole(left + 0.5)]
        else:
            registers[step[1]] = _apply(step[0], left, registers[step[3]])


@kernel
def load_registers(program: Program, cells: Cells, registers: Line, experiment: int) -> None:
    """Work out every register from the cells and the experiment's data."""
    count = len(cells.kinds)
    copy(address(cells.data[experiment, 0]), address(registers[count]), cells.data.shape[1])
    recompute(program, count, registers)


@kernel
def execute_side_by_side(steps: IntLine, count: int, tables: Line, registers: Line, width: int) -> None:
    """For registers that hold a value for each scenario. The common operations each get a loop that vectorises."""
    for place in range(count):
        step = address(steps[4 * place])
        operation = step[0]
        result = address(registers[step[1] * width])
        left = address(registers[step[2] * width])
        right = address(registers[step[3] * width if operation != LOOKUP else 0])
        if operation == LOOKUP:
            for s in range(width):
                result[s] = tables[step[3] + whole(left[s] + 0.5)]
        elif operation == TIMES:
            for s in range(width):
                result[s] = left[s] * right[s]
        elif operation in (PLUS, MINUS):
            sign = 1.0 if operation == PLUS else -1.0
            for s in range(width):
                result[s] = left[s] + sign * right[s]
        elif operation == OVER:
            for s in range(width):
                result[s] = left[s] / right[s]
        elif operation == EXP:
            for s in range(width):
                result[s] = quick_exp(left[s])
        elif operation == SQRT:
            for s in range(width):
                result[s] = sqrt(left[s])
        elif operation == MAX:
            for s in range(width):
                result[s] = max(left[s], right[s])
        elif operation == SECH:
            for s in range(width):
                small = quick_exp(-fabs(left[s]))
                result[s] = 2 * small / (1 + small * small)
        elif operation == LOG and _are_positive(left, width):
            for s in range(width):
                result[s] = quick_log(left[s])
        elif operation == POWER and _are_positive(left, width):
            for s in range(width):
                result[s] = quick_exp(right[s] * quick_log(left[s]))
        else:
            for s in range(width):
                result[s] = _apply(operation, left[s], right[s])


@inlined
def _are_positive(values: Line, count: int) -> bool:
    least = 1.0
    for place in range(count):
        least = min(least, values[place])
    return least > 1e-300


@inlined
def _apply(operation: int, left: float, right: float) -> float:
    if operation == PLUS:
        return left + right
    if operation == MINUS:
        return left - right
    if operation == OVER:
        return left / right
    if AT_MOST <= operation <= EQUAL:
        room = ROUNDING * (fabs(left) + fabs(right))
        if operation == EQUAL:
            return 1.0 * (fabs(left - right) <= room)
        return 1.0 * (left - right <= room if operation == AT_MOST else left - right < -room)
    return _function(operation, left, right)


@kernel
def _function(operation: int, left: float, right: float) -> float:
    if operation == POWER:
        return pow(left, right)
    if operation == LOG:
        return log(left)
    if operation == EXP:
        return exp(left)
    if operation == SQRT:
        return sqrt(left)
    if operation == SIN:
        return sin(left)
    if operation == COS:
        return cos(left)
    if operation == ABS:
        return fabs(left)
    if operation == MAX:
        return max(left, right)
    if operation == MIN:
        return min(left, right)
    if operation == EXPM1:
        return expm1(left)
    if operation == LOG_NDTR:
        if left > _FAR_TAIL:
            return log(erfc(-left / sqrt(2)) / 2)
        return -left * left / 2 - log(-left * _ROOT_TWO_PI) - 1 / (left * left)
    small = exp(-fabs(left))
    return 2 * small / (1 + small * small) if operation == SECH else max(left, 0.0) + log1p(small)
