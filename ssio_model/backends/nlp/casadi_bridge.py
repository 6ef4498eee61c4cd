"""Pyomo expressions and grey-box objectives, as CasADi sees them."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import casadi
import numpy as np
from pyomo.core import expr as pyomo_expr
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import native_numeric_types
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from ssio_constraints.errors import ModelError

_ANGULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_FUNCTIONS = {
    name: getattr(casadi, name) for name in ("log", "log10", "exp", "sqrt", *_ANGULAR, *(f"a{one}" for one in _ANGULAR))
}
_OPERATIONS: tuple[tuple[type, Callable[..., Any]], ...] = (
    (pyomo_expr.SumExpression, lambda *parts: reduce(operator.add, parts, 0)),
    (pyomo_expr.ProductExpression, operator.mul),
    (pyomo_expr.DivisionExpression, operator.truediv),
    (pyomo_expr.PowExpression, operator.pow),
    (pyomo_expr.NegationExpression, operator.neg),
    (pyomo_expr.AbsExpression, casadi.fabs),
    (MaxExpression, lambda *parts: reduce(casadi.fmax, parts)),
    (MinExpression, lambda *parts: reduce(casadi.fmin, parts)),
)


class Translator(StreamBasedExpressionVisitor):  # type: ignore[misc]
    """Turns variables into symbols, and mutable Params into parameters, so that a model is translated once."""

    def __init__(self) -> None:
        super().__init__()
        self.variables: dict[int, tuple[Any, Any]] = {}
        self.parameters: dict[int, tuple[Any, Any]] = {}

    def symbol(self, leaf: Any) -> Any:
        known = self.variables if leaf.is_variable_type() else self.parameters
        if id(leaf) not in known:
            known[id(leaf)] = leaf, casadi.SX.sym("s")
        return known[id(leaf)][1]

    def initializeWalker(self, root: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, root, 0)

    def beforeChild(self, node: Any, child: Any, position: int) -> tuple[bool, Any]:
        if type(child) in native_numeric_types:
            return False, float(child)
        if child.is_expression_type():
            return True, None
        return False, float(child()) if child.is_constant() else self.symbol(child)

    def exitNode(self, node: Any, parts: Sequence[Any]) -> Any:
        if node.is_named_expression_type():
            return parts[0]
        for kind, operation in _OPERATIONS:
            if isinstance(node, kind):
                return operation(*parts)
        if node.getname() not in _FUNCTIONS:
            raise ModelError(f"The bundled Ipopt can't differentiate {node.getname()}.")
        return _FUNCTIONS[node.getname()](*parts)


def column_of(entries: Sequence[Any]) -> Any:
    return casadi.vertcat(casadi.SX(0, 1), *entries)


def limits_of(pairs: Sequence[tuple[float | None, float | None]]) -> tuple[Any, Any]:
    low = np.array([-math.inf if low is None else low for low, _ in pairs], dtype=float)
    return low, np.array([math.inf if high is None else high for _, high in pairs], dtype=float)


class _Callback(casadi.Callback):  # type: ignore[misc]
    """A Python function from dense inputs to one dense output, read and written in place."""

    def __init__(self, inputs: Sequence[int], output: tuple[int, int], function: Callable[[Any], Any]) -> None:
        super().__init__()
        self._inputs = inputs
        self._output = output
        self._function = function
        self.failure: BaseException | None = None
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_sparsity_in(self, position: int) -> Any:
        return casadi.Sparsity.dense(self._inputs[position], 1)

    def get_sparsity_out(self, position: int) -> Any:
        return casadi.Sparsity.dense(*self._output)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        try:
            result = self._function(np.frombuffer(arguments[0]).copy())
        except BaseException as error:  # CasADi would print it and carry on; the solver raises it afterwards
            self.failure = error
            result = math.nan
        if results[0] is not None:
            np.frombuffer(results[0])[:] = result
        return 0


class GreyBoxObjective(_Callback):
    """The objective of an `ExternalGreyBoxModel`. CasADi holds no reference to it, so the caller must."""

    def __init__(self, grey_box: Any) -> None:
        def at(inputs: Any) -> Any:
            grey_box.set_input_values(inputs)
            return grey_box

        size = grey_box.n_inputs()
        self.gradient = _Callback([size, 1], (1, size), lambda inputs: at(inputs).evaluate_grad_objective())
        super().__init__([size], (1, 1), lambda inputs: at(inputs).evaluate_objective())

    def has_jacobian(self) -> bool:
        return True

    def get_jacobian(self, name: str, input_names: Any, output_names: Any, options: Any) -> Any:
        inputs = self.gradient.mx_in()
        return casadi.Function(name, inputs, [self.gradient(*inputs)], input_names, output_names, options)


class StopCheck(_Callback):
    """Asked after each of Ipopt's iterations whether to stop."""

    def __init__(self, variables: int, constraints: int, parameters: int) -> None:
        self.stop: Callable[[], bool] = lambda: False
        sizes = {"x": variables, "f": 1, "g": constraints, "lam_x": variables, "lam_g": constraints}
        super().__init__([sizes.get(name, parameters) for name in casadi.nlpsol_out()], (1, 1), lambda _: self.stop())
