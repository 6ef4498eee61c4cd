"""A criterion for a fit that leaves some terms out, which is to take their coefficients as known."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.expansion import Expansion


@dataclass(frozen=True)
class WithKnown(Criterion):
    """`inner` reads only the block of M that the other terms have, so its reciprocal is still concave in M."""

    inner: Criterion
    known: Floats  # (p, q): the combinations that are left out

    @classmethod
    def of(cls, inner: Criterion, known: Floats) -> Self:
        return cls(inner.combinations, inner, known)

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.inner.smooth

    def of_root(self, root: Floats) -> Floats:
        return self.inner.of_root(self._given(root))

    def expand(self, root: Floats, sharpness: float) -> Expansion:
        """With the whole root, the curvature is more than the true one."""
        return replace(self.inner.expand(self._given(root), sharpness), root=root)

    def slopes(self, roots: Floats, sharpness: float) -> tuple[Floats, Floats, Floats]:
        return self.inner.slopes(self._given(roots), sharpness)

    def near(self, root: Floats, detail: int) -> Self:
        return self.of(self.inner.near(self._given(root), detail), self.known)

    def at(self, draws: Floats, weights: Floats | None = None) -> Criterion:
        return self.of(self.inner.at(draws, weights), self.known)

    def in_scenario(self, scenario: int) -> Criterion:
        return self.of(self.inner.in_scenario(scenario), self.known)

    def in_basis(self, basis: Floats) -> Self:
        return self.of(self.inner.in_basis(basis), basis.T @ self.known)

    def _given(self, root: Floats) -> Floats:
        """A root of the covariance where the `known` combinations are."""
        span = np.linalg.qr(root.mT @ self.known)[0]
        return np.asarray(root - root @ span @ span.mT)
