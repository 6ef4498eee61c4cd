"""Several criteria, each with a limit, as one criterion."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.expansion import Expansion, soft_maximum, soft_maximum_bends
from ssio_model.criteria.trace import Trace
from ssio_model.criteria.variance import LargestVariance
from ssio_model.numerics.factorisations import thin

Limited = tuple[Criterion, float]
_NEGLIGIBLE = 1e-18  # a part with a lower price adds less than round-off does


@dataclass(frozen=True)
class Shortfall(Criterion):
    """The largest of f_j / limit_j, which is at most 1 where every limit is met.

    It is smoothed to a norm, in which the weight of each part is the price of its limit.
    """

    parts: tuple[Limited, ...]

    smooth = False

    @classmethod
    def of(cls, parts: Sequence[Limited]) -> Self:
        return cls(np.hstack([part.combinations for part, _ in parts]), tuple(parts))

    def of_root(self, root: Floats) -> Floats:
        return np.asarray(np.max([part.of_root(root) / limit for part, limit in self.parts], axis=0))

    def near(self, root: Floats, detail: int) -> Self:
        return self.of([(part.near(root, detail), limit) for part, limit in self.parts])

    def in_basis(self, basis: Floats) -> Self:
        return self.of([(part.in_basis(basis), limit) for part, limit in self.parts])

    def expand(self, root: Floats, sharpness: float) -> Expansion:
        limits = np.array([limit for _, limit in self.parts])
        expansions = [part.expand(root, sharpness) for part, _ in self.parts]
        ratios = np.array([expansion.value for expansion in expansions]) / limits
        value = soft_maximum(ratios, sharpness)[0]
        shares = ratios / value
        prices = shares**sharpness
        priced = [(math.sqrt(price), own) for price, own in zip(prices, expansions, strict=True) if price > _NEGLIGIBLE]

        def bends(regressors: Floats) -> Floats:
            falls = np.column_stack([expansion.prices(regressors) for expansion in expansions]) * shares
            of_parts = [weight * own.curvature_factor(regressors) for weight, own in priced]
            return np.hstack([*of_parts, soft_maximum_bends(falls, shares, sharpness)])

        # A shortfall F needs trace(B_j M) >= floor_j / (limit_j F) of every part, and so of their weighted sum.
        floor = float(prices @ (np.array([expansion.floor for expansion in expansions]) / limits))
        slope_root = thin(np.hstack([weight * own.slope_root for weight, own in priced]))
        return Expansion(value, floor, root, slope_root, bends=bends, linear=True)


def with_variances_joined(parts: Sequence[Limited]) -> list[Limited]:
    """Limits on single variances, such as those of the coefficients, are one limit on the largest scaled variance."""
    is_variance = [
        isinstance(part, LargestVariance) or (isinstance(part, Trace) and part.combinations.shape[1] == 1)
        for part, _ in parts
    ]
    if sum(is_variance) < 2:
        return list(parts)
    marked = list(zip(parts, is_variance, strict=True))
    scaled = [part.combinations / math.sqrt(limit) for (part, limit), joins in marked if joins]
    return [*(limited for limited, joins in marked if not joins), (LargestVariance(np.hstack(scaled)), 1.0)]


def as_one(parts: Sequence[Limited]) -> Limited:
    """The simplest criterion, and its limit, that is met exactly where all of these are."""
    joined = with_variances_joined(parts)
    return joined[0] if len(joined) == 1 else (Shortfall.of(joined), 1.0)
