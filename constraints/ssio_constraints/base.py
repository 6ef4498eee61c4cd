"""What a kind of constraint is: something that turns the table of candidates into linear rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import ClassVar, Protocol

from numpy.typing import ArrayLike

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError

Id = str | int | float


class Candidates(Protocol):
    """The table of candidates, as a constraint sees it."""

    @property
    def count(self) -> int:
        """The number of rows."""

    def numbers(self, expression: str) -> Floats:
        """A column, or an expression of columns, for each row. Free cells are at their start values."""

    def levels(self, column: str) -> tuple[Ints, Sequence[str]]:
        """Each row's level as a code (-1 for a blank), and the names of the levels."""

    def position(self, id: Id) -> int:
        """The 0-based position of the row with this id. Without an id column, the id is the position."""


@dataclass(frozen=True)
class Marked:
    """A coefficient of 1 at these positions. Unlike a dict, it stays cheap for a million of them."""

    positions: Ints


@dataclass(frozen=True, eq=False)
class Row:
    """A limit on the sum of `coefficients` over the selected runs.

    `coefficients` has one number for each row of the table, or maps a few rows' positions to theirs. `part` tells
    a constraint's rows apart in messages. With `once`, a row of the table counts once however often it is repeated.
    `cost` is the expression that the coefficients came from; give it so that they follow the free cells.
    """

    coefficients: ArrayLike | Mapping[int, float] | Marked
    _: KW_ONLY
    equals: float | None = None
    at_most: float | None = None
    at_least: float | None = None
    part: str = ""
    once: bool = False
    cost: str | None = None


class Constraint(ABC):
    """Subclass this, with a `name` and a `rows` method, to add a kind of constraint."""

    name: str
    kind: ClassVar[str] = "constraint"

    @abstractmethod
    def rows(self, candidates: Candidates) -> Iterable[Row]:
        """The rows that a selection must meet."""


def limits_of(owner: str, equals: float | None, at_most: float | None, at_least: float | None) -> tuple[float, float]:
    """The lowest and the highest total allowed. `owner` starts any message, as in "The budget 'money'"."""
    given = {"equals": equals, "at_most": at_most, "at_least": at_least}
    for word, limit in given.items():
        if limit is not None and not is_finite_number(limit):
            raise ModelError(f"{owner} needs a finite number for {word}, not {limit!r}.")
    if equals is not None:
        if at_most is not None or at_least is not None:
            raise ModelError(f"{owner} has equals and another limit. Give equals alone, or at_least and at_most.")
        return float(equals), float(equals)
    if at_most is None and at_least is None:
        raise ModelError(f"{owner} has no limit. Give equals, at_most or at_least.")
    low = -math.inf if at_least is None else float(at_least)
    high = math.inf if at_most is None else float(at_most)
    if low > high:
        raise ModelError(f"{owner} has its limits reversed: at_least {low:.12g} is above at_most {high:.12g}.")
    return low, high


def is_finite_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def check_name(kind: str, name: object) -> None:
    if not isinstance(name, str) or not name.strip():
        raise ModelError(f"A {kind} needs a name, as text, not {name!r}.")
