"""The factors behind a formula's terms, by which designs that tie on the criterion are told apart."""

from collections.abc import Mapping
from dataclasses import dataclass

from ssio_constraints.arrays import Floats, Ints


@dataclass(frozen=True)
class Factors:
    names: tuple[str, ...]
    is_category: tuple[bool, ...]  # its values are then the codes of its levels
    known: Mapping[str, Floats | Ints]  # (n,) for each factor that is not a column of `Problem.free`
    completed: Floats  # (completed runs, factors)
    terms: tuple[tuple[int, ...], ...]  # the factors that each term multiplies, in order: (0, 0) is a square
