"""A term's noncentrality is the sum of squares that is lost by dropping its sum-coded columns, in any coding."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.numerics.factorisations import inverse_root

GRID = pd.DataFrame(itertools.product("pqr", "stuv", [-1, 0.5, 2]), columns=["a", "b", "x"])
UNBALANCED = GRID.iloc[[*range(len(GRID)), 0, 0, 4, 17, 30, 30, 30]].reset_index(drop=True)


def compiled(formula, contrasts):
    return ssio.Model(UNBALANCED, formula=formula, contrasts=contrasts, select=40)._compile()


@pytest.mark.parametrize("contrasts", ["treatment", "sum"])
@pytest.mark.parametrize("formula", ["a + x", "a * b * x", "0 + a + b", "a / b + x", "a:b", "x + a:x + b:x"])
def test_a_noncentrality_is_the_sum_of_squares_of_the_term(formula, contrasts):
    summed = compiled(formula, "sum").problem.matrix
    study = compiled(formula, contrasts)
    root = inverse_root(study.problem.matrix.T @ study.problem.matrix)
    first = 0
    for hypothesis in study.hypotheses().values():
        own = np.arange(first, first + hypothesis.rank)
        first += hypothesis.rank
        signal = summed[:, own] @ (-1.0) ** np.arange(len(own))
        others = np.delete(summed, own, axis=1)
        lost = np.square(signal - others @ np.linalg.lstsq(others, signal)[0]).sum()
        assert hypothesis.noncentrality(root) == pytest.approx(lost)
    assert first == summed.shape[1]


def test_hypotheses_are_named_by_the_formulas_terms():
    ranks = {name: hypothesis.rank for name, hypothesis in compiled("a * b + x", "treatment").hypotheses().items()}
    assert ranks == {"Intercept": 1, "a": 2, "b": 3, "x": 1, "a:b": 6}


def test_a_column_called_intercept_has_a_hypothesis_of_its_own():
    study = ssio.Model(factors={"Intercept": [0, 1]}, formula="Intercept", select=3)._compile()
    assert list(study.hypotheses()) == ["Intercept", "Intercept'"]
