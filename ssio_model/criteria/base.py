"""What the engine needs to know of a criterion.

Every criterion f is a function of K' M^-1 K, the covariance of the combinations K'beta. Each is homogeneous of
degree -1 in M and has a concave reciprocal, which is all that the bounds rest on. Where M is singular, see
`space.estimability`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, Literal, Self

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.criteria.expansion import Expansion
from ssio_model.numerics.factorisations import gram, inverse_roots


@dataclass(frozen=True)
class Criterion(ABC):
    combinations: Floats  # K: (p, s)
    also: Floats | None = field(default=None, kw_only=True)  # more that must be estimable; `in_basis` drops it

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

    @property
    def groups(self) -> Ints | None:
        """For rival models: each scenario's group. The risk is the geometric mean of the groups' means."""
        return None

    @property
    def plainly(self) -> tuple["Criterion", Floats]:
        """One that may have a closed form where this has none; and the power of it that this is, in each scenario."""
        return self, np.ones(1)

    def near(self, root: Floats, detail: int) -> Self:
        """A criterion of at most `detail` combinations, if there is one that agrees with this near some M^-1 = U U'."""
        return self

    def stand_in(self, root: Floats, closeness: float) -> tuple[Floats, Floats]:
        """K and N such that trace(K' (M - N)^-1 K) ranks designs much as this does, around M^-1 = U U'.

        A trace has a closed form for swaps. `closeness`, below 1, trades its reach against its likeness.
        """
        slope_root = self.expand(root, 1 / (1 - closeness)).slope_root
        return np.linalg.solve(root @ root.T, slope_root), np.zeros_like(root)

    def stand_ins(self, roots: Floats, closeness: float) -> list[tuple[Floats, Floats]]:
        """One for each root in (scenarios, p, p). Where there are several, each has the criterion's own value."""
        found = [self.in_scenario(scenario).stand_in(root, closeness) for scenario, root in enumerate(roots)]
        if len(roots) == 1:
            return found
        shifted = inverse_roots(np.linalg.inv(roots @ roots.mT) - np.array([shift for _, shift in found]))[0]
        each = zip(found, shifted, self.of_root(roots), strict=True)
        return [(own * np.sqrt(value) / np.linalg.norm(root.T @ own), shift) for (own, shift), root, value in each]

    def at(self, draws: Floats, weights: Floats | None = None) -> "Criterion":
        """In scenarios that have these draws of any parameters. Their `weights` are equal if left out."""
        return self

    def in_scenario(self, scenario: int) -> "Criterion":
        return self

    def summed(self, regressors: Floats, weights: Floats | None) -> Floats:
        """The information of weighted atoms, in the shape that `expand` takes the root of."""
        return gram(regressors, weights)

    def slopes(self, roots: Floats, sharpness: float) -> tuple[Floats, Floats, Floats]:
        """The `value`, `floor` and `slope_root` of an expansion for each root in (scenarios, p, p)."""
        expansions = [self.in_scenario(scenario).expand(root, sharpness) for scenario, root in enumerate(roots)]
        slope_roots = np.zeros((*roots.shape[:2], max(one.slope_root.shape[1] for one in expansions)))
        for slope_root, one in zip(slope_roots, expansions, strict=True):
            slope_root[:, : one.slope_root.shape[1]] = one.slope_root
        return np.array([one.value for one in expansions]), np.array([one.floor for one in expansions]), slope_roots

    def in_basis(self, basis: Floats) -> Self:
        """The same criterion, for features x' S in place of x'."""
        return type(self)(basis.T @ self.combinations)

    def values(self, information: Floats) -> Floats:
        """The value for each M in (..., p, p); infinite where M is singular."""
        root, regular = inverse_roots(information)
        return np.where(regular, self.of_root(root), np.inf)

    def value(self, information: Floats) -> float:
        return float(self.values(information))
