"""The expression tree, its evaluation through an allow-list, and its exact derivatives."""

import math
import operator
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssio_model.expressions.external import External

Functions = Mapping[str, Callable[..., Any]]

OPERATORS: Functions = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
# Room for rounding, as a share of the numbers that are compared: 0.1 + 0.2 + 0.7 == 1 holds.
ROUNDING = 1e-12
COMPARISONS = ("<=", "<", "==")  # each is worth 0 or 1
STEPS = (*COMPARISONS, "lookup")  # operations that are constant but for jumps
KINKS = ("abs", "max", "min")  # operations whose slope jumps


def _room(left: Any, right: Any) -> Any:
    return ROUNDING * np.minimum(np.abs(left) + np.abs(right), np.finfo(float).max)


def _look_up(code: Any, table: Sequence[float]) -> Any:
    return np.take(table, np.rint(code).astype(int), mode="clip")


def _sech(value: Any) -> Any:
    small = np.exp(-np.abs(value))
    return 2 * small / (1 + small * small)


def _log_ndtr(value: Any) -> Any:
    from scipy.special import log_ndtr

    return log_ndtr(value)


def stacked_inputs(inputs: Sequence[Any]) -> Any:
    """(..., inputs): the arguments of a call, side by side."""
    stacked = np.empty((*np.broadcast_shapes(*{getattr(one, "shape", ()) for one in inputs}), len(inputs)))
    for place, one in enumerate(inputs):
        stacked[..., place] = one
    return stacked


def _call(external: External, *inputs: Any) -> Any:
    settings = stacked_inputs(inputs)
    return external.solved(settings.reshape(-1, len(inputs)))[0].reshape(*settings.shape[:-1], external.size)


NUMPY: Functions = {
    **OPERATORS,
    "/": np.divide,
    "^": np.power,
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    # These four keep their digits where a probability is next to 0 or 1.
    "softplus": lambda value: np.maximum(value, 0) + np.log1p(np.exp(-np.abs(value))),  # log(1 + exp(value))
    "sech": _sech,
    "expm1": np.expm1,
    "log_ndtr": _log_ndtr,  # of the normal distribution function
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
    "<=": lambda left, right: 1.0 * (left - right <= _room(left, right)),
    "<": lambda left, right: 1.0 * (left - right < -_room(left, right)),
    "==": lambda left, right: 1.0 * (np.abs(left - right) <= _room(left, right)),
    "lookup": _look_up,
    # A call is worth a vector, and only an entry may read it. Their derivatives come from `Tape.slopes` alone.
    "call": _call,
    "entry": lambda vector, place: vector[..., int(place)],
    # The derivative of a step: zero wherever there is one. Interval arithmetic gives it no bound across a jump.
    "jump": lambda step: 0.0 * step,
}


@dataclass(frozen=True)
class Expr:
    """A number, a name, or one of the operations in `NUMPY` applied to `args`.

    Build with `number`, `name`, `lookup` and `apply`, which fold constants.
    """

    op: str
    args: tuple["Expr", ...] = ()
    value: float = 0.0
    label: str = ""
    table: tuple[float, ...] = ()  # of a lookup: its value for each code, from 0
    external: External | None = None  # of a call

    @cached_property
    def names(self) -> frozenset[str]:
        if self.op == "name":
            return frozenset([self.label])
        return frozenset().union(*(arg.names for arg in self.args))

    def evaluate(self, values: Mapping[str, Any], functions: Functions = NUMPY) -> Any:
        """Works on whatever `functions` does: arrays, intervals, Pyomo variables. A constant gives a plain float."""
        if self.op == "number":
            return self.value
        if self.op == "name":
            return values[self.label]
        args = [arg.evaluate(values, functions) for arg in self.args]
        if self.external:
            return functions[self.op](self.external, *args)
        return functions[self.op](*args, self.table) if self.table else functions[self.op](*args)

    def nodes(self) -> Iterator["Expr"]:
        """Every part of the tree, each after its own parts."""
        for arg in self.args:
            yield from arg.nodes()
        yield self

    def substitute(self, replacements: Mapping[str, "Expr"]) -> "Expr":
        """With these names replaced, and the constants that result folded."""
        if self.names.isdisjoint(replacements):
            return self
        if self.op == "name":
            return replacements[self.label]
        return self.over([arg.substitute(replacements) for arg in self.args])

    def over(self, args: Sequence["Expr"]) -> "Expr":
        """The same operation on other arguments."""
        if self.op in ("call", "entry"):
            return replace(self, args=tuple(args))
        return lookup(args[0], self.table) if self.table else apply(self.op, *args)

    def derivative(self, by: str) -> "Expr":
        if by not in self.names:
            return ZERO
        if self.op == "name":
            return ONE
        if self.op in STEPS:
            return Expr("jump", (self,))
        if self.op == "jump":
            return self
        return total([apply("*", self.partial(k), arg.derivative(by)) for k, arg in enumerate(self.args)])

    def constant_slope(self, by: str) -> float:
        """The derivative if it is a number, and otherwise 0."""
        derivative = self.derivative(by)
        return derivative.value if derivative.op == "number" else 0.0

    def slope(self, by: str) -> "Expr":
        """The derivative between the jumps of the steps: simpler than `derivative`, but not fit to bound anything."""
        return self.derivative(by)._without_jumps()

    def _without_jumps(self) -> "Expr":
        if self.op == "jump":
            return ZERO
        return self.over([arg._without_jumps() for arg in self.args]) if self.args else self

    def degree(self, variables: Collection[str]) -> float:
        """The degree as a polynomial in `variables`; infinite where it isn't one."""
        if self.names.isdisjoint(variables):
            return 0
        if self.op == "name":
            return 1
        if self.op not in (*OPERATORS, "^") or (first := self.args[0].degree(variables)) == math.inf:
            return math.inf
        degrees = [first, self.args[1].degree(variables)]
        if self.op in ("+", "-"):
            return max(degrees)
        if self.op == "*" or (self.op == "/" and degrees[1] == 0):
            return sum(degrees)
        power = self.args[-1]
        if self.op == "^" and power.op == "number" and power.value > 0 and power.value.is_integer():
            return degrees[0] * power.value
        return math.inf

    def partial(self, position: int) -> "Expr":
        """The derivative of this operation in one of its arguments."""
        first = self.args[0]
        last = self.args[-1]
        match self.op, position:
            case ("+", _) | ("-", 0):
                return ONE
            case "-", _:
                return number(-1)
            case "*", _:
                return self.args[1 - position]
            case "/", 0:
                return apply("/", ONE, last)
            case "/", _:
                return apply("-", ZERO, apply("/", self, last))
            case "^", 0:
                return apply("*", last, apply("^", first, apply("-", last, ONE)))
            case "^", _:
                return apply("*", self, apply("log", first))
            case "log", _:
                return apply("/", ONE, first)
            case "exp", _:
                return self
            case "sqrt", _:
                return apply("/", number(0.5), self)
            case "sin", _:
                return apply("cos", first)
            case "cos", _:
                return apply("-", ZERO, apply("sin", first))
            case "softplus", _:
                return logistic(first)
            case "sech", _:
                tanh = apply("-", apply("*", number(2), logistic(apply("*", number(2), first))), ONE)
                return apply("-", ZERO, apply("*", self, tanh))
            case "expm1", _:
                return apply("exp", first)
            case "log_ndtr", _:
                return apply("exp", apply("-", log_normal_density(first), self))
            case "abs", _:
                return apply("-", apply("<", ZERO, first), apply("<", first, ZERO))
            case ("max", 0) | ("min", 1):
                return apply("<", last, first)
            case ("max", _) | ("min", _):
                return apply("<=", first, last)
        raise AssertionError(f"no derivative for {self.op}")


def number(value: float) -> Expr:
    return Expr("number", value=float(value))


def name(label: str) -> Expr:
    return Expr("name", label=label)


def lookup(code: Expr, table: Iterable[float]) -> Expr:
    """The entry of `table` at a category's code."""
    entries = tuple(map(float, table))
    if code.op == "number" or len(set(entries)) == 1:
        return number(_look_up(code.value, entries))
    return Expr("lookup", (code,), table=entries)


@dataclass(frozen=True)
class Call:
    """An external function, and the expressions that give its inputs and then its parameters."""

    external: External
    inputs: tuple[Expr, ...]

    @classmethod
    def within(cls, expression: Expr) -> "Call | None":
        return next((cls(node.external, node.args) for node in expression.nodes() if node.external), None)

    @cached_property
    def own_inputs(self) -> dict[str, float]:
        """By column: the values that the user's model came with."""
        pairs = zip(self.inputs, self.external.start.tolist(), strict=False)
        return {one.label: value for one, value in pairs if math.isfinite(value)}

    def entries(self) -> list[Expr]:
        vector = Expr("call", self.inputs, external=self.external)
        return [Expr("entry", (vector, number(place))) for place in range(self.external.size)]

    def settings(self, values: Mapping[str, Any], wanted: Any = True) -> Any:
        """(m, inputs), for the places that are `wanted`."""
        both = stacked_inputs([*(each.evaluate(values) for each in self.inputs), wanted])
        return both[both[..., -1] > 0][:, :-1]


ZERO = number(0)
ONE = number(1)


def apply(op: str, *args: Expr) -> Expr:
    first = args[0]
    last = args[-1]
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(NUMPY[op](*[arg.value for arg in args]))
    if op == "*" and ZERO in args:
        return ZERO
    if op == "^" and last == ZERO:
        return ONE
    if (op in ("+", "-") and last == ZERO) or (op in ("*", "/", "^") and last == ONE):
        return first
    if (op == "+" and first == ZERO) or (op == "*" and first == ONE):
        return last
    return Expr(op, args)


def logistic(argument: Expr) -> Expr:
    """1 / (1 + exp(-argument)), in a form that never overflows."""
    return apply("exp", apply("-", ZERO, apply("softplus", apply("-", ZERO, argument))))


def log_normal_density(argument: Expr) -> Expr:
    return apply("-", number(-math.log(2 * math.pi) / 2), apply("/", apply("^", argument, number(2)), number(2)))


def total(parts: Sequence[Expr]) -> Expr:
    """A balanced sum, so that a long one stays shallow."""
    if len(parts) <= 1:
        return parts[0] if parts else ZERO
    half = len(parts) // 2
    return apply("+", total(parts[:half]), total(parts[half:]))
