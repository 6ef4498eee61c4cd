"""The expected information of a row whose unknown cells are uniform over their ranges or their listed values."""

import math
from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.numerics.quadrature import even_rule, interval_rule, product_rule
from ssio_model.problem import Problem

_MOST_NODES = 256  # a bound needs an exact expectation, and each node adds a regressor to every row
_SAMPLED_NODES = 16  # where no exact rule is small enough: more trades time for likeness


@dataclass(frozen=True)
class Expectation:
    """E[x x'] is the sum of y y' over the rows y of `mixing @ x(nodes)`."""

    nodes: Floats  # (nodes, u), as fractions of each unknown cell's range
    mixing: Floats  # (nodes, nodes)
    exact: bool


def expectation_of(problem: Problem) -> Expectation:
    names = () if problem.parameters else problem.unknown.names  # under a prior, each scenario has its own draws
    unknown = problem.unknown
    if (not names or unknown.continuous.all()) and max(
        (term.degree(names) for term in problem.terms.values()), default=0
    ) <= 1:
        # x at the middle, and one row for each cell's variance, which is width^2 / 12.
        mixing = np.eye(len(names) + 1) / np.sqrt(3)
        mixing[:, 0] = -1 / np.sqrt(3)
        mixing[0, 0] = 1
        return Expectation(0.5 + 0.5 * np.eye(len(names) + 1, len(names), k=-1), mixing, exact=True)
    # Gauss-Legendre with d + 1 nodes integrates the square of a polynomial of degree d exactly.
    orders = [max((term.degree([name]) for term in problem.terms.values()), default=0) + 1 for name in names]
    # A discrete cell has a node at each value. Rows with different numbers of values share a common multiple of them.
    for column in np.flatnonzero(~unknown.continuous):
        counts = np.unique(unknown.domain(column).count(unknown.low[:, column], unknown.high[:, column]))
        orders[column] = min(math.lcm(*counts.astype(int).tolist()), _MOST_NODES + 1)
    if np.prod(orders) <= _MOST_NODES:
        rules = zip(map(int, orders), unknown.continuous, strict=True)
        nodes, weights = product_rule([interval_rule(order) if smooth else even_rule(order) for order, smooth in rules])
        return Expectation(nodes, np.diag(np.sqrt(weights)), exact=True)
    strata = np.tile((np.arange(_SAMPLED_NODES) + 0.5) / _SAMPLED_NODES, (len(names), 1))
    nodes = np.random.default_rng(0).permuted(strata, axis=1).T
    return Expectation(nodes, np.eye(_SAMPLED_NODES) / np.sqrt(_SAMPLED_NODES), exact=False)
