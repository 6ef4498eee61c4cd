"""Lines that share errors in blocks, turned into independent ones."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import linalg, sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_model.numerics.indexing import first_change

_ABSORBED = 1e-20  # a share of its squared length: what fixed blocks leave of a loading that they take whole


class Decorrelation:
    """L' with L L' = V^-1, where V = I + the sum of variance Z Z' over the levels and the effects. It is never formed.

    Each effect of each level is one more shared error, along what the steps so far have made of its columns of Z. While
    each level holds those before it, these columns don't overlap, and a step is a few sums. A level that crosses them
    takes a dense step. An infinite variance is that of fixed blocks, and takes the columns out altogether.
    """

    def __init__(
        self,
        labels: Ints,
        variances: Sequence[float] | Floats,
        loadings: Floats | None = None,
        root: Floats | None = None,
    ) -> None:
        """`labels` (lines, levels) number each level's blocks from 0. `loadings` are (..., lines, effects), or 1.

        `variances` are (levels, effects), or one for each level. With a lower triangle `root`, root root' takes the
        place of I, and every step is dense.
        """
        loadings = np.ones((len(labels), 1)) if loadings is None else loadings
        self._steps: list[Callable[[Floats], Floats]] = []
        self._whitening = None if root is None else linalg.solve_triangular(root, np.eye(len(root)), lower=True)
        each = np.broadcast_to(np.c_[np.asarray(variances)], (len(variances), loadings.shape[-1]))
        varying = np.flatnonzero(each.any(axis=1)).tolist()
        finest_first = sorted(varying, key=lambda level: -len(np.unique(labels[:, level])))
        nested: list[int] = []
        for level in finest_first if root is None else ():
            if not nested or first_change(labels[:, level], labels[:, nested[-1]]) is None:
                nested.append(level)
        for level in nested:
            for effect in np.flatnonzero(each[level]):
                self._add_sparse(labels[:, level], each[level, effect], loadings[..., effect, None])
        for level in (one for one in finest_first if one not in nested):
            is_member = labels[:, level, None] == np.unique(labels[:, level])
            for variance in np.unique(each[level][each[level] > 0]):
                columns = loadings[..., each[level] == variance, None] * is_member[:, None]
                self._add_dense(variance, columns.reshape(*loadings.shape[:-1], -1))

    def apply(self, features: Floats) -> Floats:
        """L' X, for X (..., lines, p): lines whose x x' add up to X' V^-1 X."""
        features = features if self._whitening is None else self._whitening @ features
        for step in self._steps:
            features = step(features)
        return features

    def transposed(self, features: Floats) -> Floats:
        """L X."""
        for step in self._steps[::-1]:
            features = step(features)
        return features if self._whitening is None else self._whitening.T @ features

    def _add_sparse(self, blocks: Ints, variance: float, loading: Floats) -> None:
        members = sparse.csc_array(
            (np.ones(len(blocks)), blocks, np.arange(len(blocks) + 1)), shape=(blocks.max(initial=0) + 1, len(blocks))
        )
        direction = self.apply(loading)
        lengths = _block_sums(members, direction**2)
        is_left = lengths > _ABSORBED * _block_sums(members, loading**2)
        shares = np.where(is_left, _lost(variance, lengths) / np.where(is_left, lengths, 1), 0)
        self._steps.append(partial(_within_blocks, members, blocks, direction, shares))

    def _add_dense(self, variance: float, columns: Floats) -> None:
        axes, lengths, _ = np.linalg.svd(self.apply(columns), full_matrices=False)
        is_left = lengths**2 > _ABSORBED * np.square(columns).sum(axis=(-2, -1))[..., None]
        shares = np.where(is_left, _lost(variance, lengths**2), 0)
        self._steps.append(lambda features: features - axes @ (shares[..., None] * (axes.mT @ features)))


def _lost(variance: float, squared_lengths: Floats) -> Floats:
    return np.ones_like(squared_lengths) if variance == np.inf else 1 - 1 / np.sqrt(1 + variance * squared_lengths)


def _block_sums(members: sparse.csc_array, values: Floats) -> Floats:
    """(..., blocks, p), from (..., lines, p)."""
    by_line = np.moveaxis(values, -2, 0)
    sums: Floats = (members @ by_line.reshape(len(by_line), math.prod(by_line.shape[1:]))).reshape(
        members.shape[0], *by_line.shape[1:]
    )
    return np.moveaxis(sums, 0, -2)


def _within_blocks(
    members: sparse.csc_array, blocks: Ints, direction: Floats, shares: Floats, features: Floats
) -> Floats:
    return np.asarray(features - direction * (shares * _block_sums(members, direction * features))[..., blocks, :])
