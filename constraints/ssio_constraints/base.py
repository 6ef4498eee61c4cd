"""What a kind of constraint is: something that turns the table of candidates into linear rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import TYPE_CHECKING, ClassVar, Protocol

from numpy.typing import ArrayLike

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError

if TYPE_CHECKING:
    from ssio_constraints.kinds.strata import Strata

Id = str | int | float


class Candidates(Protocol):
    """The table of candidates, as `Constraint.rows` is given it. The model makes it; you only read it.

    Example:
        >>> import ssio_model as ssio
        >>> model = ssio.Model(factors={"dose": [0, 1, 2, 3]}, formula="dose", select=2)
        >>> class NoTopDose(ssio.Constraint):
        ...     name = "no top dose"
        ...
        ...     def rows(self, candidates: ssio.Candidates):
        ...         doses = candidates.numbers("dose")
        ...         yield ssio.Row(doses == doses.max(), at_most=0)
        >>> model = model.add(NoTopDose())
        >>> model.solve().runs["dose"].tolist()
        [0, 2]
    """

    @property
    def count(self) -> int:
        """The number of rows."""

    def numbers(self, expression: str) -> Floats:
        """One number for each row. Free cells are at their start values.

        Args:
            expression: A column, or an expression of columns such as "2*price + 5".
        """

    def levels(self, column: str) -> tuple[Ints, Sequence[str]]:
        """Each row's level as a code (-1 for a blank), and the names of the levels in the order of their codes.

        Args:
            column: The column's name.
        """

    def strata(self, by: Sequence[str], *, fixed_for: str = "") -> "Strata":
        """The combinations of some columns' levels. Each item of its `each` has `levels`, and its rows' `positions`.

        Args:
            by: The columns' names.
            fixed_for: What needs each row's levels to be known beforehand. A column with free cells is then an error.
        """

    def position(self, id: Id) -> int:
        """The position of a row in the table, counting from 0.

        Args:
            id: The row's value in the `id` column. Without such a column, the id is the position.
        """


@dataclass(frozen=True)
class Entries:
    """The coefficients at some positions. Unlike a dict, it stays cheap for a million of them."""

    positions: Ints
    values: Floats


@dataclass(frozen=True, eq=False)
class Row:
    """One linear limit of a `Constraint`: on the sum of `coefficients` over the selected runs.

    Give `equals`, or one or both of `at_most` and `at_least`.

    Example:
        The table's first row is run no more often than its third:

        >>> import ssio_model as ssio
        >>> ssio.Row({0: 1, 2: -1}, at_most=0).at_most
        0

    Args:
        coefficients: One number for each row of the table, or a dict from a few rows' positions to their numbers.
        equals: The exact sum.
        at_most: The highest sum.
        at_least: The lowest sum.
        part: Tells the constraint's rows apart in messages, as "north" does in `islands[north]`.
        once: Whether a row of the table counts only once, however often it is repeated.
        cost: The expression that the coefficients came from. Give it so that they follow the free cells; without it
            they stay as they are. It can't be combined with `once`.
    """

    coefficients: ArrayLike | Mapping[int, float] | Entries
    _: KW_ONLY
    equals: float | None = None
    at_most: float | None = None
    at_least: float | None = None
    part: str = ""
    once: bool = False
    cost: str | None = None


class Constraint(ABC):
    """The base of every kind of constraint. For a kind of your own, subclass it with a `name` and a `rows` method.

    Example:
        >>> import ssio_model as ssio
        >>> model = ssio.Model(factors={"dose": [0, 1, 2, 3]}, formula="dose", select=2)
        >>> class MeanDose(ssio.Constraint):
        ...     name = "mean dose of at most 1"
        ...
        ...     def rows(self, candidates):
        ...         yield ssio.Row(candidates.numbers("dose") - 1, at_most=0)
        >>> model = model.add(MeanDose())
        >>> model.solve().runs["dose"].tolist()
        [0, 2]

    Attributes:
        name: What results and messages call this constraint.
        kind: What they call all constraints of the class, such as "budget".
    """

    name: str
    kind: ClassVar[str] = "constraint"

    @abstractmethod
    def rows(self, candidates: Candidates) -> Iterable[Row]:
        """The linear limits that a selection must meet, each as a `Row`.

        Args:
            candidates: The table, from which to read columns, levels and positions.
        """


def limits_of(
    owner: str, equals: float | None, at_most: float | None, at_least: float | None, *, optional: bool = False
) -> tuple[float, float]:
    """The lowest and the highest total allowed. `owner` starts any message, as in "The budget 'money'"."""
    given = {"equals": equals, "at_most": at_most, "at_least": at_least}
    for word, limit in given.items():
        if limit is not None and not is_finite_number(limit):
            raise ModelError(f"{owner} needs a finite number for {word}, not {limit!r}.")
    if equals is not None:
        if at_most is not None or at_least is not None:
            raise ModelError(f"{owner} has equals and another limit. Give equals alone, or at_least and at_most.")
        return float(equals), float(equals)
    if at_most is None and at_least is None and not optional:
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
