import numpy as np
import pytest

from ssio_model.numerics.orthogonal_matrices import conference, hadamard


@pytest.mark.parametrize("order", [*range(4, 113, 4), 204, 244])
def test_every_order_of_plackett_and_burman_is_orthogonal(order):
    matrix = hadamard(order)
    assert set(matrix.ravel()) == {-1, 1}
    assert (matrix[:, 0] == 1).all()
    assert np.array_equal(matrix.T @ matrix, order * np.eye(order))


@pytest.mark.parametrize("order", [4, 6, 10, 26, 28, 50, 82])
def test_conference_matrices_over_prime_powers(order):
    matrix = conference(order)
    assert np.array_equal(np.abs(matrix), 1 - np.eye(order))
    assert np.array_equal(matrix.T @ matrix, (order - 1) * np.eye(order))


def test_orders_that_have_none():
    assert [hadamard(order) for order in (0, 3, 6, 10)] == [None] * 4
    assert [conference(order) for order in (7, 22, 34)] == [None] * 3
