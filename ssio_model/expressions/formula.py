"""Reading a syntax tree as an R formula: the algebra of terms, before any column is coded."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Protocol

from ssio_constraints.errors import ModelError
from ssio_model.expressions.arithmetic import DAYS, FUNCTION_NAMES, Scope, arithmetic
from ssio_model.expressions.syntax import Node, parse_formula
from ssio_model.expressions.tokens import spell
from ssio_model.expressions.tree import Expr, apply, name, number

MAX_TERMS = 2000
_MAX_CROSSINGS = 1_000_000  # a formula can keep its terms few and still cross them without end
_AS_CATEGORICAL = ("C", "factor", "as.factor")
_BASES = ("poly", "bs")

_Terms = dict[frozenset[int], None]  # an ordered set; each term is the positions of its variables


@dataclass(frozen=True)
class Variable:
    """A column, or arithmetic on columns. Terms are products of variables."""

    label: str = field(compare=False)
    expression: Expr
    categorical: bool = False
    is_bare: bool = field(default=False, compare=False)  # its cells, and no C(), decide whether it is categorical
    in_days: bool = field(default=False, compare=False)  # it reads dates, so its label is not a column's name
    basis: tuple["Variable", ...] = ()  # the functions of `expression` that stand for it in the model matrix
    is_scaled: bool = True  # whether `scale` applies to it
    knots: tuple[float, ...] = field(default=(), compare=False)  # of a spline, with both ends
    degree: int = field(default=0, compare=False)  # of a spline


Term = tuple[Variable, ...]  # the intercept is the empty one


class Vocabulary(Scope, Protocol):
    """What a formula needs to know of a table."""

    def is_categorical(self, column: str) -> bool:
        """Whether the column's bare name stands for a category."""

    def everything(self, response: Sequence[str]) -> Sequence[str]:
        """The columns that a dot stands for. As in R, those of the response are not among them."""

    def basis(self, call: Node) -> Variable:
        """A call of `poly` or `bs`."""

    def needs_square(self, expression: Expr) -> bool:
        """False if nothing could tell its square from a straight line."""


def formula_terms(source: str, vocabulary: Vocabulary) -> list[Term]:
    """In R's order: the intercept, then by the number of variables, then as written."""
    response, right = parse_formula(source)
    for every_square in (False, True):  # without an intercept, the square of a two-level factor can stand in for it
        algebra = _Algebra(vocabulary, response, every_square)
        terms = sorted(algebra.sum_of([("+", right)]), key=len)
        if algebra.intercept or not algebra.lacks_a_square:
            break
    variables = list(algebra.variables)
    intercept: list[Term] = [()] if algebra.intercept else []
    return intercept + [tuple(variables[k] for k in sorted(term)) for term in terms]


def too_many_terms() -> ModelError:
    return ModelError(f"The model has more than {MAX_TERMS:,} terms, which is the limit.")


class _Algebra:
    def __init__(self, vocabulary: Vocabulary, response: Sequence[str], every_square: bool) -> None:
        self.vocabulary = vocabulary
        self.every_square = every_square
        self.lacks_a_square = False
        self.response = response
        self.variables: dict[Variable, int] = {}
        self.intercept = True
        self.removing = False
        self.crossings = 0

    def terms(self, node: Node) -> _Terms:
        match node.kind:
            case "brackets":
                return self.sum_of([("+", node.parts[0])])
            case "sum":
                return self.sum_of(zip(("+", *node.operators), node.parts, strict=True))
            case "product" | "interaction":
                return self.product_of(node)
            case "power":
                return self.power_of(node)
            case "dot":
                return _union(self.single(self.column(column)) for column in self.vocabulary.everything(self.response))
            case "call" if node.word == "quad":
                return self.quadratic(node)
            case "name" | "call":
                return self.single(self.variable(node))
            case "number" | "sign":
                raise node.fault(f"{node} is not a term; arithmetic goes inside I(), as in I(2*x)")
        raise node.fault(f"{node.excerpt!r} is not a term; a name with spaces goes in backticks")

    def sum_of(self, parts: Iterable[tuple[str, Node]]) -> _Terms:
        terms: _Terms = {}
        for operator, part in parts:
            subtract = operator == "-"
            while part.kind == "sign":
                subtract = subtract != (part.word == "-")
                part = part.parts[0]
            self.removing ^= subtract
            if part.kind == "number" and float(part.word) in (0, 1):
                self.intercept = bool(float(part.word)) != self.removing
            elif subtract:
                for term in self.terms(part):
                    terms.pop(term, None)
            else:
                _extend(terms, self.terms(part))
            self.removing ^= subtract
        return terms

    def product_of(self, node: Node) -> _Terms:
        terms = self.terms(node.parts[0])
        for operator, part in zip(node.operators, node.parts[1:], strict=True):
            right = self.terms(part)
            if operator == ":":
                terms = self.crossed(terms, right)
            elif operator == "*":
                terms = _union([terms, right, self.crossed(terms, right)])
            else:
                terms = _union([terms, self.crossed({frozenset().union(*terms): None}, right)])
        return terms

    def power_of(self, node: Node) -> _Terms:
        base = node.parts[0].unbracketed()
        exponent = arithmetic(node.parts[1], self.vocabulary)
        one_variable = base.kind == "name" or (base.kind == "call" and base.word not in ("quad", *_BASES))
        if one_variable and not self.variable(base).categorical:
            return self.single(self.computed(node, f"I({node})"))
        if exponent.op != "number" or exponent.value < 1 or not exponent.value.is_integer():
            raise node.parts[1].fault("the order of interactions must be a whole number, 1 or more")
        terms = first = self.terms(node.parts[0])
        for _ in range(min(int(exponent.value), len(first)) - 1):
            terms = _union([terms, self.crossed(first, terms)])
        return terms

    def quadratic(self, node: Node) -> _Terms:
        linear = _union(self.terms(part) for part in node.parts)
        known = list(self.variables)
        if any(len(term) > 1 or any(known[k].basis for k in term) for term in linear):
            raise node.fault("quad takes single columns, as in quad(a, b, c)")
        numeric = [known[k] for (k,) in linear if not known[k].categorical]
        curved = [each for each in numeric if self.every_square or self.vocabulary.needs_square(each.expression)]
        self.lacks_a_square |= len(curved) < len(numeric)
        squares = _union(self.single(_squared(variable)) for variable in curved)
        return _extend(_union([linear, squares]), (a | b for a, b in combinations(linear, 2)))

    def crossed(self, left: _Terms, right: _Terms) -> _Terms:
        self.crossings += len(left) * len(right)
        if self.crossings > _MAX_CROSSINGS:
            raise ModelError(f"The formula crosses more than {_MAX_CROSSINGS:,} pairs of terms, which is the limit.")
        return _extend({}, (a | b for a in left for b in right))

    def single(self, variable: Variable) -> _Terms:
        return {frozenset([self.variables.setdefault(variable, len(self.variables))]): None}

    def variable(self, node: Node) -> Variable:
        if node.kind == "name":
            found = self.vocabulary.lookup(node.word)
            return self.column(found.label) if found.op == "name" else self.computed(node, node.word)
        if node.word in _AS_CATEGORICAL:
            found = arithmetic(node.parts[0], self.vocabulary)
            if len(node.parts) > 1 or found.op != "name" or _counts_days(node):
                raise node.fault(f"{node.word} takes the name of one column")
            return Variable(found.label, found, categorical=True)
        if node.word in _BASES:
            return self.vocabulary.basis(node)
        if node.word not in FUNCTION_NAMES:
            functions = ", ".join(["quad", "C", *_BASES, *FUNCTION_NAMES])
            raise node.fault(f"there is no function {node.word!r}; the functions are {functions}")
        return self.computed(node, str(node))

    def column(self, column: str) -> Variable:
        return Variable(column, name(column), self.vocabulary.is_categorical(column), is_bare=True)

    def computed(self, node: Node, label: str) -> Variable:
        expression = arithmetic(node, self.vocabulary)
        return Variable(expression.label or label, expression, in_days=_counts_days(node))


def _counts_days(node: Node) -> bool:
    return (node.kind == "call" and node.word == DAYS) or any(map(_counts_days, node.parts))


def _squared(variable: Variable) -> Variable:
    is_column = variable.expression.op == "name" and not variable.in_days
    base = spell(variable.label) if is_column else variable.label
    return Variable(f"I({base}^2)", apply("^", variable.expression, number(2)))


def _union(parts: Iterable[_Terms]) -> _Terms:
    return _extend({}, (term for part in parts for term in part))


def _extend(terms: _Terms, more: Iterable[frozenset[int]]) -> _Terms:
    for term in more:
        terms[term] = None
        if len(terms) > MAX_TERMS:
            raise too_many_terms()
    return terms
