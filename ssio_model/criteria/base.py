"""What the engine needs to know of a criterion.

Every criterion f is a function of K' M^-1 K, the covariance of the combinations K'beta. Each is homogeneous of
degree -1 in M and has a concave reciprocal, which is all that the bounds rest on.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import numpy as np
from scipy.linalg import lapack

from ssio_constraints.arrays import Flags, Floats
from ssio_model.criteria.expansion import Expansion

# M counts as singular once a term is explained by the others to within this share of its own information.
SINGULAR = 1e-11


@dataclass(frozen=True)
class Criterion(ABC):
    combinations: Floats  # K: (p, s)

    smooth: ClassVar[bool] = True  # if not, `expand` describes a smooth stand-in that tightens with its sharpness

    @abstractmethod
    def of_root(self, root: Floats) -> Floats:
        """The value for each U in (..., p, p), where M^-1 = U U'."""

    @abstractmethod
    def expand(self, root: Floats, sharpness: float) -> Expansion:
        """The value, slope and curvature at one M^-1 = U U'."""

    @property
    def swap_form(self) -> Literal["trace", "determinant"] | None:
        """The closed form, if any, that gives the exact gain of a swap. Without one, swaps are scored in full."""
        return None

    def near(self, root: Floats, detail: int) -> Self:
        """A criterion of at most `detail` combinations, if there is one that agrees with this near some M^-1 = U U'."""
        return self

    def stand_in(self, root: Floats, closeness: float) -> tuple[Floats, Floats]:
        """K and N such that trace(K' (M - N)^-1 K) ranks designs much as this does, around M^-1 = U U'.

        A trace has a closed form for swaps. `closeness`, below 1, trades its reach against its likeness.
        """
        slope_root = self.expand(root, 1 / (1 - closeness)).slope_root
        return np.linalg.solve(root @ root.T, slope_root), np.zeros_like(root)

    def in_basis(self, basis: Floats) -> Self:
        """The same criterion, for features x' S in place of x'."""
        return type(self)(basis.T @ self.combinations)

    def values(self, information: Floats) -> Floats:
        """The value for each M in (..., p, p); infinite where M is singular."""
        root, regular = inverse_roots(information)
        return np.where(regular, self.of_root(root), np.inf)

    def value(self, information: Floats) -> float:
        return float(self.values(information))


def square_root(information: Floats) -> Floats:
    """Rows whose x x' add up to `information`: (p, p), with a row of zeros for each missing dimension."""
    lengths = np.sqrt(np.diag(information))
    lengths[lengths == 0] = 1
    eigenvalues, vectors = np.linalg.eigh(information / np.outer(lengths, lengths))
    kept = np.where(eigenvalues > 1e-14 * len(lengths), eigenvalues, 0)
    return np.asarray(np.sqrt(kept)[:, None] * vectors.T * lengths * np.sqrt(np.diag(information) > 0))


def inverse_root(information: Floats) -> Floats:
    """U with M^-1 = U U' for one M. A singular M gives a large U rather than an error."""
    lower, failed = lapack.dpotrf(information, lower=True)
    return inverse_roots(information)[0] if failed else np.asarray(lapack.dtrtri(lower, lower=True)[0].T)


def inverse_roots(information: Floats) -> tuple[Floats, Flags]:
    """U with M^-1 = U U' for each M in (..., p, p), and which M are regular. U means nothing for the others."""
    diagonal = np.diagonal(information, axis1=-2, axis2=-1)
    # The floor keeps a diagonal entry that is only rounding noise from being scaled up into information.
    scale = (
        1 / np.sqrt(np.maximum(diagonal, 1e-4 * SINGULAR * diagonal.max(axis=-1, keepdims=True) + 1e-100))[..., None]
    )
    unit = information * scale * scale.mT
    try:
        lower = np.linalg.cholesky(unit)
    except np.linalg.LinAlgError:
        # One singular matrix fails the whole stack, so take the slower road that tolerates it.
        eigenvalues, vectors = np.linalg.eigh(unit)
        root = vectors / np.sqrt(np.maximum(eigenvalues, SINGULAR**2))[..., None, :]
    else:
        root = np.linalg.inv(lower).mT
    regular = (root * root).sum(axis=-1).max(axis=-1) < 1 / SINGULAR
    return root * scale, regular
