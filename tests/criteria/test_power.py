"""Power and degrees of freedom on arrays, against skpr's figures, scipy.stats and counts by hand."""

import itertools

import numpy as np
import pytest
from scipy import stats

from ssio_model.criteria.freedom import INTERCEPT_LEVEL, column_levels, error_freedom, freedom_from_counts
from ssio_model.criteria.power import Hypothesis, noncentrality_for, power_of
from ssio_model.numerics.factorisations import inverse_root


def split_plot():
    """Six plots that each hold a 2 x 2, for w + x1 + x2 + w:x1."""
    plot, x1, x2 = np.array(list(itertools.product(range(6), [-1, 1], [-1, 1]))).T
    w = 2.0 * (plot % 2) - 1
    return np.column_stack([np.ones(24), w, x1, x2, w * x1]), plot


def test_a_split_plot_tests_each_term_against_its_own_error():
    matrix, plot = split_plot()
    covariance = np.eye(24) + (plot[:, None] == plot)
    root = inverse_root(matrix.T @ np.linalg.solve(covariance, matrix))
    freedom = error_freedom(matrix, [plot])
    noncentralities = [Hypothesis(np.eye(5)[:, [column]]).noncentrality(root) for column in (1, 2)]
    assert freedom.tolist() == [4, 4, 15, 15, 15]
    assert power_of(noncentralities, 1, freedom[1:3], 0.05) == pytest.approx([0.3886250, 0.9954245], abs=1e-7)


def test_without_blocks_the_error_has_the_runs_less_the_columns():
    matrix, _ = split_plot()
    assert error_freedom(matrix).tolist() == [19] * 5
    assert error_freedom(matrix[:, 1:]).tolist() == [20] * 4
    assert freedom_from_counts(3, np.zeros(5, int)).tolist() == [0] * 5


def test_nested_levels_share_out_the_degrees_of_freedom():
    matrix, plot = split_plot()
    half = 2 * plot + (matrix[:, 2] > 0)
    levels = column_levels(matrix, [plot, half])
    assert levels.tolist() == [INTERCEPT_LEVEL, 0, 1, 2, 1]
    assert freedom_from_counts(24, levels, [6, 12]).tolist() == [4, 4, 4, 11, 4]
    assert error_freedom(matrix, [plot, half], fixed=[True, False]).tolist() == [0, 0, 4, 11, 4]


def test_fixed_blocks_leave_the_residual_of_a_fit_with_a_column_for_each():
    matrix, plot = split_plot()
    residual = 24 - np.linalg.matrix_rank(np.column_stack([matrix[:, 2:], np.eye(6)[plot]]))
    assert error_freedom(matrix[:, 2:], [plot], fixed=[True]).tolist() == [residual] * 3


def test_a_term_is_held_only_if_all_its_columns_are():
    matrix, plot = split_plot()
    assert error_freedom(matrix, [plot], terms=["1", "a", "a", "b", "c"]).tolist() == [5, 14, 14, 14, 14]


@pytest.mark.parametrize(("rank", "freedom", "alpha"), [(1, 1, 0.05), (3, 7, 0.01), (40, 10**6, 1e-6), (2, 2, 0.5)])
def test_power_and_its_inverse_match_the_noncentral_f(rank, freedom, alpha):
    for power in (0.6, 0.8, 0.999):
        needed = noncentrality_for(power, rank, freedom, alpha)
        assert stats.ncf.sf(stats.f.isf(alpha, rank, freedom), rank, freedom, needed) == pytest.approx(power)
        assert power_of(needed, rank, freedom, alpha) >= power


@pytest.mark.parametrize("freedom", [1, 5, 10**6])
def test_power_rises_from_alpha_to_one(freedom):
    powers = power_of([0, *np.logspace(-12, 15, 200), np.inf], 2, freedom, 0.05)
    assert powers[[0, -1]] == pytest.approx([0.05, 1])
    assert (np.diff(powers) > -1e-9).all()


def test_there_is_no_power_without_an_error():
    assert np.isnan(power_of(10, 1, [0, -1], 0.05)).all()
    assert noncentrality_for(0.8, 1, 0, 0.05) == np.inf
    assert noncentrality_for(0.01, 1, 5, 0.05) == 0
