"""Hadamard and conference matrices, by the constructions of Sylvester, Paley and Williamson."""

import itertools
from functools import cache

import numpy as np
from scipy.linalg import circulant

from ssio_constraints.arrays import Floats, Ints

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
    if size < 3 or size % 2 == 0:
        return None
    prime = next(divisor for divisor in range(3, size + 1) if size % divisor == 0)
    degree = round(np.log(size) / np.log(prime))
    if prime**degree != size:
        return None
    places = prime ** np.arange(degree)
    elements = np.arange(size)[:, None] // places % prime  # of the field, as polynomials' coefficients
    character = np.zeros(size)
    character[_powers_of_a_generator(prime, degree) @ places] = (-1.0) ** np.arange(size - 1)
    matrix = np.ones((order, order))
    matrix[1:, 1:] = character[(elements[:, None] - elements) % prime @ places]
    matrix[1:, 0] = 1 if order % 4 else -1
    matrix[0, 0] = 0
    return matrix


def _powers_of_a_generator(prime: int, degree: int) -> Ints:
    """1, x, x^2, ... as coefficients, for a rule x^degree = polynomial under which they run through the whole field."""
    one = (1, *[0] * (degree - 1))
    for rule in itertools.product(range(1, prime), *[range(prime)] * (degree - 1)):
        powers = [one]
        while len(powers) == 1 or powers[-1] != one:
            *lower, top = powers[-1]
            powers.append(
                tuple((shifted + top * part) % prime for shifted, part in zip((0, *lower), rule, strict=True))
            )
        if len(powers) == prime**degree:
            return np.array(powers[:-1])
    raise AssertionError("every finite field has a generator")
