"""Reading a syntax tree as arithmetic, through an allow-list."""

import math
from collections.abc import Callable, Sequence

from ssio_model.expressions.syntax import Node, parse
from ssio_model.expressions.tree import ONE, ZERO, Expr, apply, name, number, total

MAX_DEPTH = 120  # of the finished tree, whose evaluation and derivatives recurse

Lookup = Callable[[str], Expr]  # a name as typed -> what it stands for; raises ModelError for one that isn't known

FUNCTIONS: dict[str, Callable[[Expr], Expr]] = {
    "log": lambda x: apply("log", x),
    "log2": lambda x: apply("/", apply("log", x), number(math.log(2))),
    "log10": lambda x: apply("/", apply("log", x), number(math.log(10))),
    "exp": lambda x: apply("exp", x),
    "sqrt": lambda x: apply("sqrt", x),
    "sin": lambda x: apply("sin", x),
    "cos": lambda x: apply("cos", x),
    "I": lambda x: x,
}


def parse_expression(source: str, lookup: Lookup = name) -> Expr:
    return arithmetic(parse(source), lookup)


def arithmetic(node: Node, lookup: Lookup = name) -> Expr:
    expression = _read(node, lookup)
    if _depth(expression) > MAX_DEPTH:
        raise node.fault(f"it has more than {MAX_DEPTH} operations inside one another, which is the limit")
    return expression


def product(parts: Sequence[Expr]) -> Expr:
    """A balanced product, so that a long one stays shallow."""
    if len(parts) <= 1:
        return parts[0] if parts else ONE
    half = len(parts) // 2
    return apply("*", product(parts[:half]), product(parts[half:]))


def _read(node: Node, lookup: Lookup) -> Expr:
    if node.kind == "call" and node.word not in FUNCTIONS:
        raise node.fault(f"there is no function {node.word!r}; the functions are {', '.join(FUNCTIONS)}")
    if node.kind not in ("number", "name", "brackets", "sign", "power", "sum", "product", "call"):
        raise node.fault(f"{str(node)[:40]!r} is not arithmetic")
    expression = _combine(node, [_read(part, lookup) for part in node.parts], lookup)
    if expression.op == "number" and not math.isfinite(expression.value):
        raise node.fault(f"{str(node)[:40]} is not a finite number")
    return expression


def _combine(node: Node, parts: list[Expr], lookup: Lookup) -> Expr:
    match node.kind:
        case "number":
            return number(float(node.word))
        case "name":
            return lookup(node.word)
        case "sign":
            return apply(node.word, ZERO, parts[0])
        case "power":
            return apply("^", *parts)
        case "sum":
            return apply("-", *map(total, _split(parts, node.operators, "-")))
        case "product":
            return apply("/", *map(product, _split(parts, node.operators, "/")))
        case "call" if len(parts) != 1:
            raise node.fault(f"{node.word} takes one argument, not {len(parts)}")
        case "call":
            return FUNCTIONS[node.word](parts[0])
    return parts[0]


def _split(parts: list[Expr], operators: Sequence[str], inverse: str) -> tuple[list[Expr], list[Expr]]:
    """The parts that don't follow the operator `inverse`, and those that do."""
    marked = list(zip(("", *operators), parts, strict=True))
    return [part for op, part in marked if op != inverse], [part for op, part in marked if op == inverse]


def _depth(expression: Expr) -> int:
    depth, layer = 0, [expression]
    while layer:
        depth, layer = depth + 1, [arg for each in layer for arg in each.args]
    return depth
