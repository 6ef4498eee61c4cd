"""Orthogonal polynomials and B-splines as expressions, so that they can be taken at any value of a cell."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ssio_constraints.arrays import Floats
from ssio_model.expressions.arithmetic import product
from ssio_model.expressions.tree import ZERO, Expr, apply, number


def orthogonal_polynomials(x: Expr, points: Floats, weights: Floats, degree: int) -> list[Expr]:
    """Of degrees 1 to `degree`, orthonormal in the weighted sum over the points, which must be more than `degree`.

    Their three-term recurrence gives a Jacobi matrix, whose leading eigenvalues are their roots. Each is written as a
    product over its roots, which keeps its digits where powers of x would cancel.
    """
    centre = points.min() / 2 + points.max() / 2
    radius = points.max() / 2 - points.min() / 2
    unit = (points - centre) / radius
    vectors = np.sqrt(weights / weights.sum())[None]
    diagonal = []
    norms: list[float] = []
    polynomials = []
    for _ in range(degree):
        following = unit * vectors[-1]
        diagonal.append(following @ vectors[-1])
        for _ in range(2):  # the second pass removes what rounding left of the earlier ones
            following = following - (vectors @ following) @ vectors
        roots = eigvalsh_tridiagonal(np.array(diagonal), np.array(norms))
        norms.append(float(np.linalg.norm(following)))
        vectors = np.vstack([vectors, following / norms[-1]])
        factors = [apply("-", _ramp(x, centre, centre + radius), number(root)) for root in roots]
        polynomials.append(apply("/", product(factors), number(np.prod(norms) * np.sqrt(weights.sum()))))
    return polynomials


def b_splines(x: Expr, knots: Sequence[float], degree: int) -> list[Expr]:
    """All of them, by de Boor's recurrence from the piecewise linear ones. `knots` rise, and include both ends.

    Each is exactly 0 outside its support, except that past the ends the outer pieces carry on, as in R.
    """
    padded = [*[knots[0]] * degree, *knots, *[knots[-1]] * degree]
    splines = [_hat(x, padded[first : first + 3], knots) for first in range(len(padded) - 2)]
    for span in range(2, degree + 1):
        splines = [
            apply(
                "+",
                apply("*", _ramp(x, padded[first], padded[first + span]), splines[first]),
                apply("*", _ramp(x, padded[first + span + 1], padded[first + 1]), splines[first + 1]),
            )
            for first in range(len(splines) - 1)
        ]
    return splines


def _hat(x: Expr, corners: Sequence[float], knots: Sequence[float]) -> Expr:
    """The arguments of min and max are in the order that makes every derivative at a knot the one from the left."""
    left, peak, right = corners
    sides = []
    if left < peak:
        rising = _ramp(x, left, peak)
        sides.append(rising if left == knots[0] else apply("max", rising, ZERO))
    if peak < right:
        falling = _ramp(x, right, peak)
        sides.append(falling if right == knots[-1] else apply("max", ZERO, falling))
    if len(sides) == 2:
        return apply("min", *sides)
    return sides[0] if sides else ZERO


def _ramp(x: Expr, zero_at: float, one_at: float) -> Expr:
    if zero_at == one_at:
        return ZERO
    return apply("/", apply("-", x, number(zero_at)), number(one_at - zero_at))
