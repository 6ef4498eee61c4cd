"""Terms, costs and limits as polynomials in the blank cells, each cell running over [-1, 1]."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tree import NUMPY, STEPS, Expr
from ssio_model.problem import Problem

# A sorted tuple of variables, such as (0, 0, 1) for t0^2 t1. An unknown cell's number is negative.
Monomial = tuple[int, ...]
Polynomial = dict[Monomial, Any]  # each coefficient is a number, or one number for each row

_HIGHEST_POWER = 8  # that is multiplied out; a higher one becomes a variable, which is looser but far smaller


@dataclass(frozen=True)
class Family:
    """Rows that have blanks in the same columns, and so polynomials of one shape.

    With phi(t) the `monomials` at a row's free cells, its expected information is X'X for X = phi(t) @ `coefficients`.
    """

    rows: Ints  # (m,)
    monomials: list[Monomial]  # in the variables 0, 1, ...
    coefficients: Floats  # (m, monomials, any, p)
    costs: dict[int, Polynomial]  # by row of the system
    inequalities: list[Polynomial]  # each is at least 0
    equalities: list[Polynomial]  # each is 0

    @property
    def used(self) -> set[Monomial]:
        return set(self.monomials).union(*self.costs.values(), *self.inequalities, *self.equalities)

    @property
    def variables(self) -> list[int]:
        return sorted({variable for monomial in self.used for variable in monomial})


def families(problem: Problem, rows: Ints) -> Iterator[Family]:
    """The rows, grouped by which of their cells are blank."""
    blanks = np.hstack([problem.free.open[rows], problem.unknown.open[rows], np.zeros((len(rows), 1), bool)])
    patterns, members = np.unique(np.packbits(blanks, axis=1), axis=0, return_inverse=True)
    for pattern in range(len(patterns)):
        yield _family(problem, rows[members.ravel() == pattern])


def product(left: Polynomial, right: Polynomial) -> Polynomial:
    parts = ({times(first, second): a * b} for first, a in left.items() for second, b in right.items())
    return _sum(*parts)


def times(*monomials: Monomial) -> Monomial:
    return tuple(sorted(sum(monomials, ())))


class _Expander:
    """Whatever is no polynomial, such as log(x), becomes one more free variable over its range.

    That forgets how it is tied to x, which can only lower the relaxed value. So does taking a discrete cell for an
    interval, or an unknown cell for a free one. Only the cells in `uniform` are averaged over.
    """

    def __init__(self, problem: Problem, rows: Ints, uniform: frozenset[str]) -> None:
        self._values = problem.values_at(rows)
        self._variables: dict[Expr, Polynomial] = {}
        self._uniform = uniform
        for blanks in (problem.free, problem.unknown):
            for column in np.flatnonzero(blanks.open[rows[0]]):
                self._values[blanks.names[column]] = blanks.low[rows, column], blanks.high[rows, column]
        self.open = {name for name, value in self._values.items() if isinstance(value, tuple)}

    @property
    def hidden(self) -> frozenset[str]:
        """The cells that have been met inside something that is no polynomial."""
        return frozenset().union(*(expression.names for expression in self._variables if expression.args))

    def expand(self, expression: Expr, owner: str) -> Polynomial:
        if expression.names.isdisjoint(self.open):
            return {(): expression.evaluate(self._values)}
        if not expression.args:
            return self._variable(expression, owner)
        op = expression.op
        first = expression.args[0]
        last = expression.args[-1]
        if op in ("+", "-"):
            return _sum(self.expand(first, owner), product({(): NUMPY[op](0.0, 1.0)}, self.expand(last, owner)))
        if op == "*":
            return product(self.expand(first, owner), self.expand(last, owner))
        if op == "/" and last.names.isdisjoint(self.open):
            return product(self.expand(first, owner), {(): np.divide(1, last.evaluate(self._values))})
        if op == "^" and last.op == "number" and last.value in range(1, _HIGHEST_POWER + 1):
            return reduce(product, [self.expand(first, owner)] * int(last.value))
        return self._variable(expression, owner)

    def _variable(self, expression: Expr, owner: str) -> Polynomial:
        if expression not in self._variables:
            low, high = enclose(expression, self._values)
            if not (np.isfinite(low).all() and np.isfinite(high).all()):
                cells = ", ".join(sorted(expression.names & self.open))
                raise ModelError(
                    f"The relaxation can't bound {owner}: it has no finite range over the blanks in {cells}. "
                    'Give them finite bounds within which it is defined, or fix the free cells with cells="mean".'
                )
            number = len(self._variables)
            unknown = expression.op == "name" and expression.label in self._uniform
            self._variables[expression] = {
                (): (low + high) / 2,
                (-1 - number if unknown else number,): (high - low) / 2,
            }
        return self._variables[expression]


def _family(problem: Problem, rows: Ints) -> Family:
    """Averaging takes a cell for uniform and independent of each variable, which u isn't of one for log(u)."""
    unknown = problem.unknown
    uniform = frozenset(name for name, is_one in zip(unknown.names, unknown.continuous, strict=True) if is_one)
    expander = _Expander(problem, rows, uniform)
    terms = _terms(problem, rows, expander)
    if uniform & expander.hidden:
        expander = _Expander(problem, rows, uniform - expander.hidden)
        terms = _terms(problem, rows, expander)
    costs = {
        row: _expectation(expander.expand(cost, f"the cost of {problem.system.labels[row]}"))
        for row, cost in problem.cell_costs.items()
    }
    inequalities = []
    equalities = []
    for limit in problem.where:
        if limit.expression.names.isdisjoint(expander.open.intersection(problem.free.names)):
            continue
        if any(node.op in STEPS and node.names & expander.open for node in limit.expression.nodes()):
            continue  # a new variable for the step would be tied to no cell, and so limit none
        body = _expectation(expander.expand(limit.expression, f"the limit {limit.label}"))
        if limit.low == limit.high:
            equalities.append(_margin(body, limit.low, 1))
        else:
            sides = (limit.low, 1), (limit.high, -1)
            inequalities += [_margin(body, end, sign) for end, sign in sides if math.isfinite(end)]
    return Family(rows, *_term_coefficients(terms, len(rows)), costs, inequalities, equalities)


def _terms(problem: Problem, rows: Ints, expander: _Expander) -> list[Polynomial]:
    return [
        expander.expand(problem.terms[column], f"the term {name}")
        if column in problem.terms
        else {(): problem.matrix[rows, column]}
        for column, name in enumerate(problem.term_names)
    ]


def _term_coefficients(terms: Sequence[Polynomial], count: int) -> tuple[list[Monomial], Floats]:
    """The mean of x x' over the unknown cells is a sum of squares, through a root of their monomials' moments."""
    splits = [_split(monomial) for term in terms for monomial in term]
    free = sorted({(), *(part for part, _ in splits)})
    unknown = sorted({(), *(part for _, part in splits)})
    coefficients = np.zeros((count, len(free), len(unknown), len(terms)))
    for column, term in enumerate(terms):
        for monomial, coefficient in term.items():
            free_part, unknown_part = _split(monomial)
            coefficients[:, free.index(free_part), unknown.index(unknown_part), column] = coefficient
    moments = np.array([[_uniform_moment(first + second) for second in unknown] for first in unknown])
    return free, np.linalg.cholesky(moments).T @ coefficients


def _margin(body: Polynomial, limit: float, sign: int) -> Polynomial:
    """sign * (body - limit), at a scale of about 1."""
    margin = _sum(body, {(): -limit})
    largest = reduce(np.maximum, map(np.abs, margin.values()))
    return product(margin, {(): sign / np.where(largest > 0, largest, 1)})


def _expectation(polynomial: Polynomial) -> Polynomial:
    splits = ((*_split(monomial), coefficient) for monomial, coefficient in polynomial.items())
    return _sum(*({free: coefficient * _uniform_moment(unknown)} for free, unknown, coefficient in splits))


def _uniform_moment(monomial: Monomial) -> float:
    powers = [monomial.count(variable) for variable in set(monomial)]
    return math.prod(0 if power % 2 else 1 / (power + 1) for power in powers)


def _split(monomial: Monomial) -> tuple[Monomial, Monomial]:
    return tuple(variable for variable in monomial if variable >= 0), tuple(v for v in monomial if v < 0)


def _sum(*polynomials: Polynomial) -> Polynomial:
    total: Polynomial = {}
    for polynomial in polynomials:
        for monomial, coefficient in polynomial.items():
            total[monomial] = total.get(monomial, 0) + coefficient
    return total
