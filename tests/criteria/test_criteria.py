"""Each criterion's value, slope, curvature, bound and swap gains, against direct computation."""

import numpy as np
import pytest

from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.eigenvalue import LargestEigenvalue
from ssio_model.criteria.mean_information import MeanInformation
from ssio_model.criteria.risk import MEAN
from ssio_model.criteria.trace import Trace
from ssio_model.criteria.variance import LargestVariance
from ssio_model.engine.exchange.swaps import swap_values
from ssio_model.numerics.factorisations import inverse_root

TERMS, SHARPNESS = 4, 7.0
EYE = np.eye(TERMS)
REGION = np.random.default_rng(1).normal(size=(9, TERMS))
CASES = {
    "A": (Trace(EYE), np.trace),
    "A on a subset": (Trace(EYE[:, :2]), lambda v: v[0, 0] + v[1, 1]),
    "D": (Determinant(EYE), lambda v: np.linalg.det(v) ** 0.25),
    "D on a subset": (Determinant(EYE[:, :2]), lambda v: np.linalg.det(v[:2, :2]) ** 0.5),
    "E": (LargestEigenvalue(EYE), lambda v: np.linalg.eigvalsh(v).max()),
    "G": (LargestVariance(REGION.T), lambda v: np.diag(REGION @ v @ REGION.T).max()),
    "T": (MeanInformation(EYE), lambda v: TERMS / np.trace(np.linalg.inv(v))),
}
each_criterion = pytest.mark.parametrize(("criterion", "formula"), CASES.values(), ids=CASES)


def information(regressors, weights):
    return np.einsum("m,mki,mkj->ij", weights, regressors, regressors)


@each_criterion
def test_the_value_follows_its_definition_in_any_basis(criterion, formula):
    rng = np.random.default_rng(2)
    rows, basis = rng.normal(size=(7, TERMS)), rng.normal(size=(TERMS, TERMS))
    expected = formula(np.linalg.inv(rows.T @ rows))
    assert criterion.value(rows.T @ rows) == pytest.approx(expected)
    assert criterion.in_basis(basis).value(basis.T @ rows.T @ rows @ basis) == pytest.approx(expected)


@each_criterion
def test_a_singular_matrix_has_no_value_and_spoils_no_other(criterion, formula):
    rows = np.random.default_rng(3).normal(size=(TERMS - 1, TERMS))
    values = criterion.values(np.array([rows.T @ rows, np.diag([1, 1, 1, 1e-33]), 2 * EYE]))
    assert values == pytest.approx([np.inf, np.inf, formula(EYE / 2)])


@each_criterion
@pytest.mark.parametrize("rows_each", [1, 2])
def test_slope_and_curvature_match_finite_differences(criterion, formula, rows_each):
    rng = np.random.default_rng(4)
    regressors, weights, step = rng.normal(size=(6, rows_each, TERMS)), rng.uniform(0.5, 1, 6), 1e-5

    def at(weights):
        return criterion.expand(inverse_root(information(regressors, weights)), SHARPNESS)

    here, pairs = at(weights), [(at(weights + move), at(weights - move)) for move in step * np.eye(6)]
    prices = here.prices(regressors)
    assert -prices == pytest.approx([np.log(up.value / down.value) / (2 * step) for up, down in pairs], abs=1e-7)
    of_logarithm = np.array([(down.prices(regressors) - up.prices(regressors)) / (2 * step) for up, down in pairs])
    if isinstance(criterion, Determinant | MeanInformation):
        expected = of_logarithm
    else:
        expected = of_logarithm + np.outer(prices, prices)
    factor = here.curvature_factor(regressors)
    assert here.curvature(regressors) == pytest.approx(expected, abs=1e-6)
    assert factor @ factor.T == pytest.approx(expected, abs=1e-6)


@each_criterion
def test_the_bound_from_any_matrix_holds_for_every_other(criterion, formula):
    rng = np.random.default_rng(5)
    for _ in range(200):
        first, noise = rng.normal(size=(2, 6, TERMS))
        second = first + noise * rng.choice([1e-3, 0.1, 3])
        expansion = criterion.expand(inverse_root(first.T @ first), rng.choice([4, 3000]))
        bound = expansion.floor / expansion.price_of(second.T @ second)
        assert bound <= formula(np.linalg.inv(second.T @ second)) * (1 + 1e-9)


@each_criterion
def test_swap_values_match_scoring_each_design(criterion, formula):
    rng = np.random.default_rng(6)
    runs, candidates = rng.normal(size=(6, TERMS)), rng.normal(size=(5, TERMS))
    regressors = runs[None, :, None], candidates[None, :, None]
    _, after = swap_values(criterion, (runs.T @ runs)[None], *regressors, np.zeros((6, 5)), MEAN)
    for run, candidate in np.ndindex(6, 5):
        design = np.vstack([np.delete(runs, run, axis=0), candidates[candidate]])
        assert after[run, candidate] == pytest.approx(formula(np.linalg.inv(design.T @ design)))
