"""Each rule against the closed form for the mean of a monomial."""

import itertools
import math

import numpy as np
import pytest
from scipy.special import eval_sh_legendre

from ssio_model.numerics.quadrature import interval_rule, legendre_transform, product_rule, simplex_rule


@pytest.mark.parametrize("order", range(1, 8))
def test_an_interval_rule_is_exact_up_to_its_degree_and_no_further(order):
    nodes, weights = interval_rule(order)
    for power in range(2 * order):
        assert weights @ nodes**power == pytest.approx(1 / (power + 1), rel=1e-13)
    shortfall = 1 / (2 * order + 1) - weights @ nodes ** (2 * order)
    assert shortfall == pytest.approx(1 / (2 * order + 1) / math.comb(2 * order, order) ** 2, rel=1e-5)


def test_a_product_rule_keeps_each_variable_with_its_own_order():
    orders = [2, 4, 3]
    nodes, weights = product_rule([interval_rule(order) for order in orders])
    assert nodes.shape == (24, 3)
    for powers in itertools.product(*(range(2 * order) for order in orders)):
        mean = 1 / math.prod(power + 1 for power in powers)
        assert weights @ (nodes**powers).prod(axis=1) == pytest.approx(mean, rel=1e-12)


@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_simplex_rule_gives_the_moments_of_the_flat_dirichlet_distribution(dimension, order):
    shares, weights = simplex_rule(dimension, order)
    assert (shares > 0).all()
    for powers in itertools.product(range(2 * order), repeat=dimension + 1):
        if sum(powers) < 2 * order:
            mean = math.prod(map(math.factorial, [dimension, *powers])) / math.factorial(dimension + sum(powers))
            assert weights @ (shares**powers).prod(axis=1) == pytest.approx(mean, rel=1e-12)


@pytest.mark.parametrize("order", [1, 2, 6])
def test_the_legendre_transform_picks_out_each_orthonormal_polynomial(order):
    nodes, transform = legendre_transform(order)
    values = [math.sqrt(2 * degree + 1) * eval_sh_legendre(degree, nodes) for degree in range(order)]
    np.testing.assert_allclose(transform @ np.transpose(values), np.eye(order), atol=1e-12)
