"""The degrees of freedom of each term's error, counted by rank.

Levels of blocks are numbered from 0, and the lines themselves are one more level, the last. With Z the blocks of a
level, and Z0 those of every other level that is not inside it, its error has rank[X Z0 Z] - rank[X Z0] degrees of
freedom. A block has a column for each effect, which holds that effect's loadings.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.numerics.indexing import first_change
from ssio_model.numerics.shared_errors import Decorrelation

_SAME = 1e-9  # of a column's size: cells that differ by less count as held
_NEGLIGIBLE = 1e-5  # of a sum of squares. It is wide enough for a mixture whose thirds are typed as 0.333
_DEPENDENT = 1e-12  # a singular value, for columns of length 1


@dataclass(frozen=True)
class Error:
    """What a term is tested against."""

    freedom: float  # a whole number, or infinite where the error's variance is known
    levels: tuple[int, ...]  # several where the term is only partly within blocks
    weakest: int  # the one of those that has the fewest degrees of freedom


class FreedomSplit:
    """How a design's degrees of freedom divide among its levels, which may be nested or crossed."""

    def __init__(
        self,
        matrix: Floats,
        labels: Ints,
        variances: Sequence[float] | Floats,
        loadings: Floats | None = None,
        *,
        has_effects: Flags | None = None,
        has_known_noise: bool = False,
    ) -> None:
        """`labels` is (lines, levels), and `loadings` (lines, effects). A fixed level has an infinite variance.

        `has_effects` (levels, effects) is for levels whose effects each have a variance of their own to estimate.
        """
        labels = np.column_stack([np.unique(own, return_inverse=True)[1] for own in labels.T])
        loadings = np.ones((len(matrix), 1)) if loadings is None else loadings
        levels = range(labels.shape[1])
        has = np.ones((len(levels), loadings.shape[1]), dtype=bool) if has_effects is None else has_effects
        self._blocks = cache(lambda chosen: Blocks(labels[:, chosen], loadings, has[list(chosen)]))
        lengths = np.linalg.norm(matrix, axis=0)
        lengths[lengths == 0] = 1
        span, sizes, turn = np.linalg.svd(matrix / lengths, full_matrices=False)
        kept = sizes > _DEPENDENT
        self._span = span[:, kept]
        self._to_span = turn[kept] / sizes[kept, None] / lengths
        self._independent = Decorrelation(labels, variances, loadings).apply(self._span)
        self._between = cache(self._directions_between)
        self._is_held = np.array([self._blocks((level,)).holds(matrix) for level in levels])
        is_within = np.array([[first_change(outer, inner) is None for outer in labels.T] for inner in labels.T])
        # [i, j] says that level i is inside level j. Of two that are alike, the later is.
        self._is_inside = is_within & (~is_within.T | np.tri(len(levels), k=-1, dtype=bool))
        self._with = [tuple(np.flatnonzero(~inside).tolist()) for inside in self._is_inside.T]
        self._without = [tuple(other for other in self._with[level] if other != level) for level in levels]
        self._without.append(tuple(levels))
        self._lines = len(matrix)
        self._has_known_noise = has_known_noise
        gained = [self._left(self._with[level]) - self._left(self._without[level]) for level in levels]
        for level in levels if has_effects is not None else ():  # Each variance has only its share of them.
            blocks = int(labels[:, level].max()) + 1
            gained[level] = gained[level] * blocks // max(self._blocks((level,)).rank, blocks)
        self.freedom: Ints = np.maximum([*gained, len(matrix) - kept.sum() - self._left(tuple(levels))], 0)
        # Fixed blocks take up every difference between them.
        is_fixed = (np.isinf(np.c_[np.asarray(variances)]) | ~has).all(axis=1) & has.any(axis=1)
        self.freedom[:-1][is_fixed | self._is_inside[is_fixed].any(axis=0)] = 0

    def error_of(self, columns: Ints, combinations: Floats) -> Error:
        """For the term that has these columns, and the hypothesis that these combinations are 0.

        It belongs to the outermost level within whose blocks it is constant. If it can't be estimated within the blocks
        outside or across that, its variance mixes several errors, and Satterthwaite's approximation counts for them.
        """
        freedom = np.append(self.freedom[:-1], math.inf if self._has_known_noise else self.freedom[-1])
        is_held = self._is_held[:, columns].all(axis=1)
        outermost = np.flatnonzero(is_held & ~self._is_inside[:, is_held].any(axis=1)).tolist()
        depth = min(outermost, key=lambda level: freedom[level], default=len(self._with))
        tested = np.linalg.qr(self._to_span @ combinations)[0]
        if np.square(self._between(self._without[depth]).T @ tested).sum() < _NEGLIGIBLE:
            levels, mixed = np.array([depth]), freedom[depth]
        else:
            shares = self._shares(tested, depth)
            levels = np.flatnonzero(shares > _NEGLIGIBLE**2)
            with np.errstate(divide="ignore"):
                mixed = min(1 / (shares[levels] ** 2 / freedom[levels]).sum() + _SAME, self._most(depth, len(columns)))
        # The bound on a cost relies on these caps.
        caps = [self._left((level,)) for level in np.flatnonzero(is_held).tolist()]
        caps += [] if self._has_known_noise else [self._lines - self._span.shape[1]]
        found = max(min([mixed, *caps]), 0)
        weakest = int(levels[freedom[levels].argmin()])
        return Error(int(found) if found < math.inf else math.inf, tuple(levels.tolist()), weakest)

    def _shares(self, tested: Floats, depth: int) -> Floats:
        """Of each level's mean square in the variance of the estimates."""
        weights = np.linalg.qr(np.linalg.lstsq(self._independent.T, tested)[0])[0]
        left = cache(lambda chosen: np.square(self._blocks(chosen).residuals(weights)).sum() / weights.shape[1])
        shares = np.array([left(without) - left(own) for without, own in zip(self._without, self._with, strict=False)])
        shares = np.maximum(np.append(shares, left(self._without[-1])), 0)
        if depth < len(self._with):  # Levels that cross have some in common, such as the grand mean.
            shares[depth] += max(1 - shares.sum(), 0)
        return np.asarray(shares / shares.sum())

    def _most(self, depth: int, columns: int) -> float:
        """A term gets no more than it could have at its own level."""
        outside = self._blocks(self._without[depth]).rank
        if depth == len(self._with):
            return math.inf if self._has_known_noise else min(self._lines - outside - columns, self.freedom.sum())
        own = self._with[depth]
        return min(self._blocks(own).rank - outside - columns, int(self.freedom[list(own)].sum()))

    def _left(self, levels: tuple[int, ...]) -> int:
        """rank[X Z] - rank X, for the blocks of these levels."""
        return self._blocks(levels).rank - int(self._between(levels).shape[1])

    def _directions_between(self, levels: tuple[int, ...]) -> Floats:
        """Those of the span that the blocks of these levels would absorb."""
        residuals = self._blocks(levels).residuals(self._span)
        products = residuals.T @ residuals
        if not linalg.lapack.dpotrf(products - _NEGLIGIBLE * np.eye(len(products)))[1]:  # far quicker, with many terms
            return products[:, :0]
        shares, directions = np.linalg.eigh(products)
        return np.asarray(directions[:, shares < _NEGLIGIBLE])


class Blocks:
    """The span of the columns of some levels' blocks. `labels` is (lines, levels), each numbered from 0."""

    def __init__(self, labels: Ints, loadings: Floats, has_effects: Flags | None = None) -> None:
        self._labels = labels
        self._loadings = loadings
        self._has = np.ones((labels.shape[1], loadings.shape[1]), dtype=bool) if has_effects is None else has_effects
        self.residuals = Decorrelation(labels, np.where(self._has, math.inf, 0), loadings).apply
        self.rank = self._rank() if labels.size else 0

    def holds(self, matrix: Floats) -> Flags:
        """Which columns lie in the span."""
        return np.asarray(np.abs(self.residuals(matrix)).max(axis=0) <= _SAME * np.abs(matrix).max(axis=0))

    def _rank(self) -> int:
        """The columns of the finest level don't overlap. Only levels that cross it, or have other effects, add."""
        depth = int(self._labels.max(axis=0).argmax())
        finest = self._labels[:, depth]
        loadings = self._loadings * self._has[depth]
        grams = np.zeros((finest.max() + 1, loadings.shape[1], loadings.shape[1]))
        np.add.at(grams, finest, loadings[:, :, None] * loadings[:, None])
        rank = int(np.linalg.matrix_rank(grams, hermitian=True).sum())
        crossed = [
            (own[:, None] == np.unique(own)) * loading[:, None]
            for own, has in zip(self._labels.T, self._has, strict=True)
            for loading in self._loadings.T[has & ~(self._has[depth] & (first_change(own, finest) is None))]
        ]
        if not crossed:
            return rank
        columns = np.hstack(crossed)
        columns = columns[:, columns.any(axis=0)]
        left = Decorrelation(finest[:, None], [math.inf], loadings).apply(columns / np.linalg.norm(columns, axis=0))
        return rank + int(np.linalg.matrix_rank(left, _SAME))


def within_blocks(matrix: Floats, blocks: Ints) -> Floats:
    """Each row less the first of its block."""
    _, firsts, block_of_row = np.unique(blocks, return_index=True, return_inverse=True)
    return np.asarray(matrix - matrix[firsts[block_of_row]])


def pure_error(settings: Ints, labels: Ints) -> int:
    """The degrees of freedom that are left when every setting, and every block, has an effect of its own.

    `settings` has a code for each run, and `labels` one for each level of blocks. With blocks this is the pure
    error within them (Gilmour and Trinca, 2012).
    """
    settings = np.unique(settings, return_inverse=True)[1]
    distinct = int(settings.max(initial=-1)) + 1
    if not labels.size:
        return len(settings) - distinct
    finest = max(labels.T, key=np.max)
    if any(first_change(own, finest) is not None for own in labels.T):
        return len(settings) - Blocks(np.column_stack([settings, labels]), np.ones((len(settings), 1))).rank
    from scipy.sparse import coo_array, csgraph  # slow to import

    effects = distinct + int(finest.max()) + 1
    links = coo_array((np.ones(len(settings)), (settings, distinct + finest)), shape=(effects, effects))
    return len(settings) - effects + int(csgraph.connected_components(links, directed=False)[0])
