"""Reading a call of `poly` or `bs`, whose arguments have R's names and order."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ssio_model.expressions.arithmetic import Scope, arithmetic
from ssio_model.expressions.formula import Variable
from ssio_model.expressions.syntax import Node
from ssio_model.expressions.tree import Expr, apply, number
from ssio_model.model.terms.bases.recurrences import b_splines, orthogonal_polynomials
from ssio_model.model.terms.bases.spread import ColumnSpread

MOST_POLYNOMIAL_DEGREE = 20
MOST_SPLINE_DEGREE = 5  # each degree doubles the size of a spline's expression
MOST_SPLINE_COLUMNS = 200
_CUBIC = 3
_ARGUMENTS = {"poly": ("degree", "raw"), "bs": ("df", "knots", "degree", "intercept", "Boundary.knots")}
_TRUTHS = dict.fromkeys(("TRUE", "True", "true", "T"), True) | dict.fromkeys(("FALSE", "False", "false", "F"), False)


class BasisCall:
    """`poly(x, degree, raw)` or `bs(x, df, knots, degree, intercept, Boundary.knots)`."""

    def __init__(self, node: Node, scope: Scope) -> None:
        self._node = node
        self._scope = scope
        self._given: dict[str, Node] = {}
        self.x = arithmetic(node.parts[0], scope)
        names = _ARGUMENTS[node.word]
        spelt = [str(node.parts[0])]
        # As in R, the named arguments are matched first, and the others fill the remaining places in order.
        named = {part.parts[0].word for part in node.parts[1:] if _is_named(part)}
        unnamed = (key for key in names if key not in named)
        for part in node.parts[1:]:
            is_named = _is_named(part)
            key = part.parts[0].word if is_named else next(unnamed, "")
            if key not in names or key in self._given:
                raise part.fault(f"{node.word} takes one column, and then each of {', '.join(names)} at most once")
            self._given[key] = part.parts[1] if is_named else part
            spelt.append(f"{key}={part.parts[1]}" if is_named else str(part))
        self.label = f"{node.word}({', '.join(spelt)})"

    @property
    def order(self) -> int:
        """That of the quadrature rule which the basis needs of its variable."""
        return self._whole("degree", 1, MOST_POLYNOMIAL_DEGREE) + 1 if self._node.word == "poly" else 1

    def variable(self, spread: ColumnSpread) -> Variable:
        if self._node.word == "bs":
            return self._splines(spread)
        degree = self._whole("degree", 1, MOST_POLYNOMIAL_DEGREE)
        if self._truth("raw"):
            return self._with([apply("^", self.x, number(power + 1)) for power in range(degree)], is_scaled=True)
        points, weights = spread.rule(degree + 1)
        if len(points) <= degree:
            raise self._node.fault(
                f"a degree of {degree} needs {degree + 1} different values of {self._node.parts[0].excerpt}, within "
                f"finite bounds, and the candidates have {len(points)}"
            )
        return self._with(orthogonal_polynomials(self.x, points, weights, degree), is_scaled=False)

    def _with(self, columns: Sequence[Expr], *, is_scaled: bool) -> Variable:
        basis = (Variable(f"{self.label}[{k}]", column, is_scaled=is_scaled) for k, column in enumerate(columns, 1))
        return Variable(self.label, self.x, basis=tuple(basis))

    def _splines(self, spread: ColumnSpread) -> Variable:
        degree = self._whole("degree", _CUBIC, MOST_SPLINE_DEGREE)
        has_intercept = self._truth("intercept")
        fewest = degree + has_intercept
        ends = self._numbers("Boundary.knots") or spread.ends
        if len(ends) != 2 or ends[0] == ends[1]:
            raise self._node.fault("bs needs two different and finite ends, from the candidates or Boundary.knots")
        inner = self._numbers("knots")
        count = self._whole("df", fewest + len(inner), MOST_SPLINE_COLUMNS, least=fewest) - fewest
        if "knots" not in self._given:
            inner = spread.within(*ends).quantiles(np.arange(1, count + 1) / (count + 1))
        if len(inner) != count:
            raise self._node.fault(f"these knots give {fewest + len(inner)} columns, so df can't be {fewest + count}")
        knots = [ends[0], *inner, ends[1]]
        if any(left >= right for left, right in pairwise(knots)):
            raise self._node.fault(
                f"the knots must differ, and lie strictly between {ends[0]:.12g} and {ends[1]:.12g}, but they are "
                + ", ".join(f"{knot:.12g}" for knot in inner)
            )
        columns = b_splines(self.x, knots, degree)[not has_intercept :]
        return replace(self._with(columns, is_scaled=False), knots=tuple(map(float, knots)), degree=degree)

    def _whole(self, key: str, default: int, most: int, least: int = 1) -> int:
        value = self._number(self._given[key]) if key in self._given else float(default)
        if not (least <= value <= most and value.is_integer()):
            raise self._given.get(key, self._node).fault(f"{key} must be a whole number from {least} to {most}")
        return int(value)

    def _truth(self, key: str) -> bool:
        if key in self._given and str(self._given[key]) not in _TRUTHS:
            raise self._given[key].fault(f"{key} must be TRUE or FALSE")
        return key in self._given and _TRUTHS[str(self._given[key])]

    def _numbers(self, key: str) -> list[float]:
        """Sorted, from [2, 5], c(2, 5) or one number."""
        if key not in self._given:
            return []
        node = self._given[key]
        is_list = node.kind == "list" or (node.kind, node.word) == ("call", "c")
        return sorted(map(self._number, node.parts if is_list else [node]))

    def _number(self, node: Node) -> float:
        found = arithmetic(node, self._scope)
        if found.op != "number":
            raise node.fault(f"{self._node.word} takes one column, so {node.excerpt} must be a number")
        return found.value


def _is_named(argument: Node) -> bool:
    return argument.operators == ("==",) and argument.parts[0].kind == "name"
