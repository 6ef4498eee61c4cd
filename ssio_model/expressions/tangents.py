"""An expression over a box, as an affine function and the most that it can be off."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tree import ZERO, Expr


@dataclass(frozen=True)
class Tangent:
    """At middle + d * half the box's width, the expression is within `remainder` of constant + slopes @ d."""

    constant: Floats
    slopes: Floats  # one more axis, for the sides of the box
    remainder: Floats

    def first(self) -> "Tangent":
        """Without the second axis, for an expression that doesn't vary along it."""
        return Tangent(self.constant[:, 0], self.slopes[:, 0], self.remainder[:, 0])


@dataclass(frozen=True)
class Box:
    names: tuple[str, ...]
    low: Floats  # (..., names)
    high: Floats
    middle: Mapping[str, Any]  # all that the expressions read, at the middle of the box
    shape: tuple[int, ...]  # of an expression's values

    def tangent(self, expression: Expr) -> Tangent:
        """By Taylor's theorem, with the second derivatives enclosed over the box."""
        radii = (self.high - self.low) / 2
        firsts, seconds = _derivatives(expression, self.names)
        slopes = np.zeros((*self.shape, len(self.names)))
        for side, derivative in firsts:
            slopes[..., side] = np.nan_to_num(derivative.evaluate(self.middle), posinf=0, neginf=0) * radii[..., side]
        least = np.zeros(self.shape)  # the range of the second-order terms
        most = np.zeros(self.shape)
        for side, other, derivative in seconds:
            low, high = enclose(derivative, self._ranges)
            area = radii[..., side] * radii[..., other]
            if side == other:  # a square is never negative
                below = np.minimum(low, 0) / 2
                above = np.maximum(high, 0) / 2
            else:
                above = np.maximum(-low, high)
                below = -above
            least = least + np.where(area > 0, below * area, 0)
            most = most + np.where(area > 0, above * area, 0)
        at_middle = expression.evaluate(self.middle) + np.zeros(self.shape)
        tangent = Tangent(at_middle + (least + most) / 2, slopes, (most - least) / 2)
        return tangent if expression.degree(self.names) <= 2 else self._or_its_range(expression, tangent)

    def range(self, expression: Expr) -> tuple[Floats, Floats]:
        """By interval arithmetic."""
        return enclose(expression, self._ranges)

    def _or_its_range(self, expression: Expr, tangent: Tangent) -> Tangent:
        """Over a wide box, or where a derivative has no limit, the plain range says more."""
        low, high = self.range(expression)
        plain = ~(tangent.remainder < (high - low) / 2)
        return Tangent(
            constant=np.where(plain, (low + high) / 2, tangent.constant),
            slopes=np.where(plain[..., None], 0, tangent.slopes),
            remainder=np.where(plain, (high - low) / 2, tangent.remainder),
        )

    @cached_property
    def _ranges(self) -> dict[str, Any]:
        return {**self.middle, **{name: (self.low[..., j], self.high[..., j]) for j, name in enumerate(self.names)}}


@lru_cache(maxsize=4096)
def _derivatives(
    expression: Expr, names: tuple[str, ...]
) -> tuple[list[tuple[int, Expr]], list[tuple[int, int, Expr]]]:
    firsts = [(side, expression.derivative(name)) for side, name in enumerate(names) if name in expression.names]
    seconds = [
        (side, other, first.derivative(names[other])) for side, first in firsts for other, _ in firsts if other >= side
    ]
    return firsts, [entry for entry in seconds if entry[2] != ZERO]
