"""What a report says of the study before it comes to the design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Statement:
    factors: Mapping[str, str]  # the values of each column that the model reads, in words
    model: Sequence[tuple[str, str]]  # the formula and the weight, as the user wrote them
    conditions: Sequence[str]  # that each run meets
    analysis: Sequence[str]  # sentences on what to record, and what to fit
    scripts: Mapping[str, str]  # by language: code that reads the filled run sheet, and fits that model
