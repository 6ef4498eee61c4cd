"""Reading a syntax tree as a condition that a run must meet."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from ssio_model.expressions.arithmetic import AS_TYPED, Scope, arithmetic
from ssio_model.expressions.syntax import Node, parse
from ssio_model.expressions.tree import ROUNDING, Expr

HasLevel = Callable[[str, str], Any]  # (column, level) -> which rows are at that level


@dataclass(frozen=True)
class Comparison:
    left: Expr
    operator: str
    right: Expr

    @property
    def names(self) -> frozenset[str]:
        return self.left.names | self.right.names

    def holds(self, values: Mapping[str, Any], has_level: HasLevel, rounding: float = ROUNDING) -> Any:
        """False where either side is undefined."""
        with np.errstate(all="ignore"):
            excess = np.subtract(self.left.evaluate(values), self.right.evaluate(values))
            room = rounding * (magnitude(self.left, values) + magnitude(self.right, values))
        room = np.where(np.isfinite(room), room, 0)
        below = excess < -room
        equal = np.abs(excess) <= room
        above = excess > room
        outcomes = {"<": below, "<=": below | equal, "==": equal, "!=": below | above, ">=": above | equal, ">": above}
        return outcomes[self.operator]


@dataclass(frozen=True)
class IsLevel:
    column: str
    level: str

    @property
    def names(self) -> frozenset[str]:
        """The columns that are read as numbers."""
        return frozenset()

    def holds(self, values: Mapping[str, Any], has_level: HasLevel, rounding: float = ROUNDING) -> Any:
        return has_level(self.column, self.level)


@dataclass(frozen=True)
class Logic:
    operator: str  # "and", "or" or "not"
    parts: tuple["Condition", ...]

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(part.names for part in self.parts))

    def holds(self, values: Mapping[str, Any], has_level: HasLevel, rounding: float = ROUNDING) -> Any:
        outcomes = (part.holds(values, has_level, rounding) for part in self.parts)
        if self.operator == "not":
            return np.logical_not(next(outcomes))
        return reduce(np.logical_and if self.operator == "and" else np.logical_or, outcomes)


Condition = Comparison | IsLevel | Logic


def parse_condition(source: str, scope: Scope = AS_TYPED) -> Condition:
    return _read(parse(source), scope)


def conjuncts(condition: Condition) -> list[Condition]:
    """The parts that must each hold."""
    if isinstance(condition, Logic) and condition.operator == "and":
        return [each for part in condition.parts for each in conjuncts(part)]
    return [condition]


def magnitude(expression: Expr, values: Mapping[str, Any]) -> Any:
    """The size that the expression would have if nothing in it cancelled, which its rounding error is a share of."""
    if expression.op not in ("+", "-", "*", "/"):
        return np.abs(expression.evaluate(values))
    left, right = expression.args
    if expression.op == "/":
        return np.divide(magnitude(left, values), np.abs(right.evaluate(values)))
    combine = np.multiply if expression.op == "*" else np.add
    return combine(magnitude(left, values), magnitude(right, values))


def _read(node: Node, scope: Scope) -> Condition:
    node = node.unbracketed()
    if node.kind in ("and", "or", "not"):
        return Logic(node.kind, tuple(_read(part, scope) for part in node.parts))
    if node.kind != "comparison":
        raise node.fault("a comparison is missing, such as <=, >= or ==")
    links = [_compare(a, op, b, scope) for (a, b), op in zip(pairwise(node.parts), node.operators, strict=True)]
    return links[0] if len(links) == 1 else Logic("and", tuple(links))


def _compare(left: Node, operator: str, right: Node, scope: Scope) -> Condition:
    if "text" not in (left.kind, right.kind):
        return Comparison(arithmetic(left, scope), operator, arithmetic(right, scope))
    column, level = (right, left) if left.kind == "text" else (left, right)
    if column.kind != "name" or operator not in ("==", "!="):
        raise left.fault(
            "a level in quotes is compared with a column, by == or !=; a column's name takes backticks; and dates are "
            "compared as in days(sown) >= days('2025-04-03')"
        )
    test = IsLevel(column.word, level.word)
    return test if operator == "==" else Logic("not", (test,))
