"""Sums of x x', their square roots and their inverses."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import lapack

from ssio_constraints.arrays import Flags, Floats

# M counts as singular once a term is explained by the others to within this share of its own information.
SINGULAR = 1e-11
_QR_ENTRIES = 200_000  # factored at a time: more save calls, but outgrow the cache
_NULL_EIGENVALUE = 1e-14  # for each term, at a unit diagonal: anything smaller is round-off
_LARGE_TRIANGLE = 100  # terms, from which using the zeros saves more than a loop in Python costs
_NOISE = 1e-4 * SINGULAR  # of the largest diagonal entry


def gram(regressors: Floats, weights: Floats | None = None) -> Floats:
    """The sum of x x' over regressors (..., m, k, p). The k vectors of each of the m atoms share its weight."""
    shape = (*regressors.shape[:-3], regressors.shape[-3] * regressors.shape[-2], regressors.shape[-1])
    weighted = regressors if weights is None else regressors * weights[:, None, None]
    return weighted.reshape(shape).mT @ regressors.reshape(shape)


def stacked_root(parts: Iterable[Floats], terms: int) -> Floats:
    """K with K K' = the sum of X'X. Forming the products would square the loss of digits in ill-scaled units."""
    triangle: Floats = np.empty((0, terms))
    step = max(_QR_ENTRIES // terms, 4 * terms)
    for part in parts:
        for first in range(0, len(part), step):
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, part[first : first + step]]), mode="r"))
    return triangle.T


def thin(matrix: Floats) -> Floats:
    """A matrix with the same product S S', and no more columns than rows."""
    return matrix if matrix.shape[1] <= matrix.shape[0] else np.asarray(np.linalg.qr(matrix.T, mode="r")).T


def fewest_regressors(regressors: Floats) -> Floats:
    """For each atom of (..., k, p), at most p vectors with the same sum of x x'."""
    return regressors if regressors.shape[-2] <= regressors.shape[-1] else np.asarray(np.linalg.qr(regressors, "r"))


def square_root(information: Floats) -> Floats:
    """Rows whose x x' add up to `information`: (p, p), with a row of zeros for each missing dimension."""
    lengths = np.sqrt(np.diag(information))
    if np.count_nonzero(information) == np.count_nonzero(lengths):
        return np.diag(lengths)
    lengths[lengths == 0] = 1
    eigenvalues, vectors = np.linalg.eigh(information / np.outer(lengths, lengths))
    kept = np.where(eigenvalues > _NULL_EIGENVALUE * len(lengths), eigenvalues, 0)
    return np.asarray(np.sqrt(kept)[:, None] * vectors.T * lengths * np.sqrt(np.diag(information) > 0))


def inverse_root(information: Floats) -> Floats:
    """U with M^-1 = U U', for one M or for one in each scenario. A singular M gives a large U rather than an error."""
    if information.ndim > 2:
        return inverse_roots(information)[0]
    lower, failed = lapack.dpotrf(information, lower=True)
    return inverse_roots(information)[0] if failed else np.asarray(lapack.dtrtri(lower, lower=True)[0].T)


def root_by_qr(design: Floats) -> Floats | None:
    """U with (X'X)^-1 = U U', for an X with columns of length 1 at most. None where `matrix_rank` would be short."""
    terms = design.shape[1]
    triangle = np.linalg.qr(design[design.any(axis=1)], mode="r")
    if len(triangle) < terms:
        return None
    root, failed = lapack.dtrtri(triangle)
    tolerance = len(design) * np.finfo(float).eps
    # The norms bound the ratio of the singular values, which then seldom need working out.
    is_clear = np.linalg.norm(root) * np.linalg.norm(triangle) * tolerance < 1
    is_regular = not failed and (is_clear or np.linalg.matrix_rank(triangle, rtol=tolerance) == terms)
    return np.asarray(root) if is_regular else None


def log_volumes(matrices: Floats) -> Floats:
    """log |det| of each matrix in (..., p, p)."""
    if matrices.shape[-1] >= _LARGE_TRIANGLE and not (np.tril(matrices, -1).any() and np.triu(matrices, 1).any()):
        return np.asarray(np.log(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1))).sum(axis=-1))
    return np.asarray(np.linalg.slogdet(matrices)[1])


def inverse_roots(information: Floats) -> tuple[Floats, Flags]:
    """U with M^-1 = U U' for each M in (..., p, p), and which M are regular. U means nothing for the others."""
    diagonal = np.diagonal(information, axis1=-2, axis2=-1)
    # The floor keeps a diagonal entry that is only round-off from being scaled up into information.
    floor = _NOISE * diagonal.max(axis=-1, keepdims=True) + 1e-100
    scale = 1 / np.sqrt(np.maximum(diagonal, floor))[..., None]
    unit = information * scale * scale.mT
    try:
        lower = np.linalg.cholesky(unit)
    except np.linalg.LinAlgError:
        # One singular matrix fails the whole stack, so take the slower road that tolerates it.
        eigenvalues, vectors = np.linalg.eigh(unit)
        root = vectors / np.sqrt(np.maximum(eigenvalues, SINGULAR**2))[..., None, :]
    else:
        root = _triangular_inverses(lower).mT
    regular = (root * root).sum(axis=-1).max(axis=-1) < 1 / SINGULAR
    return root * scale, regular


def _triangular_inverses(lower: Floats) -> Floats:
    if lower.shape[-1] < _LARGE_TRIANGLE:
        return np.asarray(np.linalg.inv(lower))
    each = [lapack.dtrtri(one.T)[0].T for one in lower.reshape(-1, *lower.shape[-2:])]
    return np.reshape(each, lower.shape)
