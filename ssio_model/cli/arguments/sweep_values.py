"""The values of a sweep, as typed on the command line."""

import math
import re
from collections.abc import Sequence
from fractions import Fraction

from ssio_constraints.errors import ModelError
from ssio_model.results.swept_limits import MOST_POINTS
from ssio_model.tables.columns.number_grammar import parse_number
from ssio_model.tables.text import quoted


def parse_values(words: Sequence[str]) -> list[float]:
    """Numbers and ranges `first:last:step`, between commas or spaces."""
    values = []
    for word in words:
        if word.startswith("--"):
            raise ModelError(f"There is no option {quoted(word)}. See `ssio sweep --help`.")
        if re.search(r"[0-9],0[0-9]", word):
            raise ModelError(f"A comma separates values, so write {quoted(word)} without thousands separators.")
        for part in word.replace(",", " ").split():
            values += _range(part) if ":" in part else [_number(part)]
    return values


def _number(text: str) -> float:
    number = parse_number(text)
    if number is None or not math.isfinite(number):
        raise ModelError(f"{quoted(text)} is not a finite number. Give values as 300,400,500 or as 300:500:100.")
    return number


def _range(text: str) -> list[float]:
    # As fractions, three steps of 0.1 reach 0.3.
    numbers = [Fraction(repr(_number(part))) for part in text.split(":")]
    first, last = numbers[:2]
    step = numbers[2] if len(numbers) > 2 else Fraction(1)
    if len(numbers) > 3 or step == 0 or (last - first) / step < 0:
        raise ModelError(f"{quoted(text)} is not a range. Write first:last:step, such as 300:500:100.")
    count = math.floor((last - first) / step) + 1
    if count > MOST_POINTS:
        raise ModelError(f"{quoted(text)} is past the limit of {MOST_POINTS:,} values in a sweep. Take a longer step.")
    return [float(first + index * step) for index in range(count)]
