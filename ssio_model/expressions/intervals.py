"""Interval arithmetic: ranges that are sure to hold an expression's values over a box."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ssio_model.expressions.tree import NUMPY, Expr, Functions

Interval = tuple[Any, Any]


def enclose(expression: Expr, values: Mapping[str, Any]) -> Interval:
    """Each value is an array or a (low, high) pair of arrays. Where the expression is undefined, the range is open."""
    with np.errstate(all="ignore"):
        low, high = _pair(expression.evaluate(values, _FUNCTIONS))
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def _pair(value: Any) -> Interval:
    return value if isinstance(value, tuple) else (value, value)


def _multiply(left: Interval, right: Interval) -> Interval:
    products = np.array(np.broadcast_arrays(*[a * b for a in left for b in right]))
    return products.min(axis=0), products.max(axis=0)


def _reciprocal(value: Interval) -> Interval:
    low, high = value
    spans_zero = (low <= 0) & (high >= 0)
    return np.where(spans_zero, -np.inf, np.divide(1, high)), np.where(spans_zero, np.inf, np.divide(1, low))


def _power(base: Interval, exponent: Interval) -> Interval:
    # A power is monotone in each argument on either side of a zero base, so its extremes are among these.
    nearest_zero = np.clip(0.0, *base)
    powers = np.array(np.broadcast_arrays(*[np.power(b, e) for b in (*base, nearest_zero) for e in exponent]))
    undefined = ((nearest_zero == 0) & (exponent[0] < 0)) | ((base[0] < 0) & (exponent[0] != exponent[1]))
    return np.where(undefined, np.nan, powers.min(axis=0)), np.where(undefined, np.nan, powers.max(axis=0))


def _sine(angle: Interval) -> Interval:
    low, high = angle

    def reaches(phase: float) -> Any:
        return np.ceil((low - phase) / (2 * np.pi)) <= (high - phase) / (2 * np.pi)

    ends = np.sin(low), np.sin(high)
    return np.where(reaches(-np.pi / 2), -1, np.minimum(*ends)), np.where(reaches(np.pi / 2), 1, np.maximum(*ends))


def _absolute(value: Interval) -> Interval:
    low, high = value
    return np.abs(np.clip(0.0, low, high)), np.maximum(-low, high)


def _ordered(op: str) -> Callable[[Interval, Interval], Interval]:
    """`<=` or `<`. Where a side may be undefined, the answer may be either."""

    def compare(left: Interval, right: Interval) -> Interval:
        undefined = np.isnan(left[0] - right[1])
        return NUMPY[op](left[1], right[0]), np.where(undefined, 1.0, NUMPY[op](left[0], right[1]))

    return compare


def _equal(left: Interval, right: Interval) -> Interval:
    at_most = _ordered("<=")(left, right)
    at_least = _ordered("<=")(right, left)
    return at_most[0] * at_least[0], at_most[1] * at_least[1]


def _look_up(code: Any, table: tuple[float, ...]) -> Interval:
    low, high = (np.rint(end)[..., None] for end in _pair(code))
    codes = np.arange(len(table))
    reached = (low <= codes) & (codes <= high)
    return np.where(reached, table, np.inf).min(axis=-1), np.where(reached, table, -np.inf).max(axis=-1)


def _jump(step: Interval) -> Interval:
    reach = np.where(step[0] == step[1], 0.0, np.inf)
    return -reach, reach


def _rising(op: str) -> Callable[[Interval], Interval]:
    return lambda value: (NUMPY[op](value[0]), NUMPY[op](value[1]))


def _on_pairs(function: Callable[..., Interval]) -> Callable[..., Interval]:
    return lambda *args: function(*map(_pair, args))


_RULES: dict[str, Callable[..., Interval]] = {
    "+": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "-": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "*": _multiply,
    "/": lambda a, b: _multiply(a, _reciprocal(b)),
    "^": _power,
    **{op: _rising(op) for op in ("log", "exp", "sqrt", "softplus", "expm1", "log_ndtr")},
    "sech": lambda a: _rising("sech")(_absolute(a))[::-1],
    "sin": _sine,
    "cos": lambda a: _sine((a[0] + np.pi / 2, a[1] + np.pi / 2)),
    "abs": _absolute,
    "max": lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    "min": lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    "<=": _ordered("<="),
    "<": _ordered("<"),
    "==": _equal,
    "jump": _jump,
}
_FUNCTIONS: Functions = {op: _on_pairs(rule) for op, rule in _RULES.items()} | {
    "lookup": _look_up,
    **dict.fromkeys(("call", "entry"), lambda *_: (-np.inf, np.inf)),
}
