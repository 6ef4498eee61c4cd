"""Keeping a spreadsheet from running a CSV cell as a formula, in a way that reading undoes."""

import re
from typing import Any

import pyarrow.compute as pc

# Text that already starts with apostrophes gets one more, so that removing one is always right.
_RISKY = r"'*[ \t\r\n]*[=+\-@]"
_NUMBER = re.compile(r"[+-](?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")


def guarded(text: str) -> str:
    return f"'{text}" if re.match(_RISKY, text) and not _NUMBER.fullmatch(text) else text


def unguarded(text: str) -> str:
    return re.sub(f"^'({_RISKY})", r"\1", text)


def unguarded_column(texts: Any) -> Any:
    if not pc.any(pc.starts_with(texts, "'")).as_py():
        return texts
    return pc.replace_substring_regex(texts, f"^'({_RISKY})", r"\1")
