"""A criterion's second-order model around one information matrix W."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ssio_constraints.arrays import Floats, Ints

_LOW_RANK_RATIO = 2.4  # atoms for each column of the factor, above which it is the quicker form


@dataclass(frozen=True)
class Expansion:
    """With W^-1 = U U' and B = S S', the slope of log f at W is -B, and for every M

        f(M) >= floor / trace(B M).

    Each of m atoms has k regressors x, in an array (m, k, p), and its information A is the sum of their x x'.
    The curvature between two atoms is 2 trace(A W^-1 A' B) - overlap trace(A B A' B), plus `bends`.
    """

    value: float  # of the smooth stand-in, where the criterion has corners
    floor: float  # equal to `value` for a smooth criterion
    root: Floats  # U: (p, p)
    slope_root: Floats  # S: (p, at most p)
    overlap: float = 0.0
    bends: Callable[[Floats], Floats] | None = None  # regressors -> F, adding F F' to the curvature
    linear: bool = False  # `bends` is the whole curvature, as where 1/f is linear in M

    def has_low_rank(self, regressors: Floats) -> bool:
        """Whether the curvature is cheaper to use as its factor than as a matrix."""
        width = regressors.shape[2] ** 2 / 2 + (self.bends(regressors[:1]).shape[1] if self.bends else 0)
        return bool(len(regressors) > _LOW_RANK_RATIO * width)

    def prices(self, regressors: Floats) -> Floats:
        """trace(B A) for each atom: the share of f that one more unit of it would save."""
        turned = regressors.reshape(-1, regressors.shape[-1]) @ self.slope_root
        flat = turned.reshape(*regressors.shape[:-2], regressors.shape[-2] * turned.shape[-1])
        return np.asarray(np.einsum("...j,...j->...", flat, flat))

    def price_of(self, information: Floats) -> float:
        return float(np.vdot(information @ self.slope_root, self.slope_root))

    def curvature(self, regressors: Floats) -> Floats:
        """A Hessian in the atoms' weights: (m, m). For a working set only.

        For D it is that of log f. For the other criteria it is that of f, divided by f, which exceeds that of log f by
        the outer product of the prices.
        """
        if regressors.shape[1] > 1 or self.linear:
            factor = self.curvature_factor(regressors)
            return factor @ factor.T
        whitened = regressors[:, 0] @ self.root
        sloped = regressors[:, 0] @ self.slope_root
        hessian = (2 * whitened) @ whitened.T
        through_slope = sloped @ sloped.T
        if self.overlap:
            hessian -= self.overlap * through_slope
        hessian *= through_slope
        if self.bends:
            factor = self.bends(regressors)
            hessian += factor @ factor.T
        return hessian

    def curvature_factor(self, regressors: Floats) -> Floats:
        """F with curvature F F'. Its width is about p^2 / 2, however many atoms there are."""
        parts = [self.bends(regressors)] if self.bends else []
        if not self.linear:
            slope = np.linalg.solve(self.root, self.slope_root)
            gains, turn = np.linalg.eigh(slope @ slope.T)
            coupling = gains[:, None] + gains - self.overlap * np.outer(gains, gains)
            parts.append(weighted_products(regressors @ (self.root @ turn), coupling))
        return np.hstack(parts)


def weighted_products(regressors: Floats, coupling: Floats) -> Floats:
    """F such that (F F')_ab is the sum over i and j of coupling_ij A_a,ij A_b,ij."""
    first, second = _upper_triangle(regressors.shape[-1])
    weights = np.sqrt(np.maximum(coupling[first, second], 0) * np.where(first == second, 1, 2))
    return np.asarray((regressors.mT @ regressors)[:, first, second] * weights)


def soft_maximum(variances: Floats, sharpness: float) -> tuple[float, Floats]:
    """The norm (sum of v^sharpness)^(1/sharpness), and its slope in each v."""
    largest = variances.max()
    norm = float(largest * ((variances / largest) ** sharpness).sum() ** (1 / sharpness))
    return norm, (variances / norm) ** (sharpness - 1)


def soft_maximum_bends(falls: Floats, shares: Floats, sharpness: float) -> Floats:
    """The factor of the norm's own curvature, given how fast each atom makes each share of the norm fall."""
    centred = falls - np.outer(falls @ shares ** (sharpness - 1), shares)
    return np.asarray(centred * np.sqrt((sharpness - 1) * shares ** (sharpness - 2)))


@cache
def _upper_triangle(size: int) -> tuple[Ints, Ints]:
    first, second = np.triu_indices(size)
    return first, second
