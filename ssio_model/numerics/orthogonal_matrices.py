"""Hadamard and conference matrices, by the constructions of Sylvester, Paley and Williamson."""

from functools import cache

import numpy as np
from scipy.linalg import circulant

from ssio_constraints.arrays import Floats
from ssio_model.numerics.finite_fields import field_tables, prime_powers

_DOUBLING = np.array([[1.0, 1.0], [1.0, -1.0]])
# First rows of four symmetric circulants whose squares add up to 92 I: the one order up to 100 that the others miss.
_WILLIAMSON_23 = (
    "+-+-+--++-++++-++--+-+-",
    "+++-++---+-++-+---++-++",
    "++-++++---++++---++++-+",
    "+++--+----+--+----+--++",
)


@cache
def hadamard(order: int) -> Floats | None:
    """H of +1 and -1 with H'H = order I and a first column of ones. None if no construction here gives that order."""
    matrix = _hadamard(order)
    return None if matrix is None else matrix * matrix[:, :1]


def _hadamard(order: int) -> Floats | None:
    if order in (1, 2):
        return _DOUBLING[:order, :order]
    if order < 1 or order % 4:
        return None
    if (skew := conference(order)) is not None:
        return skew + np.eye(order)
    if (half := _hadamard(order // 2)) is not None:
        return np.kron(_DOUBLING, half)
    if order % 8 and (symmetric := conference(order // 2)) is not None:
        on_diagonal = np.array([[1.0, -1.0], [-1.0, -1.0]])
        return np.asarray(np.kron(symmetric, _DOUBLING) + np.kron(np.eye(order // 2), on_diagonal))
    if order == 4 * len(_WILLIAMSON_23[0]):
        a, b, c, d = (circulant([1.0 if sign == "+" else -1.0 for sign in row]) for row in _WILLIAMSON_23)
        return np.block([[a, b, c, d], [-b, a, -d, c], [-c, d, a, -b], [-d, -c, b, a]])
    return None


@cache
def conference(order: int) -> Floats | None:
    """C with a zero diagonal, +1 or -1 elsewhere and C'C = (order - 1) I, if order - 1 is a power of an odd prime.

    It is skew if 4 divides its order, and otherwise symmetric.
    """
    size = order - 1
    if size < 3 or size % 2 == 0 or len(powers := prime_powers(size)) > 1:
        return None
    differences, _, generated = field_tables(*powers[0])
    character = np.zeros(size)
    character[generated] = (-1.0) ** np.arange(size - 1)
    matrix = np.ones((order, order))
    matrix[1:, 1:] = character[differences]
    matrix[1:, 0] = 1 if order % 4 else -1
    matrix[0, 0] = 0
    return matrix
