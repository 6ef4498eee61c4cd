"""A limit on a cost, summed over the selected runs."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from ssio_constraints.base import Candidates, Constraint, Row, check_name, is_finite_number, limits_of
from ssio_constraints.errors import ModelError
from ssio_constraints.kinds.setups import LevelCosts, RowWithSetups, Setup, SetupKeys


@dataclass(frozen=True)
class Budget(Constraint):
    """A limit on a cost, summed over the selected runs. Give `equals`, or one or both of `at_most` and `at_least`.

    In a model with `minimise`, it needs no limit.

    Example:
        >>> import ssio_model as ssio
        >>> model = ssio.Model(factors={"dose": [0, 1, 2, 3]}, formula="dose", select=2)
        >>> model = model.add(ssio.Budget("drug", cost="5*dose", at_most=10))
        >>> model.solve().runs["dose"].tolist()
        [0, 2]

    Args:
        name: What results and messages call the budget.
        cost: The cost of one run: a column, an expression of columns, or one number for every run. It may have either
            sign. If it reads a free cell, the budget limits that cell too. It may be left out where there is `setup`.
        setup: A cost that is paid once for each level of a column that is used, as in
            `{"by": "site", "cost": "opening"}`, or a list of them. The cost is a number or a column.
        equals: The exact total.
        at_most: The highest total.
        at_least: The lowest total.
    """

    name: str
    _: KW_ONLY
    cost: str | float | None = None
    setup: SetupKeys | Sequence[SetupKeys] | None = None
    equals: float | None = None
    at_most: float | None = None
    at_least: float | None = None

    kind: ClassVar[str] = "budget"

    def __post_init__(self) -> None:
        check_name(self.kind, self.name)
        limits_of(f"The budget {self.name!r}", self.equals, self.at_most, self.at_least, optional=True)
        if not Setup.each_of(self.name, self.setup) and self.cost is None:
            raise ModelError(f"The budget {self.name!r} needs a cost, a setup or both.")
        if self.cost is not None and not isinstance(self.cost, str) and not is_finite_number(self.cost):
            raise ModelError(
                f"The cost of the budget {self.name!r} must be a column's name, an expression or a finite number."
            )

    def rows(self, candidates: Candidates) -> Iterator[Row]:
        text = self.cost if isinstance(self.cost, str) else None
        costs = np.full(candidates.count, float(self.cost or 0)) if text is None else candidates.numbers(text)
        setups = tuple(self._level_costs(setup, candidates) for setup in Setup.each_of(self.name, self.setup))
        yield RowWithSetups(
            costs, equals=self.equals, at_most=self.at_most, at_least=self.at_least, cost=text, setups=setups
        )

    def _level_costs(self, setup: Setup, candidates: Candidates) -> LevelCosts:
        return setup.level_costs(candidates)
