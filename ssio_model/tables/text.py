"""The user's text: comparing it loosely, and showing it safely."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

from ssio_constraints.wording import plain as plain

INVISIBLE = "\u200b\u2060\ufeff"  # left behind by pasting from web pages and by joining files

_IGNORED = re.compile(rf"[\s{INVISIBLE}]+")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # ASCII, as an East Asian keyboard types it


def quoted(text: object, longest: int = 60) -> str:
    shown = str(text)
    return f"'{plain(shown if len(shown) <= longest else shown[:longest] + '...')}'"


def tidy(text: str) -> str:
    """Without spaces around it, and with one space for each gap or line break inside it."""
    return _IGNORED.sub(" ", text).strip()


def fold(text: object) -> str:
    """The key under which two spellings that differ only in spaces, letter case or width are the same."""
    key = _IGNORED.sub("", unicodedata.normalize("NFC", str(text)))
    return (key if key.isascii() else key.translate(_FULL_WIDTH)).casefold()


def nearest(name: object, options: Iterable[str], likeness: float = 0.6) -> str | None:
    by_key = {fold(option): option for option in options}
    close = difflib.get_close_matches(fold(name), by_key, n=1, cutoff=likeness)
    return by_key[close[0]] if close else None


def hint(option: str) -> str:
    """How a model file spells an option of the reader."""
    return f"`{{path: ..., {option}}}` in place of the table's path"


AS_TYPED = f"write {hint('text: [this column]')}, or in Python make the column a Categorical"
