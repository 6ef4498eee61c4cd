"""Seeded tiny problems of every criterion, with and without cells, budgets, repeats and groups."""

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.engine.branch.tree import Tree
from ssio_model.engine.incumbent import Incumbent
from ssio_model.engine.rounding.integer_program import Rounder
from ssio_model.engine.runtime.clock import Clock
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space
from tiny_problems import tiny


@pytest.mark.parametrize("seed", range(26))
def test_a_proof_reaches_the_enumerated_optimum(seed):
    problem = tiny(seed)
    best, design = problem.best(), problem.model().solve(prove=True)
    assert design.value == pytest.approx(problem.recheck(design))
    assert design.status == "optimal"
    assert design.value * (1 - 1e-4) <= design.bound <= best * (1 + 1e-9)
    if "impute" not in problem.keys:
        assert design.value == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("seed", range(100, 124))
def test_the_default_search_finds_the_optimum_above_a_valid_bound(seed):
    problem = tiny(seed, criterion="AD"[seed % 2])
    best, design = problem.best(), problem.model().solve(seed=seed)
    assert design.value == pytest.approx(problem.recheck(design))
    assert design.bound <= design.value <= best * (1 + 1e-4)
    assert design.bound <= best * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(200, 222))
def test_the_tree_alone_finds_the_optimum_from_a_random_design(seed):
    """A good first design would hide a tree that prunes too much."""
    problem, rng, clock = tiny(seed, criterion="AD"[seed % 2]), np.random.default_rng(seed), Clock()
    if "equals" in problem.keys.get("budgets", {}).get("money", {}) and "impute" in problem.keys:
        del problem.keys["budgets"]  # only a cell step can meet such a total exactly
    compiled = problem.model()._compile().problem
    space = Space(compiled, finite_system(compiled))
    incumbent = Incumbent(Rounder(space, clock).from_whole_table(rng.random(space.candidates.count), rng))
    with np.errstate(all="ignore"):
        tree = Tree(space, 0.0, incumbent, lambda plan: plan, 1e-3, clock)
        tree.grow(clock.over)
    best = problem.best()
    assert tree.bound <= best * (1 + 1e-9)
    assert incumbent.value <= best * (1 + 2e-3)


def test_an_optimum_inside_a_range_beats_a_row_that_beats_both_corners():
    # With (1, 0), the cost is 2 + t^2 for (t, 1), and 2.49 for (0.7, 1).
    table = pd.DataFrame({"a": [1, np.nan, 0.7], "b": [0, 1, 1]})
    model = ssio.Model(table, features=["a", "b"], select=2, impute={"a": [-1, 1.5]}, include=[0])
    for design in (model.solve(), model.solve(prove=True)):
        assert design.value == pytest.approx(2)
        assert design.runs.a.tolist() == pytest.approx([1, 0], abs=1e-5)
    assert design.status == "optimal"


def test_four_equalities_are_met_at_the_enumerated_optimum():
    rng = np.random.default_rng(7)
    rows, costs = rng.uniform(-1, 2, (20, 3)), rng.integers(1, 7, (20, 4))
    totals = costs[:7].sum(axis=0)
    members = np.arange(2**20)[:, None] >> np.arange(20, dtype=np.int32) & 1
    members = members[members.sum(axis=1) == 7]
    members = members[(members @ costs == totals).all(axis=1)]
    best = np.linalg.inv(np.einsum("dn,ni,nj->dij", members, rows, rows)).trace(axis1=1, axis2=2).min()
    table = pd.DataFrame(np.hstack([rows, costs]), columns=list("abcwxyz"))
    budgets = {name: {"cost": name, "equals": int(total)} for name, total in zip("wxyz", totals, strict=True)}
    design = ssio.Model(table, features=list("abc"), select=7, budgets=budgets).solve()
    assert design.runs[list("wxyz")].sum().tolist() == totals.tolist()
    assert design.value == pytest.approx(best)
