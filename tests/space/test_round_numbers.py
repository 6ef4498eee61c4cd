import numpy as np
import pytest

import ssio_model as ssio
from ssio_model.space.atoms import Atoms
from ssio_model.space.round_numbers import with_round_numbers
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space

THIRD = 1 / 3


def rounded(shares, gap):
    factors = {name: {"between": [0, 1]} for name in "abc"}
    problem = ssio.Model(factors=factors, where="a + b + c == 1", formula="0 + a + b + c", select=3)._compile().problem
    space = Space(problem, finite_system(problem))
    plan = space.plan(Atoms(np.zeros(3, dtype=int), np.array(shares)[:, None]), np.zeros(0))
    assert plan.value < np.inf
    return with_round_numbers(space, plan, gap).runs.cells[:, 0]


def test_a_trace_of_an_ingredient_becomes_zero_and_the_others_keep_the_sum():
    shares = rounded([[1 - 5e-9, 2e-9, 3e-9], [THIRD - 4e-9, 2 * THIRD, 4e-9], [0, 0, 1]], gap=1e-4)
    assert shares[0].tolist() == [1, 0, 0]
    assert shares[1, 2] == 0
    assert shares.sum(axis=1) == pytest.approx(1, abs=1e-14)


def test_rounding_costs_no_more_than_a_proof_can_spare():
    shares = [[0.5 + 1e-8, 0.5 - 1e-8, 0], [0, 1, 0], [0, 0, 1]]  # less of `a` would be worse
    assert rounded(shares, gap=1e-4)[0].tolist() == [0.5, 0.5, 0]
    assert rounded(shares, gap=1e-8).tolist() == shares
