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
    """At middle + d * half the box's width, the expression is within `doubt` of level + slopes @ d."""

    level: Floats
    slopes: Floats  # one more axis, for the sides of the box
    doubt: Floats

    def first(self) -> "Tangent":
        """Without the second axis, for an expression that doesn't vary along it."""
        return Tangent(self.level[:, 0], self.slopes[:, 0], self.doubt[:, 0])


@dataclass(frozen=True)
class Box:
    names: tuple[str, ...]
    low: Floats  # (..., names)
    high: Floats
    middle: Mapping[str, Any]  # all that the expressions read, at the middle of the box
    shape: tuple[int, ...]  # of an expression's values

    def tangent(self, expression: Expr) -> Tangent:
        """By Taylor's theorem, with the second derivatives enclosed over the box."""
        level, slopes = (
            expression.evaluate(self.middle) + np.zeros(self.shape),
            np.zeros((*self.shape, len(self.names))),
        )
        least, most, radii = np.zeros(self.shape), np.zeros(self.shape), (self.high - self.low) / 2
        firsts, seconds = _derivatives(expression, self.names)
        for side, derivative in firsts:
            slopes[..., side] = np.nan_to_num(derivative.evaluate(self.middle), posinf=0, neginf=0) * radii[..., side]
        for side, other, derivative in seconds:
            (low, high), area = enclose(derivative, self._ranges), radii[..., side] * radii[..., other]
            reach = np.maximum(-low, high)
            ends = (np.minimum(low, 0) / 2, np.maximum(high, 0) / 2) if side == other else (-reach, reach)
            least, most = least + np.where(area > 0, ends[0] * area, 0), most + np.where(area > 0, ends[1] * area, 0)
        tangent = Tangent(level + (least + most) / 2, slopes, (most - least) / 2)
        return tangent if expression.degree(self.names) <= 2 else self._or_its_range(expression, tangent)

    def _or_its_range(self, expression: Expr, tangent: Tangent) -> Tangent:
        """Over a wide box, or where a derivative has no limit, the plain range says more."""
        low, high = enclose(expression, self._ranges)
        plain = ~(tangent.doubt < (high - low) / 2)
        level, doubt = (
            np.where(plain, (low + high) / 2, tangent.level),
            np.where(plain, (high - low) / 2, tangent.doubt),
        )
        return Tangent(level, np.where(plain[..., None], 0, tangent.slopes), doubt)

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
