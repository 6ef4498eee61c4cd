"""A row's expected information, which the bound for unknown cells rests on, against adaptive integration."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad_vec

import ssio_model as ssio
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space

RANGES = {"a": [0.5, 3.0], "b": [-1.0, 2.0]}
FORMULAS = {
    "a + b + c": lambda a, b, c: [1, a, b, c],
    "a + b + a:c": lambda a, b, c: [1, a, b, a * c],
    "a + b + a:b": lambda a, b, c: [1, a, b, a * b],
    "a + b + I(a^3) + I(a*b^2)": lambda a, b, c: [1, a, b, a**3, a * b**2],
    "b + log(a)": lambda a, b, c: [1, b, np.log(a)],
}
ROWS = [(np.nan, np.nan, 0.7), (np.nan, 1.5, -2.0), (2.0, np.nan, 1.0), (1.0, 0.5, 3.0)]


def space_of(formula):
    known = np.random.default_rng(0).uniform(0.5, 2, (8, 3))
    table = pd.DataFrame([*ROWS, *known], columns=["a", "b", "c"])
    problem = ssio.Model(table, formula=formula, select=6, unknown=RANGES)._compile().problem
    return Space(problem, finite_system(problem))


def mean_over(function, value, ends):
    if not np.isnan(value):
        return function(value)
    return quad_vec(function, *ends)[0] / (ends[1] - ends[0])


def integrated(terms, a, b, c):
    def information(a, b):
        return np.outer(terms(a, b, c), terms(a, b, c))

    return mean_over(lambda a: mean_over(lambda b: information(a, b), b, RANGES["b"]), a, RANGES["a"])


def expected_information(space, row):
    """In the user's units."""
    regressors = space.information.of_rows(np.array([row]))[0] @ np.linalg.inv(space.information.basis)
    return regressors.T @ regressors


@pytest.mark.parametrize("formula", [formula for formula in FORMULAS if "log" not in formula])
def test_polynomial_terms_have_their_exact_expectation(formula):
    space = space_of(formula)
    assert space.scenarios.expectation.exact
    for row, values in enumerate(ROWS):
        np.testing.assert_allclose(expected_information(space, row), integrated(FORMULAS[formula], *values), atol=1e-9)


def test_other_terms_are_sampled_and_not_called_exact():
    space = space_of("b + log(a)")
    assert not space.scenarios.expectation.exact
    truth = integrated(FORMULAS["b + log(a)"], *ROWS[1])
    np.testing.assert_allclose(expected_information(space, 1), truth, rtol=0.01)


def test_a_polynomial_that_needs_too_many_nodes_is_not_called_exact():
    assert space_of("a + b + I(a^15*b^15)").scenarios.expectation.exact
    assert not space_of("a + b + I(a^16*b^15)").scenarios.expectation.exact
