"""The degrees of freedom of each term's error, counted by rank.

Nested levels of blocks are numbered from 0, outermost first. The runs themselves are one more level, the last. With Z
the blocks of a level and Z0 those of the level outside it, its error has rank[X Z] - rank[X Z0] degrees of freedom.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.numerics.shared_errors import Decorrelation

_SAME = 1e-9  # of a column's range: cells that differ by less count as held
_NEGLIGIBLE = 1e-5  # of a sum of squares. It is wide enough for a mixture whose thirds are typed as 0.333
_DEPENDENT = 1e-12  # a singular value, for columns of length 1


@dataclass(frozen=True)
class Error:
    """What a term is tested against."""

    freedom: int
    levels: tuple[int, ...]  # several where the term is only partly within blocks


class Strata:
    """How a design's degrees of freedom divide among its levels."""

    def __init__(self, matrix: Floats, labels: Ints, variances: Sequence[float]) -> None:
        """`labels` is (runs, levels), numbered across the whole design. A fixed level has an infinite variance."""
        self._labels = np.column_stack([np.unique(own, return_inverse=True)[1] for own in labels.T])
        self._depths = column_levels(matrix, self._labels)
        lengths = np.linalg.norm(matrix, axis=0)
        lengths[lengths == 0] = 1
        span, sizes, turn = np.linalg.svd(matrix / lengths, full_matrices=False)
        kept = sizes > _DEPENDENT
        self._span = span[:, kept]
        self._to_span = turn[kept] / sizes[kept, None] / lengths
        self._independent = Decorrelation(self._labels, variances).apply(self._span)
        self._between = []  # for each level, the directions of the span that are constant within its blocks
        for own in self._labels.T:
            totals = _block_totals(self._span, own)
            shares, directions = np.linalg.eigh(totals.T @ totals)
            self._between.append(directions[:, shares > 1 - _NEGLIGIBLE])
        self._units = np.append(self._labels.max(axis=0) + 1, len(matrix))
        left = self._units - [*(between.shape[1] for between in self._between), kept.sum()]
        self.freedom: Ints = np.maximum(np.diff(left, prepend=0), 0)  # of each level
        # Fixed blocks take up every difference between them.
        self.freedom[: np.flatnonzero(np.isinf(variances)).max(initial=-1) + 1] = 0

    def error_of(self, columns: Ints, combinations: Floats) -> Error:
        """For the term that has these columns, and the hypothesis that these combinations are 0.

        It belongs to the outermost level within whose blocks it is constant. If it can't be estimated within the
        blocks outside that, its variance mixes several errors, and Satterthwaite's approximation counts for them.
        """
        depth = int(self._depths[columns].max())
        tested = np.linalg.qr(self._to_span @ combinations)[0]
        if not depth or np.square(self._between[depth - 1].T @ tested).sum() < _NEGLIGIBLE:
            return Error(int(self.freedom[depth]), (depth,))
        weights = np.linalg.qr(np.linalg.lstsq(self._independent.T, tested)[0])[0]
        outside = [np.square(_block_totals(weights, own)).sum() / weights.shape[1] for own in self._labels.T]
        shares = np.diff([0, *outside, 1])
        levels = np.flatnonzero(shares > _NEGLIGIBLE**2)
        with np.errstate(divide="ignore"):
            mixed = 1 / (shares[levels] ** 2 / self.freedom[levels]).sum()
        # It gets no more than it could have at its own level, which the bound on a cost relies on.
        most = min(self._units[depth] - self._units[depth - 1] - len(columns), self.freedom[: depth + 1].sum())
        return Error(max(int(min(mixed + _SAME, most)), 0), tuple(levels.tolist()))


def _block_totals(matrix: Floats, blocks: Ints) -> Floats:
    """Scaled so that their squares add up to the sum of squares between the blocks."""
    totals = np.zeros((blocks.max() + 1, matrix.shape[1]))
    np.add.at(totals, blocks, matrix)
    return np.asarray(totals / np.sqrt(np.bincount(blocks))[:, None])


def within_blocks(matrix: Floats, blocks: Ints) -> Floats:
    """Each row less the first of its block."""
    _, firsts, block_of_row = np.unique(blocks, return_index=True, return_inverse=True)
    return np.asarray(matrix - matrix[firsts[block_of_row]])


def column_levels(matrix: Floats, labels: Ints) -> Ints:
    """For each column, the outermost level within whose blocks it is constant. `labels` is (runs, levels)."""
    rounding = _SAME * np.ptp(matrix, axis=0)
    levels = np.full(matrix.shape[1], labels.shape[1])
    for level in reversed(range(labels.shape[1])):
        levels[np.abs(within_blocks(matrix, labels[:, level])).max(axis=0) <= rounding] = level
    return levels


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
