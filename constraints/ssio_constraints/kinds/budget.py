"""A limit on a cost, summed over the selected runs."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from ssio_constraints.base import Candidates, Constraint, Row, check_name, is_finite_number, limits_of
from ssio_constraints.errors import ModelError


@dataclass(frozen=True)
class Budget(Constraint):
    """A limit on a cost, summed over the selected runs. Give `equals`, or one or both of `at_most` and `at_least`.

    Example:
        >>> import ssio_model as ssio
        >>> model = ssio.Model(factors={"dose": [0, 1, 2, 3]}, formula="dose", select=2)
        >>> model = model.add(ssio.Budget("drug", cost="5*dose", at_most=10))
        >>> model.solve().runs["dose"].tolist()
        [0, 2]

    Args:
        name: What results and messages call the budget.
        cost: The cost of one run: a column, an expression of columns, or one number for every run. It may have either
            sign. If it reads a free cell, the budget limits that cell too.
        equals: The exact total.
        at_most: The highest total.
        at_least: The lowest total.
    """

    name: str
    _: KW_ONLY
    cost: str | float
    equals: float | None = None
    at_most: float | None = None
    at_least: float | None = None

    kind: ClassVar[str] = "budget"

    def __post_init__(self) -> None:
        check_name(self.kind, self.name)
        limits_of(f"The budget {self.name!r}", self.equals, self.at_most, self.at_least)
        if not isinstance(self.cost, str) and not is_finite_number(self.cost):
            raise ModelError(
                f"The cost of the budget {self.name!r} must be a column's name, an expression or a finite number."
            )

    def rows(self, candidates: Candidates) -> Iterator[Row]:
        text = self.cost if isinstance(self.cost, str) else None
        costs = np.full(candidates.count, float(self.cost)) if text is None else candidates.numbers(text)
        yield Row(costs, equals=self.equals, at_most=self.at_most, at_least=self.at_least, cost=text)
