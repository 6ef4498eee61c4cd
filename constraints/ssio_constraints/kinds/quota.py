"""A limit on the number of runs at each level of a column."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from ssio_constraints.base import Candidates, Constraint, Marked, Row, check_name, limits_of
from ssio_constraints.errors import ModelError


@dataclass(frozen=True)
class Quota(Constraint):
    """A limit on the number of runs at each level of a column. Repeats count, and so does each row of a group.

    Give `equals`, or one or both of `at_most` and `at_least`, as whole numbers. They hold for every level alike.

    Example:
        >>> import ssio_model as ssio
        >>> model = ssio.Model({"dose": [0, 1, 2, 3], "site": ["a", "a", "b", "a"]}, formula="dose", select=2)
        >>> model = model.add(ssio.Quota("sites", by="site", equals=1))
        >>> model.solve().runs["dose"].tolist()
        [0, 2]

    Args:
        name: What results and messages call the quota.
        by: The column whose levels are counted. It must have no blanks.
        equals: The exact number of runs at each level.
        at_most: The most runs at each level.
        at_least: The fewest runs at each level.
    """

    name: str
    _: KW_ONLY
    by: str
    equals: float | None = None
    at_most: float | None = None
    at_least: float | None = None

    kind: ClassVar[str] = "quota"

    def __post_init__(self) -> None:
        check_name(self.kind, self.name)
        for limit in limits_of(f"The quota {self.name!r}", self.equals, self.at_most, self.at_least):
            if np.isfinite(limit) and (limit < 0 or not limit.is_integer()):
                raise ModelError(f"The quota {self.name!r} counts runs: give a whole number, 0 or more, not {limit:g}.")

    def rows(self, candidates: Candidates) -> Iterator[Row]:
        codes, levels = candidates.levels(self.by)
        if len(blanks := np.flatnonzero(codes < 0)):
            raise ModelError(
                f"The quota {self.name!r} counts by {self.by!r}, which is blank in {len(blanks)} of the rows, first at "
                f"position {blanks[0]} (counting from 0). Give every row a level."
            )
        ends = np.cumsum(np.bincount(codes, minlength=len(levels)))
        for level, positions in zip(levels, np.split(np.argsort(codes, kind="stable"), ends[:-1]), strict=True):
            yield Row(Marked(positions), equals=self.equals, at_most=self.at_most, at_least=self.at_least, part=level)
