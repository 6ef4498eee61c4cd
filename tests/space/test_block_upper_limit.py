"""The blocks' information and its upper limit, against X'V^-1X from the covariance itself."""

import itertools

import numpy as np
import pytest

import ssio_model as ssio
from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.mean_information import MeanInformation
from ssio_model.criteria.trace import Trace
from ssio_model.drivers.methods import certify
from ssio_model.numerics.factorisations import inverse_root
from ssio_model.numerics.shared_errors import Decorrelation
from ssio_model.space.blocks.upper_limit import BlockStratum, WithinBlocks

LABELS = np.column_stack([np.repeat(np.arange(4), 6), np.repeat(np.arange(8), 3)])
VARIANCES = [2.0, 0.5]


def covariance(labels, variances):
    return np.eye(len(labels)) + sum(v * (own[:, None] == own) for own, v in zip(labels.T, variances, strict=True))


def split_split_plot(rng):
    whole, sub, run = rng.normal(size=4)[LABELS[:, 0]], rng.normal(size=8)[LABELS[:, 1]], rng.normal(size=24)
    return np.column_stack([np.ones(24), whole, sub, run, run**2 + whole])


def upper_limit(criterion):
    inner, outer = 1 + 3 * VARIANCES[1], 1 + 3 * VARIANCES[1] + 6 * VARIANCES[0]
    strata = BlockStratum(np.eye(5)[:, :3], 1 - 1 / inner), BlockStratum(np.eye(5)[:, :2], 1 / inner - 1 / outer)
    return WithinBlocks(criterion.combinations, criterion, strata)


@pytest.mark.parametrize("variances", [[2.0, 0.5], [0.0, 3.0], [np.inf, 0.5], [1.0, np.inf]])
def test_decorrelation_inverts_the_covariance_of_unequal_nested_blocks(variances):
    inner = np.repeat(np.arange(6), [1, 2, 4, 3, 3, 5])
    labels = np.column_stack([np.array([0, 0, 0, 1, 2, 2])[inner], inner])
    steps = Decorrelation(labels, variances)
    root = steps.apply(np.eye(18))
    assert root.T @ root == pytest.approx(np.linalg.inv(covariance(labels, np.minimum(variances, 1e7))), abs=1e-6)
    assert steps.transposed(np.eye(18)) == pytest.approx(root.T)


def test_each_level_may_have_its_own_variance_for_each_effect():
    rng = np.random.default_rng(0)
    labels = np.column_stack([np.arange(18) // 6, np.arange(18) // 3, np.arange(18) % 4])
    variances, loadings = np.array([[0, 2, 0.5], [1, 0, 3], [0.3, 0.7, 0]]), rng.normal(size=(18, 3))
    shared = [(own[:, None] == own) * (loadings * v @ loadings.T) for own, v in zip(labels.T, variances, strict=True)]
    root = Decorrelation(labels, variances, loadings).apply(np.eye(18))
    assert root.T @ root == pytest.approx(np.linalg.inv(np.eye(18) + sum(shared)))


@pytest.mark.parametrize("kind", [Trace, Determinant, MeanInformation])
def test_no_design_beats_the_bound_from_any_other_designs_prices(kind):
    rng = np.random.default_rng(0)
    criterion = kind(np.eye(5))
    guide = upper_limit(criterion)
    for _ in range(40):
        priced, x = split_split_plot(rng), split_split_plot(rng)
        priced = x + rng.choice([0.05, 10]) * priced
        expansion = guide.expand(inverse_root(priced.T @ priced), 1)
        true = criterion.value(x.T @ np.linalg.solve(covariance(LABELS, VARIANCES), x))
        assert expansion.floor / expansion.price_of(x.T @ x) <= guide.value(x.T @ x) * (1 + 1e-9) <= true * (1 + 2e-9)


def test_the_upper_limit_has_the_slopes_and_curvature_of_finite_differences():
    x = split_split_plot(np.random.default_rng(1))
    guide = upper_limit(Trace(np.eye(5)))

    def expansion(weights):
        return guide.expand(inverse_root(x.T * weights @ x), 1)

    def gradient(weights):
        return -expansion(weights).value * expansion(weights).prices(x[:, None])

    here, moves = expansion(np.ones(24)), 1e-5 * np.eye(24)
    slopes = [(expansion(1 + move).value - expansion(1 - move).value) / 2e-5 for move in moves]
    hessian = [(gradient(1 + move) - gradient(1 - move)) / 2e-5 for move in moves]
    assert gradient(np.ones(24)) == pytest.approx(slopes, abs=1e-7)
    assert here.value * here.curvature(x[:, None]) == pytest.approx(np.array(hessian), abs=1e-6)


@pytest.mark.parametrize("criterion", ["A", "D"])
@pytest.mark.parametrize(("variance", "setup", "money"), [(1, 2, 15), (4, 1, 11), (0.3, 3, 19)])
def test_open_sizes_get_a_close_bound_that_no_split_plot_beats(criterion, variance, setup, money):
    plots = []  # the cost and the information of every possible plot
    for held, size in itertools.product([-1, 1], range(1, money)):
        for high in range(size + 1):
            x = np.column_stack([np.ones(size), np.full(size, held), np.where(np.arange(size) < high, 1, -1)])
            plots.append((size + setup, x.T @ np.linalg.solve(np.eye(size) + variance, x)))

    def designs(first, left, total):
        yield total
        for place in range(first, len(plots)):
            if plots[place][0] <= left:
                yield from designs(place, left - plots[place][0], total + plots[place][1])

    spectra = np.linalg.eigvalsh(np.array(list(designs(0, money, np.zeros((3, 3))))))
    spectra = spectra[spectra[:, 0] > 1e-9]
    best = ((1 / spectra).sum(axis=1) if criterion == "A" else spectra.prod(axis=1) ** (-1 / 3)).min()
    model = ssio.Model(
        factors={"w": [-1, 1], "x": [-1, 1]},
        formula="w + x",
        criterion=criterion,
        blocks={"plot": {"count": {"at_least": 2}, "variance": variance, "hold": ["w"]}},
        budgets={"money": {"cost": 1, "setup": {"by": "plot", "cost": setup}, "at_most": money}},
    )
    assert 0.85 * best < certify(model._compile().problem).bound <= best * (1 + 1e-9)
