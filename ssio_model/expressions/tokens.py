"""Splitting the text of an expression or a formula into tokens."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal, cast

from ssio_constraints.errors import ModelError

MAX_LENGTH = 100_000
_EXCERPT = 30

Kind = Literal["number", "name", "text", "symbol", "end"]

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d][\w.]*|`[^`]+`)
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<symbol>\*\*|<=|>=|==|!=|&&|\|\||[-+*/^:(),\[\]~<>=!&|.\u2212\u2264\u2265])""",
    re.VERBOSE,
)
_SPACE = re.compile(r"\s*")
_WORDS = ("and", "or", "not")
_SYNONYMS = {
    "**": "^",
    "=": "==",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "!": "not",
    "\N{MINUS SIGN}": "-",
    "\N{LESS-THAN OR EQUAL TO}": "<=",
    "\N{GREATER-THAN OR EQUAL TO}": ">=",
}


@dataclass(frozen=True)
class Token:
    kind: Kind
    word: str  # without its quotes or backticks
    start: int
    end: int


def tokenize(source: str) -> list[Token]:
    """The last token is always of the kind "end"."""
    if len(source) > MAX_LENGTH:
        raise ModelError(f"The text has {len(source):,} characters, and the limit is {MAX_LENGTH:,}.")
    tokens = []
    masked = _with_marks_as_letters(source)
    position = _after_space(source, 0)
    while position < len(source):
        match = _TOKEN.match(masked, position)
        if match is None:
            raise fault_at(source, position, _stray(source[position]))
        tokens.append(_token(match, source))
        position = _after_space(source, match.end())
    return [*tokens, Token("end", "", position, position)]


def fault_at(source: str, position: int, cause: str) -> ModelError:
    start = max(position - _EXCERPT, 0)
    end = position + _EXCERPT
    excerpt = ("..." if start else "") + source[start:end] + ("..." if end < len(source) else "")
    place = f"at character {position + 1}" if position < len(source) else "at the end"
    return ModelError(f"Can't read {excerpt!r} {place}: {cause}.")


def spell(name: str) -> str:
    """A column's name as it must be written in an expression."""
    match = _TOKEN.fullmatch(_with_marks_as_letters(name))
    return name if match and match.lastgroup == "name" and name not in _WORDS else f"`{name}`"


def _with_marks_as_letters(text: str) -> str:
    """A separate accent, or a vowel sign of Hindi or Thai, is part of its word, although `re` doesn't count it so."""
    if text.isascii():
        return text
    return "".join("_" if unicodedata.category(character)[0] == "M" else character for character in text)


def _after_space(source: str, position: int) -> int:
    return cast(re.Match[str], _SPACE.match(source, position)).end()


def _token(match: re.Match[str], source: str) -> Token:
    kind = cast(Kind, match.lastgroup)
    word = source[match.start() : match.end()]
    if word[0] in "`'\"":
        return Token(kind, word[1:-1], *match.span())
    return Token("symbol" if word in _WORDS else kind, _SYNONYMS.get(word, word), *match.span())


def _stray(character: str) -> str:
    if character in "`'\"":
        return f"this {character} is never closed"
    return f"{character!r} has no meaning here; if it is part of a column's name, put the name in backticks"
