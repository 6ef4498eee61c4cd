"""Targets under a prior, and power in given blocks, against a list of every design."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssio_model as ssio

X = np.array([0.0, 0.3, 0.8, 1.5, 2.5])
PRICES = np.array([2, 3, 3, 4, 5])
DRAWS = pd.DataFrame({"a": [2.0, 3, 2.5, 4, 1.5], "b": [0.3, 1.2, 2.5, 0.8, 0.02]})
GRADIENTS = np.stack([np.exp(-np.outer(DRAWS.b, X)), -np.outer(DRAWS.a, X) * np.exp(-np.outer(DRAWS.b, X))], axis=-1)


def decay(parameters=DRAWS, **keys):
    return ssio.Model(
        pd.DataFrame({"x": X, "price": PRICES}),
        mean="a * exp(-b * x)",
        parameters=parameters,
        noise=0.4,
        repeats=3,
        criterion="D",
        budgets={"money": {"cost": "price"}},
        minimise="money",
        **keys,
    )


def least_cost(meets):
    """`meets` takes the variances (draws, 2), D at each draw, and the error's degrees of freedom."""
    counts = np.array([one for one in itertools.product(range(4), repeat=5) if np.count_nonzero(one) > 1])
    for own in counts[np.argsort(counts @ PRICES)]:
        covariances = np.linalg.inv(GRADIENTS.mT @ (own[:, None] * GRADIENTS)) * 0.4**2
        if meets(np.diagonal(covariances, axis1=1, axis2=2), np.sqrt(np.linalg.det(covariances)), own.sum() - 2):
            return own @ PRICES
    return None


def powers(variances, freedom):
    return stats.ncf.sf(stats.f.isf(0.05, 1, freedom), 1, freedom, DRAWS.to_numpy() ** 2 / variances)


@pytest.mark.parametrize(
    ("targets", "meets"),
    [
        ({"value": 0.05}, lambda _, d, __: stats.gmean(d) <= 0.05),
        ({"standard_error": {"a": 0.24, "b": 0.5}}, lambda v, *_: (v.mean(axis=0) <= [0.24**2, 0.5**2]).all()),
        ({"power": 0.6}, lambda v, _, freedom: freedom and (powers(v, freedom).mean(axis=0) >= 0.6).all()),
        (
            {"power": {"at_least": 0.5, "terms": ["b"]}, "value": 0.045},
            lambda v, d, freedom: freedom and powers(v, freedom)[:, 1].mean() >= 0.5 and stats.gmean(d) <= 0.045,
        ),
    ],
)
def test_each_target_is_on_its_own_mean_over_the_prior(targets, meets):
    model = decay(targets=targets)
    design = model.solve()
    assert design.objective["value"] == least_cost(meets)
    assert 0.7 * design.objective["value"] < design.objective["bound"] <= design.objective["value"]
    evaluation = model.evaluate(design)
    assert evaluation.feasible
    for name, fields in design.targets.items():
        assert evaluation.targets[name] == pytest.approx(fields)


def test_a_worst_case_holds_at_every_draw():
    design = decay(targets={"standard_error": {"a": 0.3, "b": 1}}, risk="worst_case").solve()
    assert design.objective["value"] == least_cost(lambda v, *_: (v <= [0.3**2, 1]).all())


def test_only_a_whole_table_of_draws_proves_anything():
    with pytest.raises(ssio.InfeasibleError, match=r"No design can meet power\[b\]"):
        decay(targets={"power": {"at_least": 0.95, "terms": ["b"]}}).solve()
    prior = {"a": 2, "b": {"normal": [0.5, 0.3]}}
    with pytest.raises(ssio.NoDesignError, match="not proven, since the search takes the mean over only some draws"):
        decay(prior, targets={"power": {"at_least": 0.99, "terms": ["b"]}}).solve()
    design = decay(prior, targets={"power": {"at_least": 0.3, "terms": ["b"]}}).solve()
    assert design.objective["bound"] is None
    assert design.targets["power[b]"]["reached"] >= 0.3
    assert design.efficiency > 0.5


def test_with_unknown_cells_a_target_is_not_held_to_the_mean_of_the_worst():
    """Either coefficient is the less precise in half of the draws, so the mean of the larger variance is far higher."""
    table = pd.DataFrame({"a": [np.nan, 0], "b": [0, np.nan]})
    keys = {"formula": "0 + a + b", "unknown": {"a": [1, 3], "b": [1, 3]}, "repeats": 8, "minimise": "select"}
    design = ssio.Model(table, **keys, targets={"standard_error": np.sqrt(1 / 3 / 3.5)}).solve()
    assert design.objective["value"] == 8  # The mean of 1 / a^2 is a third.


@pytest.mark.parametrize(("variance", "term"), [(0.5, "w"), ("fixed", "x")])
def test_power_in_given_blocks_is_met_by_the_designs_own_freedom(variance, term):
    site = np.repeat(np.arange(5), 2)
    table = pd.DataFrame({"site": site, "x": [-1, 1] * 5, "w": 2 * (site % 2) - 1, "price": [1, 2, 2, 3, 3] * 2})
    columns = ["x"] if variance == "fixed" else ["x", "w"]
    effect = 1.5 if term == "x" else 2.2

    def meets(rows):
        blocks = np.eye(5)[site[rows]]
        matrix = np.c_[np.ones(len(rows)), table[columns].to_numpy()[rows]]
        rank = np.linalg.matrix_rank(np.c_[matrix, blocks])
        is_held = not (blocks @ np.linalg.lstsq(blocks, table[term][rows])[0] - table[term][rows]).round(9).any()
        freedom = (rank - matrix.shape[1]) * (variance != "fixed") if is_held else len(rows) - rank
        if np.linalg.matrix_rank(matrix) < matrix.shape[1] or not freedom:
            return False
        covariance = np.eye(len(rows)) + (1e7 if variance == "fixed" else variance) * blocks @ blocks.T
        place = 1 + columns.index(term)
        noncentrality = effect**2 / np.linalg.inv(matrix.T @ np.linalg.solve(covariance, matrix))[place, place]
        return stats.ncf.sf(stats.f.isf(0.05, 1, freedom), 1, freedom, noncentrality) >= 0.7

    subsets = [list(rows) for size in range(3, 11) for rows in itertools.combinations(range(10), size)]
    prices = table.price.to_numpy()
    best = next(rows for rows in sorted(subsets, key=lambda rows: prices[rows].sum()) if meets(rows))
    design = ssio.Model(
        table,
        formula=" + ".join(columns),
        blocks={"s": {"by": "site", "variance": variance}},
        budgets={"money": {"cost": "price"}},
        minimise="money",
        targets={"power": {"at_least": 0.7, "effect": effect, "terms": [term]}},
    ).solve()
    assert design.objective["bound"] <= prices[best].sum() == design.objective["value"]
