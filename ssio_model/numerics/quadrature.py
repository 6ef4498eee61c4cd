"""Gauss rules for means over an interval, a cube and a simplex. A rule of order n is exact up to degree 2n - 1."""

from collections.abc import Sequence
from functools import cache, reduce

import numpy as np
from numpy.polynomial import legendre

from ssio_constraints.arrays import Floats

Rule = tuple[Floats, Floats]  # nodes, and weights that sum to 1


@cache
def interval_rule(order: int) -> Rule:
    """Gauss-Legendre on [0, 1]."""
    nodes, weights = legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def even_rule(count: int) -> Rule:
    """The middles of equal parts of [0, 1]."""
    return (np.arange(count) + 0.5) / count, np.full(count, 1 / count)


def product_rule(rules: Sequence[Rule]) -> Rule:
    """Every combination of the nodes of independent variables: (nodes, variables), the last varying fastest."""
    axes = np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij")
    weights = reduce(np.multiply.outer, (weights for _, weights in rules)).ravel()
    return np.column_stack([axis.ravel() for axis in axes]), weights


def simplex_rule(dimension: int, order: int) -> Rule:
    """Collapsed from a cube. Each node is its share of each corner: (order^d, d + 1)."""
    from scipy.special import roots_jacobi

    rules = [roots_jacobi(order, dimension - 1 - axis, 0) for axis in range(dimension)]
    in_cube, weights = product_rule([((nodes + 1) / 2, weights) for nodes, weights in rules])
    taken = np.column_stack([in_cube, np.ones(len(in_cube))])
    left = np.column_stack([np.ones(len(taken)), np.cumprod(1 - in_cube, axis=1)])
    return taken * left, weights / weights.sum()


@cache
def legendre_transform(order: int) -> tuple[Floats, Floats]:
    """Nodes in [0, 1], and the matrix that takes values there to orthonormal Legendre coefficients."""
    nodes, weights = interval_rule(order)
    polynomials = legendre.legvander(2 * nodes - 1, order - 1) * np.sqrt(2 * np.arange(order) + 1)
    return nodes, polynomials.T * weights


def discrete_transform(values: Floats, order: int) -> tuple[Floats, Floats]:
    """`legendre_transform` for equally likely, ascending values. With as many nodes as values, they are the values.

    The Lanczos process gives the polynomials that are orthonormal over the values, and their Gauss rule.
    """
    middle = values.mean()
    centred = values - middle
    basis = np.full((order, len(values)), 1 / np.sqrt(len(values)))
    for degree in range(1, order):
        vector = centred * basis[degree - 1]
        for _ in range(2):  # once leaves it short of orthogonal
            vector -= basis[:degree] @ vector @ basis[:degree]
        basis[degree] = vector / np.linalg.norm(vector)
    if order == len(values):
        return values, basis / np.sqrt(order)
    nodes, vectors = np.linalg.eigh(basis * centred @ basis.T)
    return middle + nodes, vectors * vectors[0]
