"""Expressions as a flat list of steps on registers, so that a compiled loop can redo only what a cell affects."""

from collections.abc import Sequence

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_model.expressions.tree import Expr
from ssio_model.kernels.cooling import evaluation
from ssio_model.kernels.cooling.arrays import Program

_OPERATIONS = {
    "*": evaluation.TIMES,
    "+": evaluation.PLUS,
    "-": evaluation.MINUS,
    "/": evaluation.OVER,
    "lookup": evaluation.LOOKUP,
    "^": evaluation.POWER,
    "log": evaluation.LOG,
    "exp": evaluation.EXP,
    "sqrt": evaluation.SQRT,
    "sin": evaluation.SIN,
    "cos": evaluation.COS,
    "abs": evaluation.ABS,
    "max": evaluation.MAX,
    "min": evaluation.MIN,
    "<=": evaluation.AT_MOST,
    "<": evaluation.BELOW,
    "==": evaluation.EQUAL,
    "softplus": evaluation.SOFTPLUS,
    "sech": evaluation.SECH,
    "expm1": evaluation.EXPM1,
    "log_ndtr": evaluation.LOG_NDTR,
}
_MULTIPLIED_POWERS = (2, 3, 4)  # a few products cost less than a call of pow


class Assembler:
    """The first registers hold the `inputs`. A part that several expressions share gets one register."""

    def __init__(self, inputs: Sequence[str]) -> None:
        self._registers: dict[object, int] = {label: place for place, label in enumerate(inputs)}
        self._reads = [frozenset([place]) for place in range(len(inputs))]
        self._steps: list[tuple[int, int, int, int]] = []
        self._tables: list[float] = []
        self._added: dict[int, tuple[Expr, int]] = {}  # by identity, which holds while the expression is kept
        self._table_starts: dict[tuple[float, ...], int] = {}
        self.initial = [0.0] * len(inputs)  # each register's first value, which for a number is its only one

    def add(self, expression: Expr) -> int:
        """The register that will hold its value."""
        if id(expression) not in self._added:
            self._added[id(expression)] = expression, self._assembled(expression)
        return self._added[id(expression)][1]

    def _assembled(self, expression: Expr) -> int:
        if expression.op == "name":
            return self._registers[expression.label]
        if expression.op == "number":
            return self._register(expression.value, frozenset(), expression.value)
        left = self.add(expression.args[0])
        last = expression.args[-1]
        if expression.table:
            if expression.table not in self._table_starts:
                self._table_starts[expression.table] = len(self._tables)
                self._tables += expression.table
            return self._step("lookup", left, self._table_starts[expression.table])
        if expression.op == "^" and last.op == "number" and last.value in _MULTIPLIED_POWERS:
            power = left
            for _ in range(int(last.value) - 1):
                power = self._step("*", power, left)
            return power
        return self._step(expression.op, left, self.add(last) if len(expression.args) > 1 else left)

    def reads(self, register: int) -> frozenset[int]:
        """The inputs that a register's value depends on."""
        return self._reads[register]

    def program(self, cells: int, term_registers: Ints, terms_of_factors: Sequence[Ints]) -> Program:
        """The first `cells` inputs get a scope each."""
        steps: list[list[tuple[int, int, int, int]]] = [[] for _ in range(cells)]
        terms: list[list[int]] = [[] for _ in range(cells)]
        for step in self._steps:
            for cell in self._reads[step[1]].intersection(range(cells)):
                steps[cell].append(step)
        for term in np.flatnonzero(term_registers >= 0).tolist():
            for cell in self._reads[term_registers[term]].intersection(range(cells)):
                terms[cell].append(term)
        steps += [self._steps, *([] for _ in terms_of_factors)]
        terms += [list(range(len(term_registers))), *(own.tolist() for own in terms_of_factors)]
        flat_steps, step_starts = flattened(steps)
        return Program(
            flat_steps.reshape(-1, 4),
            step_starts,
            *flattened(terms),
            term_registers,
            np.array(self._tables, dtype=float),
        )

    def _step(self, operation: str, left: int, right: int) -> int:
        key = (operation, left, right)
        if key not in self._registers:
            reads = self._reads[left] if operation == "lookup" else self._reads[left] | self._reads[right]
            self._steps.append((_OPERATIONS[operation], self._register(key, reads), left, right))
        return self._registers[key]

    def _register(self, key: object, reads: frozenset[int], value: float = 0.0) -> int:
        if key not in self._registers:
            self._registers[key] = len(self._reads)
            self._reads.append(reads)
            self.initial.append(value)
        return self._registers[key]


def flattened(lists: Sequence[Sequence[object]]) -> tuple[Ints, Ints]:
    """The lists end to end, and where each starts."""
    entries = np.array([entry for entries in lists for entry in entries], dtype=np.int64)
    return entries, np.cumsum([0, *map(len, lists)])
