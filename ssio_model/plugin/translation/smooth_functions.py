"""A smooth Pyomo expression over cells, as the engine's own kind of expression."""

import math
from collections.abc import Callable
from typing import Any

from pyomo.core import expr as pyomo_expr
from pyomo.core import value
from pyomo.core.expr.numvalue import is_fixed

from ssio_model.expressions.tree import ONE, ZERO, Expr, apply, number, total


class NotSmoothError(Exception):
    """Its argument is the name of the function at fault."""


def _tanh(angle: Expr) -> Expr:
    return apply("-", ONE, apply("/", number(2), apply("+", apply("exp", apply("*", number(2), angle)), ONE)))


def _hyperbolic(op: str) -> Callable[[Expr], Expr]:
    return lambda x: apply("/", apply(op, apply("exp", x), apply("exp", apply("-", ZERO, x))), number(2))


_OPERATORS = {pyomo_expr.ProductExpression: "*", pyomo_expr.DivisionExpression: "/", pyomo_expr.PowExpression: "^"}
_DIRECT = ("log", "exp", "sqrt", "sin", "cos")
_DERIVED: dict[str, Callable[[Expr], Expr]] = {
    "log10": lambda x: apply("/", apply("log", x), number(math.log(10))),
    "tan": lambda x: apply("/", apply("sin", x), apply("cos", x)),
    "sinh": _hyperbolic("-"),
    "cosh": _hyperbolic("+"),
    "tanh": _tanh,
}
FUNCTIONS = (*_DIRECT, *_DERIVED)


def translated(node: Any, leaf: Callable[[Any], Expr]) -> Expr:
    """`leaf` gives the expression of each variable that is not fixed."""
    if is_fixed(node):
        return number(value(node))
    if node.is_variable_type():
        return leaf(node)
    parts = [translated(argument, leaf) for argument in node.args]
    if node.is_named_expression_type():
        return parts[0]
    if isinstance(node, pyomo_expr.SumExpression):
        return total(parts)
    if isinstance(node, pyomo_expr.NegationExpression):
        return apply("-", ZERO, *parts)
    for kind, op in _OPERATORS.items():
        if isinstance(node, kind):
            return apply(op, *parts)
    function = node.getname()
    if not isinstance(node, pyomo_expr.UnaryFunctionExpression) or function not in FUNCTIONS:
        raise NotSmoothError(function)
    return apply(function, *parts) if function in _DIRECT else _DERIVED[function](*parts)
