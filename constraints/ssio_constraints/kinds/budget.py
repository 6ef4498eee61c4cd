"""A limit on a cost, summed over the selected runs."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from ssio_constraints.base import Candidates, Constraint, Row, check_name, is_finite_number
from ssio_constraints.errors import ModelError
from ssio_constraints.kinds.setups import RowWithSetups, Setup, SetupKeys
from ssio_constraints.kinds.strata import Limit, Limits, columns_of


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
        by: A column, or a list of them. The budget then holds at each level, or each combination of levels, and a limit
            may also be a column that is the same within each level, or a dict from each level to its limit.
        setup: A cost that is paid once for each level of a column that is used, as in
            `{"by": "site", "cost": "opening"}`, or a list of them. The cost is a number or a column.
        equals: The exact total.
        at_most: The highest total.
        at_least: The lowest total.
    """

    name: str
    _: KW_ONLY
    cost: str | float | None = None
    by: str | Sequence[str] | None = None
    setup: SetupKeys | Sequence[SetupKeys] | None = None
    equals: Limit | None = None
    at_most: Limit | None = None
    at_least: Limit | None = None

    kind: ClassVar[str] = "budget"

    def __post_init__(self) -> None:
        check_name(self.kind, self.name)
        self._limits.check(f"The budget {self.name!r}", has_levels=self.by is not None, optional=True)
        if not Setup.each_of(self.name, self.setup) and self.cost is None:
            raise ModelError(f"The budget {self.name!r} needs a cost, a setup or both.")
        if self.cost is not None and not isinstance(self.cost, str) and not is_finite_number(self.cost):
            raise ModelError(
                f"The cost of the budget {self.name!r} must be a column's name, an expression or a finite number."
            )

    @property
    def _limits(self) -> Limits:
        return Limits(self.equals, self.at_most, self.at_least)

    def rows(self, candidates: Candidates) -> Iterator[Row]:
        strata = candidates.strata(columns_of(self.by)).limited()
        rows = list(strata.rows(f"The budget {self.name!r}", self.cost or 0, self._limits))
        setups = [setup.charges(strata) for setup in Setup.each_of(self.name, self.setup)]
        for stratum, row in zip(strata.each, rows, strict=True):
            yield RowWithSetups(**vars(row), setups=[one for charges in setups for one in charges[stratum.levels]])
