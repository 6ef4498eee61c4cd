"""Groups of a few of a row's cells, and a grid of small boxes that covers what `where` allows them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.expressions.tree import Expr
from ssio_model.problem.domains import Discrete
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.cells.series import MOST_LEVELS

_FEWEST_CUTS = 4  # of a range: with fewer, the boxes are too wide to prove anything
_MOST_CUTS = 2000  # more trades time for the last digits


def cell_groups(cell_set: CellSet, row: int, expressions: Iterable[Expr]) -> list[set[str]]:
    """The open cells that these read, in the smallest sets such that none reads from two."""
    names = cell_set.problem.free.names
    opened = {names[column] for column in np.flatnonzero(cell_set.open[row])}
    groups: list[set[str]] = []
    for expression in expressions:
        if read := opened & expression.names:
            joined = read.union(*(group for group in groups if group & read))
            groups = [*(group for group in groups if not group & read), joined]
    return groups


@dataclass(frozen=True)
class Pieces:
    """A box has one value of each cell that has few, and one of `cuts` equal parts of the range of each other cell."""

    box: dict[str, Any]  # for `enclose`: the ends of the group's cells in each box, and the row's other values
    count: int
    cuts: int

    @classmethod
    def of(cls, cell_set: CellSet, row: int, group: set[str], most: float) -> "Pieces | None":
        """None if that takes more than `most` boxes. No limit may read both this group and another open cell."""
        problem = cell_set.problem
        columns = {name: column for column, name in enumerate(problem.free.names) if name in group}
        listed = {name: _values(cell_set, row, column) for name, column in columns.items()}
        spare = most / math.prod(len(values) for values in listed.values() if values is not None)
        ranges = sum(values is None for values in listed.values())
        cuts = min(int(spare ** (1 / ranges)), _MOST_CUTS) if ranges else _FEWEST_CUTS
        if spare < 1 or cuts < _FEWEST_CUTS:
            return None
        sides = {}
        for name, values in listed.items():
            edges = np.linspace(cell_set.low[row, columns[name]], cell_set.high[row, columns[name]], cuts + 1)
            sides[name] = np.array([edges[:-1], edges[1:]] if values is None else [values, values])
        numbers = np.indices([side.shape[1] for side in sides.values()]).reshape(len(sides), -1)
        ends = {name: side[:, number] for (name, side), number in zip(sides.items(), numbers, strict=True)}
        known = problem.values_at(np.array(row), cell_set.low[row])
        box = known | {name: tuple(pair) for name, pair in ends.items()}
        point = known | {name: pair[0] for name, pair in ends.items()}
        possible = np.ones(numbers.shape[1], dtype=bool)
        for limit in problem.where:
            if limit.expression.names & group:
                possible &= limit.may_hold(box, point)
        return cls(known | {name: tuple(pair[:, possible]) for name, pair in ends.items()}, int(possible.sum()), cuts)


def _values(cell_set: CellSet, row: int, column: int) -> Floats | None:
    domain = cell_set.problem.free.domain(column)
    ends = cell_set.low[row, column], cell_set.high[row, column]
    count = float(domain.count(*ends))
    is_listed = count <= MOST_LEVELS or not domain.is_ordered
    return domain.value(*ends, np.arange(count)) if isinstance(domain, Discrete) and is_listed else None
