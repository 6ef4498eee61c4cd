"""Whether an expression is defined everywhere in a box."""

from collections.abc import Iterator, Mapping
from itertools import cycle, islice

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tree import Expr

_Intervals = Mapping[str, tuple[Floats, Floats]]  # each name's low and high, (n,) each

# More splits clear more boxes that are wrongly suspected, but each can double the pieces held in memory.
_SPLITS = 24
_MOST_PIECES = 200_000


def undefined_rows(expression: Expr, box: _Intervals) -> Ints:
    """The rows whose box may hold a point where the expression has no value.

    Intervals overstate the range of x*x or x - x^2, so a box under suspicion is split before it is blamed.
    """
    names = sorted(expression.names)
    if not names or not any(_risks(expression)):
        return np.empty(0, int)
    low, high = (np.array([box[name][side] for name in names]) for side in (0, 1))
    rows: Ints = np.arange(low.shape[1])
    axes = islice(cycle(np.flatnonzero((low < high).any(axis=1))), _SPLITS)
    while True:
        suspect = _suspect(expression, {name: (low[k], high[k]) for k, name in enumerate(names)}, len(rows))
        rows = rows[suspect]
        low = low[:, suspect]
        high = high[:, suspect]
        axis = next(axes, None)
        if axis is None or not 0 < len(rows) <= _MOST_PIECES:
            return np.unique(rows)
        rows, low, high = _halves(rows, low, high, int(axis))


def _halves(rows: Ints, low: Floats, high: Floats, axis: int) -> tuple[Ints, Floats, Floats]:
    wide = np.flatnonzero((low[axis] < high[axis]) & np.isfinite(high[axis] - low[axis]))
    upper_low = low[:, wide]
    upper_high = high[:, wide]
    middle = (low[axis, wide] + high[axis, wide]) / 2
    upper_low[axis] = middle
    high[axis, wide] = middle
    return np.concatenate([rows, rows[wide]]), np.hstack([low, upper_low]), np.hstack([high, upper_high])


def _risks(expression: Expr) -> Iterator[Expr]:
    """The operations that aren't defined for every argument."""
    last = expression.args[-1] if expression.args else expression
    constant = last.op == "number"
    if (
        expression.op in ("log", "sqrt")
        or (expression.op == "/" and not (constant and last.value))
        or (expression.op == "^" and not (constant and last.value >= 0 and last.value.is_integer()))
    ):
        yield expression
    for arg in expression.args:
        yield from _risks(arg)


def _suspect(expression: Expr, box: _Intervals, count: int) -> Flags:
    suspect = np.zeros(count, bool)
    for risk in _risks(expression):
        last = risk.args[-1]
        low, high = enclose(last if risk.op == "/" else risk.args[0], box)
        if risk.op == "/" or (risk.op == "^" and last.op == "number" and last.value.is_integer()):
            suspect |= (low <= 0) & (high >= 0)
        elif risk.op == "sqrt" or (risk.op == "^" and last.op == "number" and last.value > 0):
            suspect |= low < 0
        else:
            suspect |= low <= 0
    return suspect
