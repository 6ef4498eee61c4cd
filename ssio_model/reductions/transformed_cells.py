"""A cell that the terms read only as log(dose), or through one other monotone function, as that function's value.

The terms are then often polynomials, with the grids, the symmetry and the bounds that those have.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tree import Expr, name
from ssio_model.problem import Problem
from ssio_model.problem.blanks import Transform

_NARROWEST = 1e-4  # of the size of its ends: a narrower range has too few digits to map a value back
_DIGITS = 14  # kept in a value that is mapped back, so that the middle of log(1) and log(100) gives 10


@dataclass(frozen=True)
class TransformedCells:
    """`problem` has the rows of the original, and a transformed cell keeps its name."""

    problem: Problem
    original: Problem
    functions: Mapping[int, Expr]  # by column of the free cells

    @classmethod
    def of(cls, problem: Problem) -> "TransformedCells":
        free = problem.free
        functions = dict(_transformable(problem))
        if not functions or problem.replication:  # Settings are told apart in the user's units.
            return cls(problem, problem, {})
        low = _applied(functions, free.low)
        high = _applied(functions, free.high)
        low, high = np.minimum(low, high), np.maximum(low, high)
        transforms = {
            column: _transform(function, free.low[:, column].min(), free.high[:, column].max())
            for column, function in functions.items()
        }
        start = np.clip(_applied(functions, free.start), low, high)
        free = replace(free, low=low, high=high, start=start, transforms=transforms)
        names = {function: name(free.names[column]) for column, function in functions.items()}
        terms = {term: _replaced(expression, names) for term, expression in problem.terms.items()}
        return cls(replace(problem, free=free, terms=terms), problem, functions)

    def forward(self, rows: Ints, cells: Floats) -> Floats:
        free = self.problem.free
        moved = np.clip(_applied(self.functions, cells), free.low[rows], free.high[rows])
        return np.where(np.isin(np.arange(cells.shape[1]), list(self.functions)), moved, cells)

    def back(self, rows: Ints, cells: Floats) -> Floats:
        """In the user's units. An end of a range gives an end exactly."""
        own = self.original.free
        free = self.problem.free
        cells = cells.copy()
        for column, function in self.functions.items():
            ends = own.low[rows, column], own.high[rows, column]
            wanted = cells[:, column]
            misses = [np.abs(_at(function, end) - wanted) for end in ends]
            found = np.where(misses[0] <= misses[1], *ends)
            inside = (free.low[rows, column] < wanted) & (wanted < free.high[rows, column])
            if inside.any():
                found[inside] = _inverse(function, wanted[inside], ends[0][inside], ends[1][inside], found[inside])
            cells[:, column] = found
        return cells


def _transform(function: Expr, low: float, high: float) -> Transform:
    return Transform(partial(_at, function), partial(_inverse_within, function, low, high))


def _inverse_within(function: Expr, low: float, high: float, wanted: Floats) -> Floats:
    lows = np.full(len(wanted), low)
    return _inverse(function, wanted, lows, np.full(len(wanted), high), lows)


def _transformable(problem: Problem) -> Iterator[tuple[int, Expr]]:
    """No constraint may read the cell, so that mapping it back can't break one."""
    free = problem.free
    if problem.is_curve or problem.utility is not None or problem.links.cells:
        return
    constraints = [*problem.cell_costs.values(), *(limit.expression for limit in (*problem.where, *problem.logic))]
    constrained = frozenset().union(*(expression.names for expression in constraints))
    constrained |= problem.errors.names if problem.errors else frozenset()
    constrained |= frozenset(problem.order.watched if problem.order else ())
    parts: dict[str, set[Expr]] = {}
    for term in problem.terms.values():
        for label in term.names.difference(constrained):
            parts.setdefault(label, set()).update(_innermost_parts(term, label))
    for column, label in enumerate(free.names):
        if free.continuous[column] and len(parts.get(label, ())) == 1:
            (function,) = parts[label]
            if function.op != "name" and _can_be_inverted(function, free.low[:, column], free.high[:, column]):
                yield column, function


def _innermost_parts(expression: Expr, label: str) -> Iterator[Expr]:
    """The smallest parts that read this cell alone and are no polynomials, and its name where it is in none."""
    if expression.op == "name":
        yield expression
        return
    inner = [part for arg in expression.args if label in arg.names for part in _innermost_parts(arg, label)]
    is_innermost = all(part.op == "name" for part in inner) and expression.names == {label}
    yield from [expression] if is_innermost and expression.degree([label]) == np.inf else inner


def _can_be_inverted(function: Expr, low: Floats, high: Floats) -> bool:
    if not all(np.isfinite(values).all() for values in (low, high, _at(function, low), _at(function, high))):
        return False
    is_open = low < high
    low = low[is_open]
    high = high[is_open]
    (label,) = function.names
    least, most = enclose(function.derivative(label), {label: (low, high)})
    return bool((((least >= 0) | (most <= 0)) & (high - low > _NARROWEST * np.maximum(-low, high))).all())


def _replaced(expression: Expr, parts: Mapping[Expr, Expr]) -> Expr:
    if expression in parts:
        return parts[expression]
    return expression.over([_replaced(arg, parts) for arg in expression.args]) if expression.args else expression


def _at(function: Expr, values: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.asarray(function.evaluate(dict.fromkeys(function.names, values)), dtype=float)


def _applied(functions: Mapping[int, Expr], cells: Floats) -> Floats:
    cells = cells.copy()
    for column, function in functions.items():
        cells[:, column] = _at(function, cells[:, column])
    return cells


def _inverse(function: Expr, wanted: Floats, low: Floats, high: Floats, nearer: Floats) -> Floats:
    """Round-off can leave a value just past the function's end, and it then takes the `nearer` end."""
    from scipy.optimize.elementwise import find_root

    cases, places = np.unique(np.column_stack([wanted, low, high]), axis=0, return_inverse=True)
    roots = find_root(lambda at, level: _at(function, at) - level, (cases[:, 1], cases[:, 2]), args=(cases[:, 0],)).x
    found = np.array([float(f"{root:.{_DIGITS}g}") for root in roots])[places]
    return np.asarray(np.clip(np.where(np.isnan(found), nearer, found), low, high))
