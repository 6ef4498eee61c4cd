"""Arithmetic in finite fields, whose elements are numbered from 0."""

import itertools
from functools import cache

import numpy as np

from ssio_constraints.arrays import Ints


def prime_powers(number: int) -> list[tuple[int, int]]:
    """Each prime that divides it, and how often."""
    found = []
    for prime in range(2, number + 1):
        degree = 0
        while number % prime == 0:
            number, degree = number // prime, degree + 1
        found += [(prime, degree)] * bool(degree)
    return found


@cache
def field_tables(prime: int, degree: int) -> tuple[Ints, Ints, Ints]:
    """The difference and the product of any two elements, and 1, x, x^2, ... for an x that gives all but 0."""
    size = prime**degree
    places = prime ** np.arange(degree)
    elements = np.arange(size)[:, None] // places % prime  # as polynomials' coefficients
    powers = _powers_of_a_generator(prime, degree) @ places
    products = np.zeros((size, size), dtype=int)
    products[np.ix_(powers, powers)] = powers[np.add.outer(*[np.arange(size - 1)] * 2) % (size - 1)]
    return (elements[:, None] - elements) % prime @ places, products, powers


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
