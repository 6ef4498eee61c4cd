"""Columns that share a name. They are kept under longer names, and are an error only where the model uses one."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from ssio_model.tables.text import tidy

_NUMBERED = re.compile(r"(.*) \[column [0-9]+\]", re.DOTALL)


def told_apart(labels: Sequence[Any]) -> list[Any]:
    """These labels, with the column's number added to each that is repeated."""
    keys = [tidy(str(label)) for label in labels]
    counts = Counter(keys)
    return [numbered(label, place) if counts[keys[place]] > 1 else label for place, label in enumerate(labels)]


def numbered(label: object, place: int) -> str:
    return f"{label} [column {place + 1}]"


def as_given(name: str) -> str:
    """The name without the number that `numbered` may have added."""
    found = _NUMBERED.fullmatch(name)
    return found[1] if found else name
