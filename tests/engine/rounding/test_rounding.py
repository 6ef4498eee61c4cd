"""From weights to a selection that meets the constraints and has full rank."""

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from brute_force import selections
from ssio_model.engine.rounding.full_rank import regular_plan
from ssio_model.engine.rounding.integer_program import Rounder
from ssio_model.engine.runtime.clock import Clock
from ssio_model.space.atoms import Atoms, Shortlist
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space


def test_hundreds_of_quota_levels_are_each_met():
    rng = np.random.default_rng(4)
    table = pd.DataFrame(rng.normal(size=(3000, 3)), columns=list("abc")).assign(site=np.arange(3000) % 200)
    design = ssio.Model(table, features=list("abc"), select=200, quotas={"each": {"by": "site", "equals": 1}}).solve()
    assert sorted(design.runs.site) == list(range(200))
    assert design.efficiency > 0.999


def test_constraints_that_force_a_singular_design_are_told_apart_from_a_conflict():
    table = pd.DataFrame({"a": [1, 2, 3, 0, 0], "b": [0, 0, 0, 1, 2], "price": [1, 1, 1, 9, 9]})
    model = ssio.Model(table, features=["a", "b"], select=2, budgets={"money": {"cost": "price", "at_most": 9}})
    with pytest.raises(ssio.InfeasibleError, match=r"can be met, but every design .* singular.* estimate b.*money"):
        model.solve()


def test_constraints_that_force_every_row_leave_that_design():
    table = pd.DataFrame({"x": [1, 2, 4], "price": [1, 2, 3]})
    keys = {"include": [0, 1, 2], "budgets": {"money": {"cost": "price", "equals": 6}}}
    assert len(ssio.Model(table, formula="x", select=3, criterion="G", **keys).solve().runs) == 3


@pytest.mark.parametrize("seed", range(3))
def test_rounding_keeps_nearly_the_most_weight_where_the_heaviest_rows_break_the_budget(seed):
    rng = np.random.default_rng(seed)
    weights = rng.random(12)
    prices = np.ceil(10 * weights) + rng.integers(0, 3, 12)
    limit = prices[np.argsort(weights)[-5:]].sum() - 8
    table = pd.DataFrame({"x": rng.normal(size=12), "price": prices})
    model = ssio.Model(table, formula="x", select=5, budgets={"money": {"cost": "price", "at_most": limit}})
    problem = model._compile().problem
    space = Space(problem, finite_system(problem))
    listed = Shortlist(space.candidates.at_start(np.arange(12)), np.zeros(12), np.ones(12))
    chosen = Rounder(space, Clock()).round(listed, weights).runs.experiments
    counts = selections(12)
    feasible = counts[(counts.sum(axis=1) == 5) & (counts @ prices <= limit)]
    assert len(set(chosen)) == 5
    assert prices[chosen].sum() <= limit
    assert weights[chosen].sum() >= 0.95 * (feasible @ weights).max()


@pytest.mark.parametrize(
    ("factor", "formula"), [({"between": [0, 1], "step": 1}, "a"), ({"between": [0, 1]}, "pmax(a, 0.9)")]
)
def test_draws_that_miss_a_setting_are_no_proof_that_every_design_is_singular(factor, formula):
    problem = ssio.Model(factors={"a": factor}, formula=formula, select=2)._compile().problem
    space = Space(problem, finite_system(problem))
    singular = space.plan(Atoms(np.zeros(2, dtype=int), np.zeros((2, 1, 1))), np.zeros(0))
    for seed in range(40):
        assert regular_plan(space, Rounder(space, Clock()), singular, Clock(), np.random.default_rng(seed)) is None
