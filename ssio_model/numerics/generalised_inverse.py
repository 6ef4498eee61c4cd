"""The covariance of what can be estimated, for a model matrix of any rank."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack

from ssio_constraints.arrays import Flags, Floats
from ssio_model.numerics.factorisations import thin

# With columns of length 1, less than this counts as round-off: in a singular value, and in what lies outside a span.
_NULL = 1e-10
_ARITHMETIC = 1e-13  # the relative error of a factorisation
_CLEARLY_REGULAR = 1e-8  # from this least eigenvalue on, Cholesky can vouch for full rank


@dataclass(frozen=True)
class GeneralisedInverse:
    """Of M = X'X, or of a stack of them. Where K lies in the range of M, K' M^- K is K' U U' K."""

    root: Floats  # U: (..., p, p), with a column of zeros for each missing dimension
    null: Floats  # (..., p, p): its other columns span the null space of M, and have length 1 in units of `lengths`
    lengths: Floats  # (..., p): the scale of each column of X

    @classmethod
    def of(cls, matrix: Floats, lengths: Floats) -> Self:
        """For X in (..., n, p), with n at least p. A matrix that is not finite counts as one of zeros."""
        scaled = matrix / lengths[..., None, :]
        scaled[~np.isfinite(scaled).all(axis=(-2, -1))] = 0
        _, singular_values, turn = np.linalg.svd(np.linalg.qr(scaled, mode="r"))
        directions = turn.mT / lengths[..., None]
        is_null = singular_values[..., None, :] < _NULL
        return cls(directions / np.where(is_null, np.inf, singular_values[..., None, :]), directions * is_null, lengths)

    def estimates(self, combinations: Floats) -> Flags:
        """(..., s): which columns of K lie in the range of M."""
        return self._excess(combinations) <= 0

    def estimates_all(self, combinations: Floats) -> Flags:
        """(...,). A root of a region's moments has columns that are all round-off, so their rows set their scale."""
        rows = np.square(combinations).sum(axis=-1) / np.square(self.lengths)
        sizes = np.sqrt(rows[..., None, :] @ (combinations != 0))[..., 0, :]
        return np.asarray((self._excess(combinations) <= _ARITHMETIC * sizes).all(axis=-1))

    def _excess(self, combinations: Floats) -> Floats:
        """How much more of each column lies outside the range of M than round-off explains."""
        outside = np.linalg.norm(self.null.mT @ combinations, axis=-2)
        sizes = np.linalg.norm(combinations / self.lengths[..., None], axis=-2)
        errors = np.linalg.norm(self.root.mT @ combinations, axis=-2)
        return np.asarray(outside - _NULL * sizes - _ARITHMETIC * errors)


def span_rank(combinations: Floats) -> int:
    """The rank of K (p, s), whatever the units of its rows."""
    used = combinations[combinations.any(axis=1)]
    if not len(used) or np.count_nonzero(used, axis=0).max() == 1:
        return len(used)
    used = used / np.linalg.norm(used, axis=1, keepdims=True)
    if not lapack.dpotrf(used @ used.T - _CLEARLY_REGULAR * np.eye(len(used)))[1]:
        return len(used)
    return int(np.linalg.matrix_rank(np.linalg.qr(used.T, mode="r"), tol=_NULL))


def span_of(combinations: Floats) -> Floats:
    """An orthonormal basis of the columns of K (p, s), whose rows are of like size: the identity at full rank."""
    rank = span_rank(combinations)
    return np.eye(rank) if rank == len(combinations) else np.linalg.svd(thin(combinations))[0][:, :rank]
