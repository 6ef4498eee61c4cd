"""A limit on the number of runs at each level of a column."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

from ssio_constraints.base import Candidates, Constraint, Row, check_name, is_finite_number
from ssio_constraints.errors import ModelError
from ssio_constraints.kinds.strata import Limit, Limits, columns_of


@dataclass(frozen=True)
class Quota(Constraint):
    """A limit on the number of runs at each level of a column. Repeats count, and so does each row of a group.

    Give `equals`, or one or both of `at_most` and `at_least`, as whole numbers. Each is one number for every level, a
    column that is the same within each level, or a dict from each level to its number.

    Example:
        >>> import ssio_model as ssio
        >>> model = ssio.Model({"dose": [0, 1, 2, 3], "site": ["a", "a", "b", "a"]}, formula="dose", select=2)
        >>> model = model.add(ssio.Quota("sites", by="site", equals=1))
        >>> model.solve().runs["dose"].tolist()
        [0, 2]

    Args:
        name: What results and messages call the quota.
        by: The column whose levels are counted, or a list of columns to count each combination of their levels.
        equals: The exact number of runs at each level.
        at_most: The most runs at each level.
        at_least: The fewest runs at each level.
    """

    name: str
    _: KW_ONLY
    by: str | Sequence[str]
    equals: Limit | None = None
    at_most: Limit | None = None
    at_least: Limit | None = None

    kind: ClassVar[str] = "quota"

    def __post_init__(self) -> None:
        check_name(self.kind, self.name)
        self._limits.check(f"The quota {self.name!r}", has_levels=True)
        self._require_counts(self._limits)

    @property
    def _limits(self) -> Limits:
        return Limits(self.equals, self.at_most, self.at_least)

    def rows(self, candidates: Candidates) -> Iterator[Row]:
        strata = candidates.strata(columns_of(self.by)).limited()
        for stratum, row in zip(strata.each, strata.rows(f"The quota {self.name!r}", 1, self._limits), strict=True):
            self._require_counts((row.equals, row.at_most, row.at_least), f" {strata.place(stratum)}")
            yield row

    def _require_counts(self, limits: Iterable[Any], place: str = "") -> None:
        for limit in filter(is_finite_number, limits):
            if limit < 0 or limit % 1:
                raise ModelError(
                    f"The quota {self.name!r} counts runs: give a whole number, 0 or more, not {limit:g}{place}."
                )
