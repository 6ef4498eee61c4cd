"""Reading a syntax tree as arithmetic or as a condition, through an allow-list."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Protocol

from ssio_constraints.errors import ModelError
from ssio_model.expressions.conditions import all_of, any_of, balanced, compare, negation
from ssio_model.expressions.syntax import Node, parse
from ssio_model.expressions.tokens import spell, tokenize
from ssio_model.expressions.tree import ONE, ZERO, Expr, apply, name, number, total

MAX_DEPTH = 120  # of the finished tree, whose evaluation and derivatives recurse

_CONDITIONS = ("or", "and", "not", "comparison", "membership")

DAYS = "days"  # the one function that takes dates

_LN_2 = number(math.log(2))
_LN_10 = number(math.log(10))

FUNCTIONS: dict[str, Callable[[Expr], Expr]] = {
    "log": lambda x: apply("log", x),
    "log2": lambda x: apply("/", apply("log", x), _LN_2),
    "log10": lambda x: apply("/", apply("log", x), _LN_10),
    "exp": lambda x: apply("exp", x),
    "sqrt": lambda x: apply("sqrt", x),
    "sin": lambda x: apply("sin", x),
    "cos": lambda x: apply("cos", x),
    "abs": lambda x: apply("abs", x),
    "I": lambda x: x,
}
_EXTREMES = {"pmax": "max", "pmin": "min"}  # R's names: its own max and min run down a whole column
FUNCTION_NAMES = (*FUNCTIONS, *_EXTREMES, DAYS)


class Scope(Protocol):
    """What the names in an expression stand for. Each method raises ModelError for one that it doesn't know."""

    def lookup(self, typed: str) -> Expr:
        """A column or a constant."""

    def days(self, typed: str) -> Expr:
        """A column of dates, as a number of days."""

    def day_of(self, date: str) -> Expr:
        """One date, on the same time axis."""

    def is_among(self, typed: str, levels: Sequence[str]) -> Expr:
        """1 where a column is at one of these levels, and 0 elsewhere."""

    def same_level(self, left: str, right: str) -> Expr | None:
        """1 where two categories are at levels of the same name, and 0 elsewhere. None unless both are categories."""


class _AsTyped:
    """Every name stands for itself."""

    def lookup(self, typed: str) -> Expr:
        return name(typed)

    def days(self, typed: str) -> Expr:
        return name(days_of(typed))

    def day_of(self, date: str) -> Expr:
        raise ModelError("A date has no number without a table of dates to count from.")

    def is_among(self, typed: str, levels: Sequence[str]) -> Expr:
        raise ModelError("A level has no meaning without a table that has it.")

    def same_level(self, left: str, right: str) -> Expr | None:
        return None


AS_TYPED = _AsTyped()


def is_log_to_a_base(expression: Expr) -> bool:
    """Whether it is `log2` or `log10`: one function to the user, but a quotient in the tree."""
    return expression.op == "/" and expression.args[0].op == "log" and expression.args[1] in (_LN_2, _LN_10)


def days_of(column: str) -> str:
    return f"{DAYS}({spell(column)})"


def columns_in_days(source: str) -> list[str]:
    """The names, as typed, that stand inside days(). A text that can't be read has none."""
    try:
        tokens = tokenize(source)
    except ModelError:
        return []
    triples = zip(tokens, tokens[1:], tokens[2:], strict=False)
    return [
        inner.word for call, bracket, inner in triples if (call.word, bracket.word, inner.kind) == (DAYS, "(", "name")
    ]


def parse_expression(source: str, scope: Scope = AS_TYPED) -> Expr:
    return arithmetic(parse(source), scope)


def arithmetic(node: Node, scope: Scope = AS_TYPED) -> Expr:
    return balanced(_shallow(_read(node, scope), node))


def parse_condition(source: str, scope: Scope = AS_TYPED) -> Expr:
    node = parse(source)
    return _shallow(_condition(node, scope), node)


def _shallow(expression: Expr, node: Node) -> Expr:
    if _depth(expression) > MAX_DEPTH:
        raise node.fault(f"it has more than {MAX_DEPTH} operations inside one another, which is the limit")
    return expression


def product(parts: Sequence[Expr]) -> Expr:
    return _balanced("*", parts) if parts else ONE


def _balanced(op: str, parts: Sequence[Expr]) -> Expr:
    """The parts joined by `op`, half against half, so that a long chain stays shallow."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return apply(op, _balanced(op, parts[:half]), _balanced(op, parts[half:]))


def _read(node: Node, scope: Scope) -> Expr:
    if node.kind in _CONDITIONS:
        return _condition(node, scope)
    if node.kind == "call" and node.word == DAYS:
        return _days(node, scope)
    if node.kind == "call" and node.word not in FUNCTION_NAMES:
        raise node.fault(f"there is no function {node.word!r}; the functions are {', '.join(FUNCTION_NAMES)}")
    if node.kind not in ("number", "name", "brackets", "sign", "power", "sum", "product", "call"):
        raise node.fault(f"{node.excerpt!r} is not arithmetic")
    expression = _combine(node, [_read(part, scope) for part in node.parts], scope)
    if expression.op == "number" and not math.isfinite(expression.value):
        raise node.fault(f"{node.excerpt} is not a finite number")
    return expression


def _condition(node: Node, scope: Scope) -> Expr:
    node = node.unbracketed()
    match node.kind:
        case "not":
            return negation(_condition(node.parts[0], scope))
        case "and" | "or":
            return (all_of if node.kind == "and" else any_of)([_condition(part, scope) for part in node.parts])
        case "membership":
            among = _is_among(node.parts[0], node.parts[1].parts, scope)
            return among if node.operators == ("in",) else negation(among)
        case "comparison":
            links = zip(pairwise(node.parts), node.operators, strict=True)
            return all_of([_compared(left, operator, right, scope) for (left, right), operator in links])
    raise node.fault("a comparison is missing, such as <=, >= or ==")


def _compared(left: Node, operator: str, right: Node, scope: Scope) -> Expr:
    names = [side.word for side in (left.unbracketed(), right.unbracketed()) if side.kind == "name"]
    if len(names) == 2 and operator in ("==", "!=") and (same := scope.same_level(*names)):
        return same if operator == "==" else negation(same)
    if "text" not in (left.kind, right.kind):
        return compare(_read(left, scope), operator, _read(right, scope))
    column, level = (right, left) if left.kind == "text" else (left, right)
    if column.kind != "name" or operator not in ("==", "!="):
        raise left.fault(
            "a level in quotes is compared with a column, by == or !=; a column's name takes backticks; and dates are "
            "compared as in days(sown) >= days('2025-04-03')"
        )
    test = scope.is_among(column.word, [level.word])
    return test if operator == "==" else negation(test)


def _is_among(subject: Node, items: Sequence[Node], scope: Scope) -> Expr:
    if subject.kind == "name" and all(item.kind == "text" for item in items):
        return scope.is_among(subject.word, [item.word for item in items])
    return any_of([_compared(subject, "==", item, scope) for item in items])


def _days(node: Node, scope: Scope) -> Expr:
    inner = node.parts[0]
    if len(node.parts) > 1 or inner.kind not in ("name", "text"):
        raise node.fault("days takes one column, or one date in quotation marks, as in days('2025-04-03')")
    return scope.days(inner.word) if inner.kind == "name" else scope.day_of(inner.word)


def _combine(node: Node, parts: list[Expr], scope: Scope) -> Expr:
    match node.kind:
        case "number":
            return number(float(node.word))
        case "name":
            return scope.lookup(node.word)
        case "sign":
            return apply(node.word, ZERO, parts[0])
        case "power":
            return apply("^", *parts)
        case "sum":
            return apply("-", *map(total, _split(parts, node.operators, "-")))
        case "product":
            return apply("/", *map(product, _split(parts, node.operators, "/")))
        case "call" if node.word in _EXTREMES:
            return _extreme(node, parts)
        case "call" if len(parts) != 1:
            raise node.fault(f"{node.word} takes one argument, not {len(parts)}")
        case "call":
            return FUNCTIONS[node.word](parts[0])
    return parts[0]


def _extreme(node: Node, parts: list[Expr]) -> Expr:
    if len(parts) < 2:
        raise node.fault(f"{node.word} takes two or more arguments, as in {node.word}(x, 0)")
    return _balanced(_EXTREMES[node.word], parts)


def _split(parts: list[Expr], operators: Sequence[str], inverse: str) -> tuple[list[Expr], list[Expr]]:
    """The parts that don't follow the operator `inverse`, and those that do."""
    marked = list(zip(("", *operators), parts, strict=True))
    return [part for op, part in marked if op != inverse], [part for op, part in marked if op == inverse]


def _depth(expression: Expr) -> int:
    depth = 0
    layer = [expression]
    while layer:
        depth = depth + 1
        layer = [arg for each in layer for arg in each.args]
    return depth
