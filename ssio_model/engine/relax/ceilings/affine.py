"""Affine arithmetic: each step of an expression over a box, as an affine function and the most that it can be off.

It follows a `Tape`, so its cost is that of the expression's distinct steps, where second derivatives would repeat them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tree import NUMPY, STEPS, Expr, Functions, name


@dataclass(frozen=True)
class Affine:
    """For d within [-1, 1], the value is within `remainder` of constant + sum of slopes[side] * d[side].

    It also lies between `low` and `high`, which over a wide box often says more.
    """

    constant: Any
    slopes: dict[int, Any]
    remainder: Any
    low: Any
    high: Any

    @classmethod
    def of_side(cls, side: int, low: Any, high: Any) -> "Affine":
        return cls((low + high) / 2, {side: (high - low) / 2}, 0.0, low, high)

    @classmethod
    def of(cls, value: Any) -> "Affine":
        return value if isinstance(value, Affine) else cls(value, {}, 0.0, value, value)

    @property
    def reach(self) -> Any:
        return sum(map(np.abs, self.slopes.values()), self.remainder)


def _tightest(constant: Any, slopes: dict[int, Any], remainder: Any, low: Any, high: Any) -> Affine:
    """The plain range stands in wherever it is the narrower, or the affine form has no value."""
    if (plain := ~(np.asarray(remainder) <= (high - low) / 2)).any():
        constant = np.where(plain, (low + high) / 2, constant)
        slopes = {side: np.where(plain, 0, slope) for side, slope in slopes.items()}
        remainder = np.where(plain, (high - low) / 2, remainder)
    reach = Affine(constant, slopes, remainder, low, high).reach
    return Affine(constant, slopes, remainder, np.fmax(low, constant - reach), np.fmin(high, constant + reach))


def _combined(left: Affine, left_factor: Any, right: Affine, right_factor: Any) -> dict[int, Any]:
    slopes = {side: slope * left_factor for side, slope in left.slopes.items()}
    for side, slope in right.slopes.items():
        slopes[side] = slopes[side] + slope * right_factor if side in slopes else slope * right_factor
    return slopes


def _add(left: Affine, right: Affine, sign: float = 1.0) -> Affine:
    low, high = (right.low, right.high) if sign > 0 else (-right.high, -right.low)
    slopes = _combined(left, 1.0, right, sign)
    remainder = left.remainder + right.remainder
    return _tightest(left.constant + sign * right.constant, slopes, remainder, left.low + low, left.high + high)


def _multiply(left: Affine, right: Affine) -> Affine:
    remainder = np.abs(left.constant) * right.remainder + np.abs(right.constant) * left.remainder
    slopes = _combined(left, right.constant, right, left.constant)
    ends = _range("*", left, right)
    return _tightest(left.constant * right.constant, slopes, remainder + left.reach * right.reach, *ends)


def _divide(left: Affine, right: Affine) -> Affine:
    is_plain = right.low is right.high
    return _multiply(left, Affine.of(np.divide(1, right.constant)) if is_plain else _curve("/", Affine.of(1.0), right))


def _curve(op: str, *args: Affine) -> Affine:
    """Any other operation: by Taylor's theorem if only one argument varies, and otherwise by its range alone."""
    low, high = _range(op, *args)
    varying = [position for position, arg in enumerate(args) if arg.low is not arg.high]
    if len(varying) > 1 or op in STEPS:
        return Affine((low + high) / 2, {}, (high - low) / 2, low, high)
    inner = args[varying[0]]
    function, first, second = _template(op, len(args), varying[0])
    middle = (inner.low + inner.high) / 2
    at_middle = {str(position): arg.constant for position, arg in enumerate(args)} | {str(varying[0]): middle}
    slope = first.evaluate(at_middle)
    least, most = enclose(second, _ranges(args))
    area = np.square(inner.high - inner.low) / 8
    below = np.where(area > 0, np.minimum(least, 0) * area, 0)
    above = np.where(area > 0, np.maximum(most, 0) * area, 0)
    constant = function.evaluate(at_middle) + slope * (inner.constant - middle) + (below + above) / 2
    slopes = {side: slope * own for side, own in inner.slopes.items()}
    return _tightest(constant, slopes, np.abs(slope) * inner.remainder + (above - below) / 2, low, high)


def _look_up(code: Any, table: tuple[float, ...]) -> Any:
    if not isinstance(code, Affine):
        return NUMPY["lookup"](code, table)
    low, high = enclose(Expr("lookup", (name("0"),), table=table), _ranges((code,)))
    return Affine((low + high) / 2, {}, (high - low) / 2, low, high)


def _range(op: str, *args: Affine) -> tuple[Any, Any]:
    return enclose(_template(op, len(args), 0)[0], _ranges(args))


def _ranges(args: tuple[Affine, ...]) -> dict[str, Any]:
    return {str(position): (arg.low, arg.high) for position, arg in enumerate(args)}


@cache
def _template(op: str, count: int, position: int) -> tuple[Expr, Expr, Expr]:
    """An operation on arguments named by their positions, and its first two derivatives in one of them."""
    function = Expr(op, tuple(name(str(place)) for place in range(count)))
    first = function.derivative(str(position))
    return function, first, first.derivative(str(position))


def _lifted(op: str, rule: Callable[..., Affine], *args: Any) -> Any:
    return rule(*map(Affine.of, args)) if any(isinstance(arg, Affine) for arg in args) else NUMPY[op](*args)


_RULES: dict[str, Callable[..., Affine]] = {"+": _add, "-": partial(_add, sign=-1.0), "*": _multiply, "/": _divide}
AFFINE: Functions = {op: partial(_lifted, op, _RULES.get(op, partial(_curve, op))) for op in NUMPY} | {
    "lookup": _look_up
}
