"""Each repeat has its own free cells, so branching on a cell needs each possible repeat as a row of its own."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Ints
from ssio_model.engine.space import Space
from ssio_model.problem import Blanks

_MOST_COPIES = 300


def with_copies(space: Space) -> tuple[Space, Ints]:
    """An equivalent space in which no row with free cells repeats, and the experiment that each of its own copies.

    Where that would be too large, the space comes back as it is.
    """
    problem, system, count = space.problem, space.system, space.experiments
    has_cells = space.region.open_rows[problem.members[:, 0]]
    copies = np.where(has_cells, system.most[:count], 1).astype(int)
    if copies.max() <= 1 or copies[has_cells].sum() > _MOST_COPIES or space.group_size > 1 or problem.links.cells:
        return space, np.arange(count)
    origin = np.repeat(np.arange(count), copies)
    number, split = np.arange(len(origin)) - np.repeat(np.cumsum(copies) - copies, copies), has_cells[origin]
    rows, columns = problem.members[origin, 0], np.append(origin, count + np.arange(system.extras))
    least, most = system.least[columns], system.most[columns]
    least[: len(origin)][split], most[: len(origin)][split] = (number < least[: len(origin)])[split], 1
    matrix = sparse.csr_array(system.matrix[:, columns])
    system = replace(
        system, matrix=matrix, least=least, most=most, integer=system.integer[columns], experiments=len(rows)
    )

    def taken(blanks: Blanks) -> Blanks:
        return Blanks(blanks.names, blanks.low[rows], blanks.high[rows], blanks.start[rows])

    copied = replace(
        problem,
        matrix=problem.matrix[rows],
        system=system,
        members=np.arange(len(rows))[:, None],
        free=taken(problem.free),
        unknown=taken(problem.unknown),
        data={name: column[rows] for name, column in problem.data.items()},
        levels=None,
    )
    return Space(copied, system), origin
