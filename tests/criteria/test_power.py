"""Power and degrees of freedom on arrays, against skpr's figures, scipy.stats and counts by hand."""

import itertools

import numpy as np
import pytest
from scipy import stats

from ssio_model.criteria.freedom import FreedomSplit
from ssio_model.criteria.power import Hypothesis, noncentrality_for, power_of


def split_plot():
    """Six plots that each hold a 2 x 2, for w + x1 + x2 + w:x1."""
    plot, x1, x2 = np.array(list(itertools.product(range(6), [-1, 1], [-1, 1]))).T
    w = 2.0 * (plot % 2) - 1
    return np.column_stack([np.ones(24), w, x1, x2, w * x1]), plot


def errors(matrix, labels, variances):
    strata = FreedomSplit(matrix, np.column_stack(labels), variances)
    return [strata.error_of([k], column[:, None]).freedom for k, column in enumerate(np.eye(matrix.shape[1]))]


def test_a_split_plot_tests_each_term_against_its_own_error():
    matrix, plot = split_plot()
    covariance = np.eye(24) + (plot[:, None] == plot)
    variances = np.diag(np.linalg.inv(matrix.T @ np.linalg.solve(covariance, matrix)))
    assert errors(matrix, [plot], [1]) == [4, 4, 15, 15, 15]
    assert power_of(1 / variances[1:3], 1, [4, 15], 0.05) == pytest.approx([0.3886250, 0.9954245], abs=1e-7)


def test_nested_levels_share_out_the_degrees_of_freedom():
    matrix, plot = split_plot()
    half = 2 * plot + (matrix[:, 2] > 0)
    assert errors(matrix, [plot, half], [1, 1]) == [4, 4, 4, 11, 4]
    assert errors(matrix[:, 2:], [plot, half], [np.inf, 1]) == [4, 11, 4]


@pytest.mark.parametrize("seed", range(5))
def test_each_level_has_the_rank_that_its_blocks_add(seed):
    random = np.random.default_rng(seed)
    inner = np.sort(np.r_[np.arange(12), random.integers(12, size=30)])
    outer = inner // 3
    shares = random.dirichlet(np.ones(3), 42)
    matrix = np.c_[shares, shares * random.normal(size=4)[outer, None], random.normal(size=12)[inner]]
    ranks = [np.linalg.matrix_rank(np.c_[matrix, z]) for z in (matrix, np.eye(4)[outer], np.eye(12)[inner], np.eye(42))]
    assert FreedomSplit(matrix, np.c_[outer, inner], [1, 2]).freedom.tolist() == np.diff(ranks).tolist()


def test_a_term_that_is_partly_within_blocks_gets_satterthwaites_count():
    """The mean at one level of a sub-plot factor is the textbook's case: half of each of the two mean squares."""
    plot, side = np.array(list(itertools.product(range(5), [0, 1] * 4))).T
    between = 1 + 8 * 0.5
    assert errors(np.eye(2)[side], [plot], [0.5]) == [int((between + 1) ** 2 / (between**2 / 4 + 1 / 34))] * 2


@pytest.mark.parametrize("shape", [(1,), (3,), (1, 4), (2, 3, 2), (1, 3, 4, 2)])
def test_the_largest_variance_is_that_of_the_listed_contrasts(shape):
    random = np.random.default_rng(0)
    hypothesis = Hypothesis(np.arange(5), random.normal(size=(7, 5)), random.normal(size=(5, *shape)), 1, 1, "")
    root = random.normal(size=(7, 7))
    assert hypothesis.largest_variance(root) == pytest.approx(hypothesis.criterion().of_root(root))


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


def test_a_strip_plot_has_the_textbook_errors():
    rep, a, b = np.array(list(itertools.product(range(4), [-1, 1], [-1, 1]))).T
    matrix = np.c_[np.ones(16), a, b, a * b]
    assert errors(matrix, [rep, 2 * rep + (a > 0), 2 * rep + (b > 0)], [1, 1, 1]) == [3, 3, 3, 3]
    rep, a, b = np.array(list(itertools.product(range(3), [-1, 0, 1], [-1, 1]))).T
    labels = [3 * rep + a + 1, 2 * rep + (b > 0), rep]
    assert errors(np.c_[np.ones(18), a, a**2, b, a * b, a**2 * b - 2 * b / 3], labels, [1, 1, 1])[1:] == [4, 4, 2, 4, 4]


def test_a_contrast_across_two_crossed_levels_gets_satterthwaites_count():
    row, column = np.array(list(itertools.product(range(6), range(4)))).T
    matrix = np.c_[np.ones(24), 2 * (row % 2) - 1, 2 * (column % 2) - 1]
    strata = FreedomSplit(matrix, np.c_[row, column], [0.5, 0.1])
    squares = np.array([1 + 4 * 0.5, 1 + 6 * 0.1])
    assert strata.freedom.tolist() == [4, 2, 15]
    assert strata.error_of([1, 2], np.c_[[0, 1, 1]]).freedom == int(squares.sum() ** 2 / (squares**2 / [4, 2]).sum())


@pytest.mark.parametrize("seed", range(5))
def test_crossed_levels_with_weights_and_two_responses_are_counted_by_rank(seed):
    random = np.random.default_rng(seed)
    labels = np.c_[random.integers(5, size=20), random.integers(4, size=20)].repeat(2, axis=0)
    loadings = np.tile(np.eye(2), (20, 1)) * random.uniform(0.5, 2, (40, 1))
    held = (loadings * random.normal(size=(5, 2))[labels[:, 0]]).sum(axis=1)
    matrix = np.c_[loadings.sum(axis=1), held, random.normal(size=40)]
    first, second = ((np.eye(5)[own][:, :, None] * loadings[:, None]).reshape(40, -1) for own in labels.T)
    both, *others = (np.linalg.matrix_rank(np.c_[matrix, *z]) for z in ((first, second), (second,), (first,)))
    strata = FreedomSplit(matrix, labels, [1, 2], loadings)
    assert strata.freedom.tolist() == [both - others[0], both - others[1], 40 - both]
    assert [strata.error_of([k], np.eye(3)[:, [k]]).freedom for k in (1, 2)] == [both - others[0], 40 - both]
