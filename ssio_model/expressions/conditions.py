"""Conditions as expressions that are worth 1 where they hold, and 0 elsewhere."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ssio_model.expressions.tree import COMPARISONS, ONE, ROUNDING, ZERO, Expr, apply, total


def compare(left: Expr, operator: str, right: Expr) -> Expr:
    """It fails where either side is undefined."""
    if operator in (">", ">="):
        return apply(operator.replace(">", "<"), right, left)
    if operator != "!=":
        return apply(operator, left, right)
    if all(math.isfinite(side.degree(side.names)) for side in (left, right)):
        return negation(apply("==", left, right))
    return any_of([apply("<", left, right), apply("<", right, left)])


def negation(condition: Expr) -> Expr:
    return apply("-", ONE, condition)


def all_of(conditions: Sequence[Expr]) -> Expr:
    return _joined("min", conditions)


def any_of(conditions: Sequence[Expr]) -> Expr:
    return _joined("max", conditions)


def _joined(op: str, parts: Sequence[Expr]) -> Expr:
    """By halves, so that a long list stays shallow."""
    half = len(parts) // 2
    return apply(op, _joined(op, parts[:half]), _joined(op, parts[half:])) if half else parts[0]


def conjuncts(condition: Expr) -> list[Expr]:
    """The parts that must each hold."""
    return [each for part in condition.args for each in conjuncts(part)] if condition.op == "min" else [condition]


def compared_names(expression: Expr, among: Collection[str]) -> set[str]:
    """Those of these names that some comparison reads."""
    if expression.op in COMPARISONS:
        return set(expression.names.intersection(among))
    return set().union(*(compared_names(arg, among) for arg in expression.args))


def is_sum(expression: Expr, among: Collection[str], any_shape: Collection[str]) -> bool:
    """Whether each of its parts is linear in the names `among`, or reads only one, which may have `any_shape`."""
    read = expression.names.intersection(among)
    if (len(read) == 1 and read.issubset(any_shape)) or expression.degree(read) <= 1:
        return True
    is_constant = [arg.names.isdisjoint(read) for arg in expression.args]
    is_scaled = (expression.op == "*" and any(is_constant)) or (expression.op == "/" and is_constant[1])
    return (is_scaled or expression.op in ("+", "-")) and all(is_sum(arg, read, any_shape) for arg in expression.args)


def thresholds(expression: Expr, label: str) -> Iterator[float]:
    """The values of a name at which the sides of a comparison meet, where they are linear in it and read no other."""
    for node in expression.nodes():
        if node.op in COMPARISONS and node.names == {label}:
            difference = apply("-", *node.args)
            if slope := difference.constant_slope(label):
                yield -float(difference.evaluate({label: 0.0})) / slope


def balanced(expression: Expr) -> Expr:
    """With nothing subtracted on either side of a comparison, whose room for rounding is a share of its two sides."""
    if not compared_names(expression, expression.names):
        return expression
    args = [balanced(arg) for arg in expression.args]
    if expression.op not in COMPARISONS:
        return expression.over(args)
    left, right = _added_and_subtracted(Expr("-", tuple(args)))
    return apply(expression.op, total(left), total(right))


def _added_and_subtracted(expression: Expr) -> tuple[list[Expr], list[Expr]]:
    if expression.op not in ("+", "-"):
        return [] if expression == ZERO else [expression], []
    first, last = map(_added_and_subtracted, expression.args)
    last = last if expression.op == "+" else (last[1], last[0])
    return first[0] + last[0], first[1] + last[1]


def truth(condition: Expr, values: Mapping[str, Any], rounding: float = ROUNDING) -> Any:
    """Like `evaluate`, but each comparison forgives this share of all the parts of its sides."""
    if not compared_names(condition, condition.names):
        with np.errstate(all="ignore"):
            return condition.evaluate(values)
    parts = {str(place): truth(arg, values, rounding) for place, arg in enumerate(condition.args)}
    with np.errstate(all="ignore"):
        if condition.op not in COMPARISONS:
            return condition.over([Expr("name", label=place) for place in parts]).evaluate(parts)
        excess = np.subtract(*parts.values())
        room: Any = rounding * sum(magnitude(side, values) for side in condition.args)
    room = np.where(np.isfinite(room), room, 0)
    return 1.0 * {"<": excess < -room, "<=": excess <= room, "==": np.abs(excess) <= room}[condition.op]


def magnitude(expression: Expr, values: Mapping[str, Any]) -> Any:
    """The size that the expression would have if nothing in it cancelled, which its rounding error is a share of."""
    if expression.op not in ("+", "-", "*", "/"):
        return np.abs(expression.evaluate(values))
    left, right = expression.args
    if expression.op == "/":
        return np.divide(magnitude(left, values), np.abs(right.evaluate(values)))
    combine = np.multiply if expression.op == "*" else np.add
    return combine(magnitude(left, values), magnitude(right, values))
