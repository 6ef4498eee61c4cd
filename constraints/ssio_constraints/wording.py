"""Names and totals, as they read in a message."""

import re
from collections.abc import Iterable

_MOST_LISTED = 12  # a longer list says more, but buries the rest of its message

# Control codes, line separators, the marks that reorder text, and lone surrogates.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def plain(text: object) -> str:
    """One line that can't steer a terminal or break out of a comment: control codes are spelled out."""
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))


def listed(names: Iterable[object], most: int = _MOST_LISTED, *, last: str = " and ") -> str:
    """The names as "a, b and c", with `last` before the final one. Those past the first `most` are only counted."""
    every = list(names)
    shown = [plain(name) for name in every[:most]]
    if len(every) > most:
        return f"{', '.join(shown)} and {len(every) - most:,} more"
    if len(shown) > 1:
        return ", ".join(shown[:-1]) + last + shown[-1]
    return "".join(shown)


def figure(total: float) -> str:
    return f"{total + 0.0:.12g}"
