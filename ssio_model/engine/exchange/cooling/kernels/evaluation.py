"""Compiled: running a program's steps on a run's registers."""

import math

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.exchange.cooling.kernels.arrays import (
    Cells,
)
from ssio_model.engine.exchange.cooling.kernels.program import OPERATIONS, Program
from ssio_model.expressions.tree import ROUNDING
from ssio_model.numerics.compiling import inlined, subroutine

_TIMES, _PLUS, _MINUS, _OVER, _LOOKUP, _POWER, _LOG, _EXP, _SQRT, _SIN, _COS, _ABS, _MAX, _MIN = range(14)
_AT_MOST, _BELOW, _EQUAL, _SOFTPLUS, _SECH, _EXPM1, _LOG_NDTR = range(_MIN + 1, len(OPERATIONS))
_FAR_TAIL = -30.0  # below this, the normal distribution function is close to underflow, and to its asymptote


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
def load(program: Program, cells: Cells, registers: Floats, experiment: int) -> None:
    """Work out every register from the cells and the experiment's data."""
    count = len(cells.kinds)
    for column in range(cells.data.shape[1]):
        registers[count + column] = cells.data[experiment, column]
    recompute(program, count, registers)
