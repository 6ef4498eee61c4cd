"""One grammar for arithmetic, conditions and formulas. What a tree means is left to those who read it.

From loosest to tightest, as in R: `~`, or, and, not, comparisons and `in`, `+ -`, `* /`, `:`, a sign, `^`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from ssio_constraints.errors import ModelError
from ssio_model.expressions.tokens import Token, fault_at, spell, tokenize

MAX_NESTING = 30
_EXCERPT = 40  # characters of a node that a message shows

# A chain of operators of one precedence makes one flat node, so that a long sum needs no deep recursion.
_PRECEDENCES = (
    ("or", ("or",)),
    ("and", ("and",)),
    ("comparison", ("<=", ">=", "==", "!=", "<", ">")),
    ("sum", ("+", "-")),
    ("product", ("*", "/")),
    ("interaction", (":",)),
)
_COMPARISON_PRECEDENCE = 2


@dataclass(frozen=True)
class Node:
    """A leaf (number, name, text, dot), a call, brackets, a list, a sign, a power, not, or a chain of operators."""

    kind: str
    word: str = ""  # a leaf's text, a function's name, or the sign
    parts: tuple["Node", ...] = ()
    operators: tuple[str, ...] = ()  # those that stand between the parts
    source: str = field(default="", compare=False, repr=False)
    position: int = field(default=0, compare=False)

    def fault(self, cause: str) -> ModelError:
        return fault_at(self.source, self.position, cause)

    @property
    def excerpt(self) -> str:
        return str(self)[:_EXCERPT]

    def unbracketed(self) -> "Node":
        return self.parts[0].unbracketed() if self.kind == "brackets" else self

    def __str__(self) -> str:
        """One spelling, whatever the spaces and synonyms in the source."""
        parts = [str(part) for part in self.parts]
        match self.kind:
            case "name":
                return spell(self.word)
            case "text":
                return f'"{self.word}"' if "'" in self.word else f"'{self.word}'"
            case "call" | "brackets":
                return f"{self.word}({', '.join(parts)})"
            case "list":
                return f"[{', '.join(parts)}]"
            case "sign":
                return self.word + parts[0]
            case "not":
                return f"not {parts[0]}"
        if not parts:
            return self.word
        gap = "" if self.kind in ("product", "interaction", "power") else " "
        return parts[0] + "".join(gap + op + gap + part for op, part in zip(self.operators, parts[1:], strict=True))


def parse(source: str) -> Node:
    return _Parser(source).whole()


def parse_formula(source: str) -> tuple[list[str], Node]:
    """The names in the response, if one comes before a `~`, and the rest."""
    parser = _Parser(source)
    response = []
    if any(token.kind == "symbol" and token.word == "~" for token in parser.tokens) and not parser.take("~"):
        response = _names_in(parser.at_precedence(0))
        parser.expect("~")
    return response, parser.whole()


def _names_in(node: Node) -> list[str]:
    return [node.word] if node.kind == "name" else [word for part in node.parts for word in _names_in(part)]


class _Parser:
    def __init__(self, source: str) -> None:
        self.source = source
        self.tokens = tokenize(source)
        self.index = 0
        self.depth = 0

    @property
    def ahead(self) -> Token:
        return self.tokens[self.index]

    def whole(self) -> Node:
        node = self.at_precedence(0)
        if self.ahead.kind == "symbol":
            raise self.fault(f"{self.ahead.word!r} is out of place")
        if self.ahead.kind != "end":
            raise self.fault("an operator is missing; a name with spaces goes in backticks, as in `Body mass`")
        return node

    def take(self, *symbols: str) -> str | None:
        token = self.ahead
        if token.kind != "symbol" or token.word not in symbols:
            return None
        self.index += 1
        return token.word

    def expect(self, symbol: str) -> None:
        if not self.take(symbol):
            raise self.fault(f"{symbol!r} is missing")

    def at_precedence(self, precedence: int) -> Node:
        start = self.ahead.start
        if precedence == len(_PRECEDENCES):
            return self.signed()
        if precedence == _COMPARISON_PRECEDENCE and self.take("not"):
            with self.nested():
                return self.node(start, "not", parts=(self.at_precedence(precedence),))
        kind, symbols = _PRECEDENCES[precedence]
        parts = [self.at_precedence(precedence + 1)]
        if precedence == _COMPARISON_PRECEDENCE and (operator := self.take_in()):
            return Node("membership", "", (parts[0], self.items()), (operator,), self.source, start)
        operators = []
        while operator := self.take(*symbols):
            operators.append(operator)
            parts.append(self.at_precedence(precedence + 1))
        return Node(kind, "", tuple(parts), tuple(operators), self.source, start) if operators else parts[0]

    def take_in(self) -> str | None:
        """`in` is an operator only after an operand, so a column may have that name."""
        words = [self.source[token.start : token.end] for token in self.tokens[self.index : self.index + 2]]
        for operator in (["in"], ["not", "in"]):
            if words[: len(operator)] == operator:
                self.index += len(operator)
                return " ".join(operator)
        return None

    def items(self) -> Node:
        start = self.ahead.start
        if not self.take("["):
            raise self.fault("a list in square brackets is missing, as in kind in ['A', 'B']")
        with self.nested():
            items = [self.at_precedence(0)]
            while self.take(","):
                items.append(self.at_precedence(0))
        self.expect("]")
        return self.node(start, "list", parts=tuple(items))

    def signed(self) -> Node:
        start = self.ahead.start
        if sign := self.take("-", "+"):
            with self.nested():
                return self.node(start, "sign", sign, (self.signed(),))
        base = self.operand()
        if not self.take("^"):
            return base
        with self.nested():
            return Node("power", "", (base, self.signed()), ("^",), self.source, start)

    def operand(self) -> Node:
        token = self.ahead
        if self.take("("):
            with self.nested():
                inner = self.at_precedence(0)
            self.expect(")")
            return self.node(token.start, "brackets", parts=(inner,))
        if (token.kind, token.word) == ("symbol", "["):
            return self.items()
        if self.take("."):
            return self.node(token.start, "dot", ".")
        if token.kind in ("symbol", "end"):
            raise self.fault("a column or a number is missing")
        self.index += 1
        if token.kind == "name" and self.take("("):
            return self.node(token.start, "call", token.word, self.arguments())
        return self.node(token.start, token.kind, token.word)

    def arguments(self) -> tuple[Node, ...]:
        with self.nested():
            arguments = [self.at_precedence(0)]
            while self.take(","):
                arguments.append(self.at_precedence(0))
        self.expect(")")
        return tuple(arguments)

    @contextmanager
    def nested(self) -> Iterator[None]:
        if self.depth == MAX_NESTING:
            raise self.fault(f"it is nested more than {MAX_NESTING} deep, which is the limit")
        self.depth += 1
        yield
        self.depth -= 1

    def node(self, start: int, kind: str, word: str = "", parts: tuple[Node, ...] = ()) -> Node:
        return Node(kind, word, parts, (), self.source, start)

    def fault(self, cause: str) -> ModelError:
        return fault_at(self.source, self.ahead.start, cause)
