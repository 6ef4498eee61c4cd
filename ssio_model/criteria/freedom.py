"""The degrees of freedom of each term's error, by the rule of nlme (Pinheiro and Bates, 2000, section 2.4.2).

Nested levels of blocks are numbered from 0, outermost first. The runs themselves are one more level, the last.
"""

from collections.abc import Sequence

import numpy as np

from ssio_constraints.arrays import Floats, Ints

INTERCEPT_LEVEL = -1  # above every level of blocks
_SAME = 1e-9  # of a column's range: cells that differ by less count as held


def freedom_from_counts(runs: int, levels: Ints, blocks: Sequence[int] = (), fixed: Sequence[bool] = ()) -> Ints:
    """For each column of the model matrix, the degrees of freedom of its error; 0 where none are left.

    `levels` holds the level that each column belongs to, `blocks` the number of blocks at each level, and `fixed`
    whether each level is fixed; left out, all are random. A level has its number of blocks, less that of the level
    above, less the columns that belong to it. Without blocks that is N - p. The intercept takes the outermost error.
    """
    units = [int(np.count_nonzero(levels == INTERCEPT_LEVEL)), *blocks, runs]
    left = np.diff(units) - np.bincount(levels[levels != INTERCEPT_LEVEL], minlength=len(blocks) + 1)
    if any(fixed):
        left[: np.flatnonzero(fixed)[-1] + 1] = 0  # fixed blocks take up every difference between them
    return np.asarray(np.maximum(left, 0)[np.maximum(levels, 0)])


def column_levels(matrix: Floats, labels: Sequence[Ints] = (), terms: Sequence[str] | None = None) -> Ints:
    """For each column of the unweighted matrix, the outermost level within whose blocks its whole term is constant.

    `labels` holds each run's block at each level, numbered across the whole design. `terms` names each column's term;
    left out, each column is a term.
    """
    rounding = _SAME * np.ptp(matrix, axis=0)
    levels = np.full(matrix.shape[1], len(labels))
    for level in reversed(range(len(labels))):
        _, firsts, block_of_run = np.unique(labels[level], return_index=True, return_inverse=True)
        levels[np.abs(matrix - matrix[firsts[block_of_run]]).max(axis=0) <= rounding] = level
    levels[rounding == 0] = INTERCEPT_LEVEL
    if terms is None:
        return levels
    term_of_column = np.unique(terms, return_inverse=True)[1]
    innermost = np.full(len(levels), INTERCEPT_LEVEL)
    np.maximum.at(innermost, term_of_column, levels)
    return np.asarray(innermost[term_of_column])


def error_freedom(
    matrix: Floats, labels: Sequence[Ints] = (), fixed: Sequence[bool] = (), terms: Sequence[str] | None = None
) -> Ints:
    """`freedom_from_counts` for a design, with the arguments of `column_levels`."""
    blocks = [len(np.unique(level)) for level in labels]
    return freedom_from_counts(len(matrix), column_levels(matrix, labels, terms), blocks, fixed)


def pure_error(settings: Ints, blocks: Ints | None = None) -> int:
    """The degrees of freedom that are left when every setting, and every block, has an effect of its own.

    Both hold a code from 0 for each run. With blocks this is the pure error within them (Gilmour and Trinca, 2012).
    """
    distinct = int(settings.max(initial=-1)) + 1
    if blocks is None:
        return len(settings) - distinct
    from scipy.sparse import coo_array, csgraph  # slow to import

    effects = distinct + int(blocks.max()) + 1
    links = coo_array((np.ones(len(settings)), (settings, distinct + blocks)), shape=(effects, effects))
    return len(settings) - effects + int(csgraph.connected_components(links, directed=False)[0])
