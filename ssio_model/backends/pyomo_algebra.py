"""A problem's expressions and limits, in Pyomo's spelling."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

from pyomo import core as pyo

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.expressions.tree import OPERATORS, Expr, Functions, number
from ssio_model.problem import Problem


def _no_normal_distribution(_: Any) -> Any:
    raise ModelError("Pyomo has no normal distribution function, so it can't state the link probit over free cells.")


PYOMO: Functions = {
    **OPERATORS,
    "^": operator.pow,
    **{name: getattr(pyo, name) for name in ("log", "exp", "sqrt", "sin", "cos")},
    "softplus": lambda value: pyo.log(1 + pyo.exp(value)),
    "sech": lambda value: 2 / (pyo.exp(value) + pyo.exp(-value)),
    "expm1": lambda value: pyo.exp(value) - 1,
    "log_ndtr": _no_normal_distribution,
    "abs": abs,
    "max": lambda left, right: (left + right + abs(left - right)) / 2,
    "min": lambda left, right: (left + right - abs(left - right)) / 2,
}


def in_pyomo(expression: Expr, values: Mapping[str, Any]) -> Any:
    """The plain numbers among `values` are folded in first, which settles the lookups and comparisons on them."""
    known = {name: number(values[name]) for name in expression.names if isinstance(values[name], float)}
    return expression.substitute(known).evaluate(values, PYOMO)


def finite(limit: float) -> float | None:
    """Pyomo writes an infinite limit as None."""
    return float(limit) if math.isfinite(limit) else None


def features_of(problem: Problem, row: int, write: Callable[[Expr], Any], basis: Floats) -> list[Any]:
    """One row's terms x, in the basis S: the entries of x' S, as numbers or as `write` gives them in Pyomo."""
    terms = [
        write(problem.terms[column]) if column in problem.terms else float(known)
        for column, known in enumerate(problem.matrix[row])
    ]
    return [sum(float(factor) * term for factor, term in zip(axis, terms, strict=True) if factor) for axis in basis.T]
