"""Each repeat has its own free cells, so branching on a cell needs each possible repeat as a row of its own."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Ints
from ssio_model.engine.branch.branching import Subproblem
from ssio_model.numerics.indexing import numbered_copies
from ssio_model.space.space import Space

_MOST_COPIES = 300  # copies let the tree split a repeated row's cells, and each enlarges every node


def with_copies(space: Space) -> tuple[Space, Ints]:
    """An equivalent space in which no row with free cells repeats, and the experiment that each of its own copies.

    Where that would be too large, the space comes back as it is.
    """
    problem = space.problem
    system = space.system
    count = space.candidates.count
    has_cells = space.cell_set.open_rows[problem.members[:, 0]]
    copies = np.where(has_cells, system.most[:count], 1).astype(int)
    if (
        copies.max() <= 1
        or copies[has_cells].sum() > _MOST_COPIES
        or space.candidates.group_size > 1
        or problem.links.cells
    ):
        return space, np.arange(count)
    origin, number = numbered_copies(copies)
    split = has_cells[origin]
    rows = problem.members[origin, 0]
    columns = np.append(origin, count + np.arange(system.extras))
    least = system.least[columns]
    most = system.most[columns]
    is_forced = number < least[: len(origin)]
    least[: len(origin)][split] = is_forced[split]
    most[: len(origin)][split] = 1
    matrix = sparse.csr_array(system.matrix[:, columns])
    system = replace(
        system, matrix=matrix, least=least, most=most, integer=system.integer[columns], experiments=len(rows)
    )
    return Space(problem.over_rows(rows, problem.free.take(rows), system), system), origin


def in_order(node: Subproblem, origin: Ints) -> Subproblem | None:
    """The node without the designs that only shuffle a row's copies; None if it has no other.

    Any design can be arranged so that the selected copies come first, in rising order of their first free cell.
    """
    if len(origin) < 2 or not (repeated := origin[1:] == origin[:-1]).any():
        return node
    cell_set = node.pricer.cell_set
    least = node.least.copy()
    most = node.most.copy()
    low = cell_set.low.copy()
    high = cell_set.high.copy()
    for experiment in np.unique(origin[1:][repeated]):
        copies = np.flatnonzero(origin == experiment)
        column = int(node.pricer.space.cell_set.open[copies[0]].argmax())
        most[copies] = np.minimum.accumulate(most[copies])
        least[copies[::-1]] = np.maximum.accumulate(least[copies[::-1]])
        copies = copies[most[copies] > 0]
        low[copies, column] = np.maximum.accumulate(low[copies, column])
        high[copies[::-1], column] = np.minimum.accumulate(high[copies[::-1], column])
    if (least > most).any() or (low > high).any():
        return None
    unchanged = np.array_equal(low, cell_set.low) and np.array_equal(high, cell_set.high)
    pricer = node.pricer if unchanged else node.pricer.over(replace(cell_set, low=low, high=high))
    return replace(node, least=least, most=most, pricer=pricer, atoms=node.atoms if unchanged else None)
