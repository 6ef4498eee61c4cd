"""The methods that the engine is compared with."""

import collections
import itertools

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.engine.settings import METHODS
from tiny_problems import tiny


@pytest.mark.parametrize("method", [method for method in METHODS if method != "default"])
def test_each_method_meets_the_constraints_or_says_that_it_cannot(method):
    designs = 0
    for seed in range(400, 410):
        problem = tiny(seed, criterion="A")
        try:
            design = problem.model().solve(method=method)
        except ssio.NoDesignError as error:
            assert "fixed at their means" in str(error)
            continue
        designs += 1
        assert design.value == pytest.approx(problem.recheck(design))
        assert design.bound <= problem.best() * (1 + 1e-9)
    assert designs >= 7


def test_fedorov_ends_at_the_means_where_no_feasible_swap_gains():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.uniform(-1, 2, (25, 3)), columns=list("abc")).assign(price=rng.integers(1, 9, 25))
    table.loc[::3, "a"] = np.nan
    keys = {"impute": {"a": [-1, 2]}, "budgets": {"money": {"cost": "price", "at_most": 30}}}
    design = ssio.Model(table, features=list("abc"), select=8, **keys).solve(method="means-fedorov")
    filled, chosen = table.fillna(table.mean()), set(design.runs.index)
    assert design.runs.a.tolist() == pytest.approx(filled.a[design.runs.index].tolist())
    for leaving, entering in itertools.product(chosen, set(table.index) - chosen):
        runs = filled.loc[list(chosen - {leaving} | {entering})].to_numpy()
        assert runs[:, 3].sum() > 30 or np.trace(np.linalg.inv(runs[:, :3].T @ runs[:, :3])) >= design.value - 1e-9


def test_uniform_sampling_draws_each_feasible_selection_about_as_often():
    table = pd.DataFrame({"a": [1, 2, 3, 4], "price": [1, 1, 2, 3]})
    model = ssio.Model(table, features=["a"], select=2, budgets={"money": {"cost": "price", "at_most": 3}})
    drawn = collections.Counter(tuple(model.solve(method="means-uniform", seed=seed).runs.index) for seed in range(90))
    assert set(drawn) == {(0, 1), (0, 2), (1, 2)}
    assert min(drawn.values()) >= 18
